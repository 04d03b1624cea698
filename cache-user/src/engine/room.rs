//! The store's memory that is not in stored items: bodies that arrive or leave, and spare pages.

use std::rc::{Rc, Weak};

use cache_core::FetchId;

use super::flow::Flow;
use super::window::WIDEST;
use super::{Engine, Inner, Item};
use crate::kernel::Pages;
use crate::store::CHUNK;

/// What a fetch has in memory.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Holding {
    /// A chunk or two at most.
    #[default]
    Little,
    /// The whole body, with room for so many bytes.
    Body(u64),
    /// A few chunks, or with `wide` all of a short body.
    Window { wide: bool },
}

impl Holding {
    fn room(self) -> u64 {
        if let Self::Body(len) = self { len } else { 0 }
    }
}

/// The bytes that a flow has beyond a window's.
fn backlog(flow: &Weak<Flow>) -> u64 {
    let chunks = flow.upgrade().map_or(0, |flow| flow.state.borrow().chunks.len());
    (chunks.saturating_sub(WIDEST) * CHUNK) as u64
}

impl Engine {
    /// Whether the store has room for `len` bytes twice over.
    pub(super) fn has_spare_room(&self, len: u64) -> bool {
        self.with(|inner| {
            let catalog = inner.node.catalog();
            catalog.bytes().saturating_add(len.saturating_mul(2)) <= catalog.capacity().bytes
        })
    }

    /// Whether a body of `len` may be gathered in memory for `fetch`.
    pub(super) fn gather(&self, fetch: FetchId, len: u64) -> bool {
        self.with(|inner| {
            inner.pending(fetch).holding = Holding::Little;
            let rooms = inner.pending.values().map(|pending| pending.holding.room());
            let arriving = rooms.sum::<u64>() + inner.draining();
            // What was evicted to make room may still be in a reader's hands.
            inner.count_overhang();
            let catalog = inner.node.catalog();
            let fits =
                catalog.bytes() <= catalog.capacity().bytes && inner.store.make_room(len, arriving);
            if fits {
                inner.pending(fetch).holding = Holding::Body(len);
            }
            fits
        })
    }
}

impl Inner {
    /// `flow` has outgrown its room, but keeps what it has until its readers get that far.
    pub(super) fn watch_draining(&mut self, flow: &Rc<Flow>) {
        self.draining.retain(|flow| backlog(flow) > 0);
        self.draining.push(Rc::downgrade(flow));
        self.count_overhang();
    }

    fn draining(&self) -> u64 {
        self.draining.iter().map(backlog).sum()
    }

    fn overhang(&self) -> u64 {
        self.store.overhang() + self.draining()
    }

    pub(super) fn count_overhang(&mut self) {
        if !self.store.has_disk() {
            self.node.set_pinned_bytes(self.overhang());
        }
    }

    /// The pages of evicted items serve for those that come next, for as long as they fit.
    pub(super) fn trim_spare_pages(&self) {
        if !Pages::has_spare() {
            return;
        }
        if self.store.has_disk() {
            return Pages::keep_spare(0);
        }
        let unfilled = self.pending.values().map(|pending| {
            pending.holding.room().saturating_sub(pending.item.as_ref().map_or(0, Item::arrived))
        });
        let catalog = self.node.catalog();
        let room = catalog.capacity().bytes.saturating_add(unfilled.sum());
        Pages::keep_spare(room.saturating_sub(catalog.bytes() + self.overhang()));
    }
}
