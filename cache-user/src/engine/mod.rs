//! Runs `cache-core`'s node on real sockets, maps and files.
//!
//! The daemon is one thread. Each event goes to the node, and then [`actions`] carries out what the
//! node has decided. The rest of the daemon sees the engine through three handles:
//!
//! | Handle | For | To |
//! |---|---|---|
//! | [`Cache`] | the HTTP proxy and the pins | look items up, fetch, read and pin them |
//! | [`Control`] | the daemon's life | run the engine, and change its settings and interfaces |
//! | [`Inspector`] | the admin port | look at its state |
//!
//! The engine calls back only through [`Origin`], when this node must fetch something itself.

mod actions;
mod batman;
mod body;
mod cache;
mod control;
mod disk;
mod durability;
mod event_loop;
mod fetches;
mod file_reader;
mod health;
mod hints;
mod host;
mod hosts;
mod inspector;
mod item;
mod maps;
mod memory_budget;
mod memory_pressure;
mod offers;
mod origin;
mod peers;
mod piece_loader;
mod pins;
mod problems;
mod statistics;
mod surveys;

use std::cell::{Cell, OnceCell};
use std::rc::Rc;

use cache_core::{Addr, DropCause, Endpoint, EventContext, ItemId, Node, Signer};

use crate::kernel::{Kernel, Rings};
use crate::net::{Datagrams, IfIndex, Routes};
use crate::store::Store;
use crate::throttle::Throttle;
pub(crate) use body::{BodyReader, ReadError};
pub(crate) use cache::Cache;
pub(crate) use control::Control;
pub(crate) use fetches::Fetched;
pub(crate) use file_reader::{FileError, FileReader};
pub(crate) use inspector::Inspector;
pub(crate) use item::Item;
pub(crate) use origin::{ItemWriter, Origin, OriginTask, PieceJob, WritePermit};
pub(crate) use peers::PassReader;
pub(crate) use pins::PinGuard;
pub(crate) use problems::describe_fault;
pub(crate) use statistics::{Meter, Totals};
pub(crate) use surveys::WHOLE_MESH;

/// What an engine is made from.
pub(crate) struct Setup {
    pub node: Node,
    pub store: Store,
    pub routes: Routes,
    pub datagrams: Datagrams,
    pub kernel: Option<(Kernel, Rings)>,
    pub signer: Option<Signer>,
}

/// Each part owns its state, and none calls another while that is borrowed.
struct Parts {
    host: host::HostCell,
    fetches: fetches::Fetches,
    offers: offers::Offers,
    memory: memory_budget::MemoryBudget,
    pool: peers::ConnectionPool,
    turns: peers::Turns,
    send_queues: peers::SendQueues,
    wakers: file_reader::Wakers,
    read_ahead: piece_loader::ReadAhead,
    statistics: statistics::Statistics,
    surveys: surveys::Surveys,
    timer: event_loop::NodeTimer,
    datagrams: Datagrams,
    rings: Option<Rings>,
    batman: batman::Batman,
    origin: OnceCell<Rc<dyn Origin>>,
    /// Actions are being carried out further up the stack.
    acting: Cell<bool>,
    warnings: Throttle,
}

/// What the handles and the engine's own tasks share.
#[derive(Clone)]
struct Engine(Rc<Parts>);

impl std::ops::Deref for Engine {
    type Target = Parts;

    fn deref(&self) -> &Parts {
        &self.0
    }
}

/// Makes an engine. Nothing moves until [`Control::run`].
pub(crate) fn assemble(setup: Setup) -> (Cache, Control, Inspector) {
    let Setup { mut node, store, routes, datagrams, kernel, signer } = setup;
    let (kernel, rings) = kernel.unzip();
    node.report_uplink(signer.clone());
    let engine = Engine(Rc::new(Parts {
        host: host::HostCell::new(node, store, routes, kernel, signer),
        fetches: fetches::Fetches::default(),
        offers: offers::Offers::default(),
        memory: memory_budget::MemoryBudget::default(),
        pool: peers::ConnectionPool::default(),
        turns: peers::Turns::default(),
        send_queues: peers::SendQueues::default(),
        wakers: file_reader::Wakers::default(),
        read_ahead: piece_loader::ReadAhead::default(),
        statistics: statistics::Statistics::default(),
        surveys: surveys::Surveys::default(),
        timer: event_loop::NodeTimer::default(),
        datagrams,
        rings,
        batman: batman::Batman::default(),
        origin: OnceCell::new(),
        acting: Cell::new(false),
        warnings: Throttle::default(),
    }));
    (Cache(engine.clone()), Control(engine.clone()), Inspector(engine))
}

impl Engine {
    /// Gives the node one event, and carries out its actions.
    fn event<R>(&self, event: impl FnOnce(&mut EventContext) -> R + Send) -> R {
        let result = self.host.event(event);
        actions::carry_out_all(self);
        result
    }

    fn endpoint(&self, addr: Addr) -> Endpoint {
        Endpoint::routed(addr, self.host.with(|host| host.node.config().port))
    }

    /// `addr` is the address at fault, or [`Addr::NONE`].
    fn count_drop(&self, cause: DropCause, addr: Addr, link: Option<IfIndex>) {
        self.host.event(|node| node.count_drops(cause, 1, addr, link.map(|it| it.0)));
    }

    /// This node's copy, fresh or stale.
    fn stored(&self, id: &ItemId) -> Option<Item> {
        let (object, lost) = self.host.with(|host| {
            let object = host.node.catalog().get(id).is_some().then(|| host.store.get(id))?;
            let lost = object.is_none() && !host.store.has(id);
            Some((object, lost))
        })?;
        if lost {
            self.event(|node| node.remove(id));
        }
        Some(Item::whole_object(self, object?, None))
    }
}
