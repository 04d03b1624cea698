//! A mesh whose links take a millisecond and may lose, repeat and reorder. Node 0 is the server.
//! Routes are shortest paths and, as on Linux, say nothing of their length.

mod checks;
mod clients;
mod connections;
mod host;
mod invariants;
mod items;
mod links;
mod origin;
mod pieces;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use bytes::Bytes;
use cache_common::maps::Hint;
use cache_core::replication::Envelope;
use cache_core::*;
use cache_core::{Output, wire::Message};
use rand::SeedableRng;
use rand::rngs::SmallRng;

use clients::Client;
pub use clients::{ClientId, WHOLE};
use connections::{ConnectionEvent, ConnectionId, Puller, Sender};
use items::Incoming;
use links::Routing;
use origin::Origin;
use pieces::PieceStore;

const HOP: Duration = Duration::from_millis(1);

pub fn addr(node: usize) -> Addr {
    IpAddr::from(Ipv4Addr::new(10, 0, 0, node as u8)).into()
}

pub fn node_at(addr: Addr) -> usize {
    addr.octets()[15].into()
}

pub fn key(name: &str) -> Key {
    Key::new(&format!("http://server/{name}"), "")
}

/// How a fetch ended.
#[derive(Clone, Debug)]
pub struct Ended {
    pub outcome: Result<(Provenance, SmallItem, Expiry), Failure>,
    pub at: Time,
}

/// A datagram crossing one link, or a broadcast leaving.
pub struct Sent {
    pub from: usize,
    pub message: Message,
    pub bytes: Bytes,
}

/// What is wrong with a router.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    /// It forwards other routers' packets, and nothing else.
    Dead,
    /// Its connections bring only keep-alives.
    Stalled,
    /// Its connections bring only keep-alives, each of which claims progress.
    FalseProgress,
    /// It still makes offers, as its kernel would, but its connections bring nothing.
    Frozen,
    /// It changes the data that it sends.
    Corrupting,
    /// Its recipes name the wrong offsets.
    Misdirecting,
}

enum Event {
    Datagram { at: usize, from: usize, source: usize, to: Option<usize>, ttl: u8, bytes: Bytes },
    SupplyItem { at: usize, fetch: FetchId, key: Key },
    SupplyPiece { at: usize, fetch: FetchId },
    Connection(ConnectionId, ConnectionEvent),
    Client(ClientId),
    Checked { at: usize, subject: sources::Subject, result: Result<Duration, sources::Fault> },
}

type Shelf = HashMap<ItemId, (SmallItem, Expiry)>;

struct View<'a>(usize, &'a Routing, &'a Shelf);

impl Host for View<'_> {
    fn route(&mut self, to: &Addr) -> Option<Route> {
        Some(Route { next_hop: addr(self.1.next_hop(self.0, node_at(*to))?), hops: None })
    }

    fn small_item(&mut self, id: &ItemId) -> Option<Bytes> {
        Some(self.2.get(id)?.0.encoded().clone())
    }
}

pub struct Mesh {
    pub nodes: Vec<Node>,
    pub shelves: Vec<Shelf>,
    pub stores: Vec<PieceStore>,
    pub faults: Vec<Option<Fault>>,
    pub origin: Origin,
    /// The nodes whose checks of origins fail, and the origins whose checks all do.
    pub silent_uplinks: BTreeSet<usize>,
    pub dead_hosts: BTreeSet<String>,
    pub checked_origins: Vec<String>,
    /// The messages of replication that have arrived, and where.
    pub envelopes: Vec<(usize, Envelope)>,
    /// The hosts leave all other outputs with their nodes.
    pub takes_only_actions: bool,
    pub routing: Routing,
    pub now: Time,
    /// Of what the server makes next.
    pub body_len: usize,
    pub lifetime: Lifetime,
    pub signer: Option<Signer>,
    /// The chance that a datagram is lost on a link, that it is repeated, and that it is late.
    pub disorder: f64,
    /// How long a datagram waits at each link.
    pub queue: Duration,
    /// How long a byte of a connection takes on a link.
    pub byte_time: Duration,
    /// Links on which it takes so many times as long, by sender and receiver.
    pub slow_links: HashMap<(usize, usize), u32>,
    /// Which datagrams are lost besides.
    pub drops: Box<dyn FnMut(&Sent) -> bool>,
    pub sent: Vec<Sent>,
    /// Each large item that crossed the mesh: from whom to whom.
    pub pulls: Vec<(usize, usize)>,
    /// The bytes that senders have put on connections, once for each link crossed.
    pub link_bytes: u64,
    /// The same, by sender and only once.
    pub sent_by: HashMap<usize, u64>,
    /// The routers whose bytes have failed a puller's checks.
    pub blamed: BTreeSet<usize>,
    pub ended: HashMap<(usize, FetchId), Vec<Ended>>,
    /// The hints that each kernel would have now.
    pub hints: Vec<BTreeMap<Fingerprint, Hint>>,
    clients: Vec<Client>,
    pullers: BTreeMap<ConnectionId, Puller>,
    senders: BTreeMap<ConnectionId, Sender>,
    /// When each link has carried what is queued for it.
    busy_until: HashMap<(usize, usize), Time>,
    incoming: HashMap<(usize, FetchId), Incoming>,
    /// What was offered while it arrived.
    offered: Vec<Shelf>,
    events: BTreeMap<(Time, u64), Event>,
    serial: u64,
    pub rng: SmallRng,
}

impl Mesh {
    pub fn new(scheme: SchemeName, links: &[(usize, usize)], settings: &str) -> Self {
        Self::with(scheme, links, settings, |_, _| {})
    }

    pub fn chain(nodes: usize) -> Vec<(usize, usize)> {
        (1..nodes).map(|node| (node - 1, node)).collect()
    }

    /// Node 0 is in a corner.
    pub fn grid(width: usize, height: usize) -> Vec<(usize, usize)> {
        let across = (0..width * height).filter(|node| node % width > 0).map(|it| (it - 1, it));
        across.chain((width..width * height).map(|node| (node - width, node))).collect()
    }

    /// A binary tree, with node 0 at its root.
    pub fn tree(nodes: usize) -> Vec<(usize, usize)> {
        (1..nodes).map(|node| ((node - 1) / 2, node)).collect()
    }

    /// `settings` are `key=value` words, and `adjust` has the last word on each node.
    pub fn with(
        scheme: SchemeName,
        links: &[(usize, usize)],
        settings: &str,
        adjust: impl Fn(usize, &mut Config),
    ) -> Self {
        let count = links.iter().map(|&(a, b)| a.max(b)).max().unwrap() + 1;
        let node = |number: usize| {
            let mut config =
                Config::new(scheme, Addresses::single(addr(number)), Capacity::items(50));
            for (key, value) in settings.split_whitespace().filter_map(|word| word.split_once('='))
            {
                config.settings.set(key, value).unwrap();
            }
            (config.servers, config.seed) = (vec![(None, addr(0))], number as u64);
            config.serves.gateway = number == 0;
            adjust(number, &mut config);
            let mut node = Node::new(config);
            node.use_recipes(64 << 10);
            node
        };
        let links = links.iter().flat_map(|&(a, b)| [(a, b), (b, a)]).collect();
        let mut mesh = Self {
            nodes: (0..count).map(node).collect(),
            shelves: vec![Shelf::new(); count],
            stores: (0..count).map(|_| PieceStore::default()).collect(),
            faults: vec![None; count],
            origin: Origin::default(),
            silent_uplinks: BTreeSet::new(),
            dead_hosts: BTreeSet::new(),
            checked_origins: Vec::new(),
            routing: Routing { links, ..Routing::default() },
            now: Time(1_000_000_000),
            body_len: 500,
            lifetime: Lifetime(10_000),
            signer: None,
            disorder: 0.0,
            queue: Duration::ZERO,
            byte_time: Duration::ZERO,
            drops: Box::new(|_| false),
            envelopes: Vec::new(),
            takes_only_actions: false,
            sent: Vec::new(),
            pulls: Vec::new(),
            ended: HashMap::new(),
            slow_links: HashMap::new(),
            link_bytes: 0,
            sent_by: HashMap::new(),
            blamed: BTreeSet::new(),
            hints: vec![BTreeMap::new(); count],
            clients: Vec::new(),
            pullers: BTreeMap::new(),
            senders: BTreeMap::new(),
            busy_until: HashMap::new(),
            incoming: HashMap::new(),
            offered: vec![Shelf::new(); count],
            events: BTreeMap::new(),
            serial: 0,
            rng: SmallRng::seed_from_u64(0),
        };
        (0..count).for_each(|node| mesh.with_node(node, |cx| cx.start()));
        mesh.run_for(Duration::from_secs(3));
        mesh.sent.clear();
        mesh
    }

    pub fn cut(&mut self, a: usize, b: usize) {
        self.routing.links.retain(|&link| link != (a, b) && link != (b, a));
    }

    /// Whether no links join it to node 0.
    pub fn is_cut_off(&self, node: usize) -> bool {
        self.routing.route(node, 0).is_none()
    }

    pub fn count(&self, node: usize, counter: Counter) -> u64 {
        self.nodes[node].counters().get(counter)
    }

    pub fn total(&self, counter: Counter) -> u64 {
        (0..self.nodes.len()).map(|node| self.count(node, counter)).sum()
    }

    /// The nodes other than the server that hold `name`.
    pub fn holders(&self, name: &str) -> Vec<usize> {
        (1..self.nodes.len())
            .filter(|&node| self.nodes[node].catalog().get(&key(name).id()).is_some())
            .collect()
    }

    /// Where `node` would redirect a request for `name`.
    pub fn redirection(&mut self, node: usize, name: &str) -> Option<usize> {
        let hint = self.with_node(node, |cx| cx.hint(&key(name).id().fingerprint()))?;
        hint.holder.some().map(node_at)
    }

    /// Drops a copy, as an eviction would.
    pub fn evict(&mut self, node: usize, name: &str) {
        self.with_node(node, |cx| cx.remove(&key(name).id()));
    }

    pub fn start(&mut self, node: usize, want: FetchRequest) -> FetchId {
        self.with_node(node, |cx| cx.fetch(want))
    }

    /// Runs a fetch to its end, and lets the mesh fall quiet.
    pub fn try_fetch(&mut self, node: usize, want: FetchRequest) -> Result<Provenance, Failure> {
        let fetch = self.start(node, want);
        self.run_until(|mesh| mesh.ended.contains_key(&(node, fetch)));
        self.run_for(Duration::from_secs(1));
        self.ended[&(node, fetch)][0].outcome.clone().map(|(provenance, ..)| provenance)
    }

    /// Who answered, and how they were found.
    #[track_caller]
    pub fn fetch(&mut self, node: usize, name: &str) -> (usize, Via) {
        let provenance = self.try_fetch(node, FetchRequest::new(key(name))).unwrap();
        (node_at(provenance.holder), provenance.via)
    }

    pub fn run_for(&mut self, span: Duration) {
        let until = self.now + span;
        while self.step(until) {}
        self.now = until;
    }

    #[track_caller]
    pub fn run_until(&mut self, done: impl Fn(&Self) -> bool) {
        let deadline = self.now + Duration::from_secs(600);
        while !done(self) {
            assert!(self.step(deadline), "it never happens");
        }
    }

    pub fn with_node<R>(&mut self, node: usize, event: impl FnOnce(&mut EventContext) -> R) -> R {
        let result = self.peek(node, event);
        while let Some(output) = self.poll(node) {
            match output {
                Output::Action(action) => self.carry_out(node, action),
                Output::Pieces(action) => self.carry_out_piece_action(node, action),
                Output::Check(check) => self.run_check(node, check),
                Output::Replication(envelope) => self.envelopes.push((node, envelope)),
                other => panic!("{other:?} is new"),
            }
        }
        result
    }

    #[allow(deprecated, reason = "a host of the first release has nothing else")]
    fn poll(&mut self, node: usize) -> Option<Output> {
        let node = &mut self.nodes[node];
        if self.takes_only_actions { node.poll_action().map(Output::Action) } else { node.poll() }
    }

    /// As [`Self::with_node`], but it leaves the node's actions where they are.
    fn peek<R>(&mut self, node: usize, look: impl FnOnce(&mut EventContext) -> R) -> R {
        let mut view = View(node, &self.routing, &self.shelves[node]);
        look(&mut self.nodes[node].at(self.now, &mut view))
    }

    fn after(&mut self, delay: Duration, event: Event) {
        self.serial += 1;
        self.events.insert((self.now + delay, self.serial), event);
    }

    fn step(&mut self, until: Time) -> bool {
        let timers =
            self.nodes.iter().enumerate().filter_map(|(at, node)| Some((node.poll_timeout()?, at)));
        let timer = timers.min().filter(|&(due, _)| due <= until);
        let event = self.events.keys().next().map(|&(due, _)| due).filter(|&due| due <= until);
        match (timer, event) {
            (Some((due, node)), _) if event.is_none_or(|event| due < event) => {
                self.now = due.max(self.now);
                self.with_node(node, |cx| cx.handle_timeout());
            }
            (_, Some(due)) => {
                self.now = due;
                let (_, event) = self.events.pop_first().unwrap();
                self.handle(event);
            }
            _ => return false,
        }
        true
    }
}
