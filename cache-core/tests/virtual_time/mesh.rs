//! A mesh whose links take a millisecond and may lose, repeat and reorder. Node 0 is the server.
//! Routes are shortest paths and, as on Linux, say nothing of their length.

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use bytes::Bytes;
use cache_common::NeighbourKey;
use cache_common::wire::{DEFAULT_PORT, INITIAL_TTL, MAX_SMALL_ITEM};
use cache_core::wire::Message;
use cache_core::wire::stream::Pull;
use cache_core::*;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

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
}

enum Event {
    Datagram { at: usize, from: usize, source: usize, to: Option<usize>, ttl: u8, bytes: Bytes },
    Supply { at: usize, fetch: FetchId, key: Key },
    Pull { at: usize, puller: (usize, FetchId), pull: Pull },
    Pulled { at: usize, fetch: FetchId, result: Result<(SmallItem, Expiry), Breakage> },
}

#[derive(Default)]
pub struct Routing {
    pub links: BTreeSet<(usize, usize)>,
    /// Next hops that are not on a shortest path, by node and destination.
    pub detours: HashMap<(usize, usize), usize>,
    /// Only neighbours have routes to each other.
    pub neighbours_only: bool,
}

impl Routing {
    fn neighbours(&self, node: usize) -> impl Iterator<Item = usize> {
        self.links.range((node, 0)..(node + 1, 0)).map(|&(_, other)| other)
    }

    fn next_hop(&self, from: usize, to: usize) -> Option<usize> {
        if let Some(&hop) = self.detours.get(&(from, to)) {
            return Some(hop);
        }
        let (mut seen, mut queue) = (BTreeSet::from([to]), VecDeque::from([to]));
        while let Some(node) = queue.pop_front().filter(|&it| it == to || !self.neighbours_only) {
            for other in self.neighbours(node) {
                if other == from {
                    return Some(node);
                }
                queue.extend(seen.insert(other).then_some(other));
            }
        }
        None
    }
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
    /// Which datagrams are lost besides.
    pub drops: Box<dyn FnMut(&Sent) -> bool>,
    pub sent: Vec<Sent>,
    /// Each large item that crossed the mesh: from whom to whom.
    pub pulls: Vec<(usize, usize)>,
    pub ended: HashMap<(usize, FetchId), Vec<Ended>>,
    /// The hints that each kernel would have now.
    pub hints: Vec<BTreeSet<Fingerprint>>,
    pullers: HashMap<(usize, FetchId), Vec<(usize, FetchId)>>,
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
            Node::new(config)
        };
        let links = links.iter().flat_map(|&(a, b)| [(a, b), (b, a)]).collect();
        let mut mesh = Self {
            nodes: (0..count).map(node).collect(),
            shelves: vec![Shelf::new(); count],
            routing: Routing { links, ..Routing::default() },
            now: Time(1_000_000_000),
            body_len: 500,
            lifetime: Lifetime(10_000),
            signer: None,
            disorder: 0.0,
            queue: Duration::ZERO,
            drops: Box::new(|_| false),
            sent: Vec::new(),
            pulls: Vec::new(),
            ended: HashMap::new(),
            hints: vec![BTreeSet::new(); count],
            pullers: HashMap::new(),
            offered: vec![Shelf::new(); count],
            events: BTreeMap::new(),
            serial: 0,
            rng: SmallRng::seed_from_u64(0),
        };
        (0..count).for_each(|node| mesh.turn(node, |turn| turn.start()));
        mesh.run_for(Duration::from_secs(3));
        mesh.sent.clear();
        mesh
    }

    pub fn cut(&mut self, a: usize, b: usize) {
        self.routing.links.retain(|&link| link != (a, b) && link != (b, a));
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
        let hint = self.turn(node, |turn| turn.hint(&key(name).id().fingerprint()))?;
        hint.holder.some().map(node_at)
    }

    /// Drops a copy, as an eviction would.
    pub fn evict(&mut self, node: usize, name: &str) {
        self.turn(node, |turn| turn.remove(&key(name).id()));
    }

    pub fn start(&mut self, node: usize, want: Want) -> FetchId {
        self.turn(node, |turn| turn.fetch(want))
    }

    /// Runs a fetch to its end, and lets the mesh fall quiet.
    pub fn try_fetch(&mut self, node: usize, want: Want) -> Result<Provenance, Failure> {
        let fetch = self.start(node, want);
        while !self.ended.contains_key(&(node, fetch)) {
            assert!(self.step(Time::NEVER), "the fetch never ends");
        }
        self.run_for(Duration::from_secs(1));
        self.ended[&(node, fetch)][0].outcome.clone().map(|(provenance, ..)| provenance)
    }

    /// Who answered, and how they were found.
    #[track_caller]
    pub fn fetch(&mut self, node: usize, name: &str) -> (usize, Via) {
        let provenance = self.try_fetch(node, Want::new(key(name))).unwrap();
        (node_at(provenance.holder), provenance.via)
    }

    pub fn run_for(&mut self, span: Duration) {
        let until = self.now + span;
        while self.step(until) {}
        self.now = until;
    }

    pub fn turn<R>(&mut self, node: usize, event: impl FnOnce(&mut Turn) -> R) -> R {
        let mut view = View(node, &self.routing, &self.shelves[node]);
        let result = event(&mut self.nodes[node].at(self.now, &mut view));
        while let Some(action) = self.nodes[node].poll_action() {
            self.carry_out(node, action);
        }
        result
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
                self.turn(node, |turn| turn.handle_timeout());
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

    fn handle(&mut self, event: Event) {
        match event {
            Event::Datagram { at, from, source, to, ttl, bytes } => {
                self.arrive(at, from, source, to, ttl, bytes)
            }
            Event::Supply { at, fetch, key } => {
                let body = vec![self.serial as u8; self.body_len];
                let head = Head::new(key, 200, self.lifetime, b"").unwrap();
                let item = SmallItem::new(head, &body, self.signer.as_ref());
                let expiry = Remaining::from(self.lifetime).from_now(self.now);
                if item.encoded().len() <= MAX_SMALL_ITEM {
                    self.turn(at, |turn| turn.supply(fetch, item, expiry));
                } else {
                    self.handle(Event::Pulled { at, fetch, result: Ok((item, expiry)) });
                }
            }
            Event::Pull { at, puller, pull } => {
                let offered =
                    self.offered[at].get(&pull.id).filter(|_| pull.version == Version::UNKNOWN);
                let result = match offered.cloned().filter(|(_, expiry)| expiry.is_fresh(self.now))
                {
                    Some(offered) => Ok(offered),
                    None => match self.turn(at, |turn| turn.handle_pull(&pull)) {
                        PullAnswer::Held => Ok(self.shelves[at][&pull.id].clone()),
                        PullAnswer::Refused(refusal) => Err(Breakage::Refused(refusal)),
                        PullAnswer::Fetch(fetch) if !self.ended.contains_key(&(at, fetch)) => {
                            return self.pullers.entry((at, fetch)).or_default().push(puller);
                        }
                        PullAnswer::Fetch(_) => Err(Breakage::Refused(Refusal::NotHeld)),
                    },
                };
                self.answer_pull(at, puller, result);
            }
            Event::Pulled { at, fetch, result: Err(breakage) } => {
                self.turn(at, |turn| turn.handle_breakage(fetch, breakage));
            }
            Event::Pulled { at, fetch, result: Ok((item, expiry)) } => {
                let (descriptor, id) = (item.descriptor(expiry), item.head.key().id());
                let mut provenance = self
                    .turn(at, |turn| turn.begin(fetch, Some(descriptor.len), descriptor.expiry))
                    .unwrap();
                provenance.stored = self.turn(at, |turn| turn.complete(fetch, descriptor));
                self.offered[at].insert(id, (item.clone(), expiry));
                self.carry_out(
                    at,
                    Action::Arrived { fetch: Some(fetch), item, expiry, provenance },
                );
            }
        }
    }

    fn answer_pull(
        &mut self,
        at: usize,
        puller: (usize, FetchId),
        result: Result<(SmallItem, Expiry), Breakage>,
    ) {
        self.pulls.extend(result.is_ok().then_some((at, puller.0)));
        self.after(HOP, Event::Pulled { at: puller.0, fetch: puller.1, result });
    }

    fn end(
        &mut self,
        node: usize,
        fetch: FetchId,
        outcome: Result<(Provenance, SmallItem, Expiry), Failure>,
    ) {
        for puller in self.pullers.remove(&(node, fetch)).unwrap_or_default() {
            let result = outcome.clone().map(|(_, item, expiry)| (item, expiry));
            self.answer_pull(
                node,
                puller,
                result.map_err(|_| Breakage::Refused(Refusal::Unreachable)),
            );
        }
        self.ended.entry((node, fetch)).or_default().push(Ended { outcome, at: self.now });
    }

    fn carry_out(&mut self, node: usize, action: Action) {
        let first_hop = |mesh: &Self, to: &Endpoint| match to.link {
            Some(_) => {
                Some(node_at(to.addr)).filter(|&to| mesh.routing.links.contains(&(node, to)))
            }
            None => mesh.routing.next_hop(node, node_at(to.addr)),
        };
        match action {
            Action::Send { to, datagram, fetch } => match (first_hop(self, &to), fetch) {
                (Some(hop), _) => self.transmit(
                    node,
                    vec![hop],
                    node,
                    Some(node_at(to.addr)),
                    INITIAL_TTL,
                    datagram,
                ),
                (None, Some(fetch)) => self.turn(node, |turn| turn.handle_unreachable(fetch)),
                (None, None) => {}
            },
            Action::Broadcast(datagram) => {
                let neighbours = self.routing.neighbours(node).collect();
                self.transmit(node, neighbours, node, None, INITIAL_TTL, datagram);
            }
            Action::Origin { fetch, key } => {
                self.after(HOP, Event::Supply { at: node, fetch, key })
            }
            Action::Pull { fetch, from, pull, .. } => {
                let lost = Event::Pulled {
                    at: node,
                    fetch,
                    result: Err(Breakage::Lost { progressed: false }),
                };
                let pull = Event::Pull { at: node_at(from.addr), puller: (node, fetch), pull };
                self.after(HOP, if first_hop(self, &from).is_some() { pull } else { lost });
            }
            Action::Arrived { fetch, item, expiry, provenance } => {
                let shelf = if provenance.stored { &mut self.shelves } else { &mut self.offered };
                shelf[node].insert(item.head.key().id(), (item.clone(), expiry));
                if let Some(fetch) = fetch {
                    self.end(node, fetch, Ok((provenance, item, expiry)));
                }
            }
            Action::Failed { fetch, failure } => self.end(node, fetch, Err(failure)),
            Action::Evict(id) => _ = self.shelves[node].remove(&id),
            Action::Hint(item) => {
                let mut view = View(node, &self.routing, &self.shelves[node]);
                match self.nodes[node].at(self.now, &mut view).hint(&item) {
                    Some(_) => self.hints[node].insert(item),
                    None => self.hints[node].remove(&item),
                };
            }
        }
    }

    fn transmit(
        &mut self,
        from: usize,
        hearers: Vec<usize>,
        source: usize,
        to: Option<usize>,
        ttl: u8,
        bytes: Bytes,
    ) {
        let sent = Sent { from, message: Message::parse(&bytes).unwrap() };
        let dropped = (self.drops)(&sent);
        self.sent.push(sent);
        for at in hearers.into_iter().filter(|_| !dropped) {
            let mut happens = || u32::from(self.rng.random_bool(self.disorder));
            let (lost, repeated, late) = (happens(), happens(), happens());
            for copy in lost..=repeated {
                let datagram = Event::Datagram { at, from, source, to, ttl, bytes: bytes.clone() };
                self.after(self.queue + HOP * (1 + 3 * copy + 20 * late), datagram);
            }
        }
    }

    fn arrive(
        &mut self,
        at: usize,
        from: usize,
        origin: usize,
        to: Option<usize>,
        ttl: u8,
        mut bytes: Bytes,
    ) {
        let neighbour = NeighbourKey(from as u32 + 1);
        let source = Source { addr: addr(origin), port: DEFAULT_PORT, link: 1, ttl, neighbour };
        let mut to = to.unwrap_or(at);
        if !self.nodes[at].config().sockets {
            match self.turn(at, |turn| turn.intercept(source, addr(to), &bytes)) {
                Transit::Pass => {}
                Transit::Rewritten { datagram, to: holder } => {
                    (bytes, to) = (datagram, holder.map_or(to, node_at))
                }
                Transit::Answered => return,
                Transit::HandUp => to = at,
            }
        }
        if to == at {
            self.turn(at, |turn| turn.handle_datagram(source, &bytes));
        } else if let Some(hop) = self.routing.next_hop(at, to).filter(|_| ttl > 1) {
            self.transmit(at, vec![hop], origin, Some(to), ttl - 1, bytes);
        }
    }
}
