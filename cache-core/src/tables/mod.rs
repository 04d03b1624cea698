//! The containers that the rest of the crate keeps its state in.

mod lru_map;

use std::hash::Hash;
use std::num::NonZeroUsize;

use lru::LruCache;

pub use lru_map::LruMap;

/// An LRU table that takes memory only as it fills.
pub(crate) fn bounded<K: Hash + Eq, V>(entries: usize) -> LruCache<K, V> {
    let mut table = LruCache::unbounded();
    table.resize(NonZeroUsize::new(entries).unwrap_or(NonZeroUsize::MIN));
    table
}
