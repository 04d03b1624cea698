//! The store's pieces of large files. Without a disk they are in memory. With one, memory has
//! only those that wait to be written, and those that the disk would not take.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use cache_core::catalog::{PIECE_COST, StoredExtent};
use cache_core::pieces::{
    EXTENT_SEGMENTS, FileId, Piece, PieceId, PieceSet, SegmentSet, SignatureCache,
};
use cache_core::{LruMap, Time, Trust};
use tokio::sync::futures::OwnedNotified;
use tokio::sync::oneshot;

use super::Store;
use super::disk_thread::{DiskThread, Job};
use super::segment_files::{SegmentFiles, StoredPiece};
use crate::os::Pages;

/// With so many pieces waiting for the disk, downloads wait too.
const MAX_UNWRITTEN: usize = 16;

#[derive(Default)]
pub(super) struct Pieces {
    /// The oldest first.
    in_memory: LruMap<PieceId, StoredPiece>,
    unwritten: LruMap<PieceId, StoredPiece>,
    disk: Option<DiskThread>,
    lost: Vec<PieceId>,
}

pub(crate) struct PieceRead(oneshot::Receiver<io::Result<Piece>>);

impl PieceRead {
    /// [`is_damage`](super::is_damage) tells whether an error means that the piece is gone.
    pub(crate) async fn finish(self) -> io::Result<Piece> {
        self.0.await.map_err(|_| io::Error::other("the store's thread is not running"))?
    }
}

impl Pieces {
    pub(super) fn memory_bytes(&self) -> u64 {
        self.in_memory.len() as u64 * PIECE_COST
    }

    pub(super) fn finish(&mut self) {
        self.disk.iter_mut().for_each(DiskThread::finish);
    }

    /// In pages of its own, which go back to the kernel with it.
    fn keep_in_memory(&mut self, mut stored: StoredPiece) {
        let mut pages = Pages::new(stored.piece.data.len());
        pages.copy_from_slice(&stored.piece.data);
        stored.piece.data = Bytes::from_owner(pages);
        self.in_memory.insert(stored.id, stored);
    }

    /// Loses those in memory that `trust` does not cover.
    pub(super) fn set_trust(&mut self, trust: &Trust) {
        let foreign = self.in_memory.iter().chain(self.unwritten.iter()).filter(|(_, it)| !it.own);
        let mut cache = SignatureCache::default();
        let untrusted = foreign.filter(|(id, it)| it.piece.verify(id, trust, &mut cache).is_err());
        self.lost.extend(untrusted.map(|(id, _)| id));
    }
}

impl Store {
    /// Adds the pieces on the disk, and deletes the extents that `restore` turns down.
    pub(crate) fn open_pieces(
        &mut self,
        mut files: SegmentFiles,
        mut restore: impl FnMut(&StoredExtent) -> bool,
    ) {
        let unwanted = files.extents().filter(|extent| !restore(extent));
        for (file, number) in unwanted.map(|it| (it.file, it.number)).collect::<Vec<_>>() {
            files.remove(file, number, SegmentSet(u64::MAX));
        }
        self.pieces.disk = Some(DiskThread::new(files));
    }

    pub(crate) fn put_piece(&mut self, stored: StoredPiece, now: Time) {
        self.settle_writes(now);
        let takes_writes = self.disk.as_ref().is_some_and(|disk| disk.takes_writes(now));
        let disk = self.pieces.disk.as_mut().filter(|_| takes_writes);
        if disk.is_some_and(|disk| disk.send(Job::Write(stored.clone()))) {
            self.pieces.unwritten.insert(stored.id, stored);
        } else {
            self.pieces.keep_in_memory(stored);
            self.trim_pieces();
        }
    }

    /// Begins to read a piece.
    pub(crate) fn piece(&mut self, id: &PieceId) -> PieceRead {
        let Pieces { in_memory, unwritten, disk, .. } = &mut self.pieces;
        let (reply, read) = oneshot::channel();
        match (in_memory.get(id).or(unwritten.get(id)), disk) {
            (Some(stored), _) => _ = reply.send(Ok(stored.piece.clone())),
            (None, Some(disk)) => _ = disk.send(Job::Read(*id, self.trust.clone(), reply)),
            (None, None) => _ = reply.send(Err(io::ErrorKind::NotFound.into())),
        }
        PieceRead(read)
    }

    pub(crate) fn remove_segments(&mut self, file: FileId, extent: u32, segments: SegmentSet) {
        let numbers = segments.iter().map(|position| extent * EXTENT_SEGMENTS + position as u32);
        for index in numbers.flat_map(|segment| PieceSet::ALL.indexes(segment)) {
            self.pieces.in_memory.remove(&PieceId { file, index });
            self.pieces.unwritten.remove(&PieceId { file, index });
        }
        if let Some(disk) = &mut self.pieces.disk {
            disk.send(Job::Remove(file, extent, segments));
        }
    }

    /// What to wait for before more pieces are fetched, if the disk is behind.
    pub(crate) fn write_backlog(&mut self, now: Time) -> Option<OwnedNotified> {
        // Made first, so that it misses no write that ends from here on.
        let progress = Arc::clone(&self.pieces.disk.as_ref()?.progress).notified_owned();
        self.settle_writes(now);
        (self.pieces.unwritten.len() >= MAX_UNWRITTEN).then_some(progress)
    }

    /// Pieces that the catalog must be told are gone.
    pub(crate) fn take_lost_pieces(&mut self) -> Vec<PieceId> {
        std::mem::take(&mut self.pieces.lost)
    }

    pub(super) fn settle_writes(&mut self, now: Time) {
        while let Some((id, result)) = self.pieces.disk.as_mut().and_then(DiskThread::take_written)
        {
            let piece = self.pieces.unwritten.remove(&id);
            match (result, &mut self.disk) {
                (Ok(()), Some(disk)) => disk.resume(now),
                (Ok(()), None) => {}
                (Err(error), _) => {
                    self.disk_failed(&error, now);
                    match piece {
                        Some(piece) => self.pieces.keep_in_memory(piece),
                        None => self.pieces.lost.push(id),
                    }
                    self.trim_pieces();
                }
            }
        }
    }

    /// With a disk, the catalog does not bound memory.
    pub(super) fn trim_pieces(&mut self) {
        while self.has_disk()
            && self.pieces.memory_bytes() > self.cache_room() / 2
            && let Some(oldest) = self.pieces.in_memory.oldest()
        {
            self.pieces.in_memory.remove(&oldest);
            self.pieces.lost.push(oldest);
        }
        self.trim(0);
    }
}
