//! This node's own hellos, and its announcements as a server.

use std::time::Duration;

use cache_common::{Addr, Hops, Time};
use rand::Rng;

use super::floods;
use super::floods::MAX_RADIUS;
use crate::node::env::Env;
use crate::node::store::placement::Placement;
use crate::state::Timer;
use crate::wire::{Announcement, Hello, Zone, ZoneBody};
use crate::{Action, Endpoint, KnownServer};

/// One small flood from each server this often is all that discovery costs at rest.
const ANNOUNCE_EVERY: Duration = Duration::from_secs(30);
/// Two announcements in a row may be lost.
pub(crate) const ANNOUNCEMENT_LIFE: Duration = Duration::from_secs(100);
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
    announced: Option<Zone>,
}

impl Beacon {
    pub(crate) fn start(&mut self, env: &mut Env, placement: &mut Placement) {
        self.started = env.now;
        env.cx.state.timers.retain(|(_, timer)| !matches!(timer, Timer::Hello | Timer::Announce));
        self.on_hello_timer(env);
        self.on_announce_timer(env);
        placement.announcer.repeat_latest(env);
    }

    pub(crate) fn on_hello_timer(&self, env: &mut Env) {
        let Some(radius) = hello_radius(env) else { return };
        let every = env.settings().zone_hello.0;
        let new = env.now.since(self.started) < 2 * FIRST_INTERVAL;
        say_hello(env, radius, new);
        self.repeat(env, Timer::Hello, every);
    }

    pub(crate) fn on_announce_timer(&mut self, env: &mut Env) {
        if env.config().discovery && env.config().serves.anything() {
            self.announce_self(env);
            self.repeat(env, Timer::Announce, ANNOUNCE_EVERY);
        }
    }

    /// Sets `timer` for up to `every` from now, at random so that routers do not fall into step.
    fn repeat(&self, env: &mut Env, timer: Timer, every: Duration) {
        let age = env.now.since(self.started);
        let delay =
            age.max(FIRST_INTERVAL).min(every).mul_f64(env.cx.state.rng.random_range(0.8..1.0));
        env.cx.state.timers.insert((env.now + delay, timer));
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
            for zone in other_servers(env) {
                env.act(Action::Broadcast(zone.emit()));
            }
        }
    }

    fn announce_self(&mut self, env: &mut Env) {
        let addresses = env.addresses();
        let also = if addresses.v4.is_none() { Addr::NONE } else { addresses.v6 };
        let serves = env.config().serves.clone();
        let announcement = Announcement { also, valid: ANNOUNCEMENT_LIFE, serves };
        self.announced = env.cx.next_zone(MAX_RADIUS, ZoneBody::Server(announcement));
        self.announced.iter().for_each(|zone| env.act(Action::Broadcast(zone.emit())));
    }

    /// Repeats the nearest servers' announcements to one router. A new one would start a flood.
    pub(super) fn send_servers(&self, env: &mut Env, to: Endpoint) {
        let mut others = other_servers(env);
        others.sort_by_key(|zone| zone.hops);
        let serves = env.config().serves.anything();
        for zone in self.announced.iter().filter(|_| serves).chain(&others).take(SERVERS_TOLD) {
            env.send(to, zone.emit());
        }
    }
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

/// What other servers have announced, as this node would pass it on.
fn other_servers(env: &Env) -> Vec<Zone> {
    let announced = env.cx.state.servers.iter(env.now).filter(|server| !server.is_configured());
    let repeat = |server: &KnownServer| {
        let (also, serves) = (server.also, server.serves.clone());
        let announcement = Announcement { also, valid: server.expires.since(env.now), serves };
        Zone {
            hops: server.hops,
            origin: server.addr,
            sequence: server.sequence,
            radius: MAX_RADIUS,
            body: ZoneBody::Server(announcement),
        }
    };
    announced.map(repeat).collect()
}
