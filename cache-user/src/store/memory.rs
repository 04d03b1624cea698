//! The items in RAM, laid out so that what they take depends only on which they are, and not on
//! which came and went before them.
//!
//! Each is a record in [`Cells`]: its id, its expiry, its trailer, and its body if that is short.
//! A longer body has pages of its own, which its readers share.

use std::collections::VecDeque;
use std::rc::Rc;

use bytes::{Buf, BufMut, Bytes};
use cache_core::{Expiry, Head, ItemId, LruMap, Seal};

use super::cells::{self, CellNumber, Cells};
use super::device::layout::CHUNK;
use super::file::Trailer;
use super::stored_item::{Body, MAX_PACKED_BODY, StoredItem};
use crate::os::page_size;

/// A record's bytes besides seal, head and body.
const FIXED: usize = size_of::<ItemId>() + size_of::<Expiry>() + Trailer::FIXED_LEN;

const MAX_RECORD: usize = FIXED + Seal::MAX_LEN + Head::MAX_LEN + MAX_PACKED_BODY;

/// The heap that a chunk's handle takes, and the list of a body's chunks.
const HANDLE_COST: u64 = 160;

/// The bytes of the records that were read last, which are kept as objects too.
const UNPACKED_BYTES: usize = 256 << 10;

/// The heap that such an item takes besides its record and its key.
const OBJECT_COST: usize = 512;

#[derive(Default)]
pub(super) struct Memory {
    cells: Cells,
    places: LruMap<ItemId, Place>,
    /// The bodies that are not in their records.
    bodies: LruMap<ItemId, Body>,
    /// The oldest first, with their sizes.
    unpacked: VecDeque<(ItemId, usize)>,
    unpacked_bytes: usize,
    used: u64,
}

struct Place {
    first: CellNumber,
    record_len: u32,
    cost: u64,
    unpacked: Option<Rc<StoredItem>>,
}

impl Memory {
    /// The most that an item takes here, if its seal, head and body are `len` bytes.
    pub(super) fn cost(len: u64) -> u64 {
        let place = LruMap::<ItemId, Place>::ENTRY_COST;
        if len <= MAX_PACKED_BODY as u64 {
            return place + cells::cost(FIXED as u64 + len);
        }
        // Any part of it may be head, and the body may end just inside a page.
        let record = len.saturating_add(FIXED as u64).min(MAX_RECORD as u64);
        let waste = FIXED as u64 + cells::most_waste(record) + page_size();
        let handles = LruMap::<ItemId, Body>::ENTRY_COST + (len / CHUNK as u64 + 2) * HANDLE_COST;
        len.saturating_add(place + waste + handles)
    }

    pub(super) fn used(&self) -> u64 {
        self.used
    }

    pub(super) fn len(&self) -> usize {
        self.places.len()
    }

    pub(super) fn has(&self, id: &ItemId) -> bool {
        self.places.contains(id)
    }

    pub(super) fn least_recently_used(&self) -> Option<ItemId> {
        self.places.oldest()
    }

    /// The item's body, unless that is short.
    pub(super) fn long_body(&self, id: &ItemId) -> Option<&Body> {
        self.bodies.get(id)
    }

    pub(super) fn get(&mut self, id: &ItemId) -> Option<Rc<StoredItem>> {
        if let Some(stored_item) = &self.places.touch(id)?.unpacked {
            return Some(Rc::clone(stored_item));
        }
        let stored_item = self.peek(id)?;
        let place = self.places.get_mut(id)?;
        place.unpacked = Some(Rc::clone(&stored_item));
        let size =
            place.record_len as usize + stored_item.head.key().as_bytes().len() + OBJECT_COST;
        self.unpacked.push_back((*id, size));
        self.unpacked_bytes += size;
        while self.unpacked_bytes > UNPACKED_BYTES
            && let Some((oldest, size)) = self.unpacked.pop_front()
        {
            self.unpacked_bytes -= size;
            if let Some(place) = self.places.get_mut(&oldest) {
                place.unpacked = None;
            }
        }
        Some(stored_item)
    }

    /// As [`Self::get`], but it does not count as a use.
    pub(super) fn peek(&self, id: &ItemId) -> Option<Rc<StoredItem>> {
        let place = self.places.get(id)?;
        let mut record = Bytes::from(self.cells.read(place.first, place.record_len as usize));
        record.advance(size_of::<ItemId>());
        let expiry = Expiry(record.get_i64());
        let trailer = Trailer::parse(&mut record)?;
        let body = match trailer.body_len > record.len() as u64 {
            true => self.bodies.get(id)?.clone(),
            false => Body::Memory(Rc::new([record])),
        };
        Some(Rc::new(StoredItem::new(trailer, expiry, body)))
    }

    /// Copies all of `stored_item` but a long body. No other version of it is here.
    pub(super) fn insert(&mut self, stored_item: &StoredItem) {
        let id = stored_item.head.key().id();
        let short = stored_item.whole().filter(|body| body.len() <= MAX_PACKED_BODY);
        if short.is_none() {
            self.bodies.insert(id, stored_item.body.clone());
        }
        let short = short.unwrap_or_default();
        let mut record = Vec::with_capacity(
            FIXED + Seal::MAX_LEN + stored_item.head.encoded().len() + short.len(),
        );
        record.put_slice(&id.0);
        record.put_i64(stored_item.expiry.0);
        stored_item.trailer().emit(&mut record);
        record.put_slice(&short);
        let cost = Self::cost(match stored_item.body {
            Body::Memory(_) => stored_item.len(),
            // An open file is charged a chunk, which bounds their number.
            Body::File(_) => (record.len() + CHUNK) as u64,
        });
        self.used += cost;
        let (first, record_len) = (self.cells.push(&record), record.len() as u32);
        self.places.insert(id, Place { first, record_len, cost, unpacked: None });
    }

    /// Returns the item's body, unless that was short.
    pub(super) fn remove(&mut self, id: &ItemId) -> Option<Body> {
        let place = self.places.remove(id)?;
        self.used -= place.cost;
        self.cells.remove(place.first, |record, first| {
            if let Some(moved) = self.places.get_mut(&ItemId(record.as_chunks().0[0])) {
                moved.first = first;
            }
        });
        self.bodies.remove(id)
    }
}

#[cfg(test)]
mod tests {
    use cache_core::{BodyHash, Key, Lifetime};
    use rand::rngs::SmallRng;
    use rand::{Rng, SeedableRng};

    use super::*;

    #[test]
    fn an_item_comes_back_as_it_went_in_and_takes_no_more_than_its_cost() {
        let mut rng = SmallRng::seed_from_u64(1);
        let (mut memory, mut objects) = (Memory::default(), Vec::new());
        for fields in [0, 400, Head::MAX_FIELDS] {
            for len in [0, 1, 1000, MAX_PACKED_BODY, MAX_PACKED_BODY + 1, CHUNK] {
                let key = Key::new(&format!("http://a/{fields}/{len}"), "");
                let head = Head::new(key, 200, Lifetime(60), &vec![b'x'; fields]).unwrap();
                let mut body = vec![0; len];
                rng.fill(&mut body[..]);
                let (body_hash, body_len) = (BodyHash::of(&body), len as u64);
                let seal = Seal::new(&head, &body_hash, body_len, None);
                let trailer = Trailer { body_len, body_hash, seal, head };
                let stored_item =
                    StoredItem::new(trailer, Expiry(rng.random()), Body::gathered([], body.into()));
                memory.insert(&stored_item);
                objects.push(stored_item);
            }
        }
        for stored_item in objects {
            let id = stored_item.head.key().id();
            let back = memory.get(&id).unwrap();
            assert_eq!((back.trailer(), back.expiry), (stored_item.trailer(), stored_item.expiry));
            assert_eq!(back.whole(), stored_item.whole());
            assert!(memory.unpacked_bytes <= UNPACKED_BYTES);

            let record = cells::cost(memory.places[&id].record_len.into());
            let pages =
                memory.remove(&id).map(|_| stored_item.body_len.next_multiple_of(page_size()));
            assert!(record + pages.unwrap_or(0) < Memory::cost(stored_item.len()));
            assert!(memory.get(&id).is_none());
        }
        assert_eq!(memory.used(), 0);
    }
}
