//! What items are charged, and so how many the catalog may take.

use cache_core::catalog::{Catalog, EXTENT_ITEMS};
use cache_core::{Capacity, ItemId, LruMap};

use super::device::layout::FileName;
use super::memory::Memory;

/// A file wastes half a block on average, and has an inode.
const FILE_OVERHEAD: u64 = 2560;

const VARIANT_COST: u64 = LruMap::<ItemId, ItemId>::ENTRY_COST;

/// The RAM that an item on disk takes.
const INDEX_COST: u64 = Catalog::ENTRY_COST + LruMap::<ItemId, FileName>::ENTRY_COST;

/// With a disk, one part in so many of the RAM is for items however large the index is.
const LEAST_CACHE_SHARE: u64 = 16;

/// The part of `memory` that items leave to the buffers of transfers and to the node's tables.
pub fn working_room(memory: u64) -> u64 {
    (memory / 6).min(4 << 20)
}

/// For `memory` bytes of RAM, and a disk of `disk` bytes.
pub fn capacity(memory: u64, disk: Option<u64>) -> Capacity {
    let Some(bytes) = disk else {
        let cost = |len| Memory::cost(len).saturating_add(Catalog::ENTRY_COST + VARIANT_COST);
        return Capacity { cost, residue: Catalog::RESIDUE, ..Capacity::bytes(memory) };
    };
    let items = (memory - memory / LEAST_CACHE_SHARE) / INDEX_COST;
    Capacity {
        items: usize::try_from(items).unwrap_or(usize::MAX),
        cost: |len| len.saturating_add(FILE_OVERHEAD),
        ..Capacity::bytes(bytes)
    }
}

/// What is left of `memory` beside the index of a disk that has `files` and `extents`, and once had
/// `most_files`.
pub(super) fn cache_room(
    memory: u64,
    files: usize,
    most_files: usize,
    variants: usize,
    extents: usize,
) -> u64 {
    let index = (files + extents * EXTENT_ITEMS) as u64 * INDEX_COST
        + most_files.saturating_sub(files) as u64 * Catalog::RESIDUE
        + variants as u64 * VARIANT_COST;
    memory.saturating_sub(index).max(memory / LEAST_CACHE_SHARE)
}
