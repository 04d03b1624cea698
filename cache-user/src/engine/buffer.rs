//! A body while it arrives: one writer, and readers that each go at their own pace.
//!
//! A body that will be stored stays whole, in memory or in its file. Any other passes through a
//! small window, and the writer waits for the slowest reader, unless that starves a faster one.
//! A reader that the window leaves behind fetches the item again for itself.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::ops::Deref;
use std::rc::{Rc, Weak};
use std::sync::Arc;

use bytes::Bytes;
use cache_core::{BodyHash, Failure, Head, Seal};
use tokio::sync::Notify;

use crate::os::GrowingPages;
use crate::store::file::ItemFile;
use crate::store::{CHUNK, StoredItem};

pub(super) const WIDEST_WINDOW: usize = 4;

/// Where a reader is. The buffer is wanted for as long as one exists.
pub(super) type Cursor = Rc<Cell<u64>>;

/// The position of one that holds nothing up.
pub(super) const PARKED: u64 = u64::MAX;

/// The position of one that reads no more, but needs the buffer to reach its end.
pub(super) const AWAITING_END: u64 = PARKED - 1;

#[derive(Default)]
pub(super) struct BodyBuffer {
    pub state: RefCell<BufferState>,
    /// For readers: there is more, or the end.
    pub grown: Notify,
    /// For the writer: a reader came, moved on or left.
    pub drained: Notify,
}

#[derive(Default)]
pub(super) struct BufferState {
    /// Full chunks, from number `first`.
    pub chunks: VecDeque<Bytes>,
    pub first: u64,
    pub tail: ChunkBuffer,
    /// The file that has the first so many chunks.
    pub file: Option<(Arc<ItemFile>, u64)>,
    /// No byte is dropped, so a relay may wait for all of it.
    pub stays_whole: bool,
    pub end: Option<Result<Ending, ReadError>>,
    readers: Vec<Weak<Cell<u64>>>,
}

/// How a body that was verified ended.
#[derive(Clone)]
pub(super) struct Ending {
    /// Not the first head, if the transfer went on from a server that fetched it anew.
    pub head: Head,
    pub seal: Seal,
    pub body_hash: BodyHash,
    /// The item, if all of it is still here.
    pub stored_item: Option<Rc<StoredItem>>,
}

/// What a reader finds at an offset.
pub(super) enum Found {
    Bytes(Bytes),
    InFile(Arc<ItemFile>),
    InStore(Rc<StoredItem>),
    NotYet,
    Dropped,
}

impl BodyBuffer {
    pub(crate) fn cursor(&self, at: u64) -> Cursor {
        let cursor = Rc::new(Cell::new(at));
        let readers = &mut self.state.borrow_mut().readers;
        readers.retain(|reader| reader.strong_count() > 0);
        readers.push(Rc::downgrade(&cursor));
        self.drained.notify_waiters();
        cursor
    }

    pub(crate) fn end(&self, end: Result<Ending, ReadError>) {
        let mut state = self.state.borrow_mut();
        if state.end.is_none() {
            if end.is_err() {
                (state.chunks, state.tail) = Default::default();
            }
            state.end = Some(end);
        }
        self.grown.notify_waiters();
    }

    pub(crate) async fn ended(&self) -> Result<Ending, ReadError> {
        loop {
            if let Some(end) = &self.state.borrow().end {
                return end.clone();
            }
            self.grown.notified().await;
        }
    }
}

impl BufferState {
    pub(crate) fn drop_oldest_chunk(&mut self) {
        self.chunks.pop_front();
        self.first += 1;
    }

    fn tail_start(&self) -> u64 {
        (self.first + self.chunks.len() as u64) * CHUNK as u64
    }

    /// Whether the body is still arriving, and will be here whole.
    pub(crate) fn is_gathering(&self) -> bool {
        self.stays_whole && self.end.is_none()
    }

    pub(crate) fn len(&self) -> u64 {
        match &self.end {
            Some(Ok(Ending { stored_item: Some(stored_item), .. })) => stored_item.body_len,
            _ => self.tail_start() + self.tail.len() as u64,
        }
    }

    pub(crate) fn find(&self, offset: u64) -> Result<Found, ReadError> {
        let (index, skip) = (offset / CHUNK as u64, (offset % CHUNK as u64) as usize);
        Ok(match (&self.end, &self.file) {
            (Some(Err(error)), _) => return Err(*error),
            _ if offset >= self.len() => Found::NotYet,
            (Some(Ok(Ending { stored_item: Some(stored_item), .. })), _) => {
                Found::InStore(Rc::clone(stored_item))
            }
            _ if offset >= self.tail_start() => Found::Bytes(self.tail.read(skip)),
            _ if index >= self.first => {
                Found::Bytes(self.chunks[(index - self.first) as usize].slice(skip..))
            }
            (_, Some((file, written))) if index < *written => Found::InFile(Arc::clone(file)),
            _ => Found::Dropped,
        })
    }

    /// Whether a reader could still start at `offset`.
    pub(crate) fn reaches(&self, offset: u64) -> bool {
        let in_file = self.file.as_ref().map_or(0, |(_, written)| *written);
        !matches!(self.end, Some(Err(_)))
            && (in_file >= self.first || offset >= self.first * CHUNK as u64)
    }

    /// The positions of the readers that the window has not left behind.
    pub(crate) fn positions(&self) -> impl Iterator<Item = u64> {
        let all = self.readers.iter().filter_map(|reader| Some(reader.upgrade()?.get()));
        all.filter(|&at| at != PARKED && self.reaches(at))
    }
}

pub(super) enum ChunkBuffer {
    /// For one that may stay short.
    Heap(Vec<u8>),
    Paged(GrowingPages),
}

impl Default for ChunkBuffer {
    fn default() -> Self {
        Self::Heap(Vec::new())
    }
}

impl ChunkBuffer {
    /// `bytes` fit the chunk. With them, `expected` more are due.
    pub(crate) fn extend(&mut self, bytes: &[u8], expected: u64) {
        match self {
            Self::Paged(pages) => pages.extend(bytes),
            Self::Heap(heap) if expected < (CHUNK - heap.len()) as u64 => {
                heap.reserve(expected as usize);
                heap.extend_from_slice(bytes);
            }
            Self::Heap(heap) => {
                let mut pages = GrowingPages::with_capacity(CHUNK);
                pages.extend(heap);
                pages.extend(bytes);
                *self = Self::Paged(pages);
            }
        }
    }

    pub(crate) fn read(&self, from: usize) -> Bytes {
        match self {
            Self::Heap(heap) => Bytes::copy_from_slice(&heap[from..]),
            Self::Paged(pages) => pages.share().slice(from..),
        }
    }

    /// Leaves it empty. A full chunk is always in pages.
    pub(crate) fn take(&mut self) -> Bytes {
        match std::mem::take(self) {
            Self::Heap(heap) => heap.into(),
            Self::Paged(pages) => pages.share(),
        }
    }
}

impl Deref for ChunkBuffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match self {
            Self::Heap(heap) => heap,
            Self::Paged(pages) => pages.filled(),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum ReadError {
    #[error("the item's transfer broke, or it failed its checks")]
    Broken,
    #[error(transparent)]
    Failed(Failure),
    #[error("the item changed while it was being read")]
    Changed,
}

pub(super) type ChunkHashes = Rc<[[u8; 16]]>;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_was_read_stays_as_it_was_while_the_chunk_fills() {
        let chunk: Vec<_> = (0..CHUNK).map(|at| (at % 251) as u8).collect();
        for known_len in [true, false] {
            let (mut tail, mut reads) = (ChunkBuffer::default(), Vec::new());
            for piece in chunk.chunks(5000) {
                let at = tail.len();
                tail.extend(piece, if known_len { CHUNK - at } else { at.max(piece.len()) } as u64);
                reads.push(tail.read(at));
            }
            assert!(matches!(tail, ChunkBuffer::Paged(_)));
            assert_eq!(tail.take(), chunk);
            tail.extend(&[0; CHUNK], CHUNK as u64);
            assert_eq!(reads.concat(), chunk);
        }
    }
}
