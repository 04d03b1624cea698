//! How much each item is asked for, with old requests counting less.
//!
//! Age is counted in requests and not in seconds, so a quiet mesh and a busy one learn alike.

use cache_common::Fingerprint;
use lru::LruCache;

use super::bounded;
use crate::schemes::Context;

#[derive(Clone, Copy, Debug)]
struct DecayingCount {
    weight: f32,
    /// The table's clock when `weight` was true.
    at: u32,
}

#[derive(Debug)]
pub(crate) struct Popularity {
    items: LruCache<Fingerprint, DecayingCount>,
    /// Requests recorded.
    clock: u32,
    /// In requests.
    half_life: f32,
}

impl Popularity {
    pub(crate) fn new(entries: usize) -> Self {
        Self { items: bounded(entries), clock: 0, half_life: 2.0 * entries as f32 }
    }

    pub(crate) fn record(&mut self, cx: &mut Context, item: Fingerprint, weight: f32) {
        self.clock = self.clock.wrapping_add(1);
        let count = DecayingCount { weight: self.get(&item) + weight, at: self.clock };
        cx.put_hinted(&mut self.items, item, count);
    }

    /// Zero for an item that nobody has asked for.
    pub(crate) fn get(&self, item: &Fingerprint) -> f32 {
        self.items.peek(item).map_or(0.0, |count| {
            count.weight * (-(self.clock.wrapping_sub(count.at) as f32) / self.half_life).exp2()
        })
    }
}
