//! The default. Neighbours tell each other what they hold, so a request goes straight to the
//! nearest copy with no flood and no wait. Each router keeps what saves the most: what is asked
//! for often, and no neighbour has. It hedges late requests, and searches only when the server is
//! out of reach or silent.

use std::time::Duration;

use cache_common::maps::{Features, Hint};
use cache_common::{Addr, Fingerprint, Hops, ItemId, Score, Time};

use super::{
    Candidate, Context, Flood, Holder, Lookup, PassingRequest, Profile, Recovery, Role, Scheme,
    Step,
};
use crate::Settings;
use crate::catalog::{Cursor, Replacement, Worth};
use crate::tables::{Directory, Popularity, Summary};
use crate::wire::Index;

/// The Cache_List score of free room, which beats all but a very good trade of item for item.
const ROOM: Score = Score(16);

/// A relay trades an item only for one worth this many steps more, since estimates are noisy.
const MARGIN: u8 = 2;

/// What a fetch costs whatever its size, in bytes' worth of airtime.
const FETCH_COST: f32 = 1000.0;

/// The share of its neighbours that an only copy is credited with. Most could reach another.
const NEIGHBOUR_SHARE: f32 = 0.2;

/// A passing request counts for less than an application's, because gossip reports many again.
const PASSING: f32 = 0.5;

/// With up to this many neighbours, passing a summary on is cheap, and one hop shows too little.
const SPARSE: usize = 8;

/// A router with more interfaces than this would pass a summary on at the price of many.
const NARROW: usize = 2;

/// A neighbour often has the item or a route, and then no flood need cross the mesh. This is how
/// long the neighbours get to say so; a later answer still counts.
const NEXT_DOOR: Duration = Duration::from_millis(15);

/// How long after missing a route a router stays off Cache_Lists.
const SETTLING: Duration = Duration::from_secs(600);

/// Items rated anew before each eviction: this many in turn, and as many from the bottom.
const REVIEWED: usize = 4;

pub(super) struct Auto {
    popularity: Popularity,
    directory: Directory,
    summary: Summary,
    /// The mean distance of the items that came from beyond the zone.
    far: f32,
    /// Routers heard over one link.
    neighbours: usize,
    /// A tunnel needs a route to each stop, which costs a discovery where routes come and go.
    steady_from: Time,
    sweep: Cursor,
}

impl Auto {
    pub(crate) fn new(settings: &Settings) -> Self {
        Self {
            popularity: Popularity::new(settings.auto_entries),
            directory: Directory::new(settings.auto_listings),
            summary: Summary::default(),
            far: 4.0,
            neighbours: 0,
            steady_from: Time(0),
            sweep: Cursor::default(),
        }
    }

    /// Requests times hops saved, for each byte of room. With no `len`, it is of the usual size.
    fn worth(&self, cx: &mut Context, item: &Fingerprint, len: Option<u64>) -> Worth {
        let len = len.unwrap_or(cx.catalog().mean_len()).max(1) as f32;
        let hops = match self.directory.nearest(cx, item) {
            Some(holder) if holder.hops == Hops(1) => 1.0,
            _ => self.far + NEIGHBOUR_SHARE * self.neighbours as f32 * (self.far - 1.0),
        };
        Worth::of((self.popularity.get(item) + 1.0) * hops * (len + FETCH_COST) / len)
    }

    fn rate(&self, cx: &mut Context, item: &Fingerprint) {
        if let Some(len) = cx.catalog().find(item).map(|entry| entry.item.len) {
            let worth = self.worth(cx, item, Some(len));
            cx.state.catalog.set_worth(item, worth);
        }
    }

    /// Popularity fades and neighbours leave without any event.
    fn review(&mut self, cx: &mut Context) {
        for _ in 0..REVIEWED {
            let ids = [cx.catalog().next(&mut self.sweep), cx.catalog().victim(cx.now)];
            ids.iter().flatten().for_each(|id| self.rate(cx, &id.fingerprint()));
        }
    }

    /// How much better it would be to hold this item than the one it would displace.
    fn gain(&self, cx: &mut Context, item: &Fingerprint, len: Option<u64>) -> Score {
        let victim = cx.catalog().victim(cx.now).and_then(|id| cx.catalog().get(&id));
        let fresh = victim.filter(|victim| victim.useful_until().is_fresh(cx.now));
        let Some(Worth(least)) = fresh.map(|victim| victim.worth) else { return ROOM };
        Score(self.worth(cx, item, len).0.saturating_sub(least).saturating_sub(MARGIN))
    }

    fn record(&mut self, cx: &mut Context, item: Fingerprint, weight: f32) {
        self.popularity.record(cx, item, weight);
        self.rate(cx, &item);
    }

    fn is_steady(&self, cx: &Context) -> bool {
        cx.now >= self.steady_from
    }

    fn is_sparse(&self) -> bool {
        self.neighbours <= SPARSE
    }
}

/// Whether a passing item, whose size is not known yet, is likely to fit.
fn has_room(cx: &Context) -> bool {
    cx.catalog().has_room(cx.catalog().capacity().bytes / 8)
}

impl Scheme for Auto {
    fn profile(&self, cx: &Context) -> Profile {
        // Passing replies tell a relay how far the server is, and so which copies are nearer.
        let duties = Features::INTERCEPT | Features::WATCH_REQUESTS | Features::WATCH_REPLIES;
        Profile {
            score: if self.is_steady(cx) && has_room(cx) { ROOM } else { Score(0) },
            recovery: Recovery::ForwardAndNotify,
            holder_timer: Some(cx.settings().auto_timer.0),
            hedge: Some(cx.settings().auto_hedge.0).filter(|least| !least.is_zero()),
            relays_indexes: self.is_sparse() && cx.state.interfaces <= NARROW,
            shares_holdings: true,
            ..Profile::new(duties, cx.settings())
        }
    }

    fn replacement(&self) -> Replacement {
        Replacement::Worth
    }

    fn plan(&mut self, cx: &mut Context, lookup: &Lookup) -> Vec<Step> {
        let hint = self.directory.nearest(cx, &lookup.id.fingerprint()).as_ref().map(Holder::hint);
        let search = Flood::reverse_path(cx.settings());
        let rest = if lookup.has_no_route(cx) {
            self.steady_from = cx.now + SETTLING;
            let next_door = Flood { radius: Hops(1), timer: NEXT_DOOR, ..search };
            vec![Step::Flood(next_door), Step::Flood(search), Step::Server]
        } else {
            vec![Step::Server, Step::Flood(search)]
        };
        lookup.holder_step(cx, hint).into_iter().chain(rest).collect()
    }

    fn hint(&self, cx: &mut Context, item: &Fingerprint) -> Option<Hint> {
        let trades = self.is_steady(cx) && !has_room(cx) && self.popularity.get(item) > 0.0;
        let score = if trades { self.gain(cx, item, None) } else { Score(0) };
        let plain = (score.0 > 0).then(|| Hint { expires: Time::NEVER, ..Hint::default() });
        let nearest = self.directory.nearest(cx, item).as_ref().map(Holder::hint);
        nearest.or(plain).map(|hint| Hint { score, ..hint })
    }

    fn admits(&mut self, cx: &mut Context, candidate: &Candidate) -> bool {
        let Candidate { item, len, hops, role } = *candidate;
        self.summary.earn(cx, len.unwrap_or(0), hops);
        if hops > Hops(2) {
            self.far += (f32::from(hops.0) - self.far) / 16.0;
        }
        if cx.catalog().has_room(len.unwrap_or(0)) {
            return true;
        }
        self.review(cx);
        // What an application asked for gets its chance, if only as the next to go.
        role != Role::CacheList || cx.settings().list_always || self.gain(cx, &item, len).0 > 0
    }

    fn on_use(&mut self, cx: &mut Context, item: Fingerprint) {
        self.record(cx, item, 1.0);
        self.summary.asked(cx, item);
    }

    fn on_timer(&mut self, cx: &mut Context) {
        self.neighbours = self.directory.adjacent(cx.now);
        if !self.is_sparse() && self.directory.is_mostly_unrouted(cx) {
            self.steady_from = cx.now + SETTLING;
        }
        let (radius, senders) = if self.is_sparse() { (2, 1 + self.neighbours) } else { (1, 1) };
        if let Some(index) = self.summary.take(cx, senders * cx.state.interfaces) {
            cx.push_index(Hops(radius), index);
        }
    }

    fn on_request(&mut self, cx: &mut Context, request: &PassingRequest) {
        self.record(cx, request.item, PASSING);
    }

    fn on_index(&mut self, cx: &mut Context, origin: Addr, hops: Hops, index: &Index) {
        if self.directory.hear(cx, origin, hops, index) {
            self.summary.owe();
            self.neighbours = self.directory.adjacent(cx.now);
        }
        for item in index.cached.iter().chain(&index.evicted) {
            self.rate(cx, item);
        }
        for &item in index.gossip.iter().flat_map(|gossip| &gossip.asked) {
            self.record(cx, item, 1.0);
        }
    }

    fn on_catalog(&mut self, cx: &mut Context, stored: Option<&ItemId>, dropped: &[ItemId]) {
        for id in dropped {
            self.summary.evicted(cx, id.fingerprint());
        }
        if let Some(item) = stored.map(ItemId::fingerprint) {
            self.rate(cx, &item);
            self.summary.cached(cx, item);
        }
    }

    fn forget(&mut self, cx: &mut Context, item: Fingerprint, holder: &Addr) {
        self.directory.forget(cx, item, holder);
    }
}
