//! Other routers' hellos, server announcements and index pushes.

use std::time::Duration;

use cache_common::{Addr, Hops};

use super::floods::Flooded;
use super::{Broadcasts, floods};
use crate::health::timers::ANNOUNCEMENT_LIFE;
use crate::node::env::Env;
use crate::node::store::announcer::ANNOUNCE_RADIUS;
use crate::node::store::placement::Placement;
use crate::wire::{UplinkReport, Zone, ZoneBody};
use crate::{Counter, DropCause};

impl Broadcasts {
    /// Floods a message on, and returns whether it is new and within the limits.
    pub(crate) fn pass_on(&mut self, env: &mut Env, flooded: Flooded, zone: &Zone) -> bool {
        let is_new = !self.floods.has_seen(zone, env.now)
            && self.floods.admit(env, flooded.source, zone.origin);
        if is_new {
            self.floods.see(zone, env.now);
            floods::rebroadcast(env, flooded, flooded.source.hops(zone.hops), zone.radius);
        }
        is_new
    }

    pub(crate) fn handle_zone(
        &mut self,
        env: &mut Env,
        placement: &mut Placement,
        flooded: Flooded,
        zone: Zone,
    ) {
        let Flooded { source, datagram, .. } = flooded;
        if let Some(message) = zone.stock(datagram) {
            return self.handle_stock(env, flooded, &zone, message);
        }
        let Zone { origin, sequence, radius, .. } = zone;
        let (hops, now) = (source.hops(zone.hops), env.now);
        // A second copy of an announcement may have come a shorter way.
        if self.floods.has_seen(&zone, now) && !matches!(zone.body, ZoneBody::Server(_)) {
            return env.count(Counter::Duplicates);
        }
        if !self.floods.admit(env, source, origin) {
            return;
        }
        self.floods.see(&zone, now);

        if let Some(holdings) = zone.holdings(datagram) {
            let Ok(holdings) = holdings else {
                return env.count_drop(DropCause::Malformed, source.addr);
            };
            env.count(Counter::IndexUpdates);
            placement.hear_holdings(env, origin, hops, &holdings);
            return floods::rebroadcast(env, flooded, hops, radius.min(ANNOUNCE_RADIUS));
        }
        let report = zone.uplink(datagram);
        match zone.body {
            ZoneBody::Hello(hello) => {
                let is_new = env.cx.state.neighbours.hear(origin, hops, source.link, now);
                if hops == Hops(1) {
                    env.cx.state.neighbours.set_socket_addresses(origin, hello.socket_addresses);
                    if hello.solicits {
                        placement.forget_router(env, &origin);
                    }
                    if is_new || hello.solicits {
                        self.beacon.welcome(env);
                    }
                }
            }
            ZoneBody::Index(index) => {
                env.count(Counter::IndexUpdates);
                env.cx.state.neighbours.hear(origin, hops, source.link, now);
                let catalog = &mut env.cx.state.catalog;
                index.cached.iter().for_each(|item| catalog.count_copy(item, 1));
                index.evicted.iter().for_each(|item| catalog.count_copy(item, -1));
                env.scheme.on_index(&mut env.cx, origin, hops, &index);
                if hops >= radius || !env.profile().relays_indexes {
                    return;
                }
            }
            ZoneBody::Server(mut news) => {
                news.valid = news.valid.min(ANNOUNCEMENT_LIFE);
                news.also =
                    news.also.some().filter(|it| env.addresses().allows(it)).unwrap_or_default();
                // An older router's repeat of it, which has no report, may have come first.
                let is_reported = report.is_some_and(|it| take_report(env, origin, it, news.valid));
                if !env.cx.state.servers.hear(origin, sequence, hops, news, now) && !is_reported {
                    return env.count(Counter::Duplicates);
                }
                env.cx.state.peers.hear_announcement(&origin);
                if env.cx.state.neighbours.distance(&origin, now).is_none() {
                    env.cx.state.neighbours.learn_distance(origin, hops, now);
                }
            }
        }
        floods::rebroadcast(env, flooded, hops, radius);
    }
}

/// Returns whether the report is news, and from a gateway that this node trusts.
fn take_report(env: &mut Env, gateway: Addr, report: UplinkReport, life: Duration) -> bool {
    let (state, now) = (&mut *env.cx.state, env.now);
    if !state.peers.is_new_report(gateway, &report)
        || !report.is_trusted(&gateway, &state.config.trust)
    {
        return false;
    }
    let was_down = state.peers.uplink_down_since(&gateway, now).is_some();
    state.peers.take_report(gateway, report, life, now);
    let is_back = was_down && state.peers.uplink_down_since(&gateway, now).is_none();
    if is_back && !state.config.serves.gateway {
        state.origins.forget_faults();
    }
    true
}
