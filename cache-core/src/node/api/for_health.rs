//! What the host's own traffic shows of the sources, and the results of its checks.

use std::net::SocketAddr;
use std::time::Duration;

use cache_common::{Addr, Time};

use super::EventContext;
use crate::Key;
use crate::health::{Condition, Fault, Origin, Outlook, Subject};
use crate::node::fetch::planner;
use crate::node::lookup::checks;
use crate::node::outlook;

impl EventContext<'_> {
    /// What is known of the ways to `url`, whose origin is `origin`, as `HOST:PORT`.
    pub fn outlook(&mut self, url: &str, origin: &str) -> Outlook {
        let server = planner::other_server(&mut self.env, url);
        outlook::of(&self.env, server, Key::split_url(url).0, origin)
    }

    /// Whether the web can be reached from here, by any gateway or by this node's own route.
    pub fn uplink(&self) -> Condition {
        outlook::uplink(&self.env)
    }

    /// Where `origin` last answered, for when its name no longer resolves.
    pub fn last_address(&self, origin: &str) -> Option<SocketAddr> {
        self.env.cx.state.origins.address(origin)
    }

    /// A packet has come from `origin`. `handshake` is how long it took to connect.
    pub fn hear_origin(&mut self, origin: &Origin, handshake: Option<Duration>) {
        self.env.cx.state.origins.hear(origin, handshake, self.env.now);
        self.follow_uplink();
    }

    /// `origin` has sent the head of a response.
    pub fn hear_response(&mut self, origin: &Origin) {
        self.env.cx.state.origins.end_stall(&origin.name);
        self.hear_origin(origin, None);
    }

    /// `origin` has left something unacknowledged for [`LATE`](crate::health::timers::LATE).
    pub fn suspect_origin(&mut self, origin: &Origin) {
        let checks = self.env.cx.state.origins.suspect(origin, self.env.now);
        self.env.cx.state.queue_checks(checks);
    }

    /// Somebody wants to know whether this node's own uplink works, and no request has shown that.
    pub fn verify_uplink(&mut self) {
        let checks = self.env.cx.state.origins.verify_uplink(self.env.now);
        self.env.cx.state.queue_checks(checks);
    }

    /// The state of this node's own uplink, whatever other gateways have.
    pub fn own_uplink(&self) -> Condition {
        self.env.cx.state.origins.uplink(self.env.now)
    }

    /// A request to `origin` has failed.
    pub fn fail_origin(&mut self, origin: &Origin, fault: Fault) {
        let checks = self.env.cx.state.origins.fail(origin, fault, false, self.env.now);
        self.env.cx.state.queue_checks(checks);
        self.follow_uplink();
    }

    /// The server of `url` has `reached` its `origin`, or has taken long to find that it cannot.
    pub fn hear_through_server(&mut self, url: &str, origin: &str, reached: bool) {
        let Some(server) = planner::other_server(&mut self.env, url) else { return };
        let state = &mut *self.env.cx.state;
        let is_news = state.is_server_down(&server, self.env.now);
        state.origins.set_by_gateway(origin, reached, is_news, self.env.now);
    }

    /// The daemon at `addr` has sent something over TCP.
    pub fn hear_peer(&mut self, addr: Addr) {
        checks::hear(&mut self.env, addr);
    }

    /// A pull from `addr` has brought nothing for [`LATE_AGAIN`](crate::health::timers::LATE_AGAIN).
    pub fn suspect_peer(&mut self, addr: Addr) {
        if self.env.cx.state.servers.contains(&addr) && !self.env.is_contended() {
            checks::suspect_now(&mut self.env, addr);
        }
    }

    /// A request for `url` has waited for its server since `began`.
    pub fn await_server(&mut self, url: &str, began: Time) {
        if let Some(server) = planner::other_server(&mut self.env, url) {
            checks::suspect(&mut self.env, server, began);
        }
    }

    /// A [`Check`](crate::health::Check) has ended: with the time of its handshake, or its fault.
    pub fn handle_check(&mut self, subject: &Subject, result: Result<Duration, Fault>) {
        let (state, now) = (&mut *self.env.cx.state, self.env.now);
        match (subject, result) {
            (Subject::Peer(peer), _) => checks::end(&mut self.fetcher(), peer.addr, result.err()),
            (Subject::Origin(origin), Ok(took)) => state.origins.pass(origin, took, now),
            (Subject::Origin(origin), Err(fault)) => {
                _ = state.origins.fail(origin, fault, true, now)
            }
        }
        self.follow_uplink();
        checks::recheck(&mut self.env, false);
    }

    fn follow_uplink(&mut self) {
        if self.parts.broadcasts.beacon.follow_uplink(&mut self.env) {
            checks::recheck(&mut self.env, false);
        }
    }
}
