//! Writing a body, for an origin's body and a pulled one alike: where the bytes are put, and how the
//! item is stored at the end. One that is not kept passes through a window, at its readers' pace.

use std::rc::Rc;
use std::sync::Arc;

use bytes::Bytes;
use cache_core::pieces::{MAX_BODY, MAX_WHOLE_BODY};
use cache_core::{BodyHash, Expiry, FetchId, Head, Provenance, Seal};
use tokio::time::{Instant, timeout_at};

use crate::engine::buffer::{BodyBuffer, Ending, ReadError, WIDEST_WINDOW};
use crate::engine::{BodyWriter, Engine, Item, Placement, fetches, memory};
use crate::os::now;
use crate::store::file::Trailer;
use crate::store::{Body, CHUNK, Draft, StoredItem};
use crate::timers::{WINDOW_STARVATION, WINDOW_UNCLAIMED};

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the body is longer than it may be, or nobody wants the rest of it")]
pub(crate) struct Unwanted;

impl BodyWriter {
    pub(crate) fn new(
        engine: Engine,
        fetch: FetchId,
        head: Head,
        body_len: Option<u64>,
        expiry: Expiry,
    ) -> Self {
        let expiry = expiry.within(head.lifetime(), now());
        Self {
            engine,
            fetch,
            buffer: Rc::default(),
            head,
            body_len,
            expiry,
            dispensable: false,
            received: 0,
            placement: Placement::Undecided,
            room: 0,
        }
    }

    pub(crate) fn received(&self) -> u64 {
        self.received
    }

    pub(crate) fn has_begun(&self) -> bool {
        !matches!(self.placement, Placement::Undecided)
    }

    pub(crate) fn item(&self, provenance: Provenance) -> Item {
        Item::arriving(
            &self.engine,
            &self.buffer,
            self.head.clone(),
            self.body_len,
            self.expiry,
            provenance,
        )
    }

    /// Bytes of seal, head and a body of `body_len`, at most.
    pub(crate) fn total(&self, body_len: u64) -> u64 {
        body_len.saturating_add((Seal::MAX_LEN + self.head.encoded().len()) as u64)
    }

    /// Asks the node whether to keep the item, and gives it to all that wait.
    pub(crate) fn begin(&mut self) -> Option<Provenance> {
        let (fetch, total) = (self.fetch, self.body_len.map(|len| self.total(len)));
        let mut provenance =
            self.engine.event(|node| node.begin_body(fetch, total, self.expiry))?;
        self.placement = self.place();
        let whole = !matches!(self.placement, Placement::Window);
        if !whole && !memory::open_window(&self.engine, fetch, self.may_be_short()) {
            return None;
        }
        provenance.stored &= whole;
        self.buffer.state.borrow_mut().stays_whole = whole;
        fetches::publish(&self.engine, fetch, &self.item(provenance.clone()));
        Some(provenance)
    }

    /// Whether a client will wait for all of it, so that none of it may be dropped yet.
    fn may_be_short(&self) -> bool {
        self.body_len.unwrap_or(self.received) <= MAX_WHOLE_BODY
    }

    fn place(&mut self) -> Placement {
        let fetch = self.fetch;
        if self.dispensable
            && !memory::has_spare_room(&self.engine, self.body_len.unwrap_or(MAX_BODY))
        {
            self.engine.event(|node| node.cancel_reservation(fetch));
        }
        if !self.engine.event(|node| node.has_room_for(fetch)) {
            return Placement::Window;
        }
        let long = self.body_len.is_none_or(|len| len > CHUNK as u64);
        if long
            && let Some(disk) =
                self.engine.host.with(|host| host.store.writable_disk(now()).cloned())
        {
            return Placement::Disk(disk, None);
        }
        if !long || memory::reserve_body(&self.engine, fetch, self.room) {
            return Placement::Memory;
        }
        self.engine.event(|node| node.cancel_reservation(fetch));
        Placement::Window
    }

    fn stop_keeping(&mut self) -> Result<(), Unwanted> {
        self.placement = Placement::Window;
        self.buffer.state.borrow_mut().stays_whole = false;
        self.buffer.grown.notify_waiters();
        self.engine.event(|node| node.cancel_reservation(self.fetch));
        memory::watch_draining(&self.engine, &self.buffer);
        memory::open_window(&self.engine, self.fetch, self.may_be_short())
            .then_some(())
            .ok_or(Unwanted)
    }

    /// `bytes` fit the last chunk.
    fn append(&mut self, bytes: &[u8]) {
        let expected = match self.body_len {
            Some(len) => len - self.received(),
            // What has filled one chunk will probably fill another.
            None => self.received().max(bytes.len() as u64),
        };
        self.received += bytes.len() as u64;
        self.buffer.state.borrow_mut().tail.extend(bytes, expected);
        self.buffer.grown.notify_waiters();
    }

    /// Appends to the body, and waits while the window is full.
    pub(crate) async fn push(&mut self, mut bytes: &[u8]) -> Result<(), Unwanted> {
        if self.received() + bytes.len() as u64 > self.body_len.unwrap_or(MAX_BODY).min(MAX_BODY) {
            return Err(Unwanted);
        }
        while !bytes.is_empty() {
            let space = CHUNK - self.buffer.state.borrow().tail.len();
            let (piece, rest) = bytes.split_at(space.min(bytes.len()));
            self.append(piece);
            bytes = rest;
            if piece.len() == space {
                self.close_chunk().await?;
            }
        }
        Ok(())
    }

    async fn close_chunk(&mut self) -> Result<(), Unwanted> {
        let chunk = {
            let state = &mut *self.buffer.state.borrow_mut();
            let chunk = state.tail.take();
            state.chunks.push_back(chunk.clone());
            chunk
        };
        self.engine.fetches.note_progress(self.head.key().id());
        let received = self.received();
        if received > self.room && !matches!(self.placement, Placement::Window) {
            self.room = (received + CHUNK as u64).min(self.body_len.unwrap_or(MAX_BODY));
            let (fetch, total) = (self.fetch, self.total(self.room));
            let in_memory = matches!(self.placement, Placement::Memory);
            if !self.engine.event(|node| node.reserve(fetch, total))
                || in_memory && !memory::reserve_body(&self.engine, fetch, self.room)
            {
                self.stop_keeping()?;
            }
        }
        self.write_chunk(received / CHUNK as u64 - 1, chunk).await?;
        if matches!(self.placement, Placement::Window) && !self.may_be_short() {
            slide(&self.engine, self.fetch, &self.buffer).await
        } else {
            Ok(())
        }
    }

    async fn write_chunk(&mut self, index: u64, chunk: Bytes) -> Result<(), Unwanted> {
        let Placement::Disk(disk, draft) = &mut self.placement else { return Ok(()) };
        let id = self.head.key().id();
        let is_pinned = self.engine.host.with(|host| host.node.catalog().is_pinned(&id));
        *draft = disk.append(draft.take(), index, chunk, is_pinned).await;
        if let Some(draft) = draft {
            let state = &mut *self.buffer.state.borrow_mut();
            state.file = Some((Arc::clone(&draft.file), index + 1));
            // The last chunk stays, for readers that keep up.
            while state.chunks.len() > 1 {
                state.drop_oldest_chunk();
            }
        } else if index == 0 && memory::reserve_body(&self.engine, self.fetch, self.room) {
            self.placement = Placement::Memory;
        } else {
            self.stop_keeping()?;
        }
        Ok(())
    }

    /// The body is whole and matches `seal`.
    pub(crate) fn finish(mut self, seal: Seal, body_hash: BodyHash) {
        if !self.has_begun() {
            self.begin();
        }
        let body_len = self.received();
        let (body, draft) = self.take_body();
        let trailer =
            || Trailer { body_len, body_hash, seal: seal.clone(), head: self.head.clone() };
        let stored_item = body.map(|body| Rc::new(StoredItem::new(trailer(), self.expiry, body)));
        let head = self.head.clone();
        self.buffer.end(Ok(Ending { head, seal, body_hash, stored_item: stored_item.clone() }));
        match stored_item {
            Some(stored_item) => fetches::complete(&self.engine, self.fetch, &stored_item, draft),
            // Only a window of it is left, which is of no use to a later pull.
            None => {
                self.engine.offers.withdraw(&self.head.key().id());
                fetches::cancel(&self.engine, self.fetch);
            }
        }
    }

    /// The body of the stored item to be, unless only a window of it is left.
    fn take_body(&mut self) -> (Option<Body>, Option<Draft>) {
        let state = &mut *self.buffer.state.borrow_mut();
        match std::mem::replace(&mut self.placement, Placement::Window) {
            Placement::Disk(_, Some(draft)) if self.received() > CHUNK as u64 => {
                if !state.tail.is_empty() {
                    draft.file.hold_tail(self.received() / CHUNK as u64, state.tail.take());
                }
                (Some(Body::File(Arc::clone(&draft.file))), Some(draft))
            }
            _ if state.first == 0 => {
                let tail = state.tail.take();
                (Some(Body::gathered(state.chunks.drain(..), tail)), None)
            }
            _ => (None, None),
        }
    }
}

impl Drop for BodyWriter {
    fn drop(&mut self) {
        self.buffer.end(Err(ReadError::Broken));
    }
}

/// The chunks that windows share. Each has at least one, and at most [`WIDEST_WINDOW`].
const SHARED_CHUNKS: usize = 8;

/// Drops the chunks that do not fit the window, once readers are past them.
pub(in crate::engine) async fn slide(
    engine: &Engine,
    fetch: FetchId,
    buffer: &BodyBuffer,
) -> Result<(), Unwanted> {
    let width = (SHARED_CHUNKS / engine.memory.windows().max(1)).clamp(1, WIDEST_WINDOW);
    let (mut starving_since, mut last_read) = (None, Instant::now());
    while buffer.state.borrow().chunks.len() > width {
        let (slowest, fastest, first, received) = {
            let state = buffer.state.borrow();
            (state.positions().min(), state.positions().max(), state.first, state.len())
        };
        let now = Instant::now();
        // A reader is never given the last byte of what has arrived.
        let starves = fastest.is_some_and(|at| at.saturating_add(1) >= received);
        starving_since = starving_since.or(Some(now)).filter(|_| starves);
        if slowest.is_some() {
            last_read = now;
        } else if now >= last_read + WINDOW_UNCLAIMED {
            return Err(Unwanted);
        }
        let passed = slowest.is_some_and(|at| at >= (first + 1) * CHUNK as u64);
        if passed || starving_since.is_some_and(|since| now >= since + WINDOW_STARVATION) {
            buffer.state.borrow_mut().drop_oldest_chunk();
            // Whoever asks from now on cannot start at the beginning, so must not join.
            if first == 0 || buffer.state.borrow().file.is_some() {
                engine.event(|node| node.close_to_joiners(fetch));
            }
            starving_since = None;
        } else {
            _ = timeout_at(now + WINDOW_STARVATION / 4, buffer.drained.notified()).await;
        }
    }
    Ok(())
}
