//! Runs `cache-core`'s node on real sockets, maps and files.
//!
//! The daemon is one thread. Each event goes to the node, and then `actions` carries out what the
//! node has decided. The rest of the daemon sees the engine through three handles:
//!
//! | Handle | For | To |
//! |---|---|---|
//! | [`Cache`] | the HTTP proxy and the pins | look items up, fetch, read and pin them |
//! | [`Control`] | the daemon's life | run the engine, and change its settings and interfaces |
//! | [`Inspector`] | the admin port | look at its state |
//!
//! The engine calls back only through [`Origin`], when this node must fetch something itself.
//!
//! This file has the state, because its types hold each other: the engine keeps items, and an item
//! can fetch itself again. The modules have what is done with it, each using those below it. The
//! way back up is `Engine::carry_out_all`, since any of them may give the node an event.
//!
//! | Modules | Job |
//! |---|---|
//! | `handles` | What the rest of the daemon calls |
//! | `event_loop`, `actions` | Feed the node, and do what it says |
//! | `peers`, `origin`, `health`, `batman` | Move bodies, check sources, and broadcast |
//! | `body`, `file_reader`, `piece_loader` | Write and read items, and read large files |
//! | `fetches`, `offers`, `surveys` | Who waits for what |
//! | `memory`, `disk` | The room for it |
//! | `host`, `buffer`, `statistics` | The node with its store and maps, a body that arrives, and the savings |

mod actions;
mod batman;
mod body;
mod buffer;
mod disk;
mod event_loop;
mod fetches;
mod file_reader;
mod handles;
mod health;
mod host;
mod memory;
mod offers;
mod origin;
mod peers;
mod piece_loader;
mod statistics;
mod surveys;

use std::cell::{Cell, OnceCell, RefCell};
use std::io;
use std::pin::Pin;
use std::rc::{Rc, Weak};
use std::time::Duration;

use cache_core::pieces::File;
use cache_core::replication::{Bulletin, Envelope, ReplicationMessage, Report};
use cache_core::sources::{self, Fault};
use cache_core::transfer::{PartialItem, Pass, PassPart};
use cache_core::{
    Addr, DropCause, Endpoint, EventContext, Expiry, Failure, FetchId, Head, ItemId, Key, LruMap,
    Node, Provenance, ReaderId, Refusal, Signer, Time,
};
use foldhash::HashMap;
use tokio::sync::{Notify, mpsc, oneshot};
use tokio::time::Instant;

use crate::kernel::{Kernel, Rings};
use crate::net::{BatmanDevice, Datagrams, IfIndex, NeighbourSocket, Routes};
use crate::runtime::budget::Permit;
use crate::runtime::throttle::Throttle;
use crate::sorted::SortedMap;
use crate::store::{DiskHandle, Draft, Store, StoredItem};
pub(crate) use body::permit::ItemWriter;
pub(crate) use body::reader::BodyReader;
pub(crate) use buffer::ReadError;
use buffer::{BodyBuffer, ChunkHashes, Cursor};
pub(crate) use file_reader::{FileError, FileReader};
pub(crate) use handles::pins::PinGuard;
pub(crate) use host::problems::describe_fault;
pub(crate) use peers::pass::PassReader;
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
struct EngineState {
    host: host::HostCell,
    fetches: Fetches,
    offers: Offers,
    memory: MemoryBudget,
    pool: peers::connection::ConnectionPool,
    turns: peers::turns::Turns,
    send_queues: peers::send_queue::SendQueues,
    wakers: Wakers,
    read_ahead: ReadAhead,
    statistics: statistics::Statistics,
    surveys: Surveys,
    timer: NodeTimer,
    datagrams: Datagrams,
    rings: Option<Rings>,
    batman: Batman,
    origin: OnceCell<Rc<dyn Origin>>,
    /// Actions are being carried out further up the stack.
    acting: Cell<bool>,
    warnings: Throttle,
}

/// What the handles and the engine's own tasks share.
#[derive(Clone)]
struct Engine(Rc<EngineState>);

impl std::ops::Deref for Engine {
    type Target = EngineState;

    fn deref(&self) -> &EngineState {
        &self.0
    }
}

/// Makes an engine. Nothing moves until [`Control::run`].
pub(crate) fn assemble(setup: Setup) -> (Cache, Control, Inspector) {
    let Setup { mut node, store, routes, datagrams, kernel, signer } = setup;
    let (kernel, rings) = kernel.unzip();
    node.report_uplink(signer.clone());
    let engine = Engine(Rc::new(EngineState {
        host: host::HostCell::new(node, store, routes, kernel, signer),
        fetches: Fetches::default(),
        offers: Offers::default(),
        memory: MemoryBudget::default(),
        pool: peers::connection::ConnectionPool::default(),
        turns: peers::turns::Turns::default(),
        send_queues: peers::send_queue::SendQueues::default(),
        wakers: Wakers::default(),
        read_ahead: ReadAhead::default(),
        statistics: statistics::Statistics::default(),
        surveys: Surveys::default(),
        timer: NodeTimer::default(),
        datagrams,
        rings,
        batman: Batman::default(),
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
        self.carry_out_all();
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
        let (stored_item, lost) = self.host.with(|host| {
            let stored_item = host.node.catalog().get(id).is_some().then(|| host.store.get(id))?;
            let lost = stored_item.is_none() && !host.store.has(id);
            Some((stored_item, lost))
        })?;
        if lost {
            self.event(|node| node.remove(id));
        }
        Some(Item::of_stored(self, stored_item?, None))
    }
}

/// The handle of the HTTP proxy and the pins.
#[derive(Clone)]
pub(crate) struct Cache(Engine);

/// The handle of the daemon's life.
#[derive(Clone)]
pub(crate) struct Control(Engine);

/// The handle of the admin port.
#[derive(Clone)]
pub(crate) struct Inspector(Engine);

pub(crate) type OriginTask<'a, T> = Pin<Box<dyn Future<Output = T> + 'a>>;

/// Gets things from web origins and published folders.
pub(crate) trait Origin {
    /// Fills `permit`, or refuses it.
    fn fetch_item(&self, permit: WritePermit) -> OriginTask<'_, ()>;

    /// Supplies all of the job's pieces, or says why not.
    fn fetch_pieces<'a>(&'a self, job: &'a PieceJob) -> OriginTask<'a, Result<(), Refusal>>;

    /// Makes up to `attempts` handshakes with `origin`, and returns the time of the first that ends.
    fn check<'a>(
        &'a self,
        origin: &'a sources::Origin,
        attempts: u32,
    ) -> OriginTask<'a, Result<Duration, Fault>>;

    /// Sends the response to another router's pass to `parts`, or says why not all of it.
    fn pass<'a>(
        &'a self,
        pass: &'a Pass,
        parts: mpsc::Sender<PassPart>,
    ) -> OriginTask<'a, Result<(), Refusal>>;
}

/// A fetch from an origin, while somebody is working on it.
struct OriginFetch {
    engine: Engine,
    fetch: FetchId,
    /// The task in [`WritePermit::issue`] waits for this to go.
    _running: oneshot::Sender<()>,
}

/// Lets its holder answer a fetch: with a new item, with the stale one, or with a refusal.
pub(crate) struct WritePermit {
    attempt: OriginFetch,
    key: Key,
    for_reader: bool,
    dispensable: bool,
}

/// Pieces that are to be fetched from their origin.
pub(crate) struct PieceJob {
    engine: Engine,
    fetch: FetchId,
    pub file: File,
    /// The piece before which their reader will stop.
    pub until: u32,
    /// An application here waits for them, so this node must fetch them though it may be no server.
    pub for_application: bool,
}

/// An item as its readers see it, whether it is stored or still arriving.
#[derive(Clone)]
pub(crate) struct Item {
    engine: Engine,
    content: Content,
    /// `None` for the store's own.
    provenance: Option<Rc<Provenance>>,
    /// Set if it has been verified, but not kept.
    chunk_hashes: Option<ChunkHashes>,
}

#[derive(Clone)]
enum Content {
    Whole(Rc<StoredItem>),
    /// The cursor keeps the start of the body until it is read.
    Arriving {
        buffer: Rc<BodyBuffer>,
        opening: Rc<Opening>,
        cursor: Cursor,
    },
}

struct Opening {
    head: Head,
    body_len: Option<u64>,
    expiry: Expiry,
}

enum Placement {
    /// The node has not been asked yet.
    Undecided,
    Memory,
    /// It has a draft from its first full chunk.
    Disk(DiskHandle, Option<Draft>),
    Window,
}

struct BodyWriter {
    engine: Engine,
    pub fetch: FetchId,
    pub buffer: Rc<BodyBuffer>,
    pub head: Head,
    pub body_len: Option<u64>,
    pub expiry: Expiry,
    /// It is kept only if that evicts nothing.
    pub dispensable: bool,
    received: u64,
    placement: Placement,
    /// Body bytes for which the node has set room aside.
    room: u64,
}

/// How a fetch ended for one of those that waited.
pub(crate) enum FetchOutcome {
    Item(Item),
    /// This node is the server or knows none, and the caller is the one to ask the origin.
    FromOrigin(WritePermit),
    Failed(Failure),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum WaiterKind {
    /// It can go to the origin with its own headers.
    Application,
    /// An application's reader that lost its source.
    Reader,
    Peer,
}

#[derive(Default)]
struct PendingFetch {
    waiters: Vec<(WaiterKind, oneshot::Sender<FetchOutcome>)>,
    /// Once it has begun to arrive.
    item: Option<Item>,
    /// The transfer so far, between a pull that broke and the next.
    interrupted: Option<(PartialItem, BodyWriter)>,
}

#[derive(Default)]
struct Fetches {
    pending: RefCell<HashMap<FetchId, PendingFetch>>,
    /// A count that grows as each item arrives.
    progress: RefCell<LruMap<ItemId, u32>>,
}

#[derive(Default)]
struct Offers(RefCell<LruMap<ItemId, Offer>>);

struct Offer {
    item: Item,
    made: Time,
    /// A router has been told of it, and its pull has yet to come.
    is_awaited: bool,
}

#[derive(Default)]
struct Batman {
    devices: RefCell<Vec<BatmanDevice>>,
    floods: RefCell<SortedMap<IfIndex, Floods>>,
    socket: OnceCell<io::Result<RefCell<NeighbourSocket>>>,
}

/// Which of a link's announcements are flooded.
#[derive(Default)]
struct Floods {
    latest: u32,
    not_before: Time,
}

/// What a fetch has in memory, if that is more than a chunk or two.
enum Usage {
    /// The whole body, with room for so many bytes.
    Body(u64),
    /// A few chunks, or with `wide` all of a short body.
    Window { wide: bool, _memory: Permit },
}

#[derive(Default)]
struct MemoryBudget {
    usage: RefCell<HashMap<FetchId, Usage>>,
    /// Bodies that outgrew their room, and that readers have yet to catch up with.
    draining: RefCell<Vec<Weak<BodyBuffer>>>,
    waiting_pieces: RefCell<Option<Permit>>,
    chunk_index: RefCell<Option<Permit>>,
}

/// What wakes the task of each of the node's readers.
#[derive(Default)]
struct Wakers(RefCell<HashMap<ReaderId, Rc<Notify>>>);

/// How many pieces have been read ahead, and not yet taken.
#[derive(Default)]
struct ReadAhead(Cell<usize>);

enum Listener {
    /// Readers are told of pinned holders from this segment on.
    Reports(mpsc::UnboundedSender<(Addr, Report)>, u32),
    Bulletins(mpsc::UnboundedSender<(Addr, Bulletin)>),
}

struct OpenSurvey {
    listener: Listener,
    taken: usize,
    deadline: Instant,
}

type Filter = fn(&ReplicationMessage) -> bool;

#[derive(Default)]
struct Surveys {
    /// By their tokens. The node's limit on queries bounds their number.
    open: RefCell<HashMap<u32, OpenSurvey>>,
    subscribers: RefCell<Vec<(Filter, mpsc::Sender<Envelope>)>>,
}

/// When the loop will next give the node a timeout.
#[derive(Default)]
struct NodeTimer {
    due: Cell<Option<Time>>,
    sooner: Notify,
}
