//! The default. Neighbours tell each other what they hold, so a request goes straight to the
//! nearest copy with no flood and no wait. Each router keeps what saves the most: what is asked
//! for often, and no neighbour has. It hedges late requests, and searches only when the server is
//! out of reach or silent.

mod directory;
mod summary;

use cache_common::maps::{Features, Hint};
use cache_common::{Addr, Fingerprint, Hops, ItemId, Score, Time};

use super::scheme::{
    Candidate, Flood, Holder, Lookup, LookupStep, PassingRequest, Profile, Recovery, Role, Scheme,
    SchemeContext,
};
use crate::catalog::{Cursor, Replacement, Worth};
use crate::settings::Settings;
use crate::tables::BoundedMap;
use crate::timers;
use crate::wire::Index;
use directory::Directory;
use summary::Summary;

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
    fn worth(&self, cx: &mut SchemeContext, item: &Fingerprint, len: Option<u64>) -> Worth {
        let len = len.unwrap_or(cx.catalog().mean_len()).max(1) as f32;
        let hops = match self.directory.nearest(cx, item) {
            Some(holder) if holder.hops == Hops(1) => 1.0,
            _ => self.far + NEIGHBOUR_SHARE * self.neighbours as f32 * (self.far - 1.0),
        };
        Worth::of((self.popularity.get(item) + 1.0) * hops * (len + FETCH_COST) / len)
    }

    fn rate(&self, cx: &mut SchemeContext, item: &Fingerprint) {
        if let Some(len) = cx.catalog().find(item).map(|entry| entry.item.len) {
            let worth = self.worth(cx, item, Some(len));
            cx.state.catalog.set_worth(item, worth);
        }
    }

    /// Popularity fades and neighbours leave without any event.
    fn review(&mut self, cx: &mut SchemeContext) {
        for _ in 0..REVIEWED {
            let ids = [cx.catalog().next(&mut self.sweep), cx.catalog().victim(cx.now)];
            ids.iter().flatten().for_each(|id| self.rate(cx, &id.fingerprint()));
        }
    }

    /// How much better it would be to hold this item than the one it would displace.
    fn gain(&self, cx: &mut SchemeContext, item: &Fingerprint, len: Option<u64>) -> Score {
        let victim = cx.catalog().victim(cx.now).and_then(|id| cx.catalog().get(&id));
        let fresh = victim.filter(|victim| victim.useful_until().is_fresh(cx.now));
        let Some(Worth(least)) = fresh.map(|victim| victim.worth) else { return ROOM };
        Score(self.worth(cx, item, len).0.saturating_sub(least).saturating_sub(MARGIN))
    }

    fn record(&mut self, cx: &mut SchemeContext, item: Fingerprint, weight: f32) {
        self.popularity.record(cx, item, weight);
        self.rate(cx, &item);
    }

    fn is_steady(&self, cx: &SchemeContext) -> bool {
        cx.now >= self.steady_from
    }

    fn is_sparse(&self) -> bool {
        self.neighbours <= SPARSE
    }
}

/// Whether a passing item, whose size is not known yet, is likely to fit.
fn has_room(cx: &SchemeContext) -> bool {
    cx.catalog().has_room(cx.catalog().capacity().bytes / 8)
}

impl Scheme for Auto {
    fn profile(&self, cx: &SchemeContext) -> Profile {
        // Passing replies tell a relay how far the server is, and so which copies are nearer.
        let duties = Features::INTERCEPT | Features::WATCH_REQUESTS | Features::WATCH_REPLIES;
        Profile {
            score: if self.is_steady(cx) && has_room(cx) { ROOM } else { Score(0) },
            recovery: Recovery::ForwardAndNotify,
            holder_timer: Some(cx.settings().auto_timer.0),
            hedge: Some(cx.settings().auto_hedge.0).filter(|least| !least.is_zero()),
            relays_indexes: self.is_sparse() && cx.state.interfaces <= NARROW,
            announces_segments: true,
            ..Profile::new(duties, cx.settings())
        }
    }

    fn replacement(&self) -> Replacement {
        Replacement::Worth
    }

    fn plan(&mut self, cx: &mut SchemeContext, lookup: &Lookup) -> Vec<LookupStep> {
        let hint = self.directory.nearest(cx, &lookup.id.fingerprint()).as_ref().map(Holder::hint);
        let search = Flood::reverse_path(cx.settings());
        let rest = if lookup.has_no_route(cx) {
            self.steady_from = cx.now + timers::SETTLING;
            let next_door = Flood { radius: Hops(1), timer: timers::NEXT_DOOR, ..search };
            vec![LookupStep::Flood(next_door), LookupStep::Flood(search), LookupStep::Server]
        } else {
            vec![LookupStep::Server, LookupStep::Flood(search)]
        };
        lookup.holder_step(cx, hint).into_iter().chain(rest).collect()
    }

    fn hint(&self, cx: &mut SchemeContext, item: &Fingerprint) -> Option<Hint> {
        let trades = self.is_steady(cx) && !has_room(cx) && self.popularity.get(item) > 0.0;
        let score = if trades { self.gain(cx, item, None) } else { Score(0) };
        let plain = (score.0 > 0).then(|| Hint { expires: Time::NEVER, ..Hint::default() });
        let nearest = self.directory.nearest(cx, item).as_ref().map(Holder::hint);
        nearest.or(plain).map(|hint| Hint { score, ..hint })
    }

    fn admits(&mut self, cx: &mut SchemeContext, candidate: &Candidate) -> bool {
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

    fn on_use(&mut self, cx: &mut SchemeContext, item: Fingerprint) {
        self.record(cx, item, 1.0);
        self.summary.asked(cx, item);
    }

    fn on_timer(&mut self, cx: &mut SchemeContext) {
        self.neighbours = self.directory.adjacent(cx.now);
        if !self.is_sparse() && self.directory.is_mostly_unrouted(cx) {
            self.steady_from = cx.now + timers::SETTLING;
        }
        let (radius, senders) = if self.is_sparse() { (2, 1 + self.neighbours) } else { (1, 1) };
        if let Some(index) = self.summary.take(cx, senders * cx.state.interfaces) {
            cx.push_index(Hops(radius), index);
        }
    }

    fn on_request(&mut self, cx: &mut SchemeContext, request: &PassingRequest) {
        self.record(cx, request.item, PASSING);
    }

    fn on_index(&mut self, cx: &mut SchemeContext, origin: Addr, hops: Hops, index: &Index) {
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

    fn on_catalog(&mut self, cx: &mut SchemeContext, stored: Option<&ItemId>, dropped: &[ItemId]) {
        for id in dropped {
            self.summary.evicted(cx, id.fingerprint());
        }
        if let Some(item) = stored.map(ItemId::fingerprint) {
            self.rate(cx, &item);
            self.summary.cached(cx, item);
        }
    }

    fn forget(&mut self, cx: &mut SchemeContext, item: Fingerprint, holder: &Addr) {
        self.directory.forget(cx, item, holder);
    }
}

#[derive(Clone, Copy, Debug)]
struct DecayingCount {
    weight: f32,
    /// The table's clock when `weight` was true.
    at: u32,
}

/// How much each item is asked for, with old requests counting less.
///
/// Age is counted in requests and not in seconds, so a quiet mesh and a busy one learn alike.
#[derive(Debug)]
struct Popularity {
    items: BoundedMap<Fingerprint, DecayingCount>,
    /// Requests recorded.
    clock: u32,
    /// In requests.
    half_life: f32,
}

impl Popularity {
    fn new(entries: usize) -> Self {
        Self { items: BoundedMap::new(entries), clock: 0, half_life: 2.0 * entries as f32 }
    }

    fn record(&mut self, cx: &mut SchemeContext, item: Fingerprint, weight: f32) {
        self.clock = self.clock.wrapping_add(1);
        let count = DecayingCount { weight: self.get(&item) + weight, at: self.clock };
        cx.put_hinted(&mut self.items, item, count);
    }

    /// Zero for an item that nobody has asked for.
    fn get(&self, item: &Fingerprint) -> f32 {
        self.items.get(item).map_or(0.0, |count| {
            count.weight * (-(self.clock.wrapping_sub(count.at) as f32) / self.half_life).exp2()
        })
    }
}
