//! This node's own hellos, and its announcements as a server.

use std::time::Duration;

use bytes::Bytes;
use cache_common::{Addr, Hops, Time};
use rand::Rng;

use super::floods;
use super::floods::MAX_RADIUS;
use crate::health::timers::ANNOUNCEMENT_LIFE;
use crate::health::{Condition, timers};
use crate::node::env::Env;
use crate::node::store::placement::Placement;
use crate::state::Timer;
use crate::wire::{Announcement, Hello, UplinkReport, Zone, ZoneBody};
use crate::{Action, Endpoint, KnownServer, Signer};

/// One small flood from each server this often is all that discovery costs at rest.
const ANNOUNCE_EVERY: Duration = Duration::from_secs(30);
/// The first hellos and announcements come this fast, and then half as fast each time, because an
/// interface that has just come up may not carry them yet.
const FIRST_INTERVAL: Duration = Duration::from_millis(500);
/// The least time between two answers to newcomers.
const WELCOME_GAP: Duration = Duration::from_millis(250);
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
    pub(crate) fn start(&mut self, env: &mut Env, placement: &mut Placement) {
        self.started = env.now;
        env.cx.state.timers.retain(|(_, timer)| !matches!(timer, Timer::Hello | Timer::Announce));
        self.on_hello_timer(env, placement);
        self.on_announce_timer(env);
        placement.announcer.repeat_latest(env);
    }

    pub(crate) fn report_uplink(&mut self, rng: &mut impl Rng, signer: Option<Signer>) {
        self.reporter = Some(Reporter { signer, run: rng.random(), serial: 0 });
    }

    /// Announces at once if the uplink has gone or come, and returns whether it has.
    pub(crate) fn follow_uplink(&mut self, env: &mut Env) -> bool {
        let is = env.cx.state.origins.uplink(env.now);
        let was = self.uplink.map_or(Condition::Unknown, |(was, _)| was);
        if is == was || !matches!(is, Condition::Up | Condition::Down) {
            return false;
        }
        // A first success is no reason to repeat it.
        let is_change = is == Condition::Down || was == Condition::Down;
        self.uplink = Some((is, if is_change { env.now } else { self.started }));
        if self.reporter.is_some() && env.config().serves.gateway {
            self.announce_now(env);
        }
        true
    }

    /// A router has warned that this server does not answer it.
    pub(crate) fn reply_to_warning(&mut self, env: &mut Env) {
        if self.replied.is_none_or(|at| env.now.since(at) >= timers::CHECK) {
            self.replied = Some(env.now);
            self.announce_now(env);
        }
    }

    fn announce_now(&mut self, env: &mut Env) {
        env.cx.state.timers.retain(|(_, timer)| *timer != Timer::Announce);
        self.on_announce_timer(env);
    }

    pub(crate) fn on_hello_timer(&self, env: &mut Env, placement: &mut Placement) {
        let Some(radius) = hello_radius(env) else { return };
        let every = env.settings().zone_hello.0;
        let new = env.now.since(self.started) < 2 * FIRST_INTERVAL;
        say_hello(env, radius, new);
        // Each such hello makes the neighbours forget what this router holds.
        if new {
            placement.announcer.repeat_latest(env);
        }
        repeat(env, Timer::Hello, self.started, every);
    }

    pub(crate) fn on_announce_timer(&mut self, env: &mut Env) {
        if env.config().discovery && env.config().serves.anything() {
            self.announce_self(env);
            let since = self.uplink.map_or(self.started, |(_, since)| since.max(self.started));
            repeat(env, Timer::Announce, since, ANNOUNCE_EVERY);
        }
    }

    /// Tells a new neighbour of this node and of every server, so that it need not wait to hear.
    pub(super) fn welcome(&mut self, env: &mut Env) {
        let (now, last) = (env.now, self.welcomed);
        if (env.config().discovery || env.config().sockets) && last <= now {
            let due = (now + floods::jitter(env)).max(last + WELCOME_GAP);
            self.welcomed = due;
            env.cx.state.timers.insert((due, Timer::Welcome));
        }
    }

    pub(crate) fn on_welcome_timer(&mut self, env: &mut Env, placement: &mut Placement) {
        say_hello(env, Hops(1), false);
        placement.announcer.repeat_latest(env);
        if env.config().discovery {
            if env.config().serves.anything() {
                self.announce_self(env);
            }
            for (_, datagram) in other_servers(env) {
                env.act(Action::Broadcast(datagram));
            }
        }
    }

    fn announce_self(&mut self, env: &mut Env) {
        let addresses = env.addresses();
        let also = if addresses.v4.is_none() { Addr::NONE } else { addresses.v6 };
        let serves = env.config().serves.clone();
        let announcement = Announcement { also, valid: ANNOUNCEMENT_LIFE, serves };
        self.announced = env.cx.next_zone(MAX_RADIUS, ZoneBody::Server(announcement)).map(|zone| {
            let reporter = self.reporter.as_mut().filter(|_| env.config().serves.gateway);
            let report = reporter.map(|Reporter { signer, run, serial }| {
                *serial = serial.saturating_add(1);
                let uplink = env.cx.state.origins.uplink(env.now);
                UplinkReport::new(&zone.origin, uplink, (*run, *serial), signer.as_ref())
            });
            zone.emit_with_uplink(report.as_ref())
        });
        self.announced.iter().for_each(|it| env.act(Action::Broadcast(it.clone())));
    }

    /// Repeats the nearest servers' announcements to one router. A new one would start a flood.
    pub(super) fn send_servers(&self, env: &mut Env, to: Endpoint) {
        let mut others = other_servers(env);
        others.sort_by_key(|(hops, _)| *hops);
        let serves = env.config().serves.anything();
        let own = self.announced.clone().filter(|_| serves).into_iter();
        for datagram in own.chain(others.into_iter().map(|it| it.1)).take(SERVERS_TOLD) {
            env.send(to, datagram);
        }
    }
}

/// Sets `timer` for up to `every` from now, and sooner while `since` is recent. It is at random, so
/// that routers do not fall into step.
fn repeat(env: &mut Env, timer: Timer, since: Time, every: Duration) {
    let period = env.now.since(since).max(FIRST_INTERVAL).min(every);
    let delay = period.mul_f64(env.cx.state.rng.random_range(0.8..1.0));
    env.cx.state.timers.insert((env.now + delay, timer));
}

/// How far hellos go, if any are sent.
fn hello_radius(env: &Env) -> Option<Hops> {
    let needed = env.config().sockets || env.config().discovery;
    let radius = env.profile().hello.or(needed.then_some(Hops(1)));
    radius.filter(|_| !env.settings().zone_hello.0.is_zero())
}

fn say_hello(env: &mut Env, radius: Hops, solicits: bool) {
    let config = env.config();
    let mut socket_addresses = Vec::new();
    if config.sockets {
        let addresses = &config.addresses;
        let named = [addresses.v4, addresses.v6];
        let others =
            addresses.local.iter().filter(|it| !named.contains(it) && !it.ip().is_loopback());
        let all = named.iter().chain(others).filter(|addr| !addr.is_none());
        socket_addresses.extend(all.take(Hello::MAX_ADDRESSES));
    }
    env.cx.broadcast(radius, ZoneBody::Hello(Hello { solicits, socket_addresses }));
}

/// What other servers have announced, as this node would pass it on, and how far each is.
fn other_servers(env: &Env) -> Vec<(Hops, Bytes)> {
    let announced = env.cx.state.servers.iter(env.now).filter(|server| !server.is_configured());
    let repeat = |server: &KnownServer| {
        let (also, serves) = (server.also, server.serves.clone());
        let announcement = Announcement { also, valid: server.expires.since(env.now), serves };
        let zone = Zone {
            hops: server.hops,
            origin: server.addr,
            sequence: server.sequence,
            radius: MAX_RADIUS,
            body: ZoneBody::Server(announcement),
        };
        (server.hops, zone.emit_with_uplink(env.cx.state.peers.report(&server.addr, env.now)))
    };
    announced.map(repeat).collect()
}
