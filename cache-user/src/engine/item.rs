//! An item as its readers see it, whether it is stored or still arriving.

use std::rc::Rc;

use bytes::Bytes;
use cache_core::replication::ContentId;
use cache_core::{BodyHash, Expiry, Failure, Head, Provenance, Remaining, Seal, Version, Via};

use super::body::{BodyBuffer, ChunkHashes, Cursor, Found, PARKED};
use super::{BodyReader, Engine, ReadError, pins};
use crate::os::now;
use crate::store::{self, CHUNK, Object};

#[derive(Clone)]
pub(crate) struct Item {
    pub(super) engine: Engine,
    content: Content,
    /// `None` for the store's own.
    provenance: Option<Rc<Provenance>>,
    /// Set if it has been verified, but not kept.
    pub(super) chunk_hashes: Option<ChunkHashes>,
}

#[derive(Clone)]
enum Content {
    Whole(Rc<Object>),
    /// The cursor keeps the start of the body until it is read.
    Arriving {
        buffer: Rc<BodyBuffer>,
        opening: Rc<Opening>,
        cursor: Cursor,
    },
}

struct Opening {
    head: Head,
    body_len: Option<u64>,
    expiry: Expiry,
}

impl Item {
    pub(super) fn whole_object(
        engine: &Engine,
        object: Rc<Object>,
        provenance: Option<Provenance>,
    ) -> Self {
        Self {
            engine: engine.clone(),
            content: Content::Whole(object),
            provenance: provenance.map(Rc::new),
            chunk_hashes: None,
        }
    }

    pub(super) fn arriving(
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
            Content::Whole(object) => &object.head,
            Content::Arriving { opening, .. } => &opening.head,
        }
    }

    /// `None` while an origin that did not say is still sending.
    pub(crate) fn body_len(&self) -> Option<u64> {
        match &self.content {
            Content::Whole(object) => Some(object.body_len),
            Content::Arriving { buffer, opening, .. } => {
                let state = buffer.state.borrow();
                opening.body_len.or(matches!(state.end, Some(Ok(_))).then(|| state.len()))
            }
        }
    }

    pub(crate) fn remaining(&self) -> Remaining {
        match &self.content {
            Content::Whole(object) => object.expiry.remaining(now()),
            Content::Arriving { opening, .. } => opening.expiry.remaining(now()),
        }
    }

    pub(crate) fn provenance(&self) -> &Provenance {
        static LOCAL: Provenance = Provenance::here(Via::Local);
        self.provenance.as_deref().unwrap_or(&LOCAL)
    }

    /// The body, if it is verified and one chunk in memory.
    pub(crate) fn whole(&self) -> Option<Bytes> {
        self.object()?.whole()
    }

    /// The body's chunks, if it is verified and in memory.
    pub(crate) fn in_memory(&self) -> Option<Rc<[Bytes]>> {
        match &self.object()?.body {
            store::Body::Memory(chunks) => Some(Rc::clone(chunks)),
            store::Body::File(_) => None,
        }
    }

    /// Whether it is verified, and all of it is here.
    pub(crate) fn is_whole(&self) -> bool {
        self.object().is_some()
    }

    /// `None` until it is verified.
    pub(crate) fn version(&self) -> Option<Version> {
        Some(self.object()?.seal.version())
    }

    /// What names its body or its file, once it is verified.
    pub(crate) fn content(&self) -> Option<ContentId> {
        Some(pins::content_of(&*self.object()?))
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
    pub(super) fn with_cursor(&self, at: u64) -> Self {
        let mut item = self.clone();
        if let Content::Arriving { buffer, cursor, .. } = &mut item.content {
            *cursor = buffer.cursor(at);
        }
        item
    }

    pub(super) fn object(&self) -> Option<Rc<Object>> {
        match &self.content {
            Content::Whole(object) => Some(Rc::clone(object)),
            Content::Arriving { buffer, .. } => {
                buffer.state.borrow().end.as_ref()?.as_ref().ok()?.object.clone()
            }
        }
    }

    /// The seal and the body's hash, if the item has ended under the head that it began with.
    pub(super) fn sealed(&self) -> Option<(Seal, BodyHash)> {
        match &self.content {
            Content::Whole(object) => Some((object.seal.clone(), object.body_hash)),
            Content::Arriving { buffer, opening, .. } => match &buffer.state.borrow().end {
                Some(Ok(end)) if end.head == opening.head => {
                    Some((end.seal.clone(), end.body_hash))
                }
                _ => None,
            },
        }
    }

    /// The bytes of body that it keeps in memory, once it has ended.
    pub(super) fn footprint(&self) -> Option<u64> {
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
    pub(super) fn reaches(&self, offset: u64) -> bool {
        self.buffer().is_none_or(|buffer| buffer.state.borrow().reaches(offset))
    }

    pub(super) fn has_ended(&self) -> bool {
        self.buffer().is_none_or(|buffer| buffer.state.borrow().end.is_some())
    }

    /// Why its transfer ended without a verified body, if it did.
    pub(super) fn error(&self) -> Option<ReadError> {
        self.buffer()?.state.borrow().end.as_ref()?.as_ref().err().copied()
    }

    /// Tells its readers why no more of it will come.
    pub(super) fn fail(&self, failure: Failure) {
        self.buffer().iter().for_each(|buffer| buffer.end(Err(ReadError::Failed(failure))));
    }

    /// Whether all of the body has come, and passed its checks.
    pub(super) fn is_verified(&self) -> bool {
        self.buffer().is_none_or(|buffer| matches!(buffer.state.borrow().end, Some(Ok(_))))
    }

    /// Bytes of body so far.
    pub(super) fn arrived(&self) -> u64 {
        match &self.content {
            Content::Whole(object) => object.body_len,
            Content::Arriving { buffer, .. } => buffer.state.borrow().len(),
        }
    }

    pub(super) fn find(&self, offset: u64) -> Result<Found, ReadError> {
        match &self.content {
            Content::Whole(object) => Ok(Found::InObject(Rc::clone(object))),
            Content::Arriving { buffer, .. } => buffer.state.borrow().find(offset),
        }
    }

    pub(super) fn move_cursor(&self, to: u64) {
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
    pub(super) async fn grown(&self) {
        if let Some(buffer) = self.buffer().filter(|buffer| buffer.state.borrow().end.is_none()) {
            buffer.grown.notified().await;
        }
    }

    /// Waits until it has arrived, unless it is too large to hold.
    pub(super) async fn taken_whole(&self) {
        if let Content::Arriving { buffer, .. } = &self.content {
            while buffer.state.borrow().is_gathering() {
                buffer.grown.notified().await;
            }
        }
    }

    /// Waits for the hash of the verified body.
    pub(super) async fn body_hash(&self) -> Result<BodyHash, ReadError> {
        match &self.content {
            Content::Whole(object) => Ok(object.body_hash),
            Content::Arriving { buffer, .. } => buffer.ended().await.map(|end| end.body_hash),
        }
    }
}
