//! What the engine knows of host names: in the keys of its items, and in servers' announcements.

use cache_core::replication::MeshQuery;
use cache_core::{Addr, Hops, ItemId, Key, ServedHosts, Time};

use super::Cache;
use crate::os::now;

impl Cache {
    /// Figures of the store that nearly any change to it changes.
    pub(crate) fn contents(&self) -> (usize, u64, u64) {
        self.0.host.with(|host| {
            let catalog = host.node.catalog();
            (catalog.len(), catalog.bytes(), catalog.bytes_for_pins())
        })
    }

    /// Visits each item's id, whether it is pinned, and when it was last used.
    pub(crate) fn for_each_item(&self, mut visit: impl FnMut(ItemId, bool, Time) + Send) {
        self.0.host.with(|host| {
            let catalog = host.node.catalog();
            catalog.iter().for_each(|(id, it)| visit(id, catalog.is_pinned(&id), it.last_used()));
        });
    }

    /// It does not count as a use of the item.
    pub(crate) fn key_of(&self, id: &ItemId) -> Option<Key> {
        self.0.host.with(|host| Some(host.store.inspect(id)?.head.key().clone()))
    }

    /// What this node is a server for.
    pub(crate) fn serves(&self) -> ServedHosts {
        self.0.host.with(|host| host.node.config().serves.clone())
    }

    /// The hosts that each server has announced.
    pub(crate) fn announced_hosts(&self) -> Vec<(Addr, Vec<String>)> {
        self.0.host.with(|host| {
            let others = host.node.servers(now()).filter(|it| !it.is_configured());
            others.map(|it| (it.addr, it.serves.hosts.clone())).collect()
        })
    }

    /// For a query whose answers are not reports. Returns whether it went out.
    pub(crate) fn flood_query(&self, query: MeshQuery, radius: Hops) -> bool {
        self.0.event(|node| node.flood_query(query, radius))
    }
}
