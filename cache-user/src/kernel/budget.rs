//! Shares the kernel's part of `--memory` among the maps.

use std::num::NonZeroUsize;

/// A hash map's buckets are made at once, and their number is rounded up to a power of two.
const BUCKETS_COST: u64 = 32;

/// What one element costs at worst: the kernel's slab, and the loader's own record of it.
pub(super) const FRAME_COST: u64 = 2048;
const INDEX_COST: u64 = 128 + 128;
const HINT_COST: u64 = 96 + 48 + BUCKETS_COST;
const TOKEN_BUCKET_COST: u64 = 80 + BUCKETS_COST;

const NEXT_HOPS_BYTES: u64 = NEXT_HOPS as u64 * (80 + BUCKETS_COST);

/// Index entries that take the room of one frame.
pub(super) const ENTRIES_A_FRAME: usize = (FRAME_COST / INDEX_COST) as usize;

/// The index may take three quarters of the frames' room.
const MOST_ENTRIES_A_FRAME: u64 = FRAME_COST / INDEX_COST * 3 / 4;

/// Past this many entries the index grows more slowly, to spare an idle router its buckets.
const AMPLE_ENTRIES: u64 = 1 << 16;

/// Entries take memory only when they are used.
pub(super) const ACL_CAPACITY: usize = 4096;

/// A VPN server may have a hard interface for each peer. Entries take memory only when used.
pub(super) const MAX_BATMAN_INTERFACES: u32 = 256;

/// How many routers' MAC addresses the programs remember.
pub(super) const NEXT_HOPS: u32 = 256;

pub(super) const MAX_XDP_INTERFACES: u32 = 256;

/// Room for 2047 wake-ups, which is more than the queues hold records.
pub(super) const BELL_BYTES: u32 = 16 << 10;

/// The size of each map. Only the rings, the token buckets, the next hops and the hash buckets take
/// memory before they are used.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Budget {
    /// Entries of the index.
    pub items: NonZeroUsize,
    /// With an empty index. Entries come first, since an item without one is not found at all.
    pub frames: NonZeroUsize,
    /// Entries of the hints.
    pub hints: NonZeroUsize,
    /// Token buckets of the rate limit.
    pub allowances: NonZeroUsize,
    /// Of each of the two rings; a power of two.
    pub ring_bytes: u32,
}

impl Budget {
    /// Less than this is treated as this much.
    pub const LEAST_BYTES: u64 = 512 << 10;

    /// Shares out `bytes`.
    pub fn split(bytes: u64) -> Self {
        let bytes = bytes.max(Self::LEAST_BYTES);
        let ring_bytes = 1 << (bytes / 32).clamp(64 << 10, 256 << 10).ilog2();
        let token_buckets = (bytes / 64 / TOKEN_BUCKET_COST).clamp(256, 8192);
        let hints = (bytes / 32 / HINT_COST).min(1 << 16);
        let spent = NEXT_HOPS_BYTES
            + 2 * u64::from(ring_bytes)
            + token_buckets * TOKEN_BUCKET_COST
            + hints * HINT_COST;
        let each = FRAME_COST + (1 + MOST_ENTRIES_A_FRAME) * BUCKETS_COST;
        let frames = ((bytes - spent) / each).min(1 << 19);
        let items = (frames * MOST_ENTRIES_A_FRAME).min(AMPLE_ENTRIES.max(2 * frames));
        let count = |n: u64| NonZeroUsize::new(n as usize).unwrap_or(NonZeroUsize::MIN);
        Self {
            items: count(items),
            frames: count(frames),
            hints: count(hints),
            allowances: count(token_buckets),
            ring_bytes,
        }
    }
}

/// How many records take the memory of a ring. A queue keeps one slot empty.
pub(super) fn capacity<T>(ring_bytes: u32) -> u32 {
    (ring_bytes / size_of::<T>() as u32).max(2) - 1
}

#[cfg(test)]
mod tests {
    use cache_common::wire::MAX_FRAMES;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn full_maps_keep_to_any_budget(bytes: u64, shift in 0..64) {
            let bytes = bytes >> shift;
            let budget = Budget::split(bytes);
            let cost = |count: NonZeroUsize, each| count.get() as u64 * each;
            let full = cost(budget.items, BUCKETS_COST)
                + cost(budget.frames, FRAME_COST + BUCKETS_COST)
                + cost(budget.hints, HINT_COST)
                + cost(budget.allowances, TOKEN_BUCKET_COST)
                + NEXT_HOPS_BYTES
                + 2 * u64::from(budget.ring_bytes);
            prop_assert!(full <= bytes.max(Budget::LEAST_BYTES));
            prop_assert!(budget.frames.get() >= MAX_FRAMES + budget.items.get() / ENTRIES_A_FRAME);
            prop_assert!(budget.ring_bytes.is_power_of_two());
        }
    }
}
