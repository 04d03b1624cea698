//! The kernel's index of the store, and the frames of the small items that were used last.
//!
//! An entry says that it is framed only while all its frames are in the map, and their keys name
//! the version. So a program never sends frames of two versions for one request.

use aya::Ebpf;
use cache_common::maps::{Frame, FrameKey, IndexEntry};
use cache_common::wire::{FRAME_PAYLOAD, frame_count};
use cache_common::{ItemId, Time, Version};
use cache_core::LruMap;

use super::budget::{Budget, ENTRIES_A_FRAME, FRAME_COST};
use super::error::Error;
use super::object::BpfTable;

pub(super) struct Items {
    index: BpfTable<ItemId, IndexEntry>,
    frames: BpfTable<FrameKey, Frame>,
    /// What `index` holds.
    indexed: LruMap<ItemId, IndexEntry>,
    /// Those of them that have frames.
    framed: LruMap<ItemId, ()>,
    max_items: usize,
    /// Those that the index has taken the room of included.
    free_frames: usize,
}

impl Items {
    pub(super) fn take(ebpf: &mut Ebpf, budget: &Budget) -> Result<Self, Error> {
        Ok(Self {
            index: BpfTable::take(ebpf, "INDEX")?,
            frames: BpfTable::take(ebpf, "FRAMES")?,
            indexed: LruMap::default(),
            framed: LruMap::default(),
            max_items: budget.items.get(),
            free_frames: budget.frames.get(),
        })
    }

    pub(super) fn insert(&mut self, id: &ItemId, held: IndexEntry, small: Option<&[u8]>) -> bool {
        let small = small.filter(|bytes| {
            held.is_small() && held.len == bytes.len() as u64 && held.version != Version::UNKNOWN
        });
        match self.indexed.get(id) {
            // New bytes may be of the same version, under a new seal.
            Some(old) if small.is_some() || (old.version, old.len) != (held.version, held.len) => {
                self.unframe(id);
            }
            None if self.indexed.len() >= self.max_items => {
                if let Some(idlest) = self.indexed.oldest() {
                    self.remove(&idlest);
                }
            }
            _ => {}
        }
        if self.make_room(small.map_or(0, |bytes| frame_count(bytes.len())))
            && let Some(bytes) = small
        {
            self.frame(id, &held, bytes);
        }
        let held = IndexEntry { framed: self.is_framed(id).into(), noted: Time(0), ..held };
        self.indexed.insert(*id, held);
        self.framed.touch(id);
        let indexed = self.index.insert(id, &held);
        if !indexed {
            self.remove(id);
        }
        indexed
    }

    pub(super) fn touch(&mut self, id: &ItemId) {
        self.indexed.touch(id);
        self.framed.touch(id);
    }

    pub(super) fn is_indexed(&self, id: &ItemId) -> bool {
        self.indexed.contains(id)
    }

    pub(super) fn is_framed(&self, id: &ItemId) -> bool {
        self.framed.contains(id)
    }

    pub(super) fn remove(&mut self, id: &ItemId) {
        if let Some(held) = self.indexed.remove(id) {
            self.index.remove(id);
            self.remove_frames(id, &held);
        }
    }

    /// The memory that these maps may take, and do not.
    pub(super) fn idle_bytes(&self) -> u64 {
        self.free_frames.saturating_sub(self.indexed.len() / ENTRIES_A_FRAME) as u64 * FRAME_COST
    }

    pub(super) fn drop_frames(&mut self) {
        while let Some(id) = self.framed.oldest() {
            self.unframe(&id);
            self.framed.remove(&id);
        }
    }

    /// Makes room for one more entry, and `frames`.
    fn make_room(&mut self, frames: usize) -> bool {
        while self.free_frames < frames + (self.indexed.len() + 1) / ENTRIES_A_FRAME {
            let Some(idlest) = self.framed.oldest() else { return false };
            self.unframe(&idlest);
        }
        true
    }

    /// Writes all of an item's frames, or none.
    fn frame(&mut self, id: &ItemId, held: &IndexEntry, bytes: &[u8]) {
        self.free_frames -= frame_count(bytes.len());
        self.framed.insert(*id, ());
        let mut shares = keys(id, held).zip(bytes.chunks(FRAME_PAYLOAD));
        if !shares.all(|(key, share)| self.frames.insert(&key, &Frame::new(share))) {
            self.remove_frames(id, held);
        }
    }

    /// From now on, requests for the item's frames go to the daemon.
    fn unframe(&mut self, id: &ItemId) {
        if let Some(held) = self.indexed.get_mut(id).filter(|held| held.framed != 0) {
            held.framed = 0;
            let held = *held;
            // If this fails, the programs find no first frame, which comes to the same.
            self.index.insert(id, &held);
            self.remove_frames(id, &held);
        }
    }

    fn remove_frames(&mut self, id: &ItemId, held: &IndexEntry) {
        if self.framed.remove(id).is_some() {
            for key in keys(id, held) {
                self.frames.remove(&key);
                self.free_frames += 1;
            }
        }
    }
}

fn keys(id: &ItemId, held: &IndexEntry) -> impl Iterator<Item = FrameKey> {
    let count = frame_count(held.len as usize) as u32;
    (0..count).map(|index| FrameKey { id: *id, version: held.version, index })
}
