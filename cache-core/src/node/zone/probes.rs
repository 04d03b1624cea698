//! Sending and answering probes. They keep `peers` and `address` supplied with facts.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use cache_common::maps::Access;
use cache_common::wire::INITIAL_TTL;
use cache_common::{Addr, Hops, Time};

use super::Broadcasts;
use super::address::{AddressCandidates, AddressFault};
use super::peers::{LinkPeers, Peer, Role};
use crate::node::env::Env;
use crate::state::Timer;
use crate::wire::{EchoResult, Probe, ProbeKind, Zone};
use crate::{DropCause, Endpoint, Source};

/// Before the first question, so that hellos can arrive first. It doubles while questions fail.
const FIRST_INTERVAL: Duration = Duration::from_millis(500);
const LONGEST_RETRY: Duration = Duration::from_secs(30);
/// Between the questions that keep a subscription, or knowledge of servers, alive.
const RENEWAL: Duration = Duration::from_secs(10);
/// Between questions when all is well.
const AT_REST: Duration = Duration::from_secs(300);
/// A peer that has ignored this many questions does not know probes, or does not get them.
const UNANSWERED: u8 = 5;
/// The most addresses that a distant router tests. Each gets a copy of the answer.
const DISTANT_ADDRESSES: usize = 4;

impl Broadcasts {
    pub(crate) fn set_link_peers(&mut self, env: &mut Env, links: BTreeMap<u32, LinkPeers>) {
        if self.peers.set_links(links) {
            self.probe(env);
        }
    }

    pub(crate) fn set_address_candidates(&mut self, env: &mut Env, candidates: AddressCandidates) {
        if self.address.candidates != candidates {
            self.address.set_candidates(candidates);
            self.address.reconsider(&self.peers);
            self.probe(env);
        }
        self.apply_address(env);
    }

    /// Returns whether the node is now known by other addresses.
    fn apply_address(&self, env: &mut Env) -> bool {
        let (addresses, new) = (&mut env.cx.state.config.addresses, self.address.in_use());
        let changed = [addresses.v4, addresses.v6] != new;
        [addresses.v4, addresses.v6] = new;
        changed
    }

    pub(crate) fn address_faults(&self) -> Vec<AddressFault> {
        self.address.faults(&self.peers)
    }

    /// Whether the routing layer names other routers, and none of them has ever answered.
    pub(crate) fn is_unanswered(&self) -> bool {
        let peers = &self.peers.probed;
        peers.iter().all(|peer| peer.origin.is_none())
            && peers.iter().any(|it| it.unanswered >= UNANSWERED)
    }

    pub(crate) fn hear_multicast(&mut self, env: &mut Env, source: Source, zone: &Zone) {
        let direct = zone.hops == Hops(0) && source.is_adjacent();
        let addresses = env.addresses();
        let welcome = addresses.allows(&source.addr) || addresses.allows(&zone.origin);
        if !direct || !welcome {
            return;
        }
        if self.peers.hear_multicast(source, zone.origin, env.now) || self.probe_due.is_none() {
            let soon = env.now + FIRST_INTERVAL / 2;
            let due = self.probe_due.map_or(soon, |due| due.min(soon));
            env.cx.state.move_timer(Timer::Probe, &mut self.probe_due, Some(due));
        }
    }

    /// Asks the peers that are due, and sets the timer.
    pub(crate) fn probe(&mut self, env: &mut Env) {
        self.peers.refresh(env, self.address.is_open());
        let enabled = env.config().discovery && !env.settings().zone_hello.0.is_zero();
        let mut next = None;
        let addresses = self.address.to_test(&self.peers);
        for index in (0..self.peers.probed.len()).filter(|_| enabled) {
            if self.due(env, &self.peers.probed[index], &addresses) <= env.now {
                self.ask(env, index, &addresses);
            }
            // Multicast may cease, or a server fall silent, with no event to say so.
            let due = self.due(env, &self.peers.probed[index], &addresses).min(env.now + RENEWAL);
            next = Some(next.map_or(due, |next: Time| next.min(due)));
        }
        env.cx.state.move_timer(Timer::Probe, &mut self.probe_due, next);
    }

    fn should_subscribe(&self, env: &Env, peer: &Peer) -> bool {
        let answers = peer.role == Role::Neighbour && peer.origin.is_some();
        answers && !self.peers.hears(env, &peer.to, peer.origin)
    }

    /// The addresses in a question to `peer`.
    fn listed(&self, peer: &Peer, to_test: &[Addr]) -> Vec<Addr> {
        match peer.role {
            Role::Distant => self.address.with_spares(to_test, DISTANT_ADDRESSES),
            _ => to_test.to_vec(),
        }
    }

    fn due(&self, env: &Env, peer: &Peer, addresses: &[Addr]) -> Time {
        let now = env.now;
        let backoff = |failures: u8| {
            (FIRST_INTERVAL * (1 << failures.saturating_sub(1).min(8))).min(LONGEST_RETRY)
        };
        let subscribes = self.should_subscribe(env, peer);
        let interval = match peer.origin {
            None if peer.unanswered >= UNANSWERED && peer.role == Role::Distant => AT_REST,
            None => backoff(peer.unanswered),
            Some(_)
                if subscribes && !peer.subscribed
                    || !peer.tests.covers(&self.listed(peer, addresses)) =>
            {
                FIRST_INTERVAL / 10
            }
            Some(origin) => {
                let renews = subscribes
                    || peer.role == Role::Gateway
                    || self.peers.is_subscriber(peer.to.link, origin, now)
                    // Perhaps its replies no longer find this node.
                    || env.cx.state.servers.iter(now).any(|server| now < server.silent_until);
                let usual = if renews { RENEWAL } else { AT_REST };
                let failures = match peer.unanswered {
                    0 => peer.tests.fewest_misses(addresses),
                    unanswered => Some(unanswered),
                };
                failures.map_or(usual, backoff).min(usual)
            }
        };
        peer.asked + interval
    }

    fn ask(&mut self, env: &mut Env, index: usize, addresses: &[Addr]) {
        let subscribes = self.should_subscribe(env, &self.peers.probed[index]);
        let listed = self.listed(&self.peers.probed[index], addresses);
        let peer = &mut self.peers.probed[index];
        (peer.asked, peer.subscribed) = (env.now, subscribes);
        peer.unanswered = peer.unanswered.saturating_add(1);
        peer.tests.start(&listed, &self.address.candidates);
        let wants_servers = subscribes || peer.role == Role::Gateway;
        let question = Probe::new(ProbeKind::Question, peer.token, &listed);
        peer.listed = listed;
        send(env, peer.to, &Probe { subscribes, wants_servers, ..question });
    }

    /// Returns whether the node is now known by other addresses. `origin` is not held to `--allow`,
    /// and may be this node's own: a probe is how its sender finds that out.
    pub(crate) fn handle_probe(
        &mut self,
        env: &mut Env,
        source: Source,
        origin: Addr,
        probe: &Probe,
    ) -> bool {
        if probe.kind == ProbeKind::Question {
            self.answer(env, source, origin, probe);
            return false;
        }
        let Some(peer) = self.peers.probed.iter_mut().find(|it| it.token == probe.token) else {
            if probe.kind == ProbeKind::Answer {
                self.grant(env, source, origin, probe.token);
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
                && matches!(peer.role, Role::Neighbour | Role::Heard)
                && env.addresses().allows(&origin)
            {
                self.subscribe(env, to, origin);
            }
        }
        self.address.reconsider(&self.peers);
        let changed = !self.address.in_use().iter().all(Addr::is_none) && self.apply_address(env);
        self.probe(env);
        changed
    }

    fn answer(&mut self, env: &mut Env, source: Source, origin: Addr, question: &Probe) {
        let (back, allowed) = (source.endpoint(), env.addresses().allows(&origin));
        // The source cannot show that it is this node's own: link-local addresses repeat on other links.
        if self.peers.probed.iter().any(|peer| peer.token == question.token) {
            return;
        }
        if env.addresses().access(&source.addr) == Access::DENIED {
            return env.count_drop(DropCause::NotAllowed, source.addr);
        }
        // Sources and origins can be forged, so all questions share one rate.
        if !self.floods.spend(env, Addr::NONE, Addr::NONE) {
            return;
        }
        if source.ttl != INITIAL_TTL {
            return answer_distant(env, source, question);
        }
        if !self.floods.admit(env, source, origin) {
            return;
        }
        let mut answer = echo_each(env, question, source.port, Probe::MAX_ADDRESSES);
        answer.subscribes = !self.peers.hears(env, &back, Some(origin));
        send(env, back, &answer);
        // What it asks for is large, so it must first show that the source is its own.
        if allowed && (question.subscribes || question.wants_servers) {
            let token = challenge(env, back, question.subscribes);
            send(env, back, &Probe::new(ProbeKind::Question, token, &[]));
        }
    }

    /// Gives a neighbour what it asked for, if `token` is that of the challenge to it.
    fn grant(&mut self, env: &mut Env, source: Source, origin: Addr, token: u32) {
        let to = source.endpoint();
        let wish = [true, false].into_iter().find(|&it| challenge(env, to, it) == token);
        let Some(subscribes) = wish.filter(|_| env.addresses().allows(&origin)) else { return };
        if !self.floods.admit(env, source, origin) {
            return;
        }
        if subscribes {
            self.subscribe(env, to, origin);
        }
        // A subscriber hears of servers as everybody does.
        if !subscribes || !self.peers.is_subscriber(to.link, origin, env.now) {
            self.beacon.send_servers(env, to);
        }
    }

    fn subscribe(&mut self, env: &mut Env, to: Endpoint, origin: Addr) {
        let known = self.peers.is_subscriber(to.link, origin, env.now);
        self.peers.subscribe(to, origin, env.now);
        if !known && self.peers.is_subscriber(to.link, origin, env.now) {
            self.beacon.welcome(env);
        }
    }
}

/// A token that only `to` gets to see. It is derived, so that a forged question leaves no state.
fn challenge(env: &Env, to: Endpoint, subscribes: bool) -> u32 {
    let mut hasher = blake3::Hasher::new();
    hasher.update(&env.config().seed.to_be_bytes()).update(&to.addr.octets());
    hasher.update(&to.port.to_be_bytes()).update(&to.link.unwrap_or(0).to_be_bytes());
    let [a, b, c, d, ..] = *hasher.update(&[subscribes.into()]).finalize().as_bytes();
    u32::from_be_bytes([a, b, c, d])
}

/// The question's source may be the very address that cannot be reached.
fn answer_distant(env: &mut Env, source: Source, question: &Probe) {
    let answer = echo_each(env, question, source.port, DISTANT_ADDRESSES);
    for &(addr, _) in answer.addresses.iter().filter(|it| it.1 == EchoResult::Sent) {
        send(env, Endpoint::routed(addr, source.port), &answer);
    }
}

/// Sends echoes to the first `most` addresses, and returns the answer that reports on them.
fn echo_each(env: &mut Env, question: &Probe, port: u16, most: usize) -> Probe {
    let mut answer = Probe::new(ProbeKind::Answer, question.token, &[]);
    for &(addr, _) in question.addresses.iter().take(most) {
        answer.addresses.push((addr, echo(env, Endpoint::routed(addr, port), question.token)));
    }
    answer
}

/// Sends an echo if a reply could go to that address, and otherwise says why not.
fn echo(env: &mut Env, to: Endpoint, token: u32) -> EchoResult {
    let addresses = env.addresses();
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
    } else if !env.cx.has_route(&to.addr) {
        EchoResult::NoRoute
    } else {
        send(env, to, &Probe::new(ProbeKind::Echo, token, &[to.addr]));
        EchoResult::Sent
    }
}

fn send(env: &mut Env, to: Endpoint, probe: &Probe) {
    if let Some(zone) = env.cx.next_zone(Hops(1), Zone::EMPTY_INDEX) {
        env.send(to, probe.emit(zone.origin, zone.sequence));
    }
}
