//! The pieces' way to the disk and back. The store thread writes them, and another reads them, so
//! that a read does not wait for a write that has stalled.

use std::io;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, mpsc};

use cache_core::Trust;
use cache_core::catalog::StoredExtent;
use cache_core::pieces::{EXTENT_SEGMENTS, FileId, PIECE_LEN, Piece, PieceId, SegmentSet};
use tokio::sync::{Notify, oneshot};

use super::device::worker::{Worker, lock};
use super::device::writer::{Chore, DiskHandle};
use super::segment_files::{SegmentFiles, SegmentReader, StoredPiece};

/// Pieces, and whether the disk has taken them.
type WrittenPieces = (Vec<StoredPiece>, bool);

pub(super) struct PieceDisk {
    /// Only its index is used, so it is never locked while the disk works.
    files: Arc<Mutex<SegmentFiles>>,
    disk: DiskHandle,
    pub reader: Worker<SegmentReader>,
    written: (mpsc::Sender<WrittenPieces>, mpsc::Receiver<WrittenPieces>),
    /// Told of each write that ends.
    pub progress: Arc<Notify>,
}

impl PieceDisk {
    pub(super) fn new(files: SegmentFiles, disk: DiskHandle) -> Self {
        let (files, reader) = (Arc::new(Mutex::new(files)), Worker::new(SegmentReader::default()));
        Self { files, disk, reader, written: mpsc::channel(), progress: Arc::default() }
    }

    pub(super) fn start(&mut self) {
        // Files stay open for a moment, because opening one costs as much as reading a piece.
        self.reader.start("store-pieces", Some(SegmentReader::close_all));
    }

    /// Pieces of one segment.
    pub(super) fn write(&self, pieces: Vec<StoredPiece>) {
        let (files, progress) = (Arc::clone(&self.files), Arc::clone(&self.progress));
        let written = self.written.0.clone();
        self.disk.queue.send(pieces.len() * PIECE_LEN, move |writer| {
            let Some(mut extent) = pieces.first().map(|it| lock(&files).extent_for(it)) else {
                return;
            };
            // The sweep may not have come to it yet.
            if extent.is_empty() {
                writer.owe(Chore::DeleteFolder(extent.folder()));
            }
            let is_written = writer.attempt(|folder| extent.write(&pieces, Some(folder))).is_ok();
            if is_written {
                lock(&files).update(extent);
                writer.health.note_success();
            }
            _ = written.send((pieces, is_written));
            progress.notify_waiters();
        });
    }

    /// The next write that has ended.
    pub(super) fn take_written(&self) -> Option<WrittenPieces> {
        self.written.1.try_recv().ok()
    }

    pub(super) fn read(&self, id: PieceId, trust: Trust) -> oneshot::Receiver<io::Result<Piece>> {
        let (files, health) = (Arc::clone(&self.files), Arc::clone(&self.disk.health));
        self.reader.queue.ask(move |reader| {
            let extent = lock(&files).extent(id.file, id.extent());
            let extent = extent.filter(|it| it.has(&id)).ok_or(io::ErrorKind::NotFound)?;
            reader.read(&extent, &id, &trust).map_err(|error| {
                // A piece that only lacks a trusted signature is not the disk's fault.
                let is_sound = reader.read(&extent, &id, &Trust::default()).is_ok();
                if is_sound { error } else { health.explain(error) }
            })
        })
    }

    /// Drops a segment from the page cache.
    pub(super) fn uncache(&self, file: FileId, segment: u32) {
        if let Some(extent) = lock(&self.files).extent(file, segment / EXTENT_SEGMENTS) {
            self.reader.queue.send(0, move |_| extent.uncache(segment));
        }
    }

    pub(super) fn remove(&self, file: FileId, number: u32, segments: SegmentSet) {
        let files = Arc::clone(&self.files);
        self.disk.queue.send(0, move |writer| {
            let (paths, folder) = lock(&files).unlist(file, number, segments);
            let chores =
                paths.into_iter().map(Chore::Delete).chain(folder.map(Chore::DeleteFolder));
            chores.for_each(|chore| writer.owe(chore));
        });
    }

    /// Deletes the folder at `path` if it is of an extent that the index does not have.
    pub(super) fn sweep(&self, path: PathBuf) {
        let files = Arc::clone(&self.files);
        self.disk.queue.send(0, move |writer| {
            let is_surplus = lock(&files).is_surplus(&path);
            if is_surplus {
                writer.owe(Chore::DeleteFolder(path));
            }
        });
    }

    /// What the disk has of these segments.
    pub(super) fn part(
        &self,
        file: FileId,
        number: u32,
        segments: SegmentSet,
    ) -> Option<StoredExtent> {
        let mut extent = lock(&self.files).extent(file, number)?;
        extent.take(SegmentSet(!segments.0));
        Some(extent.stored)
    }
}
