//! Sending and answering probes. They keep `links` and `address` supplied with facts.

use std::collections::BTreeMap;
use std::net::IpAddr;

use cache_common::maps::Access;
use cache_common::wire::INITIAL_TTL;
use cache_common::{Addr, Hops, Time};

use super::Discovery;
use super::address::{AddressCandidates, AddressFault};
use super::links::{LinkPeers, ProbedAs, ProbedPeer};
use crate::context::NodeContext;
use crate::host::{DropCause, Endpoint, Source};
use crate::timers::{self, Timer};
use crate::wire::{EchoResult, Probe, ProbeKind, Zone};

/// A peer that has ignored this many questions does not know probes, or does not get them.
const UNANSWERED: u8 = 5;
/// The most addresses that a distant router tests. Each gets a copy of the answer.
const DISTANT_ADDRESSES: usize = 4;

impl Discovery {
    pub(crate) fn set_link_peers(
        &mut self,
        node: &mut NodeContext,
        links: BTreeMap<u32, LinkPeers>,
    ) {
        if self.links.set_links(links) {
            self.probe(node);
        }
    }

    pub(crate) fn set_address_candidates(
        &mut self,
        node: &mut NodeContext,
        candidates: AddressCandidates,
    ) {
        if self.address.candidates != candidates {
            self.address.set_candidates(candidates);
            self.address.reconsider(&self.links);
            self.probe(node);
        }
        self.apply_address(node);
    }

    /// Returns whether the node is now known by other addresses.
    fn apply_address(&self, node: &mut NodeContext) -> bool {
        let (addresses, new) = (&mut node.shared.state.config.addresses, self.address.in_use());
        let changed = [addresses.v4, addresses.v6] != new;
        [addresses.v4, addresses.v6] = new;
        changed
    }

    pub(crate) fn address_faults(&self) -> Vec<AddressFault> {
        self.address.faults(&self.links)
    }

    /// Whether the routing layer names other routers, and none of them has ever answered.
    pub(crate) fn is_unanswered(&self) -> bool {
        let peers = &self.links.probed;
        peers.iter().all(|peer| peer.origin.is_none())
            && peers.iter().any(|it| it.unanswered >= UNANSWERED)
    }

    pub(crate) fn hear_multicast(&mut self, node: &mut NodeContext, source: Source, zone: &Zone) {
        let direct = zone.hops == Hops(0) && source.is_adjacent();
        let addresses = node.addresses();
        let welcome = addresses.allows(&source.addr) || addresses.allows(&zone.origin);
        if !direct || !welcome {
            return;
        }
        if self.links.hear_multicast(source, zone.origin, node.now) || self.probe_due.is_none() {
            let soon = node.now + timers::FIRST_PROBE / 2;
            let due = self.probe_due.map_or(soon, |due| due.min(soon));
            node.shared.state.timers.reset(Timer::Probe, &mut self.probe_due, Some(due));
        }
    }

    /// Asks the peers that are due, and sets the timer.
    pub(crate) fn probe(&mut self, node: &mut NodeContext) {
        self.links.refresh(node, self.address.is_open());
        let enabled = node.config().discovery && !node.settings().zone_hello.0.is_zero();
        let mut next = None;
        let addresses = self.address.to_test(&self.links);
        for index in (0..self.links.probed.len()).filter(|_| enabled) {
            if self.due(node, &self.links.probed[index], &addresses) <= node.now {
                self.ask(node, index, &addresses);
            }
            // Multicast may cease, or a server fall silent, with no event to say so.
            let due = self
                .due(node, &self.links.probed[index], &addresses)
                .min(node.now + timers::PROBE_RENEWAL);
            next = Some(next.map_or(due, |next: Time| next.min(due)));
        }
        node.shared.state.timers.reset(Timer::Probe, &mut self.probe_due, next);
    }

    fn should_subscribe(&self, node: &NodeContext, peer: &ProbedPeer) -> bool {
        let answers = peer.role == ProbedAs::Neighbour && peer.origin.is_some();
        answers && !self.links.hears(node, &peer.to, peer.origin)
    }

    /// The addresses in a question to `peer`.
    fn listed(&self, peer: &ProbedPeer, to_test: &[Addr]) -> Vec<Addr> {
        match peer.role {
            ProbedAs::Distant => self.address.with_spares(to_test, DISTANT_ADDRESSES),
            _ => to_test.to_vec(),
        }
    }

    fn due(&self, node: &NodeContext, peer: &ProbedPeer, addresses: &[Addr]) -> Time {
        let now = node.now;
        let backoff = |failures: u8| {
            (timers::FIRST_PROBE * (1 << failures.saturating_sub(1).min(8)))
                .min(timers::LONGEST_PROBE_RETRY)
        };
        let subscribes = self.should_subscribe(node, peer);
        let interval = match peer.origin {
            None if peer.unanswered >= UNANSWERED && peer.role == ProbedAs::Distant => {
                timers::PROBE_AT_REST
            }
            None => backoff(peer.unanswered),
            Some(_)
                if subscribes && !peer.subscribed
                    || !peer.tests.covers(&self.listed(peer, addresses)) =>
            {
                timers::FIRST_PROBE / 10
            }
            Some(origin) => {
                let renews = subscribes
                    || peer.role == ProbedAs::Gateway
                    || self.links.is_subscriber(peer.to.link, origin, now)
                    // Perhaps its replies no longer find this node.
                    || node.shared.state.servers.iter(now).any(|server| now < server.silent_until);
                let usual = if renews { timers::PROBE_RENEWAL } else { timers::PROBE_AT_REST };
                let failures = match peer.unanswered {
                    0 => peer.tests.fewest_misses(addresses),
                    unanswered => Some(unanswered),
                };
                failures.map_or(usual, backoff).min(usual)
            }
        };
        peer.asked + interval
    }

    fn ask(&mut self, node: &mut NodeContext, index: usize, addresses: &[Addr]) {
        let subscribes = self.should_subscribe(node, &self.links.probed[index]);
        let listed = self.listed(&self.links.probed[index], addresses);
        let peer = &mut self.links.probed[index];
        (peer.asked, peer.subscribed) = (node.now, subscribes);
        peer.unanswered = peer.unanswered.saturating_add(1);
        peer.tests.start(&listed, &self.address.candidates);
        let wants_servers = subscribes || peer.role == ProbedAs::Gateway;
        let question = Probe::new(ProbeKind::Question, peer.token, &listed);
        peer.listed = listed;
        send(node, peer.to, &Probe { subscribes, wants_servers, ..question });
    }

    /// Returns whether the node is now known by other addresses. `origin` is not held to `--allow`,
    /// and may be this node's own: a probe is how its sender finds that out.
    pub(crate) fn handle_probe(
        &mut self,
        node: &mut NodeContext,
        source: Source,
        origin: Addr,
        probe: &Probe,
    ) -> bool {
        if probe.kind == ProbeKind::Question {
            self.answer(node, source, origin, probe);
            return false;
        }
        let Some(peer) = self.links.probed.iter_mut().find(|it| it.token == probe.token) else {
            if probe.kind == ProbeKind::Answer {
                self.grant(node, source, origin, probe.token);
            }
            return false;
        };
        if probe.kind == ProbeKind::Echo {
            probe.addresses.iter().for_each(|&(addr, _)| peer.tests.record_echo(addr));
        } else if peer.is_awaiting(probe) {
            (peer.origin, peer.unanswered) = (Some(origin), 0);
            probe.addresses.iter().for_each(|&(addr, it)| peer.tests.record_answer(addr, it));
            let to = peer.to;
            if probe.subscribes
                && matches!(peer.role, ProbedAs::Neighbour | ProbedAs::Heard)
                && node.addresses().allows(&origin)
            {
                self.subscribe(node, to, origin);
            }
        }
        self.address.reconsider(&self.links);
        let changed = !self.address.in_use().iter().all(Addr::is_none) && self.apply_address(node);
        self.probe(node);
        changed
    }

    fn answer(&mut self, node: &mut NodeContext, source: Source, origin: Addr, question: &Probe) {
        let (back, allowed) = (source.endpoint(), node.addresses().allows(&origin));
        // The source cannot show that it is this node's own: link-local addresses repeat on other links.
        if self.links.probed.iter().any(|peer| peer.token == question.token) {
            return;
        }
        if node.addresses().access(&source.addr) == Access::DENIED {
            return node.count_drop(DropCause::NotAllowed, source.addr);
        }
        // Sources and origins can be forged, so all questions share one rate.
        if !self.floods.spend(node, Addr::NONE, Addr::NONE) {
            return;
        }
        if source.ttl != INITIAL_TTL {
            return answer_distant(node, source, question);
        }
        if !self.floods.admit(node, source, origin) {
            return;
        }
        let mut answer = echo_each(node, question, source.port, Probe::MAX_ADDRESSES);
        answer.subscribes = !self.links.hears(node, &back, Some(origin));
        send(node, back, &answer);
        // What it asks for is large, so it must first show that the source is its own.
        if allowed && (question.subscribes || question.wants_servers) {
            let token = challenge(node, back, question.subscribes);
            send(node, back, &Probe::new(ProbeKind::Question, token, &[]));
        }
    }

    /// Gives a neighbour what it asked for, if `token` is that of the challenge to it.
    fn grant(&mut self, node: &mut NodeContext, source: Source, origin: Addr, token: u32) {
        let to = source.endpoint();
        let wish = [true, false].into_iter().find(|&it| challenge(node, to, it) == token);
        let Some(subscribes) = wish.filter(|_| node.addresses().allows(&origin)) else { return };
        if !self.floods.admit(node, source, origin) {
            return;
        }
        if subscribes {
            self.subscribe(node, to, origin);
        }
        // A subscriber hears of servers as everybody does.
        if !subscribes || !self.links.is_subscriber(to.link, origin, node.now) {
            self.beacon.send_servers(node, to);
        }
    }

    fn subscribe(&mut self, node: &mut NodeContext, to: Endpoint, origin: Addr) {
        let known = self.links.is_subscriber(to.link, origin, node.now);
        self.links.subscribe(to, origin, node.now);
        if !known && self.links.is_subscriber(to.link, origin, node.now) {
            self.beacon.welcome(node);
        }
    }
}

/// A token that only `to` gets to see. It is derived, so that a forged question leaves no state.
fn challenge(node: &NodeContext, to: Endpoint, subscribes: bool) -> u32 {
    let mut hasher = blake3::Hasher::new();
    hasher.update(&node.config().seed.to_be_bytes()).update(&to.addr.octets());
    hasher.update(&to.port.to_be_bytes()).update(&to.link.unwrap_or(0).to_be_bytes());
    let [a, b, c, d, ..] = *hasher.update(&[subscribes.into()]).finalize().as_bytes();
    u32::from_be_bytes([a, b, c, d])
}

/// The question's source may be the very address that cannot be reached.
fn answer_distant(node: &mut NodeContext, source: Source, question: &Probe) {
    let answer = echo_each(node, question, source.port, DISTANT_ADDRESSES);
    for &(addr, _) in answer.addresses.iter().filter(|it| it.1 == EchoResult::Sent) {
        send(node, Endpoint::routed(addr, source.port), &answer);
    }
}

/// Sends echoes to the first `most` addresses, and returns the answer that reports on them.
fn echo_each(node: &mut NodeContext, question: &Probe, port: u16, most: usize) -> Probe {
    let mut answer = Probe::new(ProbeKind::Answer, question.token, &[]);
    for &(addr, _) in question.addresses.iter().take(most) {
        answer.addresses.push((addr, echo(node, Endpoint::routed(addr, port), question.token)));
    }
    answer
}

/// Sends an echo if a reply could go to that address, and otherwise says why not.
fn echo(node: &mut NodeContext, to: Endpoint, token: u32) -> EchoResult {
    let addresses = node.addresses();
    // Not only the addresses in use, or two routers that had given up a family would never resume it.
    let is_routable_alike = |own: &Addr| match own.ip() {
        IpAddr::V4(own) => to.addr.is_v4() && !own.is_loopback(),
        IpAddr::V6(own) => !to.addr.is_v4() && !own.is_loopback() && !own.is_unicast_link_local(),
    };
    if addresses.is_local(&to.addr) {
        EchoResult::Shared
    } else if !addresses.local.iter().any(is_routable_alike) {
        EchoResult::Untested
    } else if !addresses.allows(&to.addr) {
        EchoResult::NotAllowed
    } else if !node.shared.has_route(&to.addr) {
        EchoResult::NoRoute
    } else {
        send(node, to, &Probe::new(ProbeKind::Echo, token, &[to.addr]));
        EchoResult::Sent
    }
}

fn send(node: &mut NodeContext, to: Endpoint, probe: &Probe) {
    if let Some(zone) = node.shared.next_zone(Hops(1), Zone::EMPTY_INDEX) {
        node.send(to, probe.emit(zone.origin, zone.sequence));
    }
}
