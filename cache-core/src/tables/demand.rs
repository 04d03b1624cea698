//! How often passing requests ask for each item, and whether they all came from one neighbour.

use std::time::Duration;

use cache_common::maps::Hint;
use cache_common::{Fingerprint, NeighbourKey, Score, Time};
use lru::LruCache;

use super::bounded;
use crate::schemes::{Context, PassingRequest};

const ITEMS: usize = 4096;

#[derive(Clone, Copy, Debug)]
struct Asked {
    requests: u8,
    /// Zero once a second neighbour has asked.
    sole_neighbour: NeighbourKey,
    last: Time,
}

#[derive(Debug)]
pub(crate) struct Demand {
    items: LruCache<Fingerprint, Asked>,
    window: Duration,
}

impl Demand {
    pub(crate) fn new(window: Duration) -> Self {
        Self { items: bounded(ITEMS), window }
    }

    pub(crate) fn record(&mut self, cx: &mut Context, request: &PassingRequest) {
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
    pub(crate) fn hint(&self, item: &Fingerprint, popular: u8, now: Time) -> Option<Hint> {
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
        self.items.peek(item).filter(|asked| now.since(asked.last) < self.window)
    }
}
