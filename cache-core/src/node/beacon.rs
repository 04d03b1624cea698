//! Zone messages: hellos, server announcements and index pushes.

use std::time::Duration;

use bytes::Bytes;
use cache_common::{Addr, Hops, Time};
use rand::Rng;

use super::flood::MAX_RADIUS;
use super::{Action, EventContext, Timer, announce};
use crate::wire::{Announcement, Hello, Zone, ZoneBody};
use crate::{Counter, Source};

/// One small flood from each server this often is all that discovery costs at rest.
const ANNOUNCE_EVERY: Duration = Duration::from_secs(30);

/// Two announcements in a row may be lost.
const ANNOUNCEMENT_LIFE: Duration = Duration::from_secs(100);

/// The first hellos and announcements come this fast, and then half as fast each time, because an
/// interface that has just come up may not carry them yet.
const FIRST_INTERVAL: Duration = Duration::from_millis(500);

/// The least time between two answers to newcomers.
const WELCOME_GAP: Duration = Duration::from_millis(250);

#[derive(Default)]
pub(super) struct Beacon {
    started: Time,
    /// When newcomers were last answered, or are about to be.
    welcomed: Time,
}

impl EventContext<'_> {
    /// Begins the node's hellos and announcements. Call it again when an interface comes up.
    pub fn start(&mut self) {
        self.traffic.beacon.started = self.cx.now;
        self.cx.state.timers.retain(|(_, timer)| !matches!(timer, Timer::Hello | Timer::Announce));
        self.on_hello_timer();
        self.on_announce_timer();
        self.announce_latest();
    }

    /// How far hellos go, if any are sent.
    fn hello_radius(&self) -> Option<Hops> {
        let needed = self.config().sockets || self.config().discovery;
        let radius = self.scheme.profile(&self.cx).hello.or(needed.then_some(Hops(1)));
        radius.filter(|_| !self.cx.settings().zone_hello.0.is_zero())
    }

    pub(super) fn on_hello_timer(&mut self) {
        let Some(radius) = self.hello_radius() else { return };
        let every = self.cx.settings().zone_hello.0;
        let new = self.cx.now.since(self.traffic.beacon.started) < 2 * FIRST_INTERVAL;
        self.say_hello(radius, new);
        self.repeat(Timer::Hello, every);
    }

    fn say_hello(&mut self, radius: Hops, solicits: bool) {
        let config = self.config();
        let mut socket_addresses = Vec::new();
        if config.sockets {
            let addresses = &config.addresses;
            let named = [addresses.v4, addresses.v6];
            let others =
                addresses.local.iter().filter(|it| !named.contains(it) && !it.ip().is_loopback());
            let all = named.iter().chain(others).filter(|addr| !addr.is_none());
            socket_addresses.extend(all.take(Hello::MAX_ADDRESSES));
        }
        self.cx.broadcast(radius, ZoneBody::Hello(Hello { solicits, socket_addresses }));
    }

    pub(super) fn on_announce_timer(&mut self) {
        if self.config().discovery && self.config().serves.anything() {
            self.announce();
            self.repeat(Timer::Announce, ANNOUNCE_EVERY);
        }
    }

    fn announce(&mut self) {
        let addresses = self.addresses();
        let also = if addresses.v4.is_none() { Addr::NONE } else { addresses.v6 };
        let serves = self.config().serves.clone();
        let announcement = Announcement { also, valid: ANNOUNCEMENT_LIFE, serves };
        self.cx.broadcast(MAX_RADIUS, ZoneBody::Server(announcement));
    }

    /// Sets `timer` for up to `every` from now, at random so that routers do not fall into step.
    fn repeat(&mut self, timer: Timer, every: Duration) {
        let age = self.cx.now.since(self.traffic.beacon.started);
        let delay =
            age.max(FIRST_INTERVAL).min(every).mul_f64(self.cx.state.rng.random_range(0.8..1.0));
        self.cx.state.timers.insert((self.cx.now + delay, timer));
    }

    /// Tells a new neighbour of this node and of every server, so that it need not wait to hear.
    fn welcome(&mut self) {
        let (now, last) = (self.cx.now, self.traffic.beacon.welcomed);
        if (self.config().discovery || self.config().sockets) && last <= now {
            let due = (now + self.jitter()).max(last + WELCOME_GAP);
            self.traffic.beacon.welcomed = due;
            self.cx.state.timers.insert((due, Timer::Welcome));
        }
    }

    pub(super) fn on_welcome_timer(&mut self) {
        self.say_hello(Hops(1), false);
        self.announce_latest();
        if !self.config().discovery {
            return;
        }
        if self.config().serves.anything() {
            self.announce();
        }
        let (state, now) = (&mut *self.cx.state, self.cx.now);
        for server in state.servers.iter(now).filter(|server| !server.is_configured()) {
            let (also, serves) = (server.also, server.serves.clone());
            let zone = Zone {
                hops: server.hops,
                origin: server.addr,
                sequence: server.sequence,
                radius: MAX_RADIUS,
                body: ZoneBody::Server(Announcement {
                    also,
                    valid: server.expires.since(now),
                    serves,
                }),
            };
            state.actions.push(Action::Broadcast(zone.emit()));
        }
    }

    pub(super) fn handle_zone(&mut self, source: Source, zone: Zone, datagram: &Bytes) {
        let Zone { origin, sequence, radius, .. } = zone;
        let (hops, now) = (source.hops(zone.hops), self.cx.now);
        // A second copy of an announcement may have come a shorter way.
        if self.traffic.floods.has_seen(&zone, now) && !matches!(zone.body, ZoneBody::Server(_)) {
            return self.cx.count(Counter::Duplicates);
        }
        if !self.admit_flood(source, origin) {
            return;
        }
        self.traffic.floods.see(&zone, now);

        if let Some(holdings) = zone.holdings(datagram) {
            let Ok(holdings) = holdings else { return self.cx.count(Counter::Malformed) };
            self.cx.count(Counter::IndexUpdates);
            self.hear_holdings(origin, hops, &holdings);
            return self.rebroadcast(datagram, hops, radius.min(announce::RADIUS));
        }
        match zone.body {
            ZoneBody::Hello(hello) => {
                let stranger = self.cx.state.neighbours.hear(origin, hops, source.link, now);
                if hops == Hops(1) {
                    self.cx.state.neighbours.set_socket_addresses(origin, hello.socket_addresses);
                    if hello.solicits {
                        self.traffic.holdings.forget_router(&origin);
                        self.holdings_changed();
                    }
                    if stranger || hello.solicits {
                        self.welcome();
                    }
                }
            }
            ZoneBody::Index(index) => {
                self.cx.count(Counter::IndexUpdates);
                self.cx.state.neighbours.hear(origin, hops, source.link, now);
                let catalog = &mut self.cx.state.catalog;
                index.cached.iter().for_each(|item| catalog.count_copy(item, 1));
                index.evicted.iter().for_each(|item| catalog.count_copy(item, -1));
                self.scheme.on_index(&mut self.cx, origin, hops, &index);
                if hops >= radius || !self.scheme.profile(&self.cx).relays_indexes {
                    return;
                }
            }
            ZoneBody::Server(mut news) => {
                news.valid = news.valid.min(ANNOUNCEMENT_LIFE);
                news.also =
                    news.also.some().filter(|it| self.addresses().allows(it)).unwrap_or_default();
                if !self.cx.state.servers.hear(origin, sequence, hops, news, now) {
                    return self.cx.count(Counter::Duplicates);
                }
                if self.cx.state.neighbours.distance(&origin, now).is_none() {
                    self.cx.state.neighbours.learn_distance(origin, hops, now);
                }
            }
        }
        self.rebroadcast(datagram, hops, radius);
    }
}
