//! Items that were offered while they arrived or are not stored, kept for the pulls that follow.
//! A pull that comes too late fetches anew.

use std::time::Duration;

use cache_core::{ItemId, LruMap, Time};

use super::Item;
use super::flow::PARKED;
use crate::kernel::now;

const MAX_ITEMS: usize = 64;

/// Of the bodies of those that have ended, besides the newest.
const MAX_BYTES: u64 = 1 << 20;

/// How long an offer may take to bring its pull.
const LIFE: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(super) struct Offers(LruMap<ItemId, (Item, Time)>);

impl Offers {
    /// It does not hold the item's transfer up.
    pub fn insert(&mut self, item: &Item) {
        self.0.insert(item.head().key().id(), (item.with_cursor(PARKED), now()));
        if let Some(oldest) = self.0.oldest().filter(|_| self.0.len() > MAX_ITEMS) {
            self.withdraw(&oldest);
        }
    }

    pub fn get(&self, id: &ItemId) -> Option<&Item> {
        self.0.get(id).map(|(item, _)| item)
    }

    pub fn withdraw(&mut self, id: &ItemId) {
        self.0.remove(id);
    }

    /// Forgets the oldest of those that have ended, to keep to [`MAX_BYTES`].
    pub fn trim(&mut self) {
        let ended = |id| Some((id, self.get(&id)?.footprint()?));
        let ended: Vec<_> = self.0.by_age().filter_map(ended).collect();
        let mut total = 0;
        for (id, bytes) in ended.iter().rev().skip(1) {
            total += bytes;
            if total > MAX_BYTES {
                self.withdraw(id);
            }
        }
    }

    pub fn expire(&mut self, now: Time) {
        while let Some(oldest) = self.0.oldest().filter(|id| now.since(self.0[id].1) > LIFE) {
            self.withdraw(&oldest);
        }
    }
}
