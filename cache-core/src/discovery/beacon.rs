//! This node's own hellos, and its announcements as a server.

use std::time::Duration;

use bytes::Bytes;
use cache_common::{Addr, Hops, Time};
use rand::Rng;

use super::floods;
use super::floods::MAX_RADIUS;
use crate::context::NodeContext;
use crate::host::{Action, Endpoint};
use crate::item::Signer;
use crate::placement::Placement;
use crate::sources::KnownServer;
use crate::tables::sort_short;
use crate::timers::{self, Timer};
use crate::wire::{Announcement, Condition, Hello, UplinkReport, Zone, ZoneBody};

/// The most announcements in answer to one probe.
const SERVERS_TOLD: usize = 4;

#[derive(Default)]
pub(crate) struct Beacon {
    started: Time,
    /// When newcomers were last answered, or are about to be.
    welcomed: Time,
    /// This node's last announcement of itself.
    announced: Option<Bytes>,
    reporter: Option<Reporter>,
    /// When it last replied to a warning.
    replied: Option<Time>,
    /// The state of the uplink when that last changed.
    uplink: Option<(Condition, Time)>,
}

/// What makes a gateway's reports of its uplink.
struct Reporter {
    signer: Option<Signer>,
    run: u32,
    serial: u32,
}

impl Beacon {
    pub(crate) fn start(&mut self, node: &mut NodeContext, placement: &mut Placement) {
        self.started = node.now;
        node.shared.state.timers.stop(&Timer::Hello);
        node.shared.state.timers.stop(&Timer::Announce);
        self.on_hello_timer(node, placement);
        self.on_announce_timer(node);
        placement.announcer.repeat_latest(node);
    }

    pub(crate) fn report_uplink(&mut self, rng: &mut impl Rng, signer: Option<Signer>) {
        self.reporter = Some(Reporter { signer, run: rng.random(), serial: 0 });
    }

    /// Announces at once if the uplink has gone or come, and returns whether it has.
    pub(crate) fn follow_uplink(&mut self, node: &mut NodeContext) -> bool {
        let is = node.shared.state.origins.uplink(node.now);
        let was = self.uplink.map_or(Condition::Unknown, |(was, _)| was);
        if is == was || !matches!(is, Condition::Up | Condition::Down) {
            return false;
        }
        // A first success is no reason to repeat it.
        let is_change = is == Condition::Down || was == Condition::Down;
        self.uplink = Some((is, if is_change { node.now } else { self.started }));
        if self.reporter.is_some() && node.config().serves.gateway {
            self.announce_now(node);
        }
        true
    }

    /// A router has warned that this server does not answer it.
    pub(crate) fn reply_to_warning(&mut self, node: &mut NodeContext) {
        if self.replied.is_none_or(|at| node.now.since(at) >= timers::CHECK) {
            self.replied = Some(node.now);
            self.announce_now(node);
        }
    }

    fn announce_now(&mut self, node: &mut NodeContext) {
        node.shared.state.timers.stop(&Timer::Announce);
        self.on_announce_timer(node);
    }

    pub(crate) fn on_hello_timer(&self, node: &mut NodeContext, placement: &mut Placement) {
        let Some(radius) = hello_radius(node) else { return };
        let every = node.settings().zone_hello.0;
        let new = node.now.since(self.started) < 2 * timers::FIRST_HELLO_GAP;
        say_hello(node, radius, new);
        // Each such hello makes the neighbours forget what this router holds.
        if new {
            placement.announcer.repeat_latest(node);
        }
        repeat(node, Timer::Hello, self.started, every);
    }

    pub(crate) fn on_announce_timer(&mut self, node: &mut NodeContext) {
        if node.config().discovery && node.config().serves.anything() {
            self.announce_self(node);
            let since = self.uplink.map_or(self.started, |(_, since)| since.max(self.started));
            repeat(node, Timer::Announce, since, timers::ANNOUNCE_EVERY);
        }
    }

    /// Tells a new neighbour of this node and of every server, so that it need not wait to hear.
    pub(super) fn welcome(&mut self, node: &mut NodeContext) {
        let (now, last) = (node.now, self.welcomed);
        if (node.config().discovery || node.config().sockets) && last <= now {
            let due = (now + floods::jitter(node)).max(last + timers::WELCOME_GAP);
            self.welcomed = due;
            node.shared.state.timers.set(Timer::Welcome, due);
        }
    }

    pub(crate) fn on_welcome_timer(&mut self, node: &mut NodeContext, placement: &mut Placement) {
        say_hello(node, Hops(1), false);
        placement.announcer.repeat_latest(node);
        if node.config().discovery {
            if node.config().serves.anything() {
                self.announce_self(node);
            }
            for (_, datagram) in other_servers(node) {
                node.act(Action::Broadcast(datagram));
            }
        }
    }

    fn announce_self(&mut self, node: &mut NodeContext) {
        let addresses = node.addresses();
        let also = if addresses.v4.is_none() { Addr::NONE } else { addresses.v6 };
        let serves = node.config().serves.clone();
        let announcement = Announcement { also, valid: timers::ANNOUNCEMENT_LIFE, serves };
        self.announced =
            node.shared.next_zone(MAX_RADIUS, ZoneBody::Server(announcement)).map(|zone| {
                let reporter = self.reporter.as_mut().filter(|_| node.config().serves.gateway);
                let report = reporter.map(|Reporter { signer, run, serial }| {
                    *serial = serial.saturating_add(1);
                    let uplink = node.shared.state.origins.uplink(node.now);
                    UplinkReport::new(&zone.origin, uplink, (*run, *serial), signer.as_ref())
                });
                zone.emit_with_uplink(report.as_ref())
            });
        self.announced.iter().for_each(|it| node.act(Action::Broadcast(it.clone())));
    }

    /// Repeats the nearest servers' announcements to one router. A new one would start a flood.
    pub(super) fn send_servers(&self, node: &mut NodeContext, to: Endpoint) {
        let mut others = other_servers(node);
        sort_short(&mut others, |(hops, _)| *hops);
        let serves = node.config().serves.anything();
        let own = self.announced.clone().filter(|_| serves).into_iter();
        for datagram in own.chain(others.into_iter().map(|it| it.1)).take(SERVERS_TOLD) {
            node.send(to, datagram);
        }
    }
}

/// Sets `timer` for up to `every` from now, and sooner while `since` is recent. It is at random, so
/// that routers do not fall into step.
fn repeat(node: &mut NodeContext, timer: Timer, since: Time, every: Duration) {
    let period = node.now.since(since).max(timers::FIRST_HELLO_GAP).min(every);
    let delay = period.mul_f64(node.shared.state.rng.random_range(0.8..1.0));
    node.shared.state.timers.set(timer, node.now + delay);
}

/// How far hellos go, if any are sent.
fn hello_radius(node: &NodeContext) -> Option<Hops> {
    let needed = node.config().sockets || node.config().discovery;
    let radius = node.profile().hello.or(needed.then_some(Hops(1)));
    radius.filter(|_| !node.settings().zone_hello.0.is_zero())
}

fn say_hello(node: &mut NodeContext, radius: Hops, solicits: bool) {
    let config = node.config();
    let mut socket_addresses = Vec::new();
    if config.sockets {
        let addresses = &config.addresses;
        let named = [addresses.v4, addresses.v6];
        let others =
            addresses.local.iter().filter(|it| !named.contains(it) && !it.ip().is_loopback());
        let all = named.iter().chain(others).filter(|addr| !addr.is_none());
        socket_addresses.extend(all.take(Hello::MAX_ADDRESSES));
    }
    node.shared.broadcast(radius, ZoneBody::Hello(Hello { solicits, socket_addresses }));
}

/// What other servers have announced, as this node would pass it on, and how far each is.
fn other_servers(node: &NodeContext) -> Vec<(Hops, Bytes)> {
    let announced =
        node.shared.state.servers.iter(node.now).filter(|server| !server.is_configured());
    let repeat = |server: &KnownServer| {
        let (also, serves) = (server.also, server.serves.clone());
        let announcement = Announcement { also, valid: server.expires.since(node.now), serves };
        let zone = Zone {
            hops: server.hops,
            origin: server.addr,
            sequence: server.sequence,
            radius: MAX_RADIUS,
            body: ZoneBody::Server(announcement),
        };
        (server.hops, zone.emit_with_uplink(node.shared.state.peers.report(&server.addr, node.now)))
    };
    announced.map(repeat).collect()
}
