//! Whether an item is kept, and as what.

use cache_common::wire::{CacheList, CacheListEntry};
use cache_common::{Addr, Hops, ItemId};

use crate::catalog::{Entry, Replacement};
use crate::context::NodeContext;
use crate::host::{Counter, Provenance};
use crate::schemes::Candidate;

pub(crate) fn admits(node: &mut NodeContext, candidate: &Candidate) -> bool {
    let admitted = node.scheme.admits(&mut node.shared, candidate);
    node.add(Counter::NotAdmitted, u64::from(!admitted));
    admitted
}

/// Whether a relay that wanted a copy this much would have stayed on a Cache_List.
pub(crate) fn survives_trim(
    node: &NodeContext,
    entry: CacheListEntry,
    route: Hops,
    from_server: bool,
) -> bool {
    let mut list = CacheList::default();
    list.0[0] = entry;
    list.trim(node.profile().trim, route, from_server).contains(0)
}

/// COOP, 4.3.1: who has the primary copy, if one taken from this holder is secondary.
pub(crate) fn primary_copy(
    node: &mut NodeContext,
    provenance: &Provenance,
    holders_primary: Option<(Addr, Hops)>,
) -> Option<(Addr, Hops)> {
    let rule = node.config().replacement.unwrap_or(node.scheme.replacement());
    let zone = node.profile().zone;
    let holder = provenance.holder.some()?;
    if rule != Replacement::PrimarySecondary || provenance.hops > zone {
        return None;
    }
    let Some((primary, beyond)) = holders_primary else {
        return Some((holder, provenance.hops));
    };
    let hops = node.shared.distance(&primary).unwrap_or(provenance.hops + beyond);
    (hops <= zone && !node.addresses().is_local(&primary)).then_some((primary, hops))
}

/// Whether this node is the item's server.
pub(crate) fn is_own(node: &NodeContext, entry: &Entry) -> bool {
    entry.distance == Hops(0) && node.config().serves.anything()
}

/// Whether this node is the server of the file that this segment or extent is of.
pub(crate) fn is_own_extent(node: &NodeContext, id: &ItemId) -> bool {
    let catalog = node.catalog();
    let manifest = catalog.files.manifest_of(id).and_then(|id| catalog.get(&id));
    manifest.is_some_and(|entry| is_own(node, entry))
}
