//! COOP (Du and Gupta): the Recent Requests Table, then a flood of the zone, then the server with
//! roadside resolution. Copies that the zone already has are secondary, and go first.

use std::collections::VecDeque;
use std::f64::consts::PI;
use std::time::Duration;

use cache_common::maps::{Features, Hint};
use cache_common::{Addr, Fingerprint, Hops};

use super::scheme::{
    Flood, Holder, Lookup, LookupStep, PassingRequest, Profile, Recovery, Scheme, SchemeContext,
};
use crate::catalog::Replacement;
use crate::host::Counter;
use crate::settings::{Radius, Settings};
use crate::wire::Search;

/// The paper's example, which holds until traffic says otherwise.
const FIRST_HIT_PROBABILITY: f64 = 0.1;
/// The weight of each overheard search in the estimate of that probability.
const GAIN: f64 = 1.0 / 64.0;

/// The mean cost, in hops, of flooding `radius` hops and then asking a server `server` hops away,
/// where there are `density` nodes to a square hop and each holds the item with `probability`.
pub fn flood_cost(radius: f64, server: f64, density: f64, probability: f64) -> f64 {
    radius + server * (1.0 - probability).powf(density * PI * radius * radius)
}

/// The radius from 1 to 4 with the least [`flood_cost`].
pub fn best_radius(server: Hops, density: f64, probability: f64) -> Hops {
    let cost = |radius: u8| flood_cost(radius.into(), server.0.into(), density, probability);
    Hops((2..=4).fold(1, |best, radius| if cost(radius) < cost(best) { radius } else { best }))
}

pub(super) struct Coop {
    recent: RecentRequests,
    radius: Hops,
    /// The share of overheard searches that this node could answer, which is the paper's P_d.
    hit_probability: f64,
}

impl Coop {
    pub(crate) fn new(settings: &Settings) -> Self {
        Self {
            recent: RecentRequests::new(settings.coop_entries, settings.coop_lifetime.0),
            radius: match settings.coop_radius {
                Radius::Fixed(radius) => radius,
                Radius::Adaptive => Hops(2),
            },
            hit_probability: FIRST_HIT_PROBABILITY,
        }
    }
}

impl Scheme for Coop {
    fn profile(&self, cx: &SchemeContext) -> Profile {
        Profile {
            recovery: Recovery::ForwardAndNotify,
            hello: (cx.settings().coop_radius == Radius::Adaptive).then_some(Hops(1)),
            zone: self.radius,
            ..Profile::new(Features::INTERCEPT | Features::WATCH_REQUESTS, cx.settings())
        }
    }

    fn replacement(&self) -> Replacement {
        Replacement::PrimarySecondary
    }

    fn plan(&mut self, cx: &mut SchemeContext, lookup: &Lookup) -> Vec<LookupStep> {
        if cx.settings().coop_radius == Radius::Adaptive
            && let Some(server) = lookup.server.and_then(|server| cx.distance(&server))
        {
            let density = (cx.degree() + 1) as f64 / PI;
            self.radius = best_radius(server, density, self.hit_probability);
        }
        let hint = self.hint(cx, &lookup.id.fingerprint());
        let holder = lookup.holder_step(cx, hint).inspect(|_| cx.count(Counter::RecentRequestHits));
        let flood = Flood::zone(self.radius, cx.settings().coop_timer.0 * self.radius.0.into());
        holder.into_iter().chain([LookupStep::Flood(flood), LookupStep::Server]).collect()
    }

    fn hint(&self, cx: &mut SchemeContext, item: &Fingerprint) -> Option<Hint> {
        Some(self.recent.nearest(cx, item)?.hint())
    }

    fn on_request(&mut self, cx: &mut SchemeContext, request: &PassingRequest) {
        self.recent.record(cx, request.item, request.requester, request.hops);
    }

    fn on_search(&mut self, cx: &mut SchemeContext, search: &Search, hops: Hops) -> Option<Addr> {
        let id = &search.header.id;
        let held = cx.catalog().get(id).is_some_and(|entry| entry.item.expiry.is_fresh(cx.now));
        self.hit_probability += GAIN * (f64::from(u8::from(held)) - self.hit_probability);
        self.recent.record(cx, id.fingerprint(), search.header.requester, hops);
        None
    }

    fn forget(&mut self, cx: &mut SchemeContext, item: Fingerprint, holder: &Addr) {
        self.recent.forget(cx, item, holder);
    }
}

/// COOP's Recent Requests Table: who asked for what, and so probably holds it now.
#[derive(Debug)]
struct RecentRequests {
    /// The oldest first.
    entries: VecDeque<(Fingerprint, Holder)>,
    capacity: usize,
    lifetime: Duration,
}

impl RecentRequests {
    fn new(capacity: usize, lifetime: Duration) -> Self {
        Self { entries: VecDeque::new(), capacity, lifetime }
    }

    fn record(&mut self, cx: &mut SchemeContext, item: Fingerprint, addr: Addr, hops: Hops) {
        self.forget(cx, item, &addr);
        if self.entries.len() == self.capacity
            && let Some((oldest, _)) = self.entries.pop_front()
        {
            cx.hint_changed(oldest);
        }
        self.entries.push_back((item, Holder { addr, hops, expires: cx.now + self.lifetime }));
    }

    /// The nearest, and of equals the latest.
    fn nearest(&self, cx: &mut SchemeContext, item: &Fingerprint) -> Option<Holder> {
        let matches = self.entries.iter().rev().filter(|(asked, _)| asked == item);
        matches.filter_map(|(_, holder)| holder.as_of_now(cx)).min_by_key(|holder| holder.hops)
    }

    fn forget(&mut self, cx: &mut SchemeContext, item: Fingerprint, addr: &Addr) {
        self.entries.retain(|(asked, holder)| *asked != item || holder.addr != *addr);
        cx.hint_changed(item);
    }
}
