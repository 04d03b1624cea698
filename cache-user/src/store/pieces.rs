//! The store's pieces of large files. Without a disk they are in memory. With one, memory has
//! only those that wait to be written, and those that the disk would not take.
//!
//! A piece waits for the rest of its segment. One write then spares the flash seven renames.

use std::io;
use std::sync::Arc;
use std::time::Duration;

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
const MAX_UNWRITTEN: usize = 24;

/// An incomplete segment is written once no piece of it has come for this long.
const QUIET: Duration = Duration::from_millis(500);

#[derive(Default)]
pub(super) struct Pieces {
    /// The oldest first.
    in_memory: LruMap<PieceId, StoredPiece>,
    unwritten: LruMap<PieceId, StoredPiece>,
    /// The segments with pieces that the thread has not been given, and when the last came.
    gathering: LruMap<(FileId, u32), (PieceSet, Time)>,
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

    /// Writes the segments whose last piece came no later than `until`.
    fn write_gathered(&mut self, until: Time) {
        let due = self.gathering.iter().filter(|(_, (_, at))| *at <= until).map(|(key, _)| key);
        due.collect::<Vec<_>>().into_iter().for_each(|segment| self.write(segment));
    }

    fn write(&mut self, (file, segment): (FileId, u32)) {
        let (set, _) = self.gathering.remove(&(file, segment)).unwrap_or_default();
        let ids = || set.indexes(segment).map(|index| PieceId { file, index });
        let pieces = ids().filter_map(|id| self.unwritten.get(&id).cloned()).collect();
        if !self.disk.as_mut().is_some_and(|disk| disk.send(Job::Write(pieces))) {
            self.keep_unwritten(ids());
        }
    }

    fn note_written(&mut self, id: &PieceId) {
        // It may have been evicted since, and have come again.
        let gathered = self.gathering.get(&(id.file, id.segment()));
        if gathered.is_none_or(|(set, _)| !set.contains(id.index)) {
            self.unwritten.remove(id);
        }
    }

    /// The disk has not taken these.
    fn keep_unwritten(&mut self, ids: impl Iterator<Item = PieceId>) {
        for id in ids {
            match self.unwritten.remove(&id) {
                Some(piece) => self.keep_in_memory(piece),
                None => self.lost.push(id),
            }
        }
    }

    pub(super) fn write_quiet_segments(&mut self, now: Time) {
        self.write_gathered(Time(now.0.saturating_sub(QUIET.as_nanos() as u64)));
    }

    pub(super) fn finish(&mut self) {
        self.write_gathered(Time::NEVER);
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

    /// With `more`, other pieces of its segment are about to follow.
    pub(crate) fn put_piece(&mut self, stored: StoredPiece, more: bool, now: Time) {
        self.settle_writes(now);
        let takes_writes = self.disk.as_ref().is_some_and(|disk| disk.takes_writes(now));
        let pieces = &mut self.pieces;
        if takes_writes && pieces.disk.is_some() {
            let (id, segment) = (stored.id, (stored.id.file, stored.id.segment()));
            let is_last = stored.last || !more;
            let (set, _) = pieces.gathering.remove(&segment).unwrap_or_default();
            pieces.gathering.insert(segment, (set | PieceSet::only(id.index), now));
            pieces.unwritten.insert(id, stored);
            if is_last {
                pieces.write(segment);
            }
        } else {
            pieces.keep_in_memory(stored);
        }
        self.trim_pieces();
    }

    /// Whether any piece of `file` is in memory because the disk would not take it.
    pub(crate) fn has_unwritten_pieces(&self, file: FileId) -> bool {
        self.has_disk() && self.pieces.in_memory.iter().any(|(id, _)| id.file == file)
    }

    /// Has every piece of `file` written that is not yet, and returns what tells the end of that.
    pub(crate) fn write_pieces(
        &mut self,
        file: FileId,
        now: Time,
    ) -> Option<oneshot::Receiver<()>> {
        self.pieces.disk.as_ref()?;
        self.settle_writes(now);
        let waiting = self.pieces.in_memory.iter().map(|(id, _)| id).filter(|id| id.file == file);
        for id in waiting.collect::<Vec<_>>() {
            if let Some(stored) = self.pieces.in_memory.remove(&id) {
                self.put_piece(stored, true, now);
            }
        }
        self.pieces.write_gathered(Time::NEVER);
        let (reply, done) = oneshot::channel();
        self.pieces.disk.as_mut()?.send(Job::Mark(reply)).then_some(done)
    }

    pub(crate) fn uncache_segment(&mut self, file: FileId, segment: u32) {
        self.pieces.disk.iter_mut().for_each(|disk| _ = disk.send(Job::Uncache(file, segment)));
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
        for segment in numbers {
            self.pieces.gathering.remove(&(file, segment));
            for index in PieceSet::ALL.indexes(segment) {
                self.pieces.in_memory.remove(&PieceId { file, index });
                self.pieces.unwritten.remove(&PieceId { file, index });
            }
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
        let pieces = &mut self.pieces;
        let gathered: u32 = pieces.gathering.iter().map(|(_, (set, _))| set.len()).sum();
        // With no write under way, nothing would end the wait.
        if gathered as usize >= MAX_UNWRITTEN {
            pieces.write_gathered(now);
        }
        (pieces.unwritten.len() >= MAX_UNWRITTEN).then_some(progress)
    }

    /// Pieces that the catalog must be told are gone.
    pub(crate) fn take_lost_pieces(&mut self) -> Vec<PieceId> {
        std::mem::take(&mut self.pieces.lost)
    }

    pub(crate) fn settle_writes(&mut self, now: Time) {
        while let Some((ids, result)) = self.pieces.disk.as_mut().and_then(DiskThread::take_written)
        {
            match result {
                Ok(()) => {
                    ids.iter().for_each(|id| self.pieces.note_written(id));
                    self.disk.iter_mut().for_each(|disk| disk.resume(now));
                }
                Err(error) => {
                    self.disk_failed(&error, now);
                    self.pieces.keep_unwritten(ids.into_iter());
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
