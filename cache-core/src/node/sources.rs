//! What the host's own traffic and checks show of the sources, and what their health comes to for
//! one request.

use std::net::SocketAddr;
use std::time::Duration;

use cache_common::{Addr, Time};

use super::events::EventContext;
use crate::context::NodeContext;
use crate::fetch::{checks, planner};
use crate::item::Key;
use crate::sources::{Fault, Origin, Outlook, Subject};
use crate::timers;
use crate::wire::Condition;

impl EventContext<'_> {
    /// What is known of the ways to `url`, whose origin is `origin`, as `HOST:PORT`.
    pub fn outlook(&mut self, url: &str, origin: &str) -> Outlook {
        let server = planner::other_server(&mut self.node, url);
        outlook(&self.node, server, Key::split_url(url).0, origin)
    }

    /// Whether the web can be reached from here, by any gateway or by this node's own route.
    pub fn uplink(&self) -> Condition {
        uplink(&self.node)
    }

    /// Where `origin` last answered, for when its name no longer resolves.
    pub fn last_address(&self, origin: &str) -> Option<SocketAddr> {
        self.node.shared.state.origins.address(origin)
    }

    /// A packet has come from `origin`. `handshake` is how long it took to connect.
    pub fn hear_origin(&mut self, origin: &Origin, handshake: Option<Duration>) {
        self.node.shared.state.origins.hear(origin, handshake, self.node.now);
        self.follow_uplink();
    }

    /// `origin` has sent the head of a response.
    pub fn hear_response(&mut self, origin: &Origin) {
        self.node.shared.state.origins.end_stall(&origin.name);
        self.hear_origin(origin, None);
    }

    /// `origin` has left something unacknowledged for [`LATE`](crate::timers::LATE).
    pub fn suspect_origin(&mut self, origin: &Origin) {
        let checks = self.node.shared.state.origins.suspect(origin, self.node.now);
        self.node.shared.state.queue_checks(checks);
    }

    /// Somebody wants to know whether this node's own uplink works, and no request has shown that.
    pub fn verify_uplink(&mut self) {
        let checks = self.node.shared.state.origins.verify_uplink(self.node.now);
        self.node.shared.state.queue_checks(checks);
    }

    /// The state of this node's own uplink, whatever other gateways have.
    pub fn own_uplink(&self) -> Condition {
        self.node.shared.state.origins.uplink(self.node.now)
    }

    /// A request to `origin` has failed.
    pub fn fail_origin(&mut self, origin: &Origin, fault: Fault) {
        let checks = self.node.shared.state.origins.fail(origin, fault, false, self.node.now);
        self.node.shared.state.queue_checks(checks);
        self.follow_uplink();
    }

    /// The server of `url` has `reached` its `origin`, or has taken long to find that it cannot.
    pub fn hear_through_server(&mut self, url: &str, origin: &str, reached: bool) {
        let Some(server) = planner::other_server(&mut self.node, url) else { return };
        let state = &mut *self.node.shared.state;
        let is_news = state.is_server_down(&server, self.node.now);
        state.origins.set_by_gateway(origin, reached, is_news, self.node.now);
    }

    /// The daemon at `addr` has sent something over TCP.
    pub fn hear_peer(&mut self, addr: Addr) {
        checks::hear(&mut self.node, addr);
    }

    /// A pull from `addr` has brought nothing for [`LATE_AGAIN`](crate::timers::LATE_AGAIN).
    pub fn suspect_peer(&mut self, addr: Addr) {
        if self.node.shared.state.servers.contains(&addr) && !self.node.is_contended() {
            checks::suspect_now(&mut self.node, addr);
        }
    }

    /// A request for `url` has waited for its server since `began`.
    pub fn await_server(&mut self, url: &str, began: Time) {
        if let Some(server) = planner::other_server(&mut self.node, url) {
            checks::suspect(&mut self.node, server, began);
        }
    }

    /// A [`Check`](crate::health::Check) has ended: with the time of its handshake, or its fault.
    pub fn handle_check(&mut self, subject: &Subject, result: Result<Duration, Fault>) {
        let (state, now) = (&mut *self.node.shared.state, self.node.now);
        match (subject, result) {
            (Subject::Peer(peer), _) => {
                checks::end(&mut self.fetch_context(), peer.addr, result.err())
            }
            (Subject::Origin(origin), Ok(took)) => state.origins.pass(origin, took, now),
            (Subject::Origin(origin), Err(fault)) => {
                _ = state.origins.fail(origin, fault, true, now)
            }
        }
        self.follow_uplink();
        checks::recheck(&mut self.node, false);
    }

    fn follow_uplink(&mut self) {
        if self.parts.discovery.beacon.follow_uplink(&mut self.node) {
            checks::recheck(&mut self.node, false);
        }
    }
}

/// For a request to `host`, which `server` would be asked for.
fn outlook(node: &NodeContext, server: Option<Addr>, host: &str, origin: &str) -> Outlook {
    let (state, now) = (&*node.shared.state, node.now);
    let origins = &state.origins;
    // It has answered through a gateway that has no uplink, so it lies on this side of that.
    let is_near = server.map(|it| state.servers.known_by(&it)).is_some_and(|server| {
        let since = state.peers.uplink_down_since(&server, now);
        since.is_some_and(|since| origins.is_reached_since(origin, since, now))
            && state.peers.fault(&server).is_none()
    });
    // A leaf's own route seldom leads anywhere but through its gateway.
    let is_cut_off = origins.needs_uplink(origin)
        && !is_near
        && match server.and_then(|server| cut_off_since(node, &server)) {
            Some(since) => !origins.is_heard_since(origin, since),
            None => {
                (server.is_none() || node.config().serves.gateway)
                    && origins.uplink_fault().is_some()
            }
        };
    let direct = if is_cut_off { Condition::Down } else { origins.condition(origin, now) };
    let daemon = server.map(|it| state.peers.condition(&state.servers.known_by(&it), now));
    let by_mesh = match server {
        // A published folder needs no uplink.
        Some(_) if state.servers.iter(now).any(|it| it.serves.names(host)) => {
            daemon.unwrap_or(direct)
        }
        None if node.config().serves.names(host) => Condition::Up,
        Some(server) if state.is_server_down(&server, now) && !is_near => Condition::Down,
        Some(_) => origins.by_gateway(origin, now),
        None => direct,
    };
    let fault = origins.fault(origin, now);
    // A leaf's own verdict on its route counts only for an origin that has failed a check.
    let is_long_dead = fault.is_some_and(|(_, since)| now.since(since) >= timers::CONNECT)
        || origins.uplink_fault().is_some();
    Outlook {
        server: daemon,
        by_mesh,
        direct,
        prefers_gateway: server.is_some() && fault.is_some() && by_mesh == Condition::Up,
        is_hopeless: is_cut_off || direct == Condition::Down && is_long_dead,
        has_better_gateway: is_cut_off && server.is_some() && by_mesh != Condition::Down,
        is_failing: fault.is_some(),
        is_heard: origins.is_heard(origin, now),
        is_stalled: origins.is_stalled(origin, now),
    }
}

/// Since when no packet is believed to get past `server`. If only its daemon is down, they do.
fn cut_off_since(node: &NodeContext, server: &Addr) -> Option<Time> {
    let state = &*node.shared.state;
    let server = state.servers.known_by(server);
    let fault =
        state.peers.fault(&server).filter(|it| matches!(it.0, Fault::Silent | Fault::NoRoute));
    state.peers.uplink_down_since(&server, node.now).or(fault.map(|(_, since)| since))
}

/// Up if any way out is, and down if all are.
fn uplink(node: &NodeContext) -> Condition {
    let (state, now) = (&*node.shared.state, node.now);
    let own = match state.origins.uplink(now) {
        Condition::Suspect => Condition::Up,
        own => own,
    };
    let gateways = state.servers.iter(now).filter(|it| it.serves.gateway);
    let gateways = gateways.filter(|it| !node.addresses().is_local(&it.addr));
    let through = |addr: &Addr| match cut_off_since(node, addr) {
        Some(since) if state.origins.is_heard_since("", since) => own,
        Some(_) => Condition::Down,
        None if state.is_server_down(addr, now) => own,
        None => state.peers.uplink(&state.servers.known_by(addr), now),
    };
    let mut all: Vec<_> = gateways.map(|it| through(&it.addr)).collect();
    all.extend((all.is_empty() || node.config().serves.gateway).then_some(own));
    let best = [Condition::Up, Condition::Unknown].into_iter().find(|it| all.contains(it));
    best.unwrap_or(Condition::Down)
}
