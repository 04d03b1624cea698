//! The one count of the memory that is in use outside the store. Whatever grows with the load holds
//! a [`Permit`], and the store shrinks by as much as the permits take beyond [`SPARE`].

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

/// What permits may take before the store gives way. It is part of the 12 MB beside `--memory`.
pub(crate) const SPARE: usize = 1 << 20;

/// The least limit, so that a store full of pins still leaves room to serve them.
const LEAST_LIMIT: usize = 3 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Use {
    /// Open connections, and their buffers.
    Connections,
    /// Requests that are being answered, for clients here or for other routers.
    Requests,
    /// Bytes of bodies that are on their way through.
    Transfers,
    /// Unpacking and reading an index.
    Decoders,
    /// The lists of pins and of their files.
    Pins,
    /// A server's index of chunks.
    Chunks,
}

impl Use {
    pub(crate) const ALL: [Self; 6] = [
        Self::Connections,
        Self::Requests,
        Self::Transfers,
        Self::Decoders,
        Self::Pins,
        Self::Chunks,
    ];

    pub(crate) fn label(self) -> &'static str {
        ["connections", "requests", "transfers", "decoders", "pins", "chunks"][self as usize]
    }
}

pub(crate) static BUDGET: LoadBudget = LoadBudget::new();

pub(crate) struct LoadBudget {
    used: [AtomicUsize; Use::ALL.len()],
    limit: AtomicUsize,
    /// The part of the limit that bodies in the store take for now, as they arrive or are read.
    held: AtomicUsize,
}

impl LoadBudget {
    const fn new() -> Self {
        let (limit, held) = (AtomicUsize::new(usize::MAX), AtomicUsize::new(0));
        Self { used: [const { AtomicUsize::new(0) }; _], limit, held }
    }

    pub(crate) fn used_for(&self, usage: Use) -> usize {
        self.used[usage as usize].load(Relaxed)
    }

    pub(crate) fn used(&self) -> usize {
        Use::ALL.into_iter().map(|usage| self.used_for(usage)).sum()
    }

    /// The lists of pins stay for good, so the least limit comes on top of them.
    pub(crate) fn limit(&self) -> usize {
        self.limit.load(Relaxed).max(LEAST_LIMIT + self.used_for(Use::Pins))
    }

    /// What further permits may take.
    pub(crate) fn room(&self) -> usize {
        self.limit().saturating_sub(self.used() + self.held.load(Relaxed))
    }

    /// The bytes of bodies that are on their way through, in the store or beside it.
    pub(crate) fn in_transit(&self) -> usize {
        self.used_for(Use::Transfers) + self.held.load(Relaxed)
    }

    /// Whether so much is going on that each transfer is to hold as little as it can.
    pub(crate) fn is_crowded(&self) -> bool {
        self.used_for(Use::Requests) > SPARE / 4
    }

    /// The store can give up so many bytes, but not yet those that transfers have `held`.
    pub(crate) fn set_reclaimable(&self, bytes: u64, held: u64) {
        self.held.store(held as usize, Relaxed);
        let limit = usize::try_from(bytes).map_or(usize::MAX, |it| it.saturating_add(SPARE));
        self.limit.store(limit, Relaxed);
    }

    /// A permit for memory that is in use already, whatever the limit.
    pub(crate) fn charge(&'static self, usage: Use, bytes: usize) -> Permit {
        let mut permit = Permit { budget: self, usage, bytes: 0 };
        permit.set(bytes);
        permit
    }

    /// `None` if there is no room.
    pub(crate) fn take(&'static self, usage: Use, bytes: usize) -> Option<Permit> {
        (bytes <= self.room()).then(|| self.charge(usage, bytes))
    }
}

/// Counts its bytes until it is dropped.
pub(crate) struct Permit {
    budget: &'static LoadBudget,
    usage: Use,
    bytes: usize,
}

impl Permit {
    pub(crate) fn set(&mut self, bytes: usize) {
        let change = bytes.wrapping_sub(std::mem::replace(&mut self.bytes, bytes));
        self.budget.used[self.usage as usize].fetch_add(change, Relaxed);
    }

    /// Gives back up to so many of its bytes.
    pub(crate) fn release(&mut self, bytes: usize) {
        self.set(self.bytes.saturating_sub(bytes));
    }

    /// As [`Self::set`], unless that would pass the limit.
    #[must_use]
    pub(crate) fn try_set(&mut self, bytes: usize) -> bool {
        let fits = bytes.saturating_sub(self.bytes) <= self.budget.room();
        if fits {
            self.set(bytes);
        }
        fits
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.set(0);
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::rules::fixtures::seeded;

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn permits_keep_to_the_limit_and_give_all_back(
            steps in prop::collection::vec((0..Use::ALL.len(), 0..2_usize << 20, any::<bool>()), 0..40),
        ) {
            let budget: &'static LoadBudget = Box::leak(Box::new(LoadBudget::new()));
            budget.set_reclaimable(4 << 20, 0);
            let mut permits: Vec<Permit> = Vec::new();
            for (usage, bytes, is_new) in steps {
                match permits.last_mut().filter(|_| !is_new) {
                    Some(permit) => _ = permit.try_set(bytes),
                    None => permits.extend(budget.take(Use::ALL[usage], bytes)),
                }
                prop_assert_eq!(budget.used(), permits.iter().map(|it| it.bytes).sum::<usize>());
                prop_assert!(budget.used() <= (5 << 20).max(LEAST_LIMIT + budget.used_for(Use::Pins)));
            }
            drop(permits);
            prop_assert_eq!(budget.used(), 0);
        }
    }
}
