//! The node, with all that it may need in the middle of an event: the store, the routes and the
//! kernel's maps.

mod maps;
pub(crate) mod problems;
pub(crate) mod replaced;
pub(crate) mod store_limit;

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use bytes::Bytes;
use cache_common::maps::{Hint, Policy};
use cache_core::{
    Addr, DropCause, EventContext, Fingerprint, Host, ItemId, LruMap, Node, Route, Signer, Time,
};
use foldhash::HashMap;

use crate::kernel::Kernel;
use crate::net::{IfIndex, MeshInterface, Routes};
use crate::os::now;
use crate::runtime::throttle::Throttle;
use crate::sorted::SortedMap;
use crate::store::{Draft, Store, StoredItem};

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
    pub(super) fn keep(&self, stored_item: &StoredItem, draft: Option<Draft>) {
        let (host, id) = (&mut *self.0.borrow_mut(), stored_item.head.key().id());
        let distance = host.node.catalog().get(&id).map(|entry| entry.distance);
        host.event(|node| node.note_head(&stored_item.head));
        let replaces = host.store.has(&id);
        host.put(stored_item, draft, distance.unwrap_or_default());
        if let Some(maps) = &mut host.maps {
            maps.replace(id);
        }
        // Before any reply, or the kernel could give the old version to someone who knows of the new.
        if replaces {
            host.write_items();
        }
    }

    /// Counts the body of an item that is not kept, for as long as anybody reads it.
    pub(super) fn watch(&self, stored_item: &StoredItem) {
        self.0.borrow_mut().store.watch(stored_item);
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

pub(super) struct StoreLimit {
    /// The store's share of `--memory`.
    pub configured: u64,
    /// What the system can spare for the store.
    pub(super) ceiling: u64,
    /// Until then it stays at its floor, beside so many bytes of pins.
    pub(super) freed: Option<(Time, u64)>,
    /// Whether the log last said that RAM is short.
    short: bool,
}

pub(super) struct Maps {
    pub kernel: Kernel,
    /// What the kernel has now.
    policy: Policy,
    refreshed: Time,
    /// Items to write, with their frames if they are small.
    due: Vec<ItemId>,
    /// Items that were on the disk at the start. They earn frames by being asked for.
    restored: Vec<ItemId>,
}

#[derive(Default)]
pub(super) struct WrittenHints {
    written: HashMap<Fingerprint, Hint>,
    stale: Vec<Fingerprint>,
}

/// What the log has been told.
#[derive(Default)]
pub(super) struct ProblemLog {
    drops: [(Cell<u64>, Throttle); DropCause::ALL.len()],
    conditions: RefCell<Vec<String>>,
    conditions_throttle: Throttle,
    addresses: Cell<[Addr; 2]>,
    failed_rewrites: Cell<u64>,
    /// Who last turned down an item of this router's for its signature, and when.
    distrust: Cell<Option<(Addr, Time)>>,
    /// What the daemon had to start without.
    pub since_start: Vec<String>,
}

#[derive(Default)]
pub(super) struct ReplacedItems(pub(super) LruMap<ItemId, Rc<StoredItem>>);
