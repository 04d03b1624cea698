//! Which item goes when room is needed.
//!
//! Every rule is a set of LRU lists, one for each class of item, so a hit costs the same however
//! many items there are.

use std::cmp::Reverse;

use cache_common::{ItemId, Time};

use super::entry::Entry;
use crate::named_enum;
use crate::tables::LruMap;

/// SXO ranks this many of the least recently used items: all of a cache of the papers' size.
const SXO_CANDIDATES: usize = 256;

named_enum! {
    /// A rule for which item is evicted first.
    pub enum Replacement {
        /// The least recently used.
        Lru => "lru",
        /// COOP: secondary copies first, and never a primary one for a secondary.
        PrimarySecondary => "primary-secondary",
        /// IXP: the one with most copies in the zone.
        Count => "count",
        /// HybridCache: the greatest size times rank by access rate.
        Sxo => "sxo",
        /// SimpleSearch: the one that came from nearest.
        TdsD => "tds-d",
        /// SimpleSearch: the one unused for longest.
        TdsT => "tds-t",
        /// SimpleSearch: the least distance over time unused.
        TdsN => "tds-n",
        /// `auto`: the one that saves least for its size.
        Worth => "worth",
    }
}

#[derive(Debug)]
pub(super) struct EvictionOrder {
    pub rule: Replacement,
    pub sxo_uses: usize,
    /// The lowest class goes first. None is empty.
    classes: Vec<(u8, LruMap<ItemId, ()>)>,
}

impl EvictionOrder {
    pub(crate) fn new(rule: Replacement, sxo_uses: usize) -> Self {
        Self { rule, sxo_uses, classes: Vec::new() }
    }

    fn class(&self, entry: &Entry) -> u8 {
        match self.rule {
            Replacement::Lru | Replacement::Sxo | Replacement::TdsT => 0,
            Replacement::PrimarySecondary => entry.item.primary.is_none().into(),
            Replacement::Count => u8::MAX - entry.copies,
            Replacement::TdsD | Replacement::TdsN => entry.distance.0,
            Replacement::Worth => entry.worth.0,
        }
    }

    /// Where the entry's class is, or else where it would be.
    fn find(&self, entry: &Entry) -> Result<usize, usize> {
        self.classes.binary_search_by_key(&self.class(entry), |&(class, _)| class)
    }

    fn lists(&self) -> impl Iterator<Item = &LruMap<ItemId, ()>> {
        self.classes.iter().map(|(_, list)| list)
    }

    pub(crate) fn insert(&mut self, id: ItemId, entry: &Entry) {
        if !entry.pinned {
            let at = self.find(entry).unwrap_or_else(|at| {
                self.classes.insert(at, (self.class(entry), LruMap::default()));
                at
            });
            self.classes[at].1.insert(id, ());
        }
    }

    pub(crate) fn remove(&mut self, id: &ItemId, entry: &Entry) {
        if let Ok(at) = self.find(entry) {
            self.classes[at].1.remove(id);
            if self.classes[at].1.is_empty() {
                self.classes.remove(at);
            }
        }
    }

    pub(crate) fn promote(&mut self, id: &ItemId, entry: &Entry) {
        if let Ok(at) = self.find(entry) {
            self.classes[at].1.touch(id);
        }
    }

    pub(crate) fn reclass(&mut self, id: &ItemId, before: &Entry, after: &Entry) {
        if self.class(before) != self.class(after) {
            self.remove(id, before);
            self.insert(*id, after);
        }
    }

    /// COOP's inter-category rule: whether `entry` stays rather than make way for a secondary copy.
    pub(crate) fn protects(&self, entry: &Entry) -> bool {
        self.rule == Replacement::PrimarySecondary && entry.item.primary.is_none()
    }

    pub(crate) fn victim(&self, entries: &LruMap<ItemId, Entry>, now: Time) -> Option<ItemId> {
        let mut oldest = self.lists().filter_map(LruMap::oldest);
        match self.rule {
            Replacement::Sxo => self.sxo_victim(entries),
            Replacement::TdsN => {
                let value = |id: &ItemId| {
                    let unused = now.since(entries[id].last_used()).as_secs_f64();
                    f64::from(entries[id].distance.0) / unused.max(1e-9)
                };
                oldest.min_by(|a, b| value(a).total_cmp(&value(b)))
            }
            _ => oldest.next(),
        }
    }

    /// The first in line but for `spared`.
    pub(crate) fn other_than(&self, spared: &ItemId) -> Option<ItemId> {
        self.lists().flat_map(LruMap::by_age).find(|id| id != spared)
    }

    fn sxo_victim(&self, entries: &LruMap<ItemId, Entry>) -> Option<ItemId> {
        let list = self.lists().next()?;
        let oldest = list.by_age().take(SXO_CANDIDATES);
        let mut candidates: Vec<_> = oldest.map(|id| (id, &entries[&id])).collect();
        // The access rate is K over the time since the K-th last use, so that time orders them.
        candidates.sort_by_key(|(_, entry)| Reverse(entry.uses[self.sxo_uses - 1]));
        let orders = (list.len() - candidates.len()) as u64 + 1..;
        let value =
            |((_, entry), order): &((_, &Entry), u64)| entry.item.len.saturating_mul(*order);
        candidates.into_iter().zip(orders).max_by_key(value).map(|((id, _), _)| id)
    }
}
