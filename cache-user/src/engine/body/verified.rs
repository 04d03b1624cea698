//! Holding an item back from a client until it is verified.
//!
//! An item has one digest, so that means waiting for all of it. Large files come in pieces
//! instead, but a server of the first release sends them whole. Under `--trust` such an item is
//! waited for too, and if there is no room for it, it is fetched twice: once to verify it and note
//! the hash of each chunk, and once for the client.

use std::ops::Range;

use bytes::Bytes;
use cache_core::Via;
use cache_core::pieces::MAX_WHOLE_BODY;

use crate::engine::Item;
use crate::engine::buffer::{ChunkHashes, ReadError};
use crate::store::CHUNK;

/// A megabyte of hashes, for four gigabytes of body.
const MAX_CHUNKS: usize = 1 << 16;

fn hash(chunk: &[u8]) -> [u8; 16] {
    let hash = blake3::hash(chunk);
    std::array::from_fn(|at| hash.as_bytes()[at])
}

impl Item {
    /// The item, once a client may have it. With `whole`, a short item from this node's own origin
    /// is waited for too.
    pub(crate) async fn for_client(mut self, whole: bool) -> Result<Self, ReadError> {
        let is_own = self.provenance().via == Via::Origin;
        let is_short = |item: &Self| item.body_len().unwrap_or(item.arrived()) <= MAX_WHOLE_BODY;
        while (whole || !is_own) && is_short(&self) && !self.has_ended() {
            self.grown().await;
        }
        if !is_own
            && !self.has_ended()
            && self.engine.host.with(|host| !host.node.config().trust.0.is_empty())
        {
            self.taken_whole().await;
            if !self.has_ended() {
                self.chunk_hashes = Some(self.hash_chunks().await?);
            }
        }
        self.error().filter(|_| !is_own).map_or(Ok(self), Err)
    }

    async fn hash_chunks(&self) -> Result<ChunkHashes, ReadError> {
        let (mut body, mut hashes, mut chunk) =
            (self.body(0, None).for_peer(), Vec::new(), Vec::new());
        while let Some(bytes) = body.next().await? {
            chunk.extend_from_slice(&bytes);
            if chunk.len() == CHUNK {
                hashes.push(hash(&std::mem::take(&mut chunk)));
            }
            if hashes.len() > MAX_CHUNKS {
                return Err(ReadError::Broken);
            }
        }
        hashes.push(hash(&chunk));
        Ok(hashes.into())
    }
}

/// Checks the chunks of an item's second transfer against those of its first.
pub(in crate::engine) struct ChunkChecker {
    hashes: ChunkHashes,
    /// The bytes that the client has yet to get.
    wanted: Range<u64>,
    chunk: Vec<u8>,
}

impl ChunkChecker {
    /// Also returns the whole chunks that must be read.
    pub(super) fn new(hashes: ChunkHashes, wanted: Range<u64>) -> (Self, Range<u64>) {
        let start = wanted.start - wanted.start % CHUNK as u64;
        let end = wanted.end.checked_next_multiple_of(CHUNK as u64).unwrap_or(u64::MAX);
        (Self { hashes, wanted, chunk: Vec::new() }, start..end)
    }

    /// Takes bytes from within one chunk, and returns whether that is full.
    pub(super) fn extend(&mut self, bytes: &[u8]) -> bool {
        self.chunk.extend_from_slice(bytes);
        self.chunk.len() == CHUNK
    }

    /// The client's part of the chunk, which is full or the last. `None` if it is empty.
    pub(super) fn take(&mut self) -> Result<Option<Bytes>, ReadError> {
        let (chunk, Range { start, end }) = (std::mem::take(&mut self.chunk), self.wanted.clone());
        if chunk.is_empty() {
            return Ok(None);
        }
        if self.hashes.get((start / CHUNK as u64) as usize) != Some(&hash(&chunk)) {
            return Err(ReadError::Changed);
        }
        let mut bytes = Bytes::from(chunk).slice((start % CHUNK as u64) as usize..);
        bytes.truncate((end - start).min(CHUNK as u64) as usize);
        self.wanted.start += bytes.len() as u64;
        Ok(Some(bytes))
    }
}
