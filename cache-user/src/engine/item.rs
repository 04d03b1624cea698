//! An item as its readers see it, whether it is stored or still arriving.

use std::rc::Rc;

use bytes::Bytes;
use cache_core::{BodyHash, Expiry, Head, Provenance, Remaining, Seal, Version, Want};
use tracing::warn;

use super::flow::{Cursor, Ending, Flow, Found, PARKED};
use super::{Engine, Fetched};
use crate::kernel::now;
use crate::store::{CHUNK, Object};

/// How often one reader fetches an item again before it gives up.
const REFETCHES: u8 = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ReadError {
    #[error("the item's transfer broke, or it failed its checks")]
    Broken,
    #[error("the item changed while it was being read")]
    Changed,
}

#[derive(Clone)]
pub struct Item {
    engine: Engine,
    content: Content,
    /// `None` for the store's own.
    provenance: Option<Rc<Provenance>>,
}

#[derive(Clone)]
enum Content {
    Whole(Rc<Object>),
    /// The cursor keeps the start of the body until it is read.
    Arriving {
        flow: Rc<Flow>,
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
        }
    }

    pub(super) fn flowing(
        engine: &Engine,
        flow: &Rc<Flow>,
        head: Head,
        body_len: Option<u64>,
        expiry: Expiry,
        provenance: Provenance,
    ) -> Self {
        let opening = Rc::new(Opening { head, body_len, expiry });
        let content = Content::Arriving { flow: Rc::clone(flow), opening, cursor: flow.cursor(0) };
        Self { engine: engine.clone(), content, provenance: Some(Rc::new(provenance)) }
    }

    pub fn head(&self) -> &Head {
        match &self.content {
            Content::Whole(object) => &object.head,
            Content::Arriving { opening, .. } => &opening.head,
        }
    }

    /// `None` while an origin that did not say is still sending.
    pub fn body_len(&self) -> Option<u64> {
        match &self.content {
            Content::Whole(object) => Some(object.body_len),
            Content::Arriving { flow, opening, .. } => {
                let state = flow.state.borrow();
                opening.body_len.or(matches!(state.end, Some(Ok(_))).then(|| state.len()))
            }
        }
    }

    pub fn remaining(&self) -> Remaining {
        match &self.content {
            Content::Whole(object) => object.expiry.remaining(now()),
            Content::Arriving { opening, .. } => opening.expiry.remaining(now()),
        }
    }

    pub fn provenance(&self) -> &Provenance {
        static LOCAL: Provenance = Provenance::here(cache_core::Via::Local);
        self.provenance.as_deref().unwrap_or(&LOCAL)
    }

    /// The body, if it is verified and one piece in memory.
    pub fn whole(&self) -> Option<Bytes> {
        self.object()?.whole()
    }

    /// The body's chunks, if it is verified and in memory.
    pub fn in_memory(&self) -> Option<Rc<[Bytes]>> {
        match &self.object()?.body {
            crate::store::Body::Memory(chunks) => Some(Rc::clone(chunks)),
            crate::store::Body::File(_) => None,
        }
    }

    /// `None` until it is verified.
    pub fn version(&self) -> Option<Version> {
        Some(self.object()?.seal.version())
    }

    /// Reads the body from `from` up to, and not including, `to`.
    pub fn body(&self, from: u64, to: Option<u64>) -> Body {
        let item = self.with_cursor(from);
        if let Content::Arriving { flow, cursor, .. } = &self.content {
            cursor.set(PARKED);
            flow.drained.notify_waiters();
        }
        Body {
            item,
            offset: from,
            to: to.unwrap_or(u64::MAX),
            earlier: Vec::new(),
            holds_back: true,
        }
    }

    /// The same item for another reader, who is at `at`.
    pub(super) fn with_cursor(&self, at: u64) -> Self {
        let mut item = self.clone();
        if let Content::Arriving { flow, cursor, .. } = &mut item.content {
            *cursor = flow.cursor(at);
        }
        item
    }

    pub(super) fn object(&self) -> Option<Rc<Object>> {
        match &self.content {
            Content::Whole(object) => Some(Rc::clone(object)),
            Content::Arriving { flow, .. } => {
                flow.state.borrow().end.as_ref()?.as_ref().ok()?.object.clone()
            }
        }
    }

    /// The seal and the body's hash, if the item has ended under the head that it began with.
    pub(super) fn sealed(&self) -> Option<(Seal, BodyHash)> {
        match &self.content {
            Content::Whole(object) => Some((object.seal.clone(), object.body_hash)),
            Content::Arriving { flow, opening, .. } => match &flow.state.borrow().end {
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
            (Content::Arriving { flow, .. }, None) => {
                let state = flow.state.borrow();
                let window = state.chunks.len() * CHUNK + state.tail.capacity();
                state.end.is_some().then_some(window as u64)
            }
        }
    }

    /// Whether a reader could start at `offset` without fetching the item again.
    pub(super) fn reaches(&self, offset: u64) -> bool {
        match &self.content {
            Content::Whole(_) => true,
            Content::Arriving { flow, .. } => flow.state.borrow().reaches(offset),
        }
    }

    /// Waits until it has arrived, unless it is too large to hold.
    pub(super) async fn taken_whole(&self) {
        if let Content::Arriving { flow, .. } = &self.content {
            while Some(flow.state.borrow())
                .is_some_and(|state| state.stays_whole && state.end.is_none())
            {
                flow.grown.notified().await;
            }
        }
    }

    /// Waits until the head is known to be signed, if it must be. A response that does not end with
    /// the body's last byte has no other check.
    pub async fn vouched(&self) -> Result<(), ReadError> {
        match &self.content {
            Content::Arriving { flow, .. } if flow.state.borrow().doubted => {
                let _keeps_it_flowing = flow.cursor(PARKED - 1);
                flow.ended().await.map(drop)
            }
            _ => Ok(()),
        }
    }

    /// Waits for the hash of the verified body.
    async fn body_hash(&self) -> Result<BodyHash, ReadError> {
        match &self.content {
            Content::Whole(object) => Ok(object.body_hash),
            Content::Arriving { flow, .. } => {
                flow.ended().await.map(|Ending { body_hash, .. }| body_hash)
            }
        }
    }
}

/// A reader of an item's body. Its last byte, and its end, come only once the item is verified.
pub struct Body {
    item: Item,
    offset: u64,
    to: u64,
    /// Those that it read from before it had to fetch the item again.
    earlier: Vec<Item>,
    holds_back: bool,
}

/// What one source can give a reader now.
enum Next {
    Bytes(Bytes),
    End,
    /// The window has passed, or the file is damaged.
    Gone,
}

impl Body {
    /// For another daemon, which verifies for itself and looks elsewhere if this fails.
    pub(super) fn for_peer(self) -> Self {
        Self { holds_back: false, ..self }
    }

    /// The next bytes, or `None` at the end. It is cancel safe.
    pub async fn next(&mut self) -> Result<Option<Bytes>, ReadError> {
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
            let (arrived, verified) = self.progress();
            if self.holds_back && !verified && reach >= arrived.min(self.to) {
                if bytes.len() > 1 {
                    bytes.truncate(bytes.len() - 1);
                } else if reach >= self.to || Some(reach) == self.item.body_len() {
                    self.verify().await?;
                } else {
                    self.wait().await;
                    continue;
                }
            }
            self.offset += bytes.len() as u64;
            self.move_cursor(self.offset);
            return Ok(Some(bytes));
        }
    }

    async fn read(&self) -> Result<Next, ReadError> {
        let read = loop {
            if self.offset >= self.to.min(self.item.body_len().unwrap_or(u64::MAX)) {
                return Ok(Next::End);
            }
            let found = match &self.item.content {
                Content::Whole(object) => Found::InObject(Rc::clone(object)),
                Content::Arriving { flow, .. } => match &*flow.state.borrow() {
                    super::flow::State { end: Some(Err(error)), .. } => return Err(*error),
                    state => state.find(self.offset),
                },
            };
            match found {
                Found::Bytes(bytes) => return Ok(Next::Bytes(bytes)),
                Found::InObject(object) => break object.read(self.offset).await,
                Found::InFile(file) => {
                    let chunk = file.read_chunk_off_thread(self.offset / CHUNK as u64, CHUNK).await;
                    break chunk.map(|chunk| chunk.slice((self.offset % CHUNK as u64) as usize..));
                }
                Found::Dropped => return Ok(Next::Gone),
                Found::NotYet => self.wait().await,
            }
        };
        Ok(read.map(Next::Bytes).unwrap_or_else(|error| {
            let key = self.item.head().key();
            warn!("dropping the stored copy of {key:?}: {error}");
            self.item.engine.turn(|turn| turn.remove(&key.id()));
            Next::Gone
        }))
    }

    /// How much has arrived, and whether all that was read is known to be right.
    fn progress(&self) -> (u64, bool) {
        let (arrived, ended) = match &self.item.content {
            Content::Whole(object) => (object.body_len, true),
            Content::Arriving { flow, .. } => {
                let state = flow.state.borrow();
                (state.len(), matches!(state.end, Some(Ok(_))))
            }
        };
        (arrived, ended && self.earlier.is_empty())
    }

    async fn wait(&self) {
        if let Content::Arriving { flow, .. } = &self.item.content
            && flow.state.borrow().end.is_none()
        {
            flow.grown.notified().await;
        }
    }

    fn move_cursor(&self, to: u64) {
        if let Content::Arriving { flow, cursor, .. } = &self.item.content {
            cursor.set(to);
            flow.drained.notify_waiters();
        }
    }

    /// Waits until every source that it has read from is verified, and had the same body.
    async fn verify(&mut self) -> Result<(), ReadError> {
        let position = self.offset;
        // The rest must still pass, though this reader wants none of it.
        self.move_cursor(PARKED - 1);
        let hash = self.item.body_hash().await?;
        for item in &self.earlier {
            if item.body_hash().await? != hash {
                return Err(ReadError::Changed);
            }
        }
        self.earlier.clear();
        self.move_cursor(position);
        Ok(())
    }

    async fn fetch_again(&mut self) -> Result<(), ReadError> {
        if self.earlier.len() >= REFETCHES.into() {
            return Err(ReadError::Broken);
        }
        // The first transfer must run to its end, to vouch for the bytes that came from it.
        self.move_cursor(PARKED - 1);
        let (engine, key) = (&self.item.engine, self.item.head().key().clone());
        let Fetched::Item(item) =
            engine.fetch_for_engine(Want { pull: true, ..Want::new(key) }).await
        else {
            return Err(ReadError::Broken);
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
