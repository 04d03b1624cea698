//! How long to wait for a reply, estimated as TCP does (RFC 6298).
//!
//! Silence means loss or a queue, and the cures are opposite. A second answer to one request shows
//! that it was a queue, so then every timeout is lengthened until the queue has gone.

use std::time::Duration;

use cache_common::{Addr, Time};
use lru::LruCache;

use super::bounded;
use crate::{FetchId, Settings};

const TARGETS: usize = 64;
const RETRIED: usize = 32;

/// The first backoff, and the greatest: enough for a 2 Mbit/s channel that a hundred routers share.
const FIRST_BACKOFF: Duration = Duration::from_secs(1);
const MAX_BACKOFF: Duration = Duration::from_secs(4);

/// Answers closer together than this were repeated by a link, or crossed a retry by chance.
const ECHO: Duration = Duration::from_millis(10);

const LONGEST: Duration = Duration::from_secs(3);

#[derive(Debug)]
pub(crate) struct RoundTrips {
    estimates: LruCache<Addr, Estimate>,
    /// The fetches that were answered only after a retry, and when.
    retried: LruCache<FetchId, Time>,
    /// The least timeout, while retries have proved needless.
    backoff: Duration,
}

#[derive(Clone, Copy, Debug)]
struct Estimate {
    mean: Duration,
    deviation: Duration,
}

impl RoundTrips {
    pub(crate) fn new() -> Self {
        Self { estimates: bounded(TARGETS), retried: bounded(RETRIED), backoff: Duration::ZERO }
    }

    pub(crate) fn sample(&mut self, target: Addr, took: Duration) {
        let first = || Estimate { mean: took, deviation: took / 2 };
        let estimate = self.estimates.get_or_insert_mut(target, first);
        estimate.deviation = (estimate.deviation * 3 + estimate.mean.abs_diff(took)) / 4;
        estimate.mean = (estimate.mean * 7 + took) / 8;
        if took < self.backoff / 4 {
            self.backoff -= self.backoff / 32;
        }
    }

    pub(crate) fn answered_after_retry(&mut self, tag: FetchId, now: Time) {
        self.retried.put(tag, now);
    }

    /// An answer came for a fetch that has had one.
    pub(crate) fn answered_again(&mut self, tag: FetchId, now: Time) {
        if self.retried.pop(&tag).is_some_and(|first| now.since(first) >= ECHO) {
            self.backoff = (self.backoff * 2).clamp(FIRST_BACKOFF, MAX_BACKOFF);
        }
    }

    /// Whether the way out is thought to be full, so that more packets would do harm.
    pub(crate) fn is_congested(&self, settings: &Settings) -> bool {
        self.backoff > settings.retry_first.0
    }

    /// The time within which nearly all of `target`'s answers have come.
    pub(crate) fn usual(&self, target: &Addr) -> Option<Duration> {
        self.estimates.peek(target).map(|estimate| estimate.mean + estimate.deviation * 4)
    }

    pub(crate) fn timeout(&self, target: &Addr, settings: &Settings) -> Duration {
        let measured = self.usual(target).map(|it| it.min(LONGEST).max(settings.retry_floor.0));
        let timeout = measured.unwrap_or(settings.retry_first.0);
        timeout.max(self.backoff)
    }
}
