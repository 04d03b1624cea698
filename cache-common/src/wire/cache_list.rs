//! The routers on a request's path that want a copy, and how whoever answers thins them out
//! (Zhao and Cao, phases 1 and 2).

use core::hint::black_box;

use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::verifier::{below, forget};
use crate::{Addr, Hops, Score};

/// A router that wants a copy.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct CacheListEntry {
    /// The router.
    pub addr: Addr,
    /// From the requester.
    pub hops: Hops,
    /// How much it wants one.
    pub score: Score,
    /// Zero.
    pub reserved: [u8; 2],
}

impl CacheListEntry {
    /// For a router that is `hops` from the requester.
    #[inline(always)]
    pub const fn new(addr: Addr, hops: Hops, score: Score) -> Self {
        Self { addr, hops, score, reserved: [0; 2] }
    }
}

/// Entries in the order they joined, the requester's end first. Unused ones are all zero.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct CacheList(pub [CacheListEntry; CacheList::CAPACITY]);

/// Positions in a [`CacheList`]: bit `n` is entry `n`. Entries never move, so a reply names its
/// tunnel in one byte.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(transparent)]
pub struct CacheListMask(pub u8);

impl CacheListMask {
    /// No entry.
    pub const NOBODY: Self = Self(0);

    /// Whether the entry at `position` is in the set.
    #[inline(always)]
    pub const fn contains(self, position: usize) -> bool {
        position < CacheList::CAPACITY && self.0 >> position & 1 != 0
    }

    /// Those nearer to the requester than `position`.
    #[inline(always)]
    pub const fn before(self, position: usize) -> Self {
        if position < CacheList::CAPACITY { Self(self.0 & ((1 << position) - 1)) } else { self }
    }
}

/// How a router that answers trims the Cache_List.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Trim {
    /// The most entries to keep.
    pub copies: u8,
    /// The least distance between two that are kept.
    pub spacing: Hops,
    /// An entry nearer than this to a holder that is not the server adds nothing.
    pub clearance: Hops,
    /// CLIR, if not zero: keep only the middle of a route this long or longer.
    pub middle_of: Hops,
}

impl CacheList {
    /// The most routers that can join.
    pub const CAPACITY: usize = 8;

    /// Those in use, the requester's end first.
    pub fn entries(&self) -> impl DoubleEndedIterator<Item = &CacheListEntry> {
        self.0.iter().filter(|entry| !entry.addr.is_none())
    }

    /// The entries that get a copy from a holder `distance` hops from the requester: the highest
    /// scores first, and of two equal ones the nearer to the requester.
    #[inline(always)]
    pub fn trim(&self, trim: Trim, distance: Hops, from_server: bool) -> CacheListMask {
        let clearance = if from_server { 1 } else { trim.clearance.0.max(1) };
        let (mut nearest, mut farthest) = (1, distance.0.saturating_sub(clearance));
        if trim.middle_of.0 != 0 {
            if distance < trim.middle_of {
                return CacheListMask::NOBODY;
            }
            (nearest, farthest) = (distance.0 / 2, distance.0 / 2);
        }

        // Sets are masks and comparisons are arithmetic: each branch here would multiply the
        // paths that the verifier walks.
        let mut open = 0;
        for (position, entry) in self.0.iter().enumerate() {
            let hops = u32::from(entry.hops.0);
            let outside = below(hops, nearest.into()) | below(farthest.into(), hops);
            open |= (below(0, entry.score.0.into()) & !outside) & 1 << position;
            // Or the compiler would put off the arithmetic, and keep every operand on the stack.
            open = forget(open);
        }

        let mut kept = 0;
        for _ in 0..trim.copies.min(Self::CAPACITY as u8) {
            if forget(open) == 0 {
                break;
            }
            // Read anew each round, or the compiler would keep every entry on eBPF's small stack.
            let entries = black_box(&self.0);
            // A rank is score, nearness and position, a byte each.
            let mut best = 0;
            for (position, entry) in entries.iter().enumerate() {
                let bit = open & 1 << position;
                let rank = u32::from(entry.score.0) << 16 | u32::from(!entry.hops.0) << 8 | bit;
                let rank = rank & below(0, bit);
                best ^= (best ^ rank) & below(best, rank);
            }
            kept |= best & 0xff;
            open &= !(best & 0xff);
            let (chosen, spacing) = (!best >> 8 & 0xff, u32::from(trim.spacing.0));
            for (position, entry) in black_box(entries).iter().enumerate() {
                let hops = u32::from(entry.hops.0);
                let close = below(hops, chosen + spacing) & below(chosen, hops + spacing);
                open = forget(open & !(close & 1 << position));
            }
        }
        CacheListMask(forget(kept) as u8)
    }

    /// Where a reply goes next: the last entry in `kept`, if there is one.
    #[inline(always)]
    pub fn next_stop(&self, kept: CacheListMask) -> Option<&Addr> {
        let last = forget(kept.0.checked_ilog2()?) as usize;
        Some(&self.0[last % Self::CAPACITY].addr)
    }
}
