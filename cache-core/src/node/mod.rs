//! The node as its host sees it. [`Node`] holds the state, and each method of [`EventContext`]
//! gives one event to the part that it is for. The other files group those methods by subject.

mod events;
mod items;
mod kernel;
mod pieces;
mod replication;
mod sources;
mod transfers;

use cache_common::{Addr, Hops, ItemId, Time};

use crate::catalog::{Catalog, Entry, Pin, StoredExtent};
use crate::config::{Addresses, Config};
use crate::context::NodeContext;
use crate::discovery::AddressFault;
use crate::host::{Action, Counter, Counters, DropCause, Drops, Endpoint, Host, PieceAction};
use crate::item::{Descriptor, Signer};
use crate::placement::ChunkIndex;
use crate::quantity::Size;
use crate::replication::Envelope;
use crate::schemes;
use crate::schemes::{Scheme, SchemeContext};
use crate::sources::{Check, Fault, KnownServer, Neighbour};
use crate::state::State;
use crate::wire::{Condition, Zone};
use events::NodeParts;

pub use events::EventContext;

/// Anything that a node wants of its host. It is the successor of [`Action`], which can get no more
/// variants. A host ignores those that it does not know.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Output {
    /// Something to do about datagrams or items.
    Action(Action),
    /// Something to do about pieces.
    Pieces(PieceAction),
    /// A message to deal with. A host may ignore them all.
    Replication(Envelope),
    /// A source to check. If the host ignores them all, no source is ever down.
    Check(Check),
}

/// One router's cache, as a state machine.
pub struct Node {
    pub(crate) state: State,
    scheme: Box<dyn Scheme>,
    pub(crate) parts: NodeParts,
}

impl Node {
    /// It is silent until [`EventContext::start`].
    pub fn new(config: Config) -> Self {
        let scheme = schemes::build(config.scheme, &config.settings);
        let replacement = config.replacement.unwrap_or(scheme.replacement());
        Self { state: State::new(config, replacement), scheme, parts: NodeParts::new() }
    }

    /// Borrows the node for one event, which happens at `now`.
    pub fn at<'a>(&'a mut self, now: Time, host: &'a mut dyn Host) -> EventContext<'a> {
        let shared = SchemeContext { now, host, state: &mut self.state };
        EventContext::new(NodeContext { now, shared, scheme: &mut self.scheme }, &mut self.parts)
    }

    /// The next thing for the host to do. It takes them all after each event.
    pub fn poll(&mut self) -> Option<Output> {
        let Self { state, parts, .. } = self;
        (state.actions.pop().map(Output::Action))
            .or_else(|| state.piece_actions.pop_front().map(Output::Pieces))
            .or_else(|| parts.replication.inbox.pop_front().map(Output::Replication))
            .or_else(|| state.checks.pop_front().map(Output::Check))
    }

    /// Has a gateway announce the state of its uplink, signed if there is a `signer`.
    pub fn report_uplink(&mut self, signer: Option<Signer>) {
        self.parts.discovery.beacon.report_uplink(&mut self.state.rng, signer);
    }

    /// Why this node's own uplink is down, and since when.
    pub fn uplink_fault(&self) -> Option<(Fault, Time)> {
        self.state.origins.uplink_fault()
    }

    /// What `gateway` has reported of its uplink.
    pub fn uplink_of(&self, gateway: &Addr, now: Time) -> Condition {
        self.state.peers.uplink(&self.state.servers.known_by(gateway), now)
    }

    /// When [`EventContext::handle_timeout`] is next due.
    pub fn poll_timeout(&self) -> Option<Time> {
        self.state.timers.next_due()
    }

    /// Its present configuration.
    pub fn config(&self) -> &Config {
        &self.state.config
    }

    /// What it holds.
    pub fn catalog(&self) -> &Catalog {
        &self.state.catalog
    }

    /// What it has counted.
    pub fn counters(&self) -> &Counters {
        &self.state.counters
    }

    /// Counts what only the host sees.
    pub fn count(&mut self, counter: Counter, amount: u64) {
        self.state.counters.add(counter, amount);
    }

    /// What it has dropped, for each cause.
    pub fn drops(&self) -> impl Iterator<Item = (DropCause, Drops)> {
        DropCause::ALL.iter().copied().zip(self.state.drops)
    }

    /// Who gets the `datagram` of an [`Action::Broadcast`] by unicast too, on the interface `link`.
    pub fn recipients(&self, link: u32, datagram: &[u8], now: Time) -> Vec<Endpoint> {
        self.parts.discovery.links.recipients(link, Zone::origin_of(datagram), now)
    }

    /// What neighbours have found wrong with the addresses that it is known by.
    pub fn address_faults(&self) -> Vec<AddressFault> {
        self.parts.discovery.address_faults()
    }

    /// Whether the routing layer names other routers, and yet no daemon is heard and no server known.
    pub fn is_isolated(&self, now: Time) -> bool {
        self.parts.discovery.is_unanswered()
            && self.neighbours(now).next().is_none()
            && self.servers(now).all(|it| now < it.silent_until)
    }

    /// Has it take recipes in place of pieces, and as a server make them with an index of about so
    /// many bytes. 0 turns both off. The host must then carry out [`PieceAction::LoadSeed`].
    pub fn use_recipes(&mut self, index_bytes: usize) {
        self.parts.readers.rebuilds.is_on = index_bytes > 0;
        if self.parts.contents.chunks.size() != index_bytes {
            self.parts.contents.chunks = ChunkIndex::new(index_bytes);
        }
    }

    /// The memory that this index takes now.
    pub fn chunk_index_bytes(&self) -> usize {
        self.parts.contents.chunks.memory()
    }

    /// The bytes that it has taken from seeds, and that no server had to send.
    pub fn rebuilt_bytes(&self) -> u64 {
        self.parts.readers.rebuilds.copied
    }

    /// How many pieces have arrived for readers that have yet to take them.
    pub fn waiting_pieces(&self) -> usize {
        self.parts.readers.distinct_waiting()
    }

    /// How many fetches are under way.
    pub fn pending_fetches(&self) -> usize {
        self.parts.fetches.len()
    }

    /// The routers in its zone, the last heard first.
    pub fn neighbours(&self, now: Time) -> impl Iterator<Item = &Neighbour> {
        self.state.neighbours.iter(now)
    }

    /// Whether what `host` has comes over an uplink, and is not published in the mesh.
    pub fn is_on_web(&self, host: &str, now: Time) -> bool {
        self.state.is_on_web(host, now)
    }

    /// The bytes of bodies from the web that it has sent in frames.
    pub fn framed_bytes(&self) -> u64 {
        self.state.framed_bytes
    }

    /// The servers that are configured, or have announced themselves.
    pub fn servers(&self, now: Time) -> impl Iterator<Item = &KnownServer> {
        self.state.servers.iter(now)
    }

    /// The host still has this many bytes of evicted items, for readers that have not finished.
    pub fn set_evicted_bytes_in_use(&mut self, bytes: u64) {
        self.state.catalog.set_leaving(Size(bytes));
    }

    /// Takes back an item that the host's store had before a restart, if there is room.
    pub fn restore(&mut self, id: ItemId, item: Descriptor, distance: Hops, now: Time) -> bool {
        self.state.catalog.restore(id, Entry::new(item, distance, now))
    }

    /// Keeps `pin` from eviction, unless all pins would then take more than `limit` bytes.
    ///
    /// What is pinned before it is restored is taken back even if there is no room. The next
    /// [`EventContext::resize`] makes that room.
    pub fn pin(&mut self, pin: &Pin, limit: u64) -> bool {
        self.state.catalog.pin(pin, limit)
    }

    /// Undoes one [`Self::pin`]. The content stays until its room is needed.
    pub fn unpin(&mut self, pin: &Pin) {
        self.state.catalog.unpin(pin);
    }

    /// Takes back pieces that the host's store had before a restart, if there is room for all.
    pub fn restore_extent(&mut self, extent: &StoredExtent, now: Time) -> bool {
        self.state.catalog.restore_extent(extent, now)
    }

    /// See [`Config::sockets`].
    pub fn set_sockets(&mut self, sockets: bool) {
        self.state.config.sockets = sockets;
    }

    /// Narrows the hosts that this node serves to these folders, each a host and a path with no
    /// final slash. It asks the mesh for the other URLs of those hosts.
    pub fn set_folders(&mut self, folders: Vec<String>) {
        self.state.folders = folders;
    }

    /// How many mesh interfaces the host has.
    pub fn set_interfaces(&mut self, count: usize) {
        self.state.interfaces = count.max(1);
    }

    /// Follows a change to the host's interfaces.
    pub fn set_addresses(&mut self, addresses: Addresses) {
        self.state.config.addresses = addresses;
    }
}
