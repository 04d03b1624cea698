//! The store's size from one moment to the next. It borrows the room that the kernel's maps do not
//! use, gives way to the [`BUDGET`]'s permits, and shrinks when the system runs short of RAM.

use std::time::Duration;

use cache_core::Time;
use cache_core::quantity::Size;
use log::{info, warn};

use super::{NodeHost, StoreLimit};
use crate::os::Ram;
use crate::runtime::budget::{BUDGET, SPARE, Use};
use crate::timers::{RAM_FILL_TIME, RAM_POLL};

/// The store keeps this much for the manifests of downloads under way, and a step even if RAM runs out.
const FLOOR: u64 = 256 << 10;

/// The store's size changes by whole steps, and so not with every item.
const STEP: u64 = 64 << 10;

/// What is left for others: a twentieth of the RAM, within these bounds.
pub(in crate::engine) const RESERVE: (u64, u64) = (4 << 20, 64 << 20);

/// The most that the heap loses between the blocks of requests that come and go. No permit counts it.
const HEAP_GAPS: u64 = 2 << 20;

impl StoreLimit {
    pub(in crate::engine) fn new(configured: u64) -> Self {
        Self { configured, ceiling: u64::MAX, freed: None, short: false }
    }

    /// Takes a reading made while the store had `used` bytes, and says when the next is due.
    pub(in crate::engine) fn observe(&mut self, ram: Ram, used: u64, now: Time) -> Duration {
        let reserve = (ram.total / 20).clamp(RESERVE.0, RESERVE.1);
        let leaving = |reserve| (used + ram.available).saturating_sub(reserve) / STEP * STEP;
        // Between the two it stays, so that it does not follow every small change.
        self.ceiling = self.ceiling.clamp(leaving(reserve + reserve / 4), leaving(reserve));
        self.freed.take_if(|(until, _)| now >= *until);
        if used <= STEP {
            return RAM_POLL.1;
        }
        let thousandths = ram.available.saturating_sub(reserve) / (ram.total / 1000).max(1);
        (RAM_FILL_TIME * thousandths.min(1000) as u32 / 1000).clamp(RAM_POLL.0, RAM_POLL.1)
    }

    /// The store's size, while the maps do not use `idle` bytes of their share.
    fn bytes(&self, idle: u64) -> u64 {
        // With a very small `--memory`, the maps have more than their share.
        let borrowed = idle.min(self.configured / 3) / STEP * STEP;
        (self.configured + borrowed).min(if self.ceiling == 0 {
            STEP
        } else {
            self.ceiling.max(FLOOR)
        })
    }
}

impl NodeHost {
    /// The size that the store may have while no permit is out, the part of that which it keeps for
    /// its pins or a disk's index, and the bytes that bodies take as they arrive or are read.
    fn store_range(&self) -> [u64; 3] {
        let bytes = self.limit.bytes(self.maps.as_ref().map_or(0, |maps| maps.kernel.idle_bytes()));
        let (store, catalog) = (&self.store, self.node.catalog());
        let (kept, held) = match store.has_disk() {
            true => (store.usage() - store.memory_bytes(), store.evicted_bytes_in_use()),
            false => (catalog.bytes_pinned(), catalog.least_size() - catalog.bytes_pinned()),
        };
        let least = bytes.min(kept + FLOOR);
        let gaps = (2 * BUDGET.used_for(Use::Requests) as u64).min(HEAP_GAPS) / STEP * STEP;
        [bytes.saturating_sub(gaps).max(least), least, held]
    }

    /// The size that the store should have now.
    pub(in crate::engine) fn store_limit(&self) -> u64 {
        let [most, least, held] = self.store_range();
        let lent = (BUDGET.used().saturating_sub(SPARE) as u64).next_multiple_of(STEP);
        let bytes = most.saturating_sub(lent).max(most.min(least + held));
        match self.limit.freed {
            None => bytes,
            Some((_, 0)) => bytes.min(FLOOR),
            Some((_, pins)) => bytes.min((FLOOR + pins).max(self.node.catalog().least_size())),
        }
    }

    /// Tells the budget how much the store could give up.
    pub(in crate::engine) fn offer_room(&self) {
        let [most, least, held] = self.store_range();
        BUDGET.set_reclaimable(most - least, held);
    }

    /// Gives the store that size, and says whether it had another.
    pub(in crate::engine) fn follow_limit(&mut self) -> bool {
        self.offer_room();
        let bytes = self.store_limit();
        let differs = bytes != self.store.budget();
        if differs {
            self.resize_store(bytes);
        }
        differs
    }

    pub(in crate::engine) fn resize_store(&mut self, bytes: u64) {
        self.store.set_budget(bytes);
        if !self.store.has_disk() {
            self.event(|node| node.resize(bytes));
        }
    }

    /// The part of the store's size that is in use.
    pub(in crate::engine) fn store_usage(&self) -> u64 {
        if self.store.has_disk() { self.store.usage() } else { self.node.catalog().bytes() }
    }

    /// With a disk, items stay, and so their frames would.
    pub(in crate::engine) fn drop_frames(&mut self) {
        self.maps.iter_mut().for_each(|maps| maps.kernel.drop_frames());
    }

    pub(in crate::engine) fn log_shortage(&mut self, ram: Ram) {
        let limit = &mut self.limit;
        let short = limit.ceiling < limit.configured;
        if limit.freed.is_some() || short == limit.short {
            return;
        }
        // Saying so only once the store feels it, and unsaying it only well after.
        if short && self.store.budget() <= self.store_usage() + STEP {
            self.limit.short = true;
            warn!("only {} of RAM is available, so the cache shrinks", Size(ram.available));
        } else if self.limit.ceiling >= self.limit.configured + RESERVE.0 / 4 {
            self.limit.short = false;
            info!("there is enough RAM again for all of --memory");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MB: u64 = 1 << 20;

    fn observe(limit: &mut StoreLimit, available: u64, used: u64) -> (u64, Duration) {
        let next = limit.observe(Ram { total: 60 * MB, available }, used, Time(0));
        (limit.bytes(0), next)
    }

    #[test]
    fn the_store_gives_up_what_the_reserve_lacks_and_grows_back() {
        let mut limit = StoreLimit::new(8 * MB);
        assert_eq!(observe(&mut limit, 12 * MB, 8 * MB).0, 8 * MB);
        assert_eq!(observe(&mut limit, MB, 8 * MB), (5 * MB, RAM_POLL.0));
        assert_eq!(observe(&mut limit, 4 * MB + MB / 2, 5 * MB).0, 5 * MB);
        assert_eq!(observe(&mut limit, 0, MB).0, STEP);
        assert_eq!(observe(&mut limit, 7 * MB, 0), (2 * MB, RAM_POLL.1));
        assert_eq!(observe(&mut limit, 20 * MB, 2 * MB).0, 8 * MB);
    }

    #[test]
    fn it_looks_again_before_the_spare_ram_can_be_gone() {
        let (_, next) = observe(&mut StoreLimit::new(8 * MB), 10 * MB, 8 * MB);
        assert_eq!(next, RAM_FILL_TIME / 10);
    }

    #[test]
    fn no_memory_stays_no_memory() {
        let mut limit = StoreLimit::new(0);
        assert_eq!((observe(&mut limit, 0, 0).0, limit.bytes(MB)), (0, 0));
    }
}
