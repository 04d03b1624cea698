//! The writing end of a flow, for an origin's body and a pulled one alike: where the bytes are
//! put, and how the item is stored at the end.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use cache_core::{BodyHash, Expiry, FetchId, Head, Provenance, Seal};
use tokio::time::{Instant, timeout_at};

use super::flow::{Ending, Flow};
use super::{Engine, Item, ReadError, Unwanted};
use crate::kernel::now;
use crate::store::{Body, CHUNK, Draft, Object};

/// Chunks in a window while few transfers are under way. With more, each has one.
const WINDOW: usize = 4;
const FEW_TRANSFERS: usize = 16;

/// How long a slow reader may starve a fast one before it is left behind.
const STARVATION: Duration = Duration::from_secs(1);

/// How long a full window waits for the pull that an offer should bring.
const UNCLAIMED: Duration = Duration::from_secs(5);

/// The longest body: a terabyte is past any firmware image or map.
pub const MAX_BODY: u64 = 1 << 40;

enum Keeping {
    /// The node has not been asked yet.
    Undecided,
    Memory,
    Disk(Draft),
    Window,
}

pub(super) struct Inflow {
    engine: Engine,
    pub fetch: FetchId,
    pub flow: Rc<Flow>,
    pub head: Head,
    pub body_len: Option<u64>,
    pub expiry: Expiry,
    hasher: blake3::Hasher,
    keeping: Keeping,
    /// Body bytes for which the node has set room aside.
    room: u64,
}

impl Inflow {
    pub fn new(
        engine: Engine,
        fetch: FetchId,
        head: Head,
        body_len: Option<u64>,
        expiry: Expiry,
    ) -> Self {
        let expiry = expiry.within(head.lifetime(), now());
        let (hasher, keeping) = (blake3::Hasher::new(), Keeping::Undecided);
        Self {
            engine,
            fetch,
            flow: Rc::default(),
            head,
            body_len,
            expiry,
            hasher,
            keeping,
            room: 0,
        }
    }

    pub fn received(&self) -> u64 {
        self.hasher.count()
    }

    pub fn body_hash(&self) -> BodyHash {
        BodyHash(self.hasher.finalize().into())
    }

    pub fn is_doubted(&self) -> bool {
        self.flow.state.borrow().doubted
    }

    pub fn has_begun(&self) -> bool {
        !matches!(self.keeping, Keeping::Undecided)
    }

    pub fn item(&self, provenance: Provenance) -> Item {
        Item::flowing(
            &self.engine,
            &self.flow,
            self.head.clone(),
            self.body_len,
            self.expiry,
            provenance,
        )
    }

    /// Bytes of seal, head and a body of `body_len`, at most.
    pub fn total(&self, body_len: u64) -> u64 {
        body_len.saturating_add((Seal::MAX_LEN + self.head.encoded().len()) as u64)
    }

    /// Asks the node whether to keep the item, and gives it to all that wait.
    pub fn begin(&mut self) -> Option<Provenance> {
        // A length that nobody has signed evicts nothing before its bytes arrive.
        let believed = self.body_len.filter(|_| !self.is_doubted());
        let (fetch, total) = (self.fetch, believed.map(|len| self.total(len)));
        let mut provenance = self.engine.turn(|turn| turn.begin(fetch, total, self.expiry))?;
        self.room = believed.unwrap_or(0);
        self.keeping = self.place();
        let whole = !matches!(self.keeping, Keeping::Window);
        if !whole && !self.engine.open_window(fetch) {
            return None;
        }
        provenance.stored &= whole;
        self.flow.state.borrow_mut().stays_whole = whole;
        self.engine.publish(fetch, self.item(provenance.clone()));
        Some(provenance)
    }

    fn place(&mut self) -> Keeping {
        let fetch = self.fetch;
        if !self.engine.turn(|turn| turn.has_room_for(fetch)) {
            return Keeping::Window;
        }
        let long = self.body_len.is_none_or(|len| len > CHUNK as u64);
        if long && let Some(draft) = self.engine.with(|inner| inner.store.draft(now())) {
            self.flow.state.borrow_mut().file = Some((Arc::clone(&draft.file), 0));
            return Keeping::Disk(draft);
        }
        if !long || self.engine.gather(fetch, self.room) {
            return Keeping::Memory;
        }
        self.engine.turn(|turn| turn.forgo(fetch));
        Keeping::Window
    }

    fn stop_keeping(&mut self) {
        self.keeping = Keeping::Window;
        self.flow.state.borrow_mut().stays_whole = false;
        self.flow.grown.notify_waiters();
        self.engine.turn(|turn| turn.forgo(self.fetch));
        self.engine.gather(self.fetch, 0);
        self.engine.with(|inner| inner.pending.entry(self.fetch).or_default().windowed = true);
    }

    /// `bytes` fit the last chunk.
    fn append(&mut self, bytes: &[u8]) {
        self.hasher.update(bytes);
        let tail = &mut self.flow.state.borrow_mut().tail;
        if tail.capacity() == 0 {
            let left = self.body_len.map_or(0, |len| len.saturating_sub(self.hasher.count()));
            tail.reserve_exact((left + bytes.len() as u64).min(CHUNK as u64) as usize);
        }
        tail.extend_from_slice(bytes);
        self.flow.grown.notify_waiters();
    }

    /// Appends to the body, and waits while the window is full.
    pub async fn push(&mut self, mut bytes: &[u8]) -> Result<(), Unwanted> {
        if self.received() + bytes.len() as u64 > self.body_len.unwrap_or(MAX_BODY).min(MAX_BODY) {
            return Err(Unwanted);
        }
        while !bytes.is_empty() {
            let space = CHUNK - self.flow.state.borrow().tail.len();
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
            let state = &mut *self.flow.state.borrow_mut();
            // A copy of exact size, so that the tail's buffer serves for the next chunk.
            let chunk = Bytes::copy_from_slice(&state.tail);
            state.tail.clear();
            state.chunks.push_back(chunk.clone());
            chunk
        };
        self.engine.note_progress(self.head.key().id());
        let received = self.received();
        if received > self.room && !matches!(self.keeping, Keeping::Window) {
            self.room = received + 4 * CHUNK as u64;
            let (fetch, total) = (self.fetch, self.total(self.room));
            let in_memory = matches!(self.keeping, Keeping::Memory);
            if !self.engine.turn(|turn| turn.grow(fetch, total))
                || in_memory && !self.engine.gather(fetch, self.room)
            {
                self.stop_keeping();
            }
        }
        if let Keeping::Disk(draft) = &self.keeping {
            let index = received / CHUNK as u64 - 1;
            match draft.file.write_chunk_off_thread(index, chunk).await {
                Ok(()) => {
                    let state = &mut *self.flow.state.borrow_mut();
                    state.file = Some((Arc::clone(&draft.file), index + 1));
                    // The last chunk stays, for readers that keep up.
                    while state.chunks.len() > 1 {
                        state.chunks.pop_front();
                        state.first += 1;
                    }
                }
                Err(error) => {
                    self.engine.with(|inner| inner.store.disk_failed(&error, now()));
                    self.stop_keeping();
                }
            }
        }
        if matches!(self.keeping, Keeping::Window) { self.slide().await } else { Ok(()) }
    }

    /// Drops the chunks that do not fit the window, once readers are past them.
    async fn slide(&mut self) -> Result<(), Unwanted> {
        let few = self.engine.with(|inner| inner.pending.len() <= FEW_TRANSFERS);
        let window = if few { WINDOW } else { 1 };
        let (mut starving_since, mut read_until) = (None, Instant::now());
        while self.flow.state.borrow().chunks.len() > window {
            let (slowest, fastest, front_end) = {
                let state = self.flow.state.borrow();
                (state.positions().min(), state.positions().max(), (state.first + 1) * CHUNK as u64)
            };
            let now = Instant::now();
            // A reader is never given the last byte of what has arrived.
            let starves = fastest.is_some_and(|at| at.saturating_add(1) >= self.received());
            starving_since = starving_since.or(Some(now)).filter(|_| starves);
            if slowest.is_some() {
                read_until = now;
            } else if now >= read_until + UNCLAIMED {
                return Err(Unwanted);
            }
            let passed = slowest.is_some_and(|at| at >= front_end);
            if passed || starving_since.is_some_and(|since| now >= since + STARVATION) {
                let first = {
                    let state = &mut *self.flow.state.borrow_mut();
                    state.chunks.pop_front();
                    state.first += 1;
                    state.first
                };
                if first == 1 || self.flow.state.borrow().file.is_some() {
                    self.engine.turn(|turn| turn.close(self.fetch));
                }
                starving_since = None;
            } else {
                _ = timeout_at(now + STARVATION / 4, self.flow.drained.notified()).await;
            }
        }
        Ok(())
    }

    /// The body is whole and matches `seal`.
    pub fn finish(mut self, seal: Seal) {
        if !self.has_begun() {
            self.begin();
        }
        let (body_hash, body_len) = (self.body_hash(), self.received());
        let (body, draft) = self.take_body();
        let (head, expiry) = (self.head.clone(), self.expiry);
        let object = body.map(|body| {
            Rc::new(Object {
                head: head.clone(),
                seal: seal.clone(),
                body_hash,
                body_len,
                expiry,
                body,
            })
        });
        self.flow.end(Ok(Ending { head, seal, body_hash, object: object.clone() }));
        match object {
            Some(object) => self.engine.complete(self.fetch, &object, draft),
            // Only a window of it is left, which is of no use to a later pull.
            None => {
                self.engine.with(|inner| inner.offered.pop(&self.head.key().id()));
                self.engine.abandon(self.fetch);
            }
        }
    }

    /// The body of the object to be, unless only a window of it is left.
    fn take_body(&mut self) -> (Option<Body>, Option<Draft>) {
        let state = &mut *self.flow.state.borrow_mut();
        let in_chunks = (state.first + state.chunks.len() as u64, self.received() <= CHUNK as u64);
        match (std::mem::replace(&mut self.keeping, Keeping::Window), in_chunks) {
            (Keeping::Disk(draft), (full, false)) => {
                let tail = Some(&state.tail).filter(|tail| !tail.is_empty());
                if let Some(Err(error)) = tail.map(|tail| draft.file.write_chunk(full, tail)) {
                    self.engine.with(|inner| inner.store.disk_failed(&error, now()));
                    return (None, None);
                }
                (Some(Body::File(Arc::clone(&draft.file))), Some(draft))
            }
            _ if state.first == 0 => {
                let tail = std::mem::take(&mut state.tail).into_boxed_slice();
                let tail = Some(Bytes::from(tail)).filter(|tail| !tail.is_empty());
                (Some(Body::Memory(state.chunks.drain(..).chain(tail).collect())), None)
            }
            _ => (None, None),
        }
    }
}

impl Drop for Inflow {
    fn drop(&mut self) {
        self.flow.end(Err(ReadError::Broken));
    }
}
