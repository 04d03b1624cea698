//! A map in order of use, whose memory follows its length.
//!
//! A table with an allocation for each entry leaves the heap full of holes when most of them go,
//! and a hash table doubles. Here the entries lie in one array, and the last fills each hole.

use std::hash::{BuildHasher, Hash};
use std::ops::Index;

use foldhash::fast::RandomState;

const NONE: Slot = Slot::MAX;
/// Spare entries that are not worth a reallocation.
const SLACK: usize = 16;

/// A position in the arrays.
type Slot = u32;

/// A hash map that knows the order in which its keys were used. It evicts nothing by itself.
#[derive(Debug)]
pub struct LruMap<K, V> {
    keys: Keys<K>,
    values: Vec<V>,
}

impl<K, V> Default for LruMap<K, V> {
    fn default() -> Self {
        let (links, buckets, hasher) = Default::default();
        let keys = Keys { links, buckets, hasher, newest: NONE, oldest: NONE };
        Self { keys, values: Vec::new() }
    }
}

impl<K: Copy + Eq + Hash, V> LruMap<K, V> {
    /// The most bytes that an entry takes: itself, two buckets, and an eighth to spare.
    pub const ENTRY_COST: u64 =
        ((size_of::<Link<K>>() + size_of::<V>() + 2 * size_of::<Slot>()) * 9).div_ceil(8) as u64;

    /// How many entries it has.
    pub fn len(&self) -> usize {
        self.values.len()
    }

    /// Whether it has none.
    pub fn is_empty(&self) -> bool {
        self.values.is_empty()
    }

    /// Whether it has `key`. This is not a use.
    pub fn contains(&self, key: &K) -> bool {
        self.keys.find(key).is_some()
    }

    /// The value of `key`. This is not a use.
    pub fn get(&self, key: &K) -> Option<&V> {
        Some(&self.values[self.keys.find(key)? as usize])
    }

    /// As [`Self::get`], to change it.
    pub fn get_mut(&mut self, key: &K) -> Option<&mut V> {
        Some(&mut self.values[self.keys.find(key)? as usize])
    }

    /// Makes `key` the newest.
    pub fn touch(&mut self, key: &K) -> Option<&mut V> {
        Some(&mut self.values[self.keys.touch(key)? as usize])
    }

    /// Makes `key` the newest, and returns the value that it had.
    pub fn insert(&mut self, key: K, value: V) -> Option<V> {
        if let Some(old) = self.touch(&key) {
            return Some(std::mem::replace(old, value));
        }
        self.keys.push(key);
        self.values.reserve_exact(self.keys.links.capacity() - self.len());
        self.values.push(value);
        None
    }

    /// Removes `key`, and returns its value.
    pub fn remove(&mut self, key: &K) -> Option<V> {
        let value = self.values.swap_remove(self.keys.swap_remove(key)? as usize);
        self.values.shrink_to(self.keys.links.capacity());
        Some(value)
    }

    /// The least recently used key.
    pub fn oldest(&self) -> Option<K> {
        self.by_age().next()
    }

    /// The oldest first.
    pub fn by_age(&self) -> impl Iterator<Item = K> {
        let link = |slot: Slot| self.keys.links.get(slot as usize);
        std::iter::successors(link(self.keys.oldest), move |it| link(it.newer)).map(|it| it.key)
    }

    /// In no particular order.
    pub fn iter(&self) -> impl Iterator<Item = (K, &V)> {
        self.keys.links.iter().map(|link| link.key).zip(&self.values)
    }
}

impl<K: Copy + Eq + Hash, V> Index<&K> for LruMap<K, V> {
    type Output = V;

    fn index(&self, key: &K) -> &V {
        self.get(key).expect("the key is in the map")
    }
}

/// Apart from the values, so that maps with one kind of key share their code.
#[derive(Debug)]
struct Keys<K> {
    links: Vec<Link<K>>,
    /// The first slot of each hash chain. Their number is a power of two.
    buckets: Vec<Slot>,
    hasher: RandomState,
    newest: Slot,
    oldest: Slot,
}

#[derive(Clone, Copy, Debug)]
struct Link<K> {
    key: K,
    newer: Slot,
    older: Slot,
    next_in_bucket: Slot,
}

impl<K: Copy + Eq + Hash> Keys<K> {
    fn bucket(&self, key: &K) -> usize {
        self.hasher.hash_one(key) as usize & self.buckets.len().wrapping_sub(1)
    }

    fn find(&self, key: &K) -> Option<Slot> {
        let mut slot = *self.buckets.get(self.bucket(key))?;
        loop {
            let link = self.links.get(slot as usize)?;
            if link.key == *key {
                return Some(slot);
            }
            slot = link.next_in_bucket;
        }
    }

    fn touch(&mut self, key: &K) -> Option<Slot> {
        let slot = self.find(key)?;
        let Link { older, newer, .. } = self.links[slot as usize];
        self.join(older, newer);
        self.append(slot);
        Some(slot)
    }

    fn push(&mut self, key: K) {
        if self.links.len() == self.links.capacity() {
            self.refit();
        }
        let (slot, bucket) = (self.links.len() as Slot, self.bucket(&key));
        let next_in_bucket = std::mem::replace(&mut self.buckets[bucket], slot);
        self.links.push(Link { key, newer: NONE, older: NONE, next_in_bucket });
        self.append(slot);
    }

    /// Returns the slot that `key` had, which the last key now has.
    fn swap_remove(&mut self, key: &K) -> Option<Slot> {
        let (slot, last) = (self.find(key)?, self.links.len() as Slot - 1);
        let gone = self.links[slot as usize];
        *self.reference_to(slot) = gone.next_in_bucket;
        self.join(gone.older, gone.newer);
        if slot != last {
            let moved = self.links[last as usize];
            *self.reference_to(last) = slot;
            self.links[slot as usize] = moved;
            self.join(moved.older, slot);
            self.join(slot, moved.newer);
        }
        self.links.pop();
        if self.links.capacity() > self.links.len() + self.links.len() / 8 + 2 * SLACK {
            self.refit();
        }
        Some(slot)
    }

    /// Where `slot` is named in its hash chain.
    fn reference_to(&mut self, slot: Slot) -> &mut Slot {
        let bucket = self.bucket(&self.links[slot as usize].key);
        let mut before = self.buckets[bucket];
        if before == slot {
            return &mut self.buckets[bucket];
        }
        while self.links[before as usize].next_in_bucket != slot {
            before = self.links[before as usize].next_in_bucket;
        }
        &mut self.links[before as usize].next_in_bucket
    }

    /// Makes two slots neighbours in age. [`NONE`] stands for either end.
    fn join(&mut self, older: Slot, newer: Slot) {
        *self.links.get_mut(older as usize).map_or(&mut self.oldest, |it| &mut it.newer) = newer;
        *self.links.get_mut(newer as usize).map_or(&mut self.newest, |it| &mut it.older) = older;
    }

    fn append(&mut self, slot: Slot) {
        self.join(self.newest, slot);
        self.join(slot, NONE);
    }

    /// Leaves a sixteenth to spare.
    fn refit(&mut self) {
        let spare = self.links.len() / 16 + SLACK;
        let capacity = self.links.len() + spare;
        self.links.reserve_exact(spare);
        self.links.shrink_to(capacity);
        if self.buckets.len() != capacity.next_power_of_two() {
            self.buckets = vec![NONE; capacity.next_power_of_two()];
            for slot in 0..self.links.len() {
                let bucket = self.bucket(&self.links[slot].key);
                self.links[slot].next_in_bucket =
                    std::mem::replace(&mut self.buckets[bucket], slot as Slot);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::SmallRng;
    use rand::{Rng, SeedableRng};

    use super::*;

    #[test]
    fn it_agrees_with_an_lru_cache_and_keeps_to_its_cost() {
        let mut rng = SmallRng::seed_from_u64(1);
        let (mut map, mut model) = (LruMap::<u16, u64>::default(), lru::LruCache::unbounded());
        for inserts in [0.9, 0.5, 0.0, 0.7, 0.1] {
            for value in 0..20_000 {
                let key = rng.random_range(0..3000);
                if rng.random_bool(0.2) {
                    assert_eq!(map.touch(&key), model.get_mut(&key));
                } else if rng.random_bool(inserts) {
                    assert_eq!(map.insert(key, value), model.put(key, value));
                } else {
                    assert_eq!(map.remove(&key), model.pop(&key));
                }
                let bytes = map.keys.links.capacity() * size_of::<Link<u16>>()
                    + map.keys.buckets.capacity() * size_of::<Slot>()
                    + map.values.capacity() * size_of::<u64>();
                let allowed = (map.len() + 2 * SLACK) as u64 * LruMap::<u16, u64>::ENTRY_COST;
                assert!(bytes as u64 <= allowed, "{bytes} bytes for {}", map.len());
            }
            assert!(map.by_age().eq(model.iter().rev().map(|(key, _)| *key)));
            assert!(map.iter().all(|(key, value)| model.peek(&key) == Some(value)));
        }
    }
}
