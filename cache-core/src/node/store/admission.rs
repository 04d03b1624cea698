//! Whether an item is kept, and as what.

use cache_common::wire::{CacheList, CacheListEntry};
use cache_common::{Addr, Hops, ItemId};

use crate::catalog::{Entry, Replacement};
use crate::node::env::Env;
use crate::schemes::Candidate;
use crate::{Counter, Provenance};

pub(crate) fn admits(env: &mut Env, candidate: &Candidate) -> bool {
    let admitted = env.scheme.admits(&mut env.cx, candidate);
    env.add(Counter::NotAdmitted, u64::from(!admitted));
    admitted
}

/// Whether a relay that wanted a copy this much would have stayed on a Cache_List.
pub(crate) fn survives_trim(
    env: &Env,
    entry: CacheListEntry,
    route: Hops,
    from_server: bool,
) -> bool {
    let mut list = CacheList::default();
    list.0[0] = entry;
    list.trim(env.profile().trim, route, from_server).contains(0)
}

/// COOP, 4.3.1: who has the primary copy, if one taken from this holder is secondary.
pub(crate) fn primary_copy(
    env: &mut Env,
    provenance: &Provenance,
    holders_primary: Option<(Addr, Hops)>,
) -> Option<(Addr, Hops)> {
    let rule = env.config().replacement.unwrap_or(env.scheme.replacement());
    let zone = env.profile().zone;
    let holder = provenance.holder.some()?;
    if rule != Replacement::PrimarySecondary || provenance.hops > zone {
        return None;
    }
    let Some((primary, beyond)) = holders_primary else {
        return Some((holder, provenance.hops));
    };
    let hops = env.cx.distance(&primary).unwrap_or(provenance.hops + beyond);
    (hops <= zone && !env.addresses().is_local(&primary)).then_some((primary, hops))
}

/// Whether this node is the item's server.
pub(crate) fn is_own(env: &Env, entry: &Entry) -> bool {
    entry.distance == Hops(0) && env.config().serves.anything()
}

/// Whether this node is the server of the file that this segment or extent is of.
pub(crate) fn is_own_extent(env: &Env, id: &ItemId) -> bool {
    let catalog = env.catalog();
    let manifest = catalog.files.manifest_of(id).and_then(|id| catalog.get(&id));
    manifest.is_some_and(|entry| is_own(env, entry))
}
