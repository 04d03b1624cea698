//! CacheData (Zhao and Cao, 2.1): a relay keeps what is popular, unless all requests for it came
//! from one neighbour, which is then the better place.

use cache_common::maps::{Features, Hint};
use cache_common::{Fingerprint, NeighbourKey, Score};

use super::{Context, PassingRequest, Profile, Scheme};
use crate::Settings;
use crate::tables::Demand;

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
    fn profile(&self, cx: &Context) -> Profile {
        let wants_all = self.junction && cx.settings().data_requests == 1;
        let profile = Profile::new(Features::INTERCEPT | Features::WATCH_REQUESTS, cx.settings());
        Profile { score: Score(wants_all.into()), ..profile }
    }

    fn hint(&self, cx: &mut Context, item: &Fingerprint) -> Option<Hint> {
        self.demand.hint(item, cx.settings().data_requests, cx.now)
    }

    fn on_request(&mut self, cx: &mut Context, request: &PassingRequest) {
        self.junction |=
            *self.first_neighbour.get_or_insert(request.neighbour) != request.neighbour;
        self.demand.record(cx, request);
    }
}
