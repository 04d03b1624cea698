//! The store's memory that is not in stored items: bodies that arrive or leave, and spare pages.

use cache_core::FetchId;

use super::{Engine, Inner, Item};
use crate::kernel::Pages;

/// What a fetch has in memory.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Holding {
    /// A chunk or two at most.
    #[default]
    Little,
    /// The whole body, with room for so many bytes.
    Body(u64),
    Window,
}

impl Holding {
    fn room(self) -> u64 {
        if let Self::Body(len) = self { len } else { 0 }
    }
}

impl Engine {
    /// Whether a body of `len` may be gathered in memory for `fetch`.
    pub(super) fn gather(&self, fetch: FetchId, len: u64) -> bool {
        self.with(|inner| {
            inner.pending(fetch).holding = Holding::Little;
            let arriving = inner.pending.values().map(|pending| pending.holding.room()).sum();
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
    pub(super) fn count_overhang(&mut self) {
        if !self.store.has_disk() {
            self.node.set_overhang(self.store.overhang());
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
        Pages::keep_spare(room.saturating_sub(catalog.bytes() + self.store.overhang()));
    }
}
