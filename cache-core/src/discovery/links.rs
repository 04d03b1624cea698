//! The routers on each link, and which of them get this node's broadcasts by unicast.
//!
//! A router that does not hear a neighbour's multicast subscribes to it with a probe. So unicast is
//! used only where it is needed, and only towards routers that run a daemon.

use std::collections::BTreeMap;

use cache_common::{Addr, Hops, Time};
use rand::Rng;

use super::address::{AddressFindings, EchoTests};
use crate::context::NodeContext;
use crate::host::{Endpoint, Source};
use crate::tables::{BoundedMap, sort_short};
use crate::timers;
use crate::wire::{EchoResult, Probe};

/// The most peers on one link, and the most subscribers. Each may cost a copy of every broadcast.
const MAX_PEERS: usize = 32;
/// How many of the routers heard by multicast are probed on each link, to test addresses.
const HEARD_PEERS: usize = 2;

/// What the routing layer knows of the other routers on one interface.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct LinkPeers {
    /// Broadcasts are exchanged with these by unicast, if multicast does not get through.
    pub neighbours: Vec<Addr>,
    /// These are only asked for the servers that they know.
    pub gateways: Vec<Addr>,
}

/// How a peer is known.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum ProbedAs {
    Neighbour,
    Gateway,
    Heard,
    /// Beyond the neighbours, which may reach an address that no other router does.
    Distant,
}

/// An address that this node probes.
pub(super) struct ProbedPeer {
    pub to: Endpoint,
    pub role: ProbedAs,
    pub token: u32,
    /// The address that it is known by, once it has answered.
    pub origin: Option<Addr>,
    /// When it was last asked, or else found.
    pub asked: Time,
    /// The addresses in the last question.
    pub listed: Vec<Addr>,
    /// The last question was a subscription.
    pub subscribed: bool,
    /// Questions since its last answer.
    pub unanswered: u8,
    pub tests: EchoTests,
}

impl ProbedPeer {
    /// A copy is not awaited, and nor is a late answer about other addresses.
    pub(super) fn is_awaiting(&self, answer: &Probe) -> bool {
        self.unanswered > 0 && answer.addresses.iter().map(|(addr, _)| addr).eq(&self.listed)
    }
}

struct Subscriber {
    to: Endpoint,
    origin: Addr,
    until: Time,
}

pub(crate) struct Links {
    interfaces: BTreeMap<u32, LinkPeers>,
    pub(super) probed: Vec<ProbedPeer>,
    /// The senders of multicast: what each is known by, and when it was heard.
    heard: BoundedMap<Endpoint, (Addr, Time)>,
    subscribers: Vec<Subscriber>,
}

impl Links {
    pub(super) fn new() -> Self {
        let (interfaces, probed, subscribers) = Default::default();
        Self { interfaces, probed, heard: BoundedMap::new(256), subscribers }
    }

    /// Returns whether that is a change.
    pub(super) fn set_links(&mut self, links: BTreeMap<u32, LinkPeers>) -> bool {
        let changed = self.interfaces != links;
        self.interfaces = links;
        changed
    }

    /// Returns whether the sender is new.
    pub(super) fn hear_multicast(&mut self, source: Source, origin: Addr, now: Time) -> bool {
        self.heard.insert(source.endpoint(), (origin, now)).is_none()
    }

    fn heard(&self, node: &NodeContext) -> impl Iterator<Item = (Endpoint, Addr)> {
        let (now, life) = (node.now, node.settings().zone_expiry.0);
        let recent =
            self.heard.newest_first().take_while(move |(_, (_, at))| now.since(*at) < life);
        recent.map(|(from, (origin, _))| (*from, *origin))
    }

    /// Whether multicast arrives from the router at `at`, which is known by `origin`.
    pub(super) fn hears(&self, node: &NodeContext, at: &Endpoint, origin: Option<Addr>) -> bool {
        let origin = origin.unwrap_or(at.addr);
        self.heard(node).any(|(from, it)| from.link == at.link && (from == *at || it == origin))
    }

    /// A router that is not a neighbour: a server if there is one, and the same for as long as it
    /// is known.
    fn distant(&self, node: &mut NodeContext) -> Option<Addr> {
        let state = &node.shared.state;
        let servers = state.servers.iter(node.now).map(|it| (it.addr, it.hops));
        let all = servers.chain(state.neighbours.iter(node.now).map(|it| (it.addr, it.hops)));
        let far = all.filter(|(addr, hops)| *hops > Hops(1) && node.addresses().allows(addr));
        let mut far: Vec<_> = far.map(|(addr, _)| addr).collect();
        sort_short(&mut far, |addr| self.probed.iter().all(|peer| peer.to != node.peer(*addr)));
        far.into_iter().take(MAX_PEERS).find(|addr| node.shared.has_route(addr))
    }

    /// Brings the list of peers up to date, and keeps what is known of those that stay.
    pub(super) fn refresh(&mut self, node: &mut NodeContext, with_distant: bool) {
        let distant = with_distant.then(|| self.distant(node)).flatten();
        let mut wanted = Vec::from_iter(distant.map(|addr| (node.peer(addr), ProbedAs::Distant)));
        for (&link, peers) in &self.interfaces {
            let neighbours = peers.neighbours.iter().map(|addr| (addr, ProbedAs::Neighbour));
            let gateways = peers.gateways.iter().map(|addr| (addr, ProbedAs::Gateway));
            for (&addr, role) in neighbours.take(MAX_PEERS).chain(gateways.take(MAX_PEERS)) {
                wanted.push((Endpoint { link: Some(link), ..node.peer(addr) }, role));
            }
            let is_listed = |(from, origin): &(Endpoint, Addr)| {
                let listed =
                    |addr| peers.neighbours.contains(addr) || peers.gateways.contains(addr);
                let same =
                    |peer: &ProbedPeer| peer.to.link == from.link && peer.origin == Some(*origin);
                listed(&from.addr)
                    || listed(origin)
                    || self.probed.iter().any(|peer| peer.role != ProbedAs::Heard && same(peer))
            };
            let on_link = self.heard(node).filter(|(from, _)| from.link == Some(link));
            let mut others: Vec<_> = on_link.filter(|it| !is_listed(it)).map(|it| it.0).collect();
            sort_short(&mut others, |from| self.probed.iter().all(|peer| peer.to != *from));
            wanted.extend(others.into_iter().take(HEARD_PEERS).map(|from| (from, ProbedAs::Heard)));
        }
        self.probed.retain(|peer| wanted.iter().any(|(to, _)| *to == peer.to));
        for (to, role) in wanted {
            match self.probed.iter_mut().find(|peer| peer.to == to) {
                Some(peer) => peer.role = role,
                None => self.probed.push(ProbedPeer {
                    to,
                    role,
                    token: node.shared.state.rng.random(),
                    origin: None,
                    asked: node.now,
                    listed: Vec::new(),
                    subscribed: false,
                    unanswered: 0,
                    tests: EchoTests::default(),
                }),
            }
        }
    }

    /// Starts or renews a subscription, if there is room for it.
    pub(super) fn subscribe(&mut self, to: Endpoint, origin: Addr, now: Time) {
        let same = |it: &Subscriber| it.to == to || it.to.link == to.link && it.origin == origin;
        self.subscribers.retain(|it| now < it.until && !same(it));
        if self.subscribers.iter().filter(|it| it.to.link == to.link).count() < MAX_PEERS {
            self.subscribers.push(Subscriber {
                to,
                origin,
                until: now + timers::SUBSCRIPTION_LIFE,
            });
        }
    }

    pub(super) fn is_subscriber(&self, link: Option<u32>, origin: Addr, now: Time) -> bool {
        self.subscribers
            .iter()
            .any(|it| it.to.link == link && it.origin == origin && now < it.until)
    }

    /// `origin` started the broadcast, and needs no copy.
    pub(crate) fn recipients(&self, link: u32, origin: Option<Addr>, now: Time) -> Vec<Endpoint> {
        let all = self.subscribers.iter().filter(|it| now < it.until).map(|it| (it.to, it.origin));
        let (mut unicast, mut served) = (Vec::new(), Vec::from_iter(origin));
        for (to, router) in all.filter(|(to, _)| to.link == Some(link)) {
            if !served.contains(&router) && !unicast.contains(&to) {
                served.push(router);
                unicast.push(to);
            }
        }
        unicast
    }
}

impl AddressFindings for Links {
    fn echoes(&self, addr: Addr) -> usize {
        let tests = self.probed.iter().filter_map(|peer| peer.tests.get(&addr));
        tests.filter(|test| test.ever_echoed && !test.has_failed()).count()
    }

    fn faults(&self, addr: Addr) -> Vec<(Addr, EchoResult)> {
        let faults = self.probed.iter().filter_map(|peer| {
            Some((peer.to.addr, peer.tests.get(&addr).filter(|test| test.has_failed())?.result?))
        });
        faults.collect()
    }
}
