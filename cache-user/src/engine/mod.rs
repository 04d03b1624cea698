//! The node's host: it carries out what `cache-core` decides, on real sockets, maps and files.
//!
//! The daemon is one thread. Every event is a [`Engine::turn`] of the node, after which its actions
//! are carried out; nothing is borrowed across an `await`.

mod actions;
mod body;
mod connection;
mod fetches;
mod file_reader;
mod flow;
mod hints;
mod inflow;
mod item;
mod maps;
mod offers;
mod permit;
mod pieces;
mod pool;
mod pull;
mod pump;
mod room;
mod serve;
mod tail;
mod tally;
mod verified;
mod window;

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::{Rc, Weak};

use bytes::Bytes;
use cache_core::{
    Addr, EventContext, Failure, FetchId, Hops, Host, ItemId, Key, LruMap, Node, Provenance,
    ReaderId, Route, Signer, Time, Via,
};
use foldhash::HashMap;
use tokio::sync::{Notify, mpsc};

use crate::kernel::{Kernel, Rings, now};
use crate::net::{Datagrams, MeshInterface, Routes};
use crate::store::Store;
use crate::throttle::Throttle;
pub use body::{Body, ReadError};
pub use file_reader::{FileError, FileReader};
pub use item::Item;
pub use maps::Maps;
pub use permit::{Filler, Permit, Unwanted};
pub use pieces::PieceJob;
pub use tally::Tally;

/// How a fetch ended for one of those that waited.
pub enum Fetched {
    Item(Item),
    /// This node is the server or knows none, and the caller is the one to ask the origin.
    Lead(Permit),
    Failed(Failure),
}

/// Something to get from an origin, for which no application here can ask it.
pub enum OriginJob {
    Item(Permit),
    Pieces(PieceJob),
}

/// What an engine is made of.
pub struct Parts {
    pub node: Node,
    pub store: Store,
    pub routes: Routes,
    pub datagrams: Datagrams,
    pub kernel: Option<(Kernel, Rings)>,
    pub signer: Option<Signer>,
}

#[derive(Clone)]
pub struct Engine(Rc<Shared>);

struct Shared {
    inner: RefCell<Inner>,
    datagrams: Datagrams,
    rings: Option<Rings>,
    origin_jobs: mpsc::UnboundedSender<OriginJob>,
    /// The node's next timeout is sooner than the pump believes.
    sooner: Notify,
    /// Actions are being carried out further up the stack.
    acting: Cell<bool>,
    warnings: Throttle,
}

pub struct Inner {
    pub node: Node,
    pub store: Store,
    pub routes: Routes,
    pub maps: Option<Maps>,
    /// The mesh interfaces, by index.
    pub interfaces: BTreeMap<u32, MeshInterface>,
    pub signer: Option<Signer>,
    pub tally: Tally,
    pub hints: hints::Hints,
    pending: HashMap<FetchId, fetches::Pending>,
    /// Bodies that outgrew their room, and that readers have yet to catch up with.
    draining: Vec<Weak<flow::Flow>>,
    offers: offers::Offers,
    /// A count that grows as each item arrives.
    progress: LruMap<ItemId, u32>,
    idle: pool::Pool,
    /// What wakes each of the node's readers.
    readers: HashMap<ReaderId, Rc<Notify>>,
    /// When the pump will next call the node.
    wakes: Time,
}

/// What the node may ask during a turn.
struct Surroundings<'a> {
    routes: &'a mut Routes,
    store: &'a mut Store,
    maps: Option<&'a mut Maps>,
    now: Time,
}

impl Host for Surroundings<'_> {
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

impl Inner {
    /// Runs one event. Its actions wait for [`Engine::act`].
    pub fn turn<R>(&mut self, event: impl FnOnce(&mut EventContext) -> R) -> R {
        let now = now();
        let Self { node, routes, store, maps, .. } = self;
        event(&mut node.at(now, &mut Surroundings { routes, store, maps: maps.as_mut(), now }))
    }
}

impl Engine {
    /// Also returns the jobs that other routers' requests lead to. Nothing moves until
    /// [`Engine::run`].
    pub fn new(parts: Parts) -> (Self, mpsc::UnboundedReceiver<OriginJob>) {
        let Parts { node, store, routes, datagrams, kernel, signer } = parts;
        let (kernel, rings) = kernel.unzip();
        let inner = Inner {
            maps: kernel.map(|kernel| Maps::new(kernel, node.catalog())),
            node,
            store,
            routes,
            interfaces: BTreeMap::new(),
            signer,
            tally: Tally::default(),
            hints: hints::Hints::default(),
            pending: HashMap::default(),
            draining: Vec::new(),
            offers: offers::Offers::default(),
            progress: LruMap::default(),
            idle: pool::Pool::default(),
            readers: HashMap::default(),
            wakes: Time::NEVER,
        };
        // Unbounded in name only: each job is one of the node's bounded fetches.
        let (origin_jobs, receiver) = mpsc::unbounded_channel();
        let (inner, sooner, acting) = (RefCell::new(inner), Notify::new(), false.into());
        (
            Self(Rc::new(Shared {
                inner,
                datagrams,
                rings,
                origin_jobs,
                sooner,
                acting,
                warnings: Throttle::default(),
            })),
            receiver,
        )
    }

    /// `look` must not call the engine, nor drop a [`Permit`] or a [`Filler`].
    pub fn with<R>(&self, look: impl FnOnce(&mut Inner) -> R) -> R {
        look(&mut self.0.inner.borrow_mut())
    }

    /// Runs one event, and carries out its actions.
    pub fn turn<R>(&self, event: impl FnOnce(&mut EventContext) -> R) -> R {
        let result = self.with(|inner| inner.turn(event));
        self.act();
        result
    }

    /// The address that this node goes by; [`Addr::NONE`] outside a mesh.
    pub fn address(&self) -> Addr {
        self.with(|inner| inner.node.config().addresses.primary())
    }

    /// Whether some server is known for `host` in particular.
    pub fn has_server_for(&self, host: &str) -> bool {
        self.with(|inner| inner.node.servers(now()).any(|server| server.serves.names(host)))
    }

    /// This node's copy, fresh or stale.
    pub fn held(&self, id: &ItemId) -> Option<Item> {
        let stored =
            self.with(|inner| inner.node.catalog().get(id).is_some().then(|| inner.store.get(id)))?;
        if stored.is_none() && !self.with(|inner| inner.store.has(id)) {
            self.turn(|turn| turn.remove(id));
        }
        Some(Item::whole_object(self, stored?, None))
    }

    /// As [`Self::held`], unless that would open a file only to leave the body in it.
    pub fn held_in_memory(&self, id: &ItemId) -> Option<Item> {
        if self.with(|inner| inner.store.is_long_on_disk(id)) { None } else { self.held(id) }
    }

    /// Whether this node fetched `item` from the origin itself.
    pub fn is_from_origin(&self, item: &Item) -> bool {
        let id = item.head().key().id();
        let distance = || self.with(|inner| inner.node.catalog().get(&id).map(|it| it.distance));
        match item.provenance().via {
            Via::Local => distance() == Some(Hops(0)),
            via => via == Via::Origin,
        }
    }

    fn has_trusted_keys(&self) -> bool {
        self.with(|inner| !inner.node.config().trust.0.is_empty())
    }

    /// An application was answered under the stored `manifest`, with pieces from `source`.
    pub fn count_answer(&self, manifest: &Item, source: &Provenance) {
        self.with(|inner| {
            inner.turn(|turn| turn.touch(&manifest.head().key().id()));
            inner.tally.count(source, None);
        });
    }

    /// An application was served `item` from the store.
    pub fn count_local_hit(&self, item: &Item) {
        self.with(|inner| {
            inner.turn(|turn| turn.touch(&item.head().key().id()));
            inner.tally.count(item.provenance(), item.body_len());
        });
    }

    /// A permit for an item that nobody asked for by this key: a variant, say.
    pub fn permit(&self, key: Key) -> Permit {
        let fetch = self.turn(|turn| turn.begin_origin_fetch(key.clone()));
        self.with(|inner| inner.offers.withdraw(&key.id()));
        Permit::new(self.clone(), fetch, key, false)
    }

    /// Takes the node's new keys, and drops what they did not sign. Files are checked when read.
    pub fn drop_untrusted(&self) {
        self.with(|inner| {
            let Inner { node, store, maps, offers, .. } = inner;
            *offers = offers::Offers::default();
            let foreign = node.catalog().iter().filter(|(_, entry)| entry.distance != Hops(0));
            let foreign: Vec<_> = foreign.map(|(id, _)| id).collect();
            store.set_trust(node.config().trust.clone(), &foreign);
            if let Some(maps) = maps {
                foreign.iter().for_each(|id| maps.kernel.release(id));
            }
        });
        self.turn(|turn| turn.purge_unverified());
    }

    /// Drops every variant of `url`, from the kernel too, and returns how many there were.
    pub fn purge(&self, url: &str) -> usize {
        let ids = self.with(|inner| {
            let mut ids = inner.store.variants(url);
            ids.push(Key::new(url, "").id());
            ids.iter().for_each(|id| inner.offers.withdraw(id));
            inner.turn(|turn| ids.iter().for_each(|id| turn.purge_pieces(id)));
            ids.retain(|id| inner.node.catalog().get(id).is_some());
            ids
        });
        self.turn(|turn| ids.iter().for_each(|id| turn.remove(id)));
        ids.len()
    }
}
