//! The chunk of a body that is being filled.

use std::ops::Deref;

use bytes::Bytes;

use crate::os::GrowingPages;
use crate::store::CHUNK;

pub(in crate::engine) enum ChunkBuffer {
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
