//! A map in order of use, whose memory follows its length.
//!
//! A table with an allocation for each entry leaves the heap full of holes when most of them go,
//! and a hash table doubles. Here the entries lie in arrays, and the last fills each hole.
//!
//! A router pays in flash for each type that generic code is used with. So the chains know nothing
//! of the keys, and the keys nothing of the values.

use std::hash::{BuildHasher, Hash};
use std::ops::{Deref, Index};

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
        Self { keys: Keys { all: Vec::new(), chains: Chains::new() }, values: Vec::new() }
    }
}

impl<K: Copy + Eq + Hash, V> LruMap<K, V> {
    /// The most bytes that an entry takes: itself, two buckets, and an eighth to spare.
    pub const ENTRY_COST: u64 =
        ((size_of::<(K, Link)>() + size_of::<V>() + 2 * size_of::<Slot>()) * 9).div_ceil(8) as u64;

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
        self.values.reserve_exact(self.keys.all.capacity() - self.len());
        self.values.push(value);
        None
    }

    /// Removes `key`, and returns its value.
    pub fn remove(&mut self, key: &K) -> Option<V> {
        let value = self.values.swap_remove(self.keys.swap_remove(key)? as usize);
        self.values.shrink_to(self.keys.all.capacity());
        Some(value)
    }

    /// The least recently used key.
    pub fn oldest(&self) -> Option<K> {
        self.by_age().next()
    }

    /// The oldest first.
    pub fn by_age(&self) -> impl Iterator<Item = K> {
        let Keys { all, chains } = &self.keys;
        chains.walk(chains.oldest, |link| link.newer).map(|at| all[at])
    }

    pub(crate) fn newest_first(&self) -> impl Iterator<Item = (&K, &V)> {
        let Keys { all, chains } = &self.keys;
        chains.walk(chains.newest, |link| link.older).map(|at| (&all[at], &self.values[at]))
    }

    /// In no particular order.
    pub fn iter(&self) -> impl Iterator<Item = (K, &V)> {
        self.keys.all.iter().copied().zip(&self.values)
    }
}

impl<K: Copy + Eq + Hash, V> Index<&K> for LruMap<K, V> {
    type Output = V;

    fn index(&self, key: &K) -> &V {
        self.get(key).expect("the key is in the map")
    }
}

/// An [`LruMap`] whose oldest entry makes way once it is full.
#[derive(Debug)]
pub(crate) struct BoundedMap<K, V> {
    map: LruMap<K, V>,
    most: usize,
}

impl<K: Copy + Eq + Hash, V> BoundedMap<K, V> {
    /// It takes memory only as it fills.
    pub(crate) fn new(most: usize) -> Self {
        Self { map: LruMap::default(), most: most.max(1) }
    }

    /// The key that would make way for `key`.
    pub(crate) fn displaced_by(&self, key: &K) -> Option<K> {
        (self.len() == self.most && !self.contains(key)).then(|| self.oldest())?
    }

    pub(crate) fn insert(&mut self, key: K, value: V) -> Option<V> {
        if let Some(oldest) = self.displaced_by(&key) {
            self.map.remove(&oldest);
        }
        self.map.insert(key, value)
    }

    pub(crate) fn touch_or_insert(&mut self, key: K, new: impl FnOnce() -> V) -> &mut V {
        let at = self.map.keys.touch(&key).map(|slot| slot as usize).unwrap_or_else(|| {
            self.insert(key, new());
            self.len() - 1
        });
        &mut self.map.values[at]
    }

    pub(crate) fn touch(&mut self, key: &K) -> Option<&mut V> {
        self.map.touch(key)
    }

    pub(crate) fn get_mut(&mut self, key: &K) -> Option<&mut V> {
        self.map.get_mut(key)
    }

    pub(crate) fn values_mut(&mut self) -> &mut [V] {
        &mut self.map.values
    }

    pub(crate) fn remove(&mut self, key: &K) -> Option<V> {
        self.map.remove(key)
    }
}

/// Only to read it, so that nothing gets past the bound.
impl<K, V> Deref for BoundedMap<K, V> {
    type Target = LruMap<K, V>;

    fn deref(&self) -> &LruMap<K, V> {
        &self.map
    }
}

#[derive(Debug)]
struct Keys<K> {
    all: Vec<K>,
    chains: Chains,
}

fn hash<K: Hash>(hasher: &RandomState, key: &K) -> usize {
    hasher.hash_one(key) as usize
}

impl<K: Copy + Eq + Hash> Keys<K> {
    fn find(&self, key: &K) -> Option<Slot> {
        let chains = &self.chains;
        let mut slot = *chains.buckets.get(chains.bucket(hash(&chains.hasher, key)))?;
        while self.all.get(slot as usize)? != key {
            slot = chains.links[slot as usize].next_in_bucket;
        }
        Some(slot)
    }

    fn touch(&mut self, key: &K) -> Option<Slot> {
        self.find(key).inspect(|&slot| self.chains.touch(slot))
    }

    fn push(&mut self, key: K) {
        let Self { all, chains } = self;
        chains.push(hash(&chains.hasher, &key), &|hasher, slot| hash(hasher, &all[slot as usize]));
        all.reserve_exact(chains.links.capacity() - all.len());
        all.push(key);
    }

    /// Returns the slot that `key` had, which the last key now has.
    fn swap_remove(&mut self, key: &K) -> Option<Slot> {
        let (gone, Self { all, chains }) = (self.find(key)?, self);
        chains.swap_remove(gone, &|hasher, slot| hash(hasher, &all[slot as usize]));
        all.swap_remove(gone as usize);
        all.shrink_to(chains.links.capacity());
        Some(gone)
    }
}

/// The slots in order of use, and by the hashes of their keys.
#[derive(Debug)]
struct Chains {
    links: Vec<Link>,
    /// The first slot of each hash chain. Their number is a power of two.
    buckets: Vec<Slot>,
    hasher: RandomState,
    newest: Slot,
    oldest: Slot,
}

#[derive(Clone, Copy, Debug)]
struct Link {
    newer: Slot,
    older: Slot,
    next_in_bucket: Slot,
}

/// Hashes the key in a slot.
type HashOf<'a> = &'a dyn Fn(&RandomState, Slot) -> usize;

impl Chains {
    fn new() -> Self {
        let (links, buckets, hasher) = Default::default();
        Self { links, buckets, hasher, newest: NONE, oldest: NONE }
    }

    fn bucket(&self, hash: usize) -> usize {
        hash & self.buckets.len().wrapping_sub(1)
    }

    fn walk(&self, mut slot: Slot, next: fn(&Link) -> Slot) -> impl Iterator<Item = usize> {
        std::iter::from_fn(move || {
            let at = slot as usize;
            slot = next(self.links.get(at)?);
            Some(at)
        })
    }

    fn touch(&mut self, slot: Slot) {
        let Link { older, newer, .. } = self.links[slot as usize];
        self.join(older, newer);
        self.append(slot);
    }

    fn push(&mut self, hash: usize, hash_of: HashOf) {
        if self.links.len() == self.links.capacity() {
            self.refit(hash_of);
        }
        let (slot, bucket) = (self.links.len() as Slot, self.bucket(hash));
        let next_in_bucket = std::mem::replace(&mut self.buckets[bucket], slot);
        self.links.push(Link { newer: NONE, older: NONE, next_in_bucket });
        self.append(slot);
    }

    /// `hash_of` goes by where the keys are before the last one moves to `slot`.
    fn swap_remove(&mut self, slot: Slot, hash_of: HashOf) {
        let (gone, last) = (self.links[slot as usize], self.links.len() as Slot - 1);
        *self.reference_to(slot, hash_of) = gone.next_in_bucket;
        self.join(gone.older, gone.newer);
        if slot != last {
            let moved = self.links[last as usize];
            *self.reference_to(last, hash_of) = slot;
            self.links[slot as usize] = moved;
            self.join(moved.older, slot);
            self.join(slot, moved.newer);
        }
        self.links.pop();
        if self.links.capacity() > self.links.len() + self.links.len() / 8 + 2 * SLACK {
            self.refit(&|hasher, at| hash_of(hasher, if at == slot { last } else { at }));
        }
    }

    /// Where `slot` is named in its hash chain.
    fn reference_to(&mut self, slot: Slot, hash_of: HashOf) -> &mut Slot {
        let bucket = self.bucket(hash_of(&self.hasher, slot));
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
    fn refit(&mut self, hash_of: HashOf) {
        let spare = self.links.len() / 16 + SLACK;
        let capacity = self.links.len() + spare;
        self.links.reserve_exact(spare);
        self.links.shrink_to(capacity);
        if self.buckets.len() != capacity.next_power_of_two() {
            self.buckets = vec![NONE; capacity.next_power_of_two()];
            for slot in 0..self.links.len() {
                let bucket = self.bucket(hash_of(&self.hasher, slot as Slot));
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
                let bytes = map.keys.all.capacity() * size_of::<u16>()
                    + map.keys.chains.links.capacity() * size_of::<Link>()
                    + map.keys.chains.buckets.capacity() * size_of::<Slot>()
                    + map.values.capacity() * size_of::<u64>();
                let allowed = (map.len() + 2 * SLACK) as u64 * LruMap::<u16, u64>::ENTRY_COST;
                assert!(bytes as u64 <= allowed, "{bytes} bytes for {}", map.len());
            }
            assert!(map.by_age().eq(model.iter().rev().map(|(key, _)| *key)));
            assert!(map.iter().all(|(key, value)| model.peek(&key) == Some(value)));
        }
    }

    #[test]
    fn a_bounded_map_forgets_the_key_that_was_used_longest_ago() {
        let mut map = BoundedMap::new(3);
        (1..=3).for_each(|key| _ = map.insert(key, key * 10));
        *map.touch_or_insert(1, || 0) += 1;
        *map.get_mut(&2).unwrap() += 2;
        assert_eq!((map.displaced_by(&3), map.displaced_by(&4)), (None, Some(2)));
        *map.touch_or_insert(4, || 40) += 4;
        assert_eq!(map.insert(3, 33), Some(30));
        assert_eq!(Vec::from_iter(map.newest_first()), [(&3, &33), (&4, &44), (&1, &11)]);
    }
}
