//! How long to wait for a reply, estimated as TCP does (RFC 6298).

use std::time::Duration;

use cache_common::Addr;
use lru::LruCache;

use super::bounded;
use crate::Settings;

const TARGETS: usize = 64;
const LONGEST: Duration = Duration::from_secs(3);

#[derive(Debug)]
pub(crate) struct RoundTrips(LruCache<Addr, Estimate>);

#[derive(Clone, Copy, Debug)]
struct Estimate {
    mean: Duration,
    deviation: Duration,
}

impl RoundTrips {
    pub fn new() -> Self {
        Self(bounded(TARGETS))
    }

    pub fn sample(&mut self, target: Addr, took: Duration) {
        let first = || Estimate { mean: took, deviation: took / 2 };
        let estimate = self.0.get_or_insert_mut(target, first);
        estimate.deviation = (estimate.deviation * 3 + estimate.mean.abs_diff(took)) / 4;
        estimate.mean = (estimate.mean * 7 + took) / 8;
    }

    pub fn timeout(&self, target: &Addr, settings: &Settings) -> Duration {
        self.0.peek(target).map_or(settings.retry_first.0, |estimate| {
            (estimate.mean + estimate.deviation * 4).min(LONGEST).max(settings.retry_floor.0)
        })
    }
}
