//! The node, with all that it may need in the middle of an event: the store, the routes and the
//! kernel's maps.

use std::cell::RefCell;

use bytes::Bytes;
use cache_core::{Addr, EventContext, Host, ItemId, Node, Route, Signer, Time};

use super::hints::WrittenHints;
use super::maps::Maps;
use super::memory_pressure::StoreLimit;
use super::pins::ReplacedItems;
use super::problems::ProblemLog;
use crate::kernel::Kernel;
use crate::net::{IfIndex, MeshInterface, Routes};
use crate::os::now;
use crate::sorted::SortedMap;
use crate::store::{Draft, Object, Store};

pub(super) struct NodeHost {
    pub node: Node,
    pub store: Store,
    pub limit: StoreLimit,
    pub routes: Routes,
    pub maps: Option<Maps>,
    pub hints: WrittenHints,
    pub interfaces: SortedMap<IfIndex, MeshInterface>,
    pub signer: Option<Signer>,
    pub problems: ProblemLog,
    pub replaced: ReplacedItems,
}

/// Lends the [`NodeHost`] to one closure at a time.
///
/// The closures must be `Send`, though no thread is involved. No handle on the engine is `Send`, so
/// a closure that could come back here while the host is borrowed does not compile.
pub(super) struct HostCell(RefCell<NodeHost>);

impl HostCell {
    pub(super) fn new(
        node: Node,
        store: Store,
        routes: Routes,
        kernel: Option<Kernel>,
        signer: Option<Signer>,
    ) -> Self {
        let maps = kernel.map(|kernel| Maps::new(kernel, node.catalog()));
        let (limit, (hints, interfaces, problems, replaced)) =
            (StoreLimit::new(store.budget()), Default::default());
        Self(RefCell::new(NodeHost {
            node,
            store,
            limit,
            routes,
            maps,
            hints,
            interfaces,
            signer,
            problems,
            replaced,
        }))
    }

    pub(super) fn with<R>(&self, work: impl FnOnce(&mut NodeHost) -> R + Send) -> R {
        work(&mut self.0.borrow_mut())
    }

    /// Gives the node one event. Its actions are left for the caller to carry out.
    pub(super) fn event<R>(&self, event: impl FnOnce(&mut EventContext) -> R + Send) -> R {
        self.with(|host| host.event(event))
    }

    /// Puts an item that the catalog has taken into the store and the kernel.
    pub(super) fn keep(&self, object: &Object, draft: Option<Draft>) {
        let (host, id) = (&mut *self.0.borrow_mut(), object.head.key().id());
        let distance = host.node.catalog().get(&id).map(|entry| entry.distance);
        host.event(|node| node.note_head(&object.head));
        let replaces = host.store.has(&id);
        host.put(object, draft, distance.unwrap_or_default());
        if let Some(maps) = &mut host.maps {
            maps.replace(id);
        }
        // Before any reply, or the kernel could give the old version to someone who knows of the new.
        if replaces {
            host.write_items();
        }
    }

    /// Counts the body of an item that is not kept, for as long as anybody reads it.
    pub(super) fn watch(&self, object: &Object) {
        self.0.borrow_mut().store.watch(object);
    }
}

impl NodeHost {
    pub(super) fn event<R>(&mut self, event: impl FnOnce(&mut EventContext) -> R) -> R {
        let now = now();
        let Self { node, routes, store, maps, .. } = self;
        event(&mut node.at(now, &mut Lookups { routes, store, maps: maps.as_mut(), now }))
    }
}

/// What the node may look up during an event.
struct Lookups<'a> {
    routes: &'a mut Routes,
    store: &'a mut Store,
    maps: Option<&'a mut Maps>,
    now: Time,
}

impl Host for Lookups<'_> {
    fn route(&mut self, to: &Addr) -> Option<Route> {
        let route = self.routes.lookup(to, self.now)?;
        Some(Route { next_hop: route.next_hop, hops: None })
    }

    fn small_item(&mut self, id: &ItemId) -> Option<Bytes> {
        // The daemon is answering, so the kernel could not.
        if let Some(maps) = &mut self.maps {
            maps.promote(*id);
        }
        self.store.get(id)?.encode_small()
    }

    fn has_lost(&mut self, id: &ItemId) -> bool {
        !self.store.has(id)
    }
}
