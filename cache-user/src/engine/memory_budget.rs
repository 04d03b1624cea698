//! The store's memory that is not in stored items: bodies that arrive or leave, and spare pages.

use std::cell::RefCell;
use std::rc::{Rc, Weak};
use std::time::{Duration, Instant};

use cache_core::pieces::{MAX_WHOLE_BODY, PIECE_LEN};
use cache_core::{Addr, DropCause, FetchId, Refusal};
use foldhash::HashMap;

use super::body::{BodyBuffer, WIDEST_WINDOW};
use super::{Cache, Engine};
use crate::budget::{BUDGET, Permit, Use};
use crate::os::Pages;
use crate::store::CHUNK;

/// A body of up to this length is gathered whatever the load, in its request's own memory.
const SHORT: u64 = 16 << 10;

/// What gathered bodies leave of the budget, for requests that are only passed on.
const LEFT_FOR_OTHERS: usize = 3 << 19;

/// So much may be in transit however many requests are open, since those wait for it.
const ALWAYS: usize = 1 << 20;

/// How long a body waits for others to finish arriving, and how often it looks.
const BODY_WAIT: (Duration, Duration) = (Duration::from_secs(20), Duration::from_millis(20));

/// What a fetch has in memory, if that is more than a chunk or two.
enum Usage {
    /// The whole body, with room for so many bytes.
    Body(u64),
    /// A few chunks, or with `wide` all of a short body.
    Window { wide: bool, _memory: Permit },
}

#[derive(Default)]
pub(super) struct MemoryBudget {
    usage: RefCell<HashMap<FetchId, Usage>>,
    /// Bodies that outgrew their room, and that readers have yet to catch up with.
    draining: RefCell<Vec<Weak<BodyBuffer>>>,
    waiting_pieces: RefCell<Option<Permit>>,
    chunk_index: RefCell<Option<Permit>>,
}

/// The bytes that a buffer has beyond a window's.
fn backlog(buffer: &Weak<BodyBuffer>) -> u64 {
    let chunks = buffer.upgrade().map_or(0, |buffer| buffer.state.borrow().chunks.len());
    (chunks.saturating_sub(WIDEST_WINDOW) * CHUNK) as u64
}

impl MemoryBudget {
    pub(super) fn release(&self, fetch: FetchId) {
        self.usage.borrow_mut().remove(&fetch);
    }

    fn is_gathering(&self) -> bool {
        !self.usage.borrow().is_empty()
    }

    /// How many windows are open. A wide one counts as two.
    pub(super) fn windows(&self) -> usize {
        let weight = |usage: &Usage| match *usage {
            Usage::Window { wide, .. } => 1 + usize::from(wide),
            Usage::Body(_) => 0,
        };
        self.usage.borrow().values().map(weight).sum()
    }

    /// The sum of `bytes` over the bodies that are gathered whole, given the room of each.
    fn sum_bodies(&self, bytes: impl Fn(FetchId, u64) -> u64) -> u64 {
        let of = |(&fetch, usage): (_, &_)| {
            if let &Usage::Body(room) = usage { bytes(fetch, room) } else { 0 }
        };
        self.usage.borrow().iter().map(of).sum()
    }

    fn draining(&self) -> u64 {
        self.draining.borrow().iter().map(backlog).sum()
    }
}

/// Whether the store has room for `len` bytes twice over.
pub(super) fn has_spare_room(engine: &Engine, len: u64) -> bool {
    engine.host.with(|host| {
        let catalog = host.node.catalog();
        catalog.bytes().saturating_add(len.saturating_mul(2)) <= catalog.capacity().bytes
    })
}

/// Whether a body of `len` may be gathered in memory for `fetch`.
pub(super) fn reserve_body(engine: &Engine, fetch: FetchId, len: u64) -> bool {
    engine.memory.release(fetch);
    let arriving = engine.memory.sum_bodies(|_, room| room) + engine.memory.draining();
    // What was evicted to make room may still be in a reader's hands.
    count_pinned_bytes(engine);
    let fits = engine.host.with(|host| {
        let catalog = host.node.catalog();
        catalog.bytes() <= catalog.capacity().bytes && host.store.make_room(len, arriving)
    });
    if fits {
        engine.memory.usage.borrow_mut().insert(fetch, Usage::Body(len));
    }
    fits
}

/// Whether `fetch` may pass through a window. If not, it is refused as busy.
pub(super) fn open_window(engine: &Engine, fetch: FetchId, wide: bool) -> bool {
    // A short body has been admitted already, and is not broken off for a little excess.
    let is_admitted = wide && BUDGET.used() < BUDGET.limit() + ALWAYS;
    let bytes = if wide { WIDEST_WINDOW } else { 3 } * CHUNK;
    if !is_admitted && BUDGET.room() < bytes {
        refuse_as_busy(engine, fetch);
        return false;
    }
    let _memory = BUDGET.charge(Use::Transfers, bytes);
    engine.memory.usage.borrow_mut().insert(fetch, Usage::Window { wide, _memory });
    true
}

fn refuse_as_busy(engine: &Engine, fetch: FetchId) {
    engine.count_drop(DropCause::Busy, Addr::NONE, None);
    engine.event(|node| node.refuse(fetch, Refusal::Busy));
}

impl Cache {
    /// Another router's request has been refused for lack of memory.
    pub(crate) fn count_busy(&self) {
        self.0.count_drop(DropCause::Busy, Addr::NONE, None);
    }

    /// A permit for the part of a body of `len` that is gathered before a client gets any.
    pub(crate) fn room_for_body(&self, len: u64) -> Option<Permit> {
        let bytes = if len > SHORT { len.min(MAX_WHOLE_BODY) as usize } else { 0 };
        count_pinned_bytes(&self.0);
        self.0.host.with(|host| host.offer_room());
        (bytes == 0 || BUDGET.room() >= bytes + LEFT_FOR_OTHERS || BUDGET.in_transit() < ALWAYS)
            .then(|| BUDGET.charge(Use::Transfers, bytes))
    }

    /// So many bytes of that body have come, which a store in RAM counts from now on.
    pub(crate) fn count_arrived(&self, due: &mut Permit, bytes: usize) {
        if !self.has_disk() {
            due.release(bytes);
        }
    }

    /// Whether a body would find room, now or once those that are arriving have.
    pub(crate) fn has_room_to_gather(&self) -> bool {
        self.0.memory.is_gathering() || self.room_for_body(MAX_WHOLE_BODY).is_some()
    }
}

/// The same permit, for a body that another router is about to send. If there is none, `fetch` is
/// refused as busy. Only an application waits, and holds nothing meanwhile.
pub(super) async fn admit_body(engine: &Engine, fetch: FetchId, len: u64) -> Option<Permit> {
    let (cache, began) = (Cache(engine.clone()), Instant::now());
    loop {
        if let Some(permit) = cache.room_for_body(len) {
            return Some(permit);
        }
        let has_hope = engine.memory.is_gathering() && began.elapsed() < BODY_WAIT.0;
        if !(has_hope && engine.fetches.has_application(fetch)) {
            refuse_as_busy(engine, fetch);
            return None;
        }
        tokio::time::sleep(BODY_WAIT.1).await;
    }
}

/// `buffer` has outgrown its room, but keeps what it has until its readers get that far.
pub(super) fn watch_draining(engine: &Engine, buffer: &Rc<BodyBuffer>) {
    engine.memory.draining.borrow_mut().retain(|buffer| backlog(buffer) > 0);
    engine.memory.draining.borrow_mut().push(Rc::downgrade(buffer));
    count_pinned_bytes(engine);
}

/// The pieces that wait for their readers fit beside the store, but not beside a crowd too.
pub(super) fn count_waiting_pieces(engine: &Engine) {
    let charge = || {
        let pieces = engine.host.with(|host| host.node.waiting_pieces());
        BUDGET.charge(Use::Transfers, pieces * PIECE_LEN)
    };
    engine.memory.waiting_pieces.replace(BUDGET.is_crowded().then(charge));
}

pub(super) fn count_chunk_index(engine: &Engine) {
    let bytes = engine.host.with(|host| host.node.chunk_index_bytes());
    engine.memory.chunk_index.replace(Some(BUDGET.charge(Use::Chunks, bytes)));
}

/// Tells the node how much memory readers hold of items that are not stored.
pub(super) fn count_pinned_bytes(engine: &Engine) {
    let draining = engine.memory.draining();
    engine.host.with(|host| {
        if !host.store.has_disk() {
            host.node.set_evicted_bytes_in_use(host.store.pinned_bytes() + draining);
        }
    });
}

/// The pages of evicted items serve for those that come next, for as long as they fit.
pub(super) fn trim_spare_pages(engine: &Engine) {
    if !Pages::has_spare() {
        return;
    }
    let unfilled =
        engine.memory.sum_bodies(|fetch, room| room.saturating_sub(engine.fetches.arrived(fetch)));
    let draining = engine.memory.draining();
    Pages::keep_spare(engine.host.with(|host| {
        let catalog = host.node.catalog();
        let room = catalog.capacity().bytes.saturating_add(unfilled);
        let spare = room.saturating_sub(catalog.bytes() + host.store.pinned_bytes() + draining);
        if host.store.has_disk() { 0 } else { spare }
    }));
}
