//! What a scheme decides, what it is told, and what it can see of its node and do to it.

use std::time::Duration;

use cache_common::maps::{Features, Hint};
use cache_common::wire::{Flags, Trim};
use cache_common::{Addr, Fingerprint, Hops, ItemId, NeighbourKey, Score, Time};

use crate::catalog::{Catalog, Replacement};
use crate::host::{Action, Counter, Host};
use crate::item::Expiry;
use crate::settings::Settings;
use crate::state::State;
use crate::tables::BoundedMap;
use crate::timers::Timer;
use crate::wire::{Index, Search, Zone, ZoneBody};

/// The defaults make a plain cache that asks the server and learns nothing.
pub(crate) trait Scheme {
    /// What holds for every item. It is asked for each request, so it must be cheap.
    fn profile(&self, cx: &SchemeContext) -> Profile;

    /// The replacement rule, unless the operator chose another.
    fn replacement(&self) -> Replacement {
        Replacement::Lru
    }

    /// Where to look after a local miss, in order. It is asked again if all of that fails.
    fn plan(&mut self, cx: &mut SchemeContext, lookup: &Lookup) -> Vec<LookupStep> {
        let holder = self.hint(cx, &lookup.id.fingerprint());
        lookup.holder_step(cx, holder).into_iter().chain([LookupStep::Server]).collect()
    }

    /// What the kernel should do with a passing request for an item that is not here. Whatever
    /// changes the answer calls [`SchemeContext::hint_changed`].
    fn hint(&self, _: &mut SchemeContext, _: &Fingerprint) -> Option<Hint> {
        None
    }

    /// Whether to keep an item that has arrived.
    fn admits(&mut self, _: &mut SchemeContext, _: &Candidate) -> bool {
        true
    }

    /// An application here asked for the item, held or not.
    fn on_use(&mut self, _: &mut SchemeContext, _: Fingerprint) {}

    /// The time given to [`SchemeContext::wake_scheme`] has come.
    fn on_timer(&mut self, _: &mut SchemeContext) {}

    /// Called for passing misses only with [`Features::WATCH_REQUESTS`].
    fn on_request(&mut self, _: &mut SchemeContext, _: &PassingRequest) {}

    /// Called for replies that the kernel forwards only with [`Features::WATCH_REPLIES`].
    fn on_reply(&mut self, _: &mut SchemeContext, _: &PassingReply) {}

    /// Another router's search came `hops` far. Returns a holder to tell it of.
    fn on_search(&mut self, _: &mut SchemeContext, _: &Search, _hops: Hops) -> Option<Addr> {
        None
    }

    fn on_index(&mut self, _: &mut SchemeContext, _origin: Addr, _: Hops, _: &Index) {}

    /// The catalog gained `stored` and lost `dropped`.
    fn on_catalog(&mut self, _: &mut SchemeContext, _stored: Option<&ItemId>, _dropped: &[ItemId]) {
    }

    /// The holder turned out not to have the item, or not to answer.
    fn forget(&mut self, _: &mut SchemeContext, _: Fingerprint, _holder: &Addr) {}
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Profile {
    pub duties: Features,
    /// How much it wants a passing item that no hint speaks of.
    pub score: Score,
    pub trim: Trim,
    pub recovery: Recovery,
    /// How far its hellos must reach, if it needs to know its zone.
    pub hello: Option<Hops>,
    /// Within this, a copy of another router's copy is secondary.
    pub zone: Hops,
    /// How long the first holder asked gets for each hop, if not the usual retries.
    pub holder_timer: Option<Duration>,
    /// If it hedges late requests, the least time that it gives them.
    pub hedge: Option<Duration>,
    /// Whether it passes on the indexes that ask for it.
    pub relays_indexes: bool,
    /// Whether routers announce the segments that they hold, and look for them by that. If not,
    /// each segment is an item to the scheme.
    pub announces_segments: bool,
}

impl Profile {
    pub(crate) fn new(duties: Features, settings: &Settings) -> Self {
        let spacing = Hops(settings.list_spacing);
        Self {
            duties,
            score: Score(0),
            trim: Trim {
                copies: settings.list_copies,
                spacing,
                clearance: spacing,
                middle_of: Hops(0),
            },
            recovery: Recovery::Forward,
            hello: None,
            zone: Hops(2),
            holder_timer: None,
            hedge: None,
            relays_indexes: true,
            announces_segments: false,
        }
    }
}

/// What a router does with a request that was redirected to it in vain.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Recovery {
    /// Send it on to the server.
    Forward,
    /// COOP: send it on, and send the redirector a failure notice.
    ForwardAndNotify,
    /// CLIR: send it back to the redirector as a REDIRECTION_ERROR.
    Bounce,
}

/// An item to be found.
pub(crate) struct Lookup {
    pub id: ItemId,
    /// With none, [`LookupStep::Server`] goes to the origin and ends the plan.
    pub server: Option<Addr>,
}

impl Lookup {
    /// The step to the hint's holder, if a passing request would be redirected there.
    pub(crate) fn holder_step(
        &self,
        cx: &mut SchemeContext,
        hint: Option<Hint>,
    ) -> Option<LookupStep> {
        let hint = hint?;
        let holder = hint.holder.some()?;
        let server = self.server.and_then(|server| cx.distance(&server));
        (server.unwrap_or(Hops::UNKNOWN) > hint.beyond).then_some(LookupStep::Holder(holder))
    }

    /// Whether a server is known, but no route to it.
    pub(crate) fn has_no_route(&self, cx: &mut SchemeContext) -> bool {
        self.server.is_some_and(|server| !cx.has_route(&server))
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum LookupStep {
    /// Ask a router that is believed to hold it.
    Holder(Addr),
    Flood(Flood),
    /// Ask the server, and so every router on the way.
    Server,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Flood {
    pub radius: Hops,
    pub timer: Duration,
    /// For the [`Search`]'s header.
    pub flags: Flags,
    pub evicted: Fingerprint,
}

impl Flood {
    /// Every holder within `radius` sends a small item at once.
    pub(crate) fn zone(radius: Hops, timer: Duration) -> Self {
        Self { radius, timer, flags: Flags::NONE, evicted: Fingerprint::default() }
    }

    /// Holders far and wide say that they have it, and the first is asked.
    pub(crate) fn wide(settings: &Settings) -> Self {
        let flood = Self::zone(Hops(settings.search_radius), settings.search_timer.0);
        Self { flags: Flags::OFFER_ONLY, ..flood }
    }

    /// As [`Self::wide`], but the answer and the item come back the way the search went.
    pub(crate) fn reverse_path(settings: &Settings) -> Self {
        Self { flags: Flags::OFFER_ONLY | Flags::RELAY, ..Self::wide(settings) }
    }
}

/// A router believed to hold an item.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Holder {
    pub addr: Addr,
    pub hops: Hops,
    pub expires: Time,
}

impl Holder {
    /// With its present distance; `None` once it has expired.
    pub(crate) fn as_of_now(&self, cx: &mut SchemeContext) -> Option<Self> {
        (cx.now < self.expires)
            .then(|| Self { hops: cx.distance(&self.addr).unwrap_or(self.hops), ..*self })
    }

    /// Redirects to it if the server is farther.
    pub(crate) fn hint(&self) -> Hint {
        Hint { expires: self.expires, holder: self.addr, beyond: self.hops, ..Hint::default() }
    }
}

/// Another router's request, seen here.
#[derive(Clone, Copy, Debug)]
pub(crate) struct PassingRequest {
    pub item: Fingerprint,
    pub requester: Addr,
    /// To the requester.
    pub hops: Hops,
    pub neighbour: NeighbourKey,
    /// Its requester sent it straight to a holder.
    pub direct: bool,
}

/// A reply to another router, seen here.
#[derive(Clone, Copy, Debug)]
pub(crate) struct PassingReply {
    pub item: Fingerprint,
    /// Zero if not known yet.
    pub len: u64,
    pub expiry: Expiry,
    pub requester: Addr,
    pub to_requester: Hops,
    pub holder: Addr,
    pub from_holder: Hops,
    pub from_server: bool,
    /// The request's server, if the request passed here too.
    pub server: Option<Addr>,
    /// The nearest Cache_List node that gets a copy, if that is known here.
    pub copy_at: Option<Addr>,
}

impl PassingReply {
    pub(crate) fn requester_as_holder(&self) -> Holder {
        Holder { addr: self.requester, hops: self.to_requester, expires: self.expiry.time() }
    }

    /// `None` for a server, which every request finds unaided.
    pub(crate) fn sender_as_holder(&self) -> Option<Holder> {
        let (addr, hops, expires) = (self.holder, self.from_holder, self.expiry.time());
        (!self.from_server).then_some(Holder { addr, hops, expires })
    }
}

/// An item that could be kept.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Candidate {
    pub item: Fingerprint,
    /// `None` while an origin that did not say is still sending.
    pub len: Option<u64>,
    /// How far it came.
    pub hops: Hops,
    pub role: Role,
}

/// Why an item reached this node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    Requester,
    CacheList,
    /// This node fetched it from the origin.
    Server,
}

impl Role {
    pub(crate) fn counter(self) -> Option<Counter> {
        (self == Self::CacheList).then_some(Counter::ListCopies)
    }
}

/// What a scheme can see of its node, and do to it.
pub(crate) struct SchemeContext<'a> {
    pub now: Time,
    pub host: &'a mut dyn Host,
    pub state: &'a mut State,
}

impl SchemeContext<'_> {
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
        table: &mut BoundedMap<Fingerprint, V>,
        item: Fingerprint,
        value: V,
    ) {
        if let Some(displaced) = table.displaced_by(&item) {
            self.hint_changed(displaced);
        }
        table.insert(item, value);
        self.hint_changed(item);
    }

    /// Drops the entry for `item` if it names `addr`.
    pub(crate) fn forget_holder(
        &mut self,
        table: &mut BoundedMap<Fingerprint, Holder>,
        item: Fingerprint,
        addr: &Addr,
    ) {
        if table.get(&item).is_some_and(|holder| holder.addr == *addr) {
            table.remove(&item);
            self.hint_changed(item);
        }
    }

    /// Has [`Scheme::on_timer`] called at `due`.
    pub(crate) fn wake_scheme(&mut self, due: Time) {
        self.state.timers.set(Timer::Scheme, due);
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
