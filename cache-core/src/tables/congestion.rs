//! Whether the way out is full.
//!
//! Silence means loss or a queue, and the cures are opposite. A second answer to one request shows
//! that it was a queue, so then every timeout is lengthened until the queue has gone.

use std::time::Duration;

use cache_common::Time;
use lru::LruCache;

use super::bounded;
use crate::{FetchId, Settings};

const RETRIED: usize = 32;

/// The first backoff, and the greatest: enough for a 2 Mbit/s channel that a hundred routers share.
const FIRST_BACKOFF: Duration = Duration::from_secs(1);
const MAX_BACKOFF: Duration = Duration::from_secs(4);

/// Answers closer together than this were repeated by a link, or crossed a retry by chance.
const ECHO: Duration = Duration::from_millis(10);

#[derive(Debug)]
pub(crate) struct Congestion {
    /// The fetches that were answered only after a retry, and when.
    retried: LruCache<FetchId, Time>,
    backoff: Duration,
}

impl Congestion {
    pub(crate) fn new() -> Self {
        Self { retried: bounded(RETRIED), backoff: Duration::ZERO }
    }

    /// A first request was answered after `took`.
    pub(crate) fn answered(&mut self, took: Duration) {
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

    /// The least timeout, while retries have proved needless.
    pub(crate) fn backoff(&self) -> Duration {
        self.backoff
    }

    /// Whether more packets would do harm.
    pub(crate) fn is_on(&self, settings: &Settings) -> bool {
        self.backoff > settings.retry_first.0
    }
}
