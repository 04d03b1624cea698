//! An item as its readers see it, whether it is stored or still arriving.

use std::rc::Rc;

use bytes::Bytes;
use cache_core::replication::ContentId;
use cache_core::{BodyHash, Expiry, Failure, Head, Provenance, Remaining, Seal, Version, Via};

use super::reader::BodyReader;
use crate::engine::buffer::{BodyBuffer, Found, PARKED, ReadError};
use crate::engine::host::replaced;
use crate::engine::{Content, Engine, Item, Opening};
use crate::os::now;
use crate::store::{self, CHUNK, StoredItem};

impl Item {
    pub(in crate::engine) fn of_stored(
        engine: &Engine,
        stored_item: Rc<StoredItem>,
        provenance: Option<Provenance>,
    ) -> Self {
        Self {
            engine: engine.clone(),
            content: Content::Whole(stored_item),
            provenance: provenance.map(Rc::new),
            chunk_hashes: None,
        }
    }

    pub(in crate::engine) fn arriving(
        engine: &Engine,
        buffer: &Rc<BodyBuffer>,
        head: Head,
        body_len: Option<u64>,
        expiry: Expiry,
        provenance: Provenance,
    ) -> Self {
        let opening = Rc::new(Opening { head, body_len, expiry });
        let content =
            Content::Arriving { buffer: Rc::clone(buffer), opening, cursor: buffer.cursor(0) };
        Self {
            engine: engine.clone(),
            content,
            provenance: Some(Rc::new(provenance)),
            chunk_hashes: None,
        }
    }

    pub(crate) fn head(&self) -> &Head {
        match &self.content {
            Content::Whole(stored_item) => &stored_item.head,
            Content::Arriving { opening, .. } => &opening.head,
        }
    }

    /// `None` while an origin that did not say is still sending.
    pub(crate) fn body_len(&self) -> Option<u64> {
        match &self.content {
            Content::Whole(stored_item) => Some(stored_item.body_len),
            Content::Arriving { buffer, opening, .. } => {
                let state = buffer.state.borrow();
                opening.body_len.or(matches!(state.end, Some(Ok(_))).then(|| state.len()))
            }
        }
    }

    pub(crate) fn remaining(&self) -> Remaining {
        match &self.content {
            Content::Whole(stored_item) => stored_item.expiry.remaining(now()),
            Content::Arriving { opening, .. } => opening.expiry.remaining(now()),
        }
    }

    pub(crate) fn provenance(&self) -> &Provenance {
        static LOCAL: Provenance = Provenance::here(Via::Local);
        self.provenance.as_deref().unwrap_or(&LOCAL)
    }

    /// The body, if it is verified and one chunk in memory.
    pub(crate) fn whole(&self) -> Option<Bytes> {
        self.stored_item()?.whole()
    }

    /// The body's chunks, if it is verified and in memory.
    pub(crate) fn in_memory(&self) -> Option<Rc<[Bytes]>> {
        match &self.stored_item()?.body {
            store::Body::Memory(chunks) => Some(Rc::clone(chunks)),
            store::Body::File(_) => None,
        }
    }

    /// Whether it is verified, and all of it is here.
    pub(crate) fn is_whole(&self) -> bool {
        self.stored_item().is_some()
    }

    /// `None` until it is verified.
    pub(crate) fn version(&self) -> Option<Version> {
        Some(self.stored_item()?.seal.version())
    }

    /// What names its body or its file, once it is verified.
    pub(crate) fn content(&self) -> Option<ContentId> {
        Some(replaced::content_of(&*self.stored_item()?))
    }

    /// The hash of its body, once that is verified.
    pub(crate) fn verified_hash(&self) -> Option<BodyHash> {
        self.sealed().map(|(_, hash)| hash)
    }

    /// Reads the body from `from` up to, and not including, `to`.
    pub(crate) fn body(&self, from: u64, to: Option<u64>) -> BodyReader {
        let body = BodyReader::new(self, from..to.unwrap_or(u64::MAX));
        self.move_cursor(PARKED);
        body
    }

    /// The same item for another reader, who is at `at`.
    pub(in crate::engine) fn with_cursor(&self, at: u64) -> Self {
        let mut item = self.clone();
        if let Content::Arriving { buffer, cursor, .. } = &mut item.content {
            *cursor = buffer.cursor(at);
        }
        item
    }

    pub(in crate::engine) fn stored_item(&self) -> Option<Rc<StoredItem>> {
        match &self.content {
            Content::Whole(stored_item) => Some(Rc::clone(stored_item)),
            Content::Arriving { buffer, .. } => {
                buffer.state.borrow().end.as_ref()?.as_ref().ok()?.stored_item.clone()
            }
        }
    }

    /// The seal and the body's hash, if the item has ended under the head that it began with.
    pub(in crate::engine) fn sealed(&self) -> Option<(Seal, BodyHash)> {
        match &self.content {
            Content::Whole(stored_item) => Some((stored_item.seal.clone(), stored_item.body_hash)),
            Content::Arriving { buffer, opening, .. } => match &buffer.state.borrow().end {
                Some(Ok(end)) if end.head == opening.head => {
                    Some((end.seal.clone(), end.body_hash))
                }
                _ => None,
            },
        }
    }

    /// The bytes of body that it keeps in memory, once it has ended.
    pub(in crate::engine) fn footprint(&self) -> Option<u64> {
        match (&self.content, self.in_memory()) {
            (_, Some(_)) => self.body_len(),
            (Content::Whole(_), None) => Some(0),
            (Content::Arriving { buffer, .. }, None) => {
                let state = buffer.state.borrow();
                let window = (state.chunks.len() + 1) * CHUNK;
                state.end.is_some().then_some(window as u64)
            }
        }
    }

    /// Whether a reader could start at `offset` without fetching the item again.
    pub(in crate::engine) fn reaches(&self, offset: u64) -> bool {
        self.buffer().is_none_or(|buffer| buffer.state.borrow().reaches(offset))
    }

    pub(in crate::engine) fn has_ended(&self) -> bool {
        self.buffer().is_none_or(|buffer| buffer.state.borrow().end.is_some())
    }

    /// Why its transfer ended without a verified body, if it did.
    pub(in crate::engine) fn error(&self) -> Option<ReadError> {
        self.buffer()?.state.borrow().end.as_ref()?.as_ref().err().copied()
    }

    /// Tells its readers why no more of it will come.
    pub(in crate::engine) fn fail(&self, failure: Failure) {
        self.buffer().iter().for_each(|buffer| buffer.end(Err(ReadError::Failed(failure))));
    }

    /// Whether all of the body has come, and passed its checks.
    pub(in crate::engine) fn is_verified(&self) -> bool {
        self.buffer().is_none_or(|buffer| matches!(buffer.state.borrow().end, Some(Ok(_))))
    }

    /// Bytes of body so far.
    pub(in crate::engine) fn arrived(&self) -> u64 {
        match &self.content {
            Content::Whole(stored_item) => stored_item.body_len,
            Content::Arriving { buffer, .. } => buffer.state.borrow().len(),
        }
    }

    pub(in crate::engine) fn find(&self, offset: u64) -> Result<Found, ReadError> {
        match &self.content {
            Content::Whole(stored_item) => Ok(Found::InStore(Rc::clone(stored_item))),
            Content::Arriving { buffer, .. } => buffer.state.borrow().find(offset),
        }
    }

    pub(in crate::engine) fn move_cursor(&self, to: u64) {
        if let Content::Arriving { buffer, cursor, .. } = &self.content {
            cursor.set(to);
            buffer.drained.notify_waiters();
        }
    }

    fn buffer(&self) -> Option<&BodyBuffer> {
        match &self.content {
            Content::Whole(_) => None,
            Content::Arriving { buffer, .. } => Some(buffer),
        }
    }

    /// Waits for more of the body, or its end.
    pub(in crate::engine) async fn grown(&self) {
        if let Some(buffer) = self.buffer().filter(|buffer| buffer.state.borrow().end.is_none()) {
            buffer.grown.notified().await;
        }
    }

    /// Waits until it has arrived, unless it is too large to hold.
    pub(in crate::engine) async fn taken_whole(&self) {
        if let Content::Arriving { buffer, .. } = &self.content {
            while buffer.state.borrow().is_gathering() {
                buffer.grown.notified().await;
            }
        }
    }

    /// Waits for the hash of the verified body.
    pub(in crate::engine) async fn body_hash(&self) -> Result<BodyHash, ReadError> {
        match &self.content {
            Content::Whole(stored_item) => Ok(stored_item.body_hash),
            Content::Arriving { buffer, .. } => buffer.ended().await.map(|end| end.body_hash),
        }
    }
}
