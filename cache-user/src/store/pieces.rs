//! The store's pieces of large files. Without a disk they are in memory. With one, memory has
//! only those that wait to be written, and those that the disk would not take.
//!
//! A piece waits for the rest of its segment. One write then spares the flash seven renames.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use cache_core::catalog::{PIECE_COST, StoredExtent};
use cache_core::pieces::{
    EXTENT_SEGMENTS, FileId, Piece, PieceId, PieceSet, SegmentSet, SignatureCache,
};
use cache_core::{Time, Trust};
use tokio::sync::futures::OwnedNotified;
use tokio::sync::oneshot;

use super::device::health::Fault;
use super::piece_disk::PieceDisk;
use super::segment_files::{SegmentFiles, StoredPiece};
use super::{Pieces, Store};
use crate::os::Pages;
use crate::timers::SEGMENT_QUIET;

/// With so many pieces waiting for the disk, downloads wait too.
const MAX_UNWRITTEN: usize = 24;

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
        let ids = set.indexes(segment).map(|index| PieceId { file, index });
        if let Some(disk) = &self.disk {
            disk.write(ids.filter_map(|id| self.unwritten.get(&id).cloned()).collect());
        }
    }

    fn end_write(&mut self, stored: StoredPiece, is_written: bool) {
        // It may have been evicted since, and have come again.
        let is_same = |it: &StoredPiece| it.piece.data.as_ptr() == stored.piece.data.as_ptr();
        let gathered = self.gathering.get(&(stored.id.file, stored.id.segment()));
        if self.unwritten.get(&stored.id).is_some_and(is_same)
            && gathered.is_none_or(|(set, _)| !set.contains(stored.id.index))
        {
            self.unwritten.remove(&stored.id);
            if !is_written {
                self.keep_in_memory(stored);
            }
        }
    }

    /// Writes the segments that have gone quiet, or with `closing` all.
    pub(super) fn tick(&mut self, now: Time, closing: bool) {
        self.disk.iter_mut().for_each(PieceDisk::start);
        let quiet = Time(now.0.saturating_sub(SEGMENT_QUIET.as_nanos() as u64));
        self.write_gathered(if closing { Time::NEVER } else { quiet });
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
    /// Adds the pieces on the disk. The extents that `restore` turns down are left to the sweep.
    pub(crate) fn open_pieces(&mut self, mut restore: impl FnMut(&StoredExtent) -> bool) {
        self.pieces.disk = self.disk.as_ref().map(|disk| {
            let files = SegmentFiles::open_only(disk.handle.health.folder.path(), &mut restore);
            PieceDisk::new(files, disk.handle.clone())
        });
    }

    /// With `more`, other pieces of its segment are about to follow.
    pub(crate) fn put_piece(&mut self, stored: StoredPiece, more: bool, now: Time) {
        let takes_writes = self.writable_disk(now).is_some();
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

    /// Has every piece of `file` written that is not yet.
    pub(crate) fn write_pieces(&mut self, file: FileId, now: Time) {
        let waiting = self.pieces.in_memory.iter().map(|(id, _)| id).filter(|id| id.file == file);
        for id in waiting.collect::<Vec<_>>() {
            if let Some(stored) = self.pieces.in_memory.remove(&id) {
                self.put_piece(stored, true, now);
            }
        }
        self.pieces.write_gathered(Time::NEVER);
    }

    pub(crate) fn uncache_segment(&self, file: FileId, segment: u32) {
        self.pieces.disk.iter().for_each(|disk| disk.uncache(file, segment));
    }

    /// Begins to read a piece.
    pub(crate) fn piece(&self, id: &PieceId) -> PieceRead {
        let Pieces { in_memory, unwritten, disk, .. } = &self.pieces;
        let found = in_memory.get(id).or(unwritten.get(id));
        if let (None, Some(disk)) = (found, disk) {
            return PieceRead(disk.read(*id, self.trust.clone()));
        }
        let (reply, read) = oneshot::channel();
        _ = reply.send(found.map(|it| it.piece.clone()).ok_or(io::ErrorKind::NotFound.into()));
        PieceRead(read)
    }

    /// The catalog is about to lose this piece's segment, whose file must stay for the disk's return.
    pub(crate) fn note_absent(&mut self, id: &PieceId) {
        let (absent, key) = (&mut self.pieces.absent, (id.file, id.extent()));
        let others = absent.get(&key).map_or(0, |set| set.0);
        absent.insert(key, SegmentSet(others | 1 << (id.segment() % EXTENT_SEGMENTS)));
    }

    /// Once the disk is back, what it has of the next extent that was absent.
    pub(crate) fn next_returned(&mut self) -> Option<StoredExtent> {
        loop {
            let (file, number) = self.pieces.absent.oldest()?;
            let fault = self.disk.as_ref()?.handle.health.fault();
            if fault.is_some_and(|(fault, ..)| fault == Fault::Unmounted) {
                return None;
            }
            match self.pieces.disk.as_ref()?.part(file, number, self.pieces.absent[&(file, number)])
            {
                None => self.pieces.absent.remove(&(file, number)),
                part => return part,
            };
        }
    }

    /// The catalog has taken back that extent, or else it is deleted.
    pub(crate) fn end_absence(&mut self, extent: &StoredExtent, is_restored: bool) {
        let segments = self.pieces.absent.remove(&(extent.file, extent.number));
        if let Some(segments) = segments.filter(|_| !is_restored) {
            self.remove_segments(extent.file, extent.number, segments);
        }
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
        let absent = self.pieces.absent.get(&(file, extent)).map_or(0, |set| set.0);
        if let Some(disk) = self.pieces.disk.as_ref().filter(|_| segments.0 & !absent != 0) {
            disk.remove(file, extent, SegmentSet(segments.0 & !absent));
        }
    }

    /// What to wait for before more pieces are fetched, if the disk is behind and has not stalled.
    pub(crate) fn write_backlog(&mut self, now: Time) -> Option<OwnedNotified> {
        // Made first, so that it misses no write that ends from here on.
        let progress = Arc::clone(&self.pieces.disk.as_ref()?.progress).notified_owned();
        self.writable_disk(now)?;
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

    pub(super) fn settle_pieces(&mut self) {
        while let Some((pieces, is_written)) =
            self.pieces.disk.as_ref().and_then(PieceDisk::take_written)
        {
            pieces.into_iter().for_each(|stored| self.pieces.end_write(stored, is_written));
            if !is_written {
                self.trim_pieces();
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
