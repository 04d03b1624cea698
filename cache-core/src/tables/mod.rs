//! What a node remembers besides items. Every table has a bound, and forgets its oldest entry.

mod blocklist;
mod chunks;
mod congestion;
mod contention;
mod demand;
mod directory;
mod holdings;
mod index_vector;
mod losses;
mod lru_map;
mod neighbours;
mod paths;
mod popularity;
mod recent_requests;
mod redirection_cache;
mod servers;
mod summary;

use std::hash::Hash;
use std::num::NonZeroUsize;

use lru::LruCache;

pub(crate) use blocklist::{Blocklist, Offence};
pub(crate) use chunks::ChunkIndex;
pub(crate) use congestion::Congestion;
pub(crate) use contention::Contention;
pub use contention::Flow;
pub(crate) use demand::Demand;
pub(crate) use directory::Directory;
pub(crate) use holdings::{Holdings, SegmentHolder, padded};
pub(crate) use index_vector::IndexVector;
pub(crate) use losses::{Loss, Losses};
pub use lru_map::LruMap;
pub use neighbours::Neighbour;
pub(crate) use neighbours::Neighbours;
pub(crate) use paths::Paths;
pub(crate) use popularity::Popularity;
pub(crate) use recent_requests::RecentRequests;
pub(crate) use redirection_cache::RedirectionCache;
pub use servers::KnownServer;
pub(crate) use servers::Servers;
pub(crate) use summary::Summary;

/// An LRU table that takes memory only as it fills.
pub(crate) fn bounded<K: Hash + Eq, V>(entries: usize) -> LruCache<K, V> {
    let mut table = LruCache::unbounded();
    table.resize(NonZeroUsize::new(entries).unwrap_or(NonZeroUsize::MIN));
    table
}
