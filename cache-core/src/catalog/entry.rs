//! What the catalog knows of one item, and the room that all of them share.

use cache_common::maps::IndexEntry;
use cache_common::wire::Flags;
use cache_common::{Addr, Hops, Time};

use crate::item::{Descriptor, Expiry, Lifetime, Remaining};
use crate::timers;

/// How much the store holds.
#[derive(Clone, Copy, Debug)]
pub struct Capacity {
    /// The most bytes, as `cost` counts them.
    pub bytes: u64,
    /// The most items.
    pub items: usize,
    /// The bytes charged for an item of a given length.
    pub cost: fn(u64) -> u64,
    /// The part of an item's cost that stays charged after it has gone, until another item takes
    /// its place.
    pub residue: u64,
}

impl Capacity {
    /// Any number of items, each charged its length.
    pub const fn bytes(bytes: u64) -> Self {
        Self { bytes, items: usize::MAX, cost: |len| len, residue: 0 }
    }

    /// As most of the papers count it.
    pub const fn items(items: usize) -> Self {
        Self { items, ..Self::bytes(u64::MAX / 2) }
    }
}

/// One item, with all that any replacement rule asks about it.
#[derive(Clone, Copy, Debug)]
pub struct Entry {
    /// Its version, length and expiry.
    pub item: Descriptor,
    /// How far away it came from; zero if this node fetched it from the origin.
    pub distance: Hops,
    /// Zone members that cached it after this node did.
    pub copies: u8,
    /// Set by a scheme that rates items.
    pub worth: Worth,
    /// When it was stored.
    pub stored: Time,
    /// The latest first. The time of storing stands in for those that never were.
    pub(super) uses: [Time; 4],
    pub(super) grace: Lifetime,
    pub(super) pinned: bool,
}

impl Entry {
    /// For an item that is stored `now`.
    pub fn new(item: Descriptor, distance: Hops, now: Time) -> Self {
        let (worth, grace, pinned) = Default::default();
        Self { item, distance, copies: 0, worth, stored: now, uses: [now; 4], grace, pinned }
    }

    /// From when it is the first to be evicted.
    pub(crate) fn useful_until(&self) -> Expiry {
        let grace = Remaining::from(self.grace).0;
        Expiry(if self.pinned { i64::MAX } else { self.item.expiry.0.saturating_add(grace) })
    }

    /// When it was last asked for, or else stored.
    pub fn last_used(&self) -> Time {
        self.uses[0]
    }

    /// Whether it has been asked for again since it was stored, and not long ago.
    pub(super) fn is_in_use(&self, now: Time) -> bool {
        self.last_used() > self.stored && now.since(self.last_used()) < timers::ITEM_IDLE
    }
}

/// What keeping an item saves, on a logarithmic scale.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Worth(pub u8);

impl Worth {
    /// Four steps to a doubling.
    pub(crate) fn of(saving: f32) -> Self {
        Self((4.0 * saving.log2()) as u8)
    }
}

impl Descriptor {
    /// Its index entry, without frames.
    pub(crate) fn index_entry(&self, from_server: bool) -> IndexEntry {
        let (primary, primary_hops) = self.primary.unwrap_or((Addr::NONE, Hops(0)));
        IndexEntry {
            expires: self.expiry.time(),
            len: self.len,
            version: self.version,
            primary,
            primary_hops,
            flags: Flags::FROM_SERVER.when(from_server),
            ..IndexEntry::default()
        }
    }
}
