//! What a scheme can see of its node, and do to it.

use cache_common::{Addr, Fingerprint, Hops, Time};
use lru::LruCache;

use super::Holder;
use crate::catalog::Catalog;
use crate::state::{State, Timer};
use crate::wire::{Index, Zone, ZoneBody};
use crate::{Action, Counter, Host, Settings};

pub(crate) struct Context<'a> {
    pub now: Time,
    pub host: &'a mut dyn Host,
    pub state: &'a mut State,
}

impl Context<'_> {
    pub(crate) fn settings(&self) -> &Settings {
        &self.state.config.settings
    }

    pub(crate) fn catalog(&self) -> &Catalog {
        &self.state.catalog
    }

    pub(crate) fn count(&mut self, counter: Counter) {
        self.state.counters.add(counter, 1);
    }

    pub(crate) fn has_route(&mut self, to: &Addr) -> bool {
        self.host.route(to).is_some()
    }

    /// By the routing protocol if it counts hops, and else by the last message from there.
    pub(crate) fn distance(&mut self, to: &Addr) -> Option<Hops> {
        self.routed_hops(to).or_else(|| self.state.neighbours.distance(to, self.now))
    }

    /// As [`Self::distance`], but a router that has fallen silent has none.
    pub(crate) fn zone_distance(&mut self, to: &Addr) -> Option<Hops> {
        self.routed_hops(to).or_else(|| Some(self.state.neighbours.get(to, self.now)?.hops))
    }

    pub(crate) fn routed_hops(&mut self, to: &Addr) -> Option<Hops> {
        self.host.route(to)?.hops
    }

    /// Of the servers whose distance is known.
    pub(crate) fn farthest_server(&mut self) -> Option<Hops> {
        let servers: Vec<_> = self.state.servers.iter(self.now).map(|it| it.addr).collect();
        servers.iter().filter_map(|server| self.distance(server)).max()
    }

    /// How many routers are one hop away.
    pub(crate) fn degree(&self) -> usize {
        self.state.neighbours.iter(self.now).filter(|it| it.hops == Hops(1)).count()
    }

    pub(crate) fn hint_changed(&mut self, item: Fingerprint) {
        self.state.actions.push(Action::Hint(item));
    }

    /// Puts an entry in a table that hints are made from.
    pub(crate) fn put_hinted<V>(
        &mut self,
        table: &mut LruCache<Fingerprint, V>,
        item: Fingerprint,
        value: V,
    ) {
        if let Some((displaced, _)) = table.push(item, value).filter(|(old, _)| *old != item) {
            self.hint_changed(displaced);
        }
        self.hint_changed(item);
    }

    /// Drops the entry for `item` if it names `addr`.
    pub(crate) fn forget_holder(
        &mut self,
        table: &mut LruCache<Fingerprint, Holder>,
        item: Fingerprint,
        addr: &Addr,
    ) {
        if table.peek(&item).is_some_and(|holder| holder.addr == *addr) {
            table.pop(&item);
            self.hint_changed(item);
        }
    }

    /// Has [`Scheme::on_timer`](super::Scheme::on_timer) called at `due`.
    pub(crate) fn wake_scheme(&mut self, due: Time) {
        self.state.timers.insert((due, Timer::Scheme));
    }

    /// Tells the zone of a change to the cache.
    pub(crate) fn push_index(&mut self, radius: Hops, index: Index) {
        self.count(Counter::IndexPushes);
        self.broadcast(radius, ZoneBody::Index(index));
    }

    pub(crate) fn broadcast(&mut self, radius: Hops, body: ZoneBody) {
        if let Some(zone) = self.next_zone(radius, body) {
            self.state.actions.push(Action::Broadcast(zone.emit()));
        }
    }

    /// This node's next zone message, unless it has no address.
    pub(crate) fn next_zone(&mut self, radius: Hops, body: ZoneBody) -> Option<Zone> {
        let origin = self.state.config.addresses.primary().some()?;
        self.state.sequence = self.state.sequence.wrapping_add(1);
        Some(Zone { hops: Hops(0), origin, sequence: self.state.sequence, radius, body })
    }
}
