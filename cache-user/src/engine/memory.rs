//! The store's memory that is not in stored items: bodies that arrive or leave, and spare pages. It
//! goes back to the system when that runs short.

use std::rc::{Rc, Weak};
use std::time::{Duration, Instant};

use cache_core::pieces::{MAX_WHOLE_BODY, PIECE_LEN};
use cache_core::{Addr, DropCause, FetchId, Refusal};

use super::buffer::{BodyBuffer, WIDEST_WINDOW};
use super::host::store_limit::RESERVE;
use super::{Cache, Engine, MemoryBudget, Usage};
use crate::os::{Pages, Ram, keep_spare_buffers, now, trim_heap};
use crate::runtime::budget::{BUDGET, Permit, Use};
use crate::store::CHUNK;
use crate::timers::{BODY_WAIT, RAM_POLL};

/// A body of up to this length is gathered whatever the load, in its request's own memory.
const SHORT: u64 = 16 << 10;

/// What gathered bodies leave of the budget, for requests that are only passed on.
const LEFT_FOR_OTHERS: usize = 3 << 19;

/// So much may be in transit however many requests are open, since those wait for it.
const ALWAYS: usize = 1 << 20;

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
    count_evicted_bytes(engine);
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
        count_evicted_bytes(&self.0);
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
    count_evicted_bytes(engine);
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
pub(super) fn count_evicted_bytes(engine: &Engine) {
    let draining = engine.memory.draining();
    engine.host.with(|host| {
        if !host.store.has_disk() {
            host.node.set_evicted_bytes_in_use(host.store.evicted_bytes_in_use() + draining);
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
        let spare =
            room.saturating_sub(catalog.bytes() + host.store.evicted_bytes_in_use() + draining);
        if host.store.has_disk() { 0 } else { spare }
    }));
}

/// Looks at the system's RAM, and says when to look again.
pub(super) fn poll(engine: &Engine) -> Duration {
    let Some(ram) = Ram::read() else { return RAM_POLL.1 };
    let (next, changed) = engine.host.with(|host| {
        let next = host.limit.observe(ram, host.store_usage(), now());
        // The kernel takes a while to free frames, so they go before the last items do.
        let is_scarce = host.limit.ceiling < (RESERVE.0 / 2).min(host.limit.configured);
        if is_scarce || host.limit.freed.is_some() && host.store.has_disk() {
            host.drop_frames();
        }
        keep_spare_buffers(!is_scarce);
        let is_out = host.limit.ceiling == 0;
        host.event(|node| node.set_ram_out(is_out));
        let changed = host.follow_limit();
        (next, changed)
    });
    if changed {
        return_pages(engine);
    }
    engine.host.with(|host| host.log_shortage(ram));
    next
}

/// Empties the RAM, and keeps the store at its floor for `period`. Returns the bytes that it freed.
/// Unless `pins_too`, what is pinned stays: it may be the only copy of the image that needs the room.
pub(super) fn free(engine: &Engine, period: Duration, pins_too: bool) -> u64 {
    let (had, pins) = engine.host.with(|host| {
        let (had, catalog) = (host.store.memory_bytes(), host.node.catalog());
        let keeps = !pins_too && !host.store.has_disk() && catalog.bytes_for_pins() > 0;
        let (pins, size) =
            if keeps { (catalog.bytes_pinned(), catalog.least_size()) } else { (0, 0) };
        host.limit.freed = Some((now() + period, pins));
        host.resize_store(size);
        host.drop_frames();
        (had, pins)
    });
    return_pages(engine);
    had.saturating_sub(pins)
}

fn return_pages(engine: &Engine) {
    engine.carry_out_all();
    count_evicted_bytes(engine);
    trim_spare_pages(engine);
    trim_heap();
}
