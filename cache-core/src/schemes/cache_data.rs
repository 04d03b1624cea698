//! CacheData (Zhao and Cao, 2.1): a relay keeps what is popular, unless all requests for it came
//! from one neighbour, which is then the better place.

use std::time::Duration;

use cache_common::maps::{Features, Hint};
use cache_common::{Fingerprint, NeighbourKey, Score, Time};

use super::scheme::{PassingRequest, Profile, Scheme, SchemeContext};
use crate::settings::Settings;
use crate::tables::BoundedMap;

const DEMANDED_ITEMS: usize = 4096;

pub(super) struct CacheData {
    demand: Demand,
    first_neighbour: Option<NeighbourKey>,
    /// Requests, for whatever item, have come from more than one neighbour.
    junction: bool,
}

impl CacheData {
    pub(crate) fn new(settings: &Settings) -> Self {
        Self { demand: Demand::new(settings.data_window.0), first_neighbour: None, junction: false }
    }
}

impl Scheme for CacheData {
    fn profile(&self, cx: &SchemeContext) -> Profile {
        let wants_all = self.junction && cx.settings().data_requests == 1;
        let profile = Profile::new(Features::INTERCEPT | Features::WATCH_REQUESTS, cx.settings());
        Profile { score: Score(wants_all.into()), ..profile }
    }

    fn hint(&self, cx: &mut SchemeContext, item: &Fingerprint) -> Option<Hint> {
        self.demand.hint(item, cx.settings().data_requests, cx.now)
    }

    fn on_request(&mut self, cx: &mut SchemeContext, request: &PassingRequest) {
        self.junction |=
            *self.first_neighbour.get_or_insert(request.neighbour) != request.neighbour;
        self.demand.record(cx, request);
    }
}

#[derive(Clone, Copy, Debug)]
struct Asked {
    requests: u8,
    /// Zero once a second neighbour has asked.
    sole_neighbour: NeighbourKey,
    last: Time,
}

/// How often passing requests ask for each item, and whether they all came from one neighbour.
#[derive(Debug)]
struct Demand {
    items: BoundedMap<Fingerprint, Asked>,
    window: Duration,
}

impl Demand {
    fn new(window: Duration) -> Self {
        Self { items: BoundedMap::new(DEMANDED_ITEMS), window }
    }

    fn record(&mut self, cx: &mut SchemeContext, request: &PassingRequest) {
        let mut asked = Asked { requests: 1, sole_neighbour: request.neighbour, last: cx.now };
        if let Some(before) = self.get(&request.item, cx.now) {
            asked.requests = before.requests.saturating_add(1);
            if before.sole_neighbour != request.neighbour {
                asked.sole_neighbour = NeighbourKey(0);
            }
        }
        cx.put_hinted(&mut self.items, request.item, asked);
    }

    /// Joins the Cache_List of the next request, if that makes `popular` of them and they are not
    /// all from one neighbour. The score is their number.
    fn hint(&self, item: &Fingerprint, popular: u8, now: Time) -> Option<Hint> {
        let asked = self.get(item, now)?;
        let requests = asked.requests.saturating_add(1);
        (requests >= popular).then(|| Hint {
            expires: asked.last + self.window,
            sole_neighbour: asked.sole_neighbour,
            score: Score(requests),
            ..Hint::default()
        })
    }

    fn get(&self, item: &Fingerprint, now: Time) -> Option<&Asked> {
        self.items.get(item).filter(|asked| now.since(asked.last) < self.window)
    }
}
