//! COOP (Du and Gupta): the Recent Requests Table, then a flood of the zone, then the server with
//! roadside resolution. Copies that the zone already has are secondary, and go first.

use std::f64::consts::PI;

use cache_common::maps::{Features, Hint};
use cache_common::{Addr, Fingerprint, Hops};

use super::{Context, Flood, Lookup, PassingRequest, Profile, Recovery, Scheme, Step};
use crate::catalog::Replacement;
use crate::tables::RecentRequests;
use crate::wire::Search;
use crate::{Counter, Radius, Settings};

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
    fn profile(&self, cx: &Context) -> Profile {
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

    fn plan(&mut self, cx: &mut Context, lookup: &Lookup) -> Vec<Step> {
        if cx.settings().coop_radius == Radius::Adaptive
            && let Some(server) = lookup.server.and_then(|server| cx.distance(&server))
        {
            let density = (cx.degree() + 1) as f64 / PI;
            self.radius = best_radius(server, density, self.hit_probability);
        }
        let hint = self.hint(cx, &lookup.id.fingerprint());
        let holder = lookup.holder_step(cx, hint).inspect(|_| cx.count(Counter::RecentRequestHits));
        let flood = Flood::zone(self.radius, cx.settings().coop_timer.0 * self.radius.0.into());
        holder.into_iter().chain([Step::Flood(flood), Step::Server]).collect()
    }

    fn hint(&self, cx: &mut Context, item: &Fingerprint) -> Option<Hint> {
        Some(self.recent.nearest(cx, item)?.hint())
    }

    fn on_request(&mut self, cx: &mut Context, request: &PassingRequest) {
        self.recent.record(cx, request.item, request.requester, request.hops);
    }

    fn on_search(&mut self, cx: &mut Context, search: &Search, hops: Hops) -> Option<Addr> {
        let id = &search.header.id;
        let held = cx.catalog().get(id).is_some_and(|entry| entry.item.expiry.is_fresh(cx.now));
        self.hit_probability += GAIN * (f64::from(u8::from(held)) - self.hit_probability);
        self.recent.record(cx, id.fingerprint(), search.header.requester, hops);
        None
    }

    fn forget(&mut self, cx: &mut Context, item: Fingerprint, holder: &Addr) {
        self.recent.forget(cx, item, holder);
    }
}
