//! Reading an item's body, from another source if the first is lost on the way.

use std::ops::Range;

use bytes::Bytes;
use cache_core::{FetchOptions, FetchRequest};
use log::warn;

use super::verified::ChunkChecker;
use crate::engine::buffer::{AWAITING_END, Found, ReadError};
use crate::engine::{FetchOutcome, Item, WaiterKind, fetches};
use crate::store::{CHUNK, is_damage};

/// How often one reader fetches an item again before it gives up.
const REFETCHES: usize = 3;

/// A reader of an item's body. Its last byte, and its end, come only once the item is verified.
pub(crate) struct BodyReader {
    item: Item,
    offset: u64,
    to: u64,
    /// Those that it read from before it had to fetch the item again.
    earlier: Vec<Item>,
    /// The last byte waits for the checks, and a source that is lost is replaced.
    holds_back: bool,
    checker: Option<ChunkChecker>,
}

/// What one source can give a reader now.
enum Next {
    Bytes(Bytes),
    End,
    /// The window has passed, or the file is damaged.
    Gone,
}

impl BodyReader {
    pub(in crate::engine) fn new(item: &Item, range: Range<u64>) -> Self {
        let checked = item.chunk_hashes.clone().map(|it| ChunkChecker::new(it, range.clone()));
        let (checker, chunks) = checked.unzip();
        let Range { start: offset, end: to } = chunks.unwrap_or(range);
        let item = item.with_cursor(offset);
        Self { item, offset, to, earlier: Vec::new(), holds_back: true, checker }
    }

    /// For another daemon, which verifies for itself and looks elsewhere if this fails.
    pub(in crate::engine) fn for_peer(self) -> Self {
        Self { holds_back: false, ..self }
    }

    /// The next bytes, or `None` at the end. It is cancel safe.
    pub(crate) async fn next(&mut self) -> Result<Option<Bytes>, ReadError> {
        loop {
            let bytes = self.next_unchecked().await?;
            let Some(checker) = &mut self.checker else { return Ok(bytes) };
            if bytes.is_none_or(|bytes| checker.extend(&bytes)) {
                return checker.take();
            }
        }
    }

    async fn next_unchecked(&mut self) -> Result<Option<Bytes>, ReadError> {
        loop {
            let mut bytes = match self.read().await? {
                Next::Bytes(bytes) => bytes,
                Next::End => return self.verify().await.map(|()| None),
                Next::Gone if self.holds_back => {
                    self.fetch_again().await?;
                    continue;
                }
                Next::Gone => return Err(ReadError::Broken),
            };
            bytes.truncate((self.to - self.offset).min(CHUNK as u64) as usize);
            let reach = self.offset + bytes.len() as u64;
            let verified = self.item.is_verified() && self.earlier.is_empty();
            if self.holds_back && !verified && reach >= self.item.arrived().min(self.to) {
                if bytes.len() > 1 {
                    bytes.truncate(bytes.len() - 1);
                } else if reach >= self.to || Some(reach) == self.item.body_len() {
                    self.verify().await?;
                } else {
                    self.item.grown().await;
                    continue;
                }
            }
            self.offset += bytes.len() as u64;
            self.item.move_cursor(self.offset);
            return Ok(Some(bytes));
        }
    }

    async fn read(&self) -> Result<Next, ReadError> {
        let read = loop {
            if self.offset >= self.to.min(self.item.body_len().unwrap_or(u64::MAX)) {
                return Ok(Next::End);
            }
            match self.item.find(self.offset)? {
                Found::Bytes(bytes) => return Ok(Next::Bytes(bytes)),
                Found::InStore(stored_item) => break stored_item.read(self.offset).await,
                Found::InFile(file) => {
                    let chunk = file.read_chunk_off_thread(self.offset / CHUNK as u64, CHUNK).await;
                    break chunk.map(|chunk| chunk.slice((self.offset % CHUNK as u64) as usize..));
                }
                Found::Dropped => return Ok(Next::Gone),
                Found::NotYet => self.item.grown().await,
            }
        };
        let key = self.item.head().key();
        match read {
            Ok(bytes) => Ok(Next::Bytes(bytes)),
            Err(error) if is_damage(&error) => {
                warn!("dropping the stored copy of {key:?}: {error}");
                self.item.engine.event(|node| node.remove(&key.id()));
                Ok(Next::Gone)
            }
            Err(error) => {
                warn!("cannot read the stored copy of {key:?}: {error}");
                Err(ReadError::Broken)
            }
        }
    }

    /// Waits until every source that it has read from is verified, and had the same body.
    async fn verify(&mut self) -> Result<(), ReadError> {
        // The rest must still pass, though this reader wants none of it.
        self.item.move_cursor(AWAITING_END);
        let hash = self.item.body_hash().await?;
        for item in &self.earlier {
            if item.body_hash().await? != hash {
                return Err(ReadError::Changed);
            }
        }
        self.earlier.clear();
        self.item.move_cursor(self.offset);
        Ok(())
    }

    async fn fetch_again(&mut self) -> Result<(), ReadError> {
        if self.earlier.len() >= REFETCHES {
            return Err(ReadError::Broken);
        }
        // The first transfer must run to its end, to vouch for the bytes that came from it.
        self.item.move_cursor(AWAITING_END);
        let (engine, key) = (&self.item.engine, self.item.head().key().clone());
        let item = match engine.stored(&key.id()).filter(|item| item.remaining().is_fresh()) {
            Some(item) => item,
            None => {
                let request = FetchRequest { pull: true, ..FetchRequest::new(key) };
                match fetches::fetch(engine, request, FetchOptions::default(), WaiterKind::Reader)
                    .await
                {
                    FetchOutcome::Item(item) => item,
                    _ => return Err(ReadError::Broken),
                }
            }
        };
        let lengths = item.body_len().zip(self.item.body_len());
        if !item.head().same_response(self.item.head()) || lengths.is_some_and(|(a, b)| a != b) {
            return Err(ReadError::Changed);
        }
        let earlier = std::mem::replace(&mut self.item, item.with_cursor(self.offset));
        self.earlier.push(earlier);
        Ok(())
    }
}
