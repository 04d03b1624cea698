//! What the operator wants kept, whatever else passes. A pin may come before its content does.

use cache_common::ItemId;

use super::Catalog;
use super::files::{EXTENT_COST, EXTENT_ITEMS, PIECE_COST};
use crate::LruMap;
use crate::pieces::{FileId, PIECE_LEN, SEGMENT_PIECES, SegmentRanges, SegmentSet};

/// Something that is not evicted. It stays pinned until each such pin has been removed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Pin {
    /// Any version of an item.
    Item {
        /// The item.
        id: ItemId,
        /// Bytes of seal, head and body to set aside.
        len: u64,
    },
    /// Segments of one version of a large file.
    Segments {
        /// The version.
        file: FileId,
        /// The length of the whole file.
        len: u64,
        /// Which of its segments.
        segments: SegmentRanges,
    },
}

/// The room that is set aside.
#[derive(Clone, Copy, Debug, Default)]
struct Room {
    bytes: u64,
    items: usize,
}

#[derive(Debug, Default)]
struct FilePins {
    each: Vec<SegmentRanges>,
    union: SegmentRanges,
    len: u64,
    room: Room,
}

#[derive(Debug, Default)]
pub(super) struct Pins {
    /// What each of an item's pins sets aside. The largest counts.
    items: LruMap<ItemId, Vec<(u64, u64)>>,
    files: LruMap<FileId, FilePins>,
    room: Room,
}

impl Pins {
    pub(super) fn has_file(&self, file: &FileId) -> bool {
        self.files.contains(file)
    }

    pub(super) fn in_extent(&self, file: &FileId, number: u32) -> SegmentSet {
        self.files.get(file).map(|pins| pins.union.in_extent(number)).unwrap_or_default()
    }

    fn replace_room(&mut self, old: Room, new: Room) {
        self.room.bytes = self.room.bytes + new.bytes - old.bytes;
        self.room.items = self.room.items + new.items - old.items;
    }

    fn change_item(&mut self, id: ItemId, change: impl FnOnce(&mut Vec<(u64, u64)>)) {
        let room = |pins: &[(u64, u64)]| {
            let bytes = pins.iter().map(|&(_, cost)| cost).max();
            bytes.map(|bytes| Room { bytes, items: 1 }).unwrap_or_default()
        };
        let mut pins = self.items.remove(&id).unwrap_or_else(|| Vec::with_capacity(1));
        let old = room(&pins);
        change(&mut pins);
        self.replace_room(old, room(&pins));
        if !pins.is_empty() {
            self.items.insert(id, pins);
        }
    }

    fn change_file(&mut self, file: FileId, change: impl FnOnce(&mut FilePins)) {
        let mut pins = self.files.remove(&file).unwrap_or_default();
        change(&mut pins);
        pins.union = pins.each.iter().fold(SegmentRanges::default(), SegmentRanges::union);
        // A file of unannounced length may end in an empty piece.
        let last = pins.len / PIECE_LEN as u64 + 1;
        let pieces = |segment: u32| (u64::from(segment) * u64::from(SEGMENT_PIECES)).min(last);
        let pieces: u64 =
            pins.union.ranges().iter().map(|it| pieces(it.end) - pieces(it.start)).sum();
        let extents = pins.union.extents().count();
        let bytes = pieces * PIECE_COST + extents as u64 * EXTENT_COST;
        let old = std::mem::replace(&mut pins.room, Room { bytes, items: extents * EXTENT_ITEMS });
        self.replace_room(old, pins.room);
        if !pins.each.is_empty() {
            self.files.insert(file, pins);
        }
    }
}

fn remove_one<T>(all: &mut Vec<T>, test: impl Fn(&T) -> bool) {
    if let Some(at) = all.iter().position(test) {
        all.swap_remove(at);
    }
}

impl Catalog {
    /// Adds `pin`, unless all pins would then take more than `limit` bytes, or most of the index.
    pub(crate) fn pin(&mut self, pin: &Pin, limit: u64) -> bool {
        let before = self.pins.room;
        match pin {
            &Pin::Item { id, len } => {
                let cost = self.cost(len);
                self.pins.change_item(id, |pins| pins.push((len, cost)));
            }
            Pin::Segments { file, len, segments } => self.pins.change_file(*file, |pins| {
                pins.each.push(segments.clone());
                pins.len = *len;
            }),
        }
        let (Room { bytes, items }, most) = (self.pins.room, self.capacity.items);
        let fits = bytes <= limit.max(before.bytes) && items <= (most - most / 8).max(before.items);
        if fits {
            self.follow_pins(pin)
        } else {
            self.unpin(pin)
        }
        fits
    }

    pub(crate) fn unpin(&mut self, pin: &Pin) {
        match pin {
            &Pin::Item { id, len } => {
                self.pins.change_item(id, |pins| remove_one(pins, |it| it.0 == len));
            }
            Pin::Segments { file, segments, .. } => {
                self.pins
                    .change_file(*file, |pins| remove_one(&mut pins.each, |it| it == segments));
            }
        }
        self.follow_pins(pin);
    }

    /// Marks what is stored of `changed` as the pins now say.
    fn follow_pins(&mut self, changed: &Pin) {
        match changed {
            Pin::Item { id, .. } => {
                let pinned = self.is_pinned(id);
                if self.get(id).is_some_and(|entry| entry.pinned != pinned)
                    && let Some(entry) = self.remove(id)
                {
                    self.add(*id, entry);
                }
            }
            Pin::Segments { file, segments, .. } => {
                for number in segments.extents() {
                    self.files.set_pinned(&file.extent(number), self.pins.in_extent(file, number));
                }
            }
        }
    }

    /// Whether the item is pinned, stored or not.
    pub fn is_pinned(&self, id: &ItemId) -> bool {
        self.pins.items.contains(id)
    }

    /// The segments of `file` that are pinned, stored or not.
    pub fn pinned_segments(&self, file: &FileId) -> Option<&SegmentRanges> {
        Some(&self.pins.files.get(file)?.union)
    }

    pub(crate) fn is_segment_pinned(&self, file: &FileId, segment: u32) -> bool {
        self.pinned_segments(file).is_some_and(|it| it.contains(segment))
    }

    /// The bytes of what is both pinned and stored.
    pub fn bytes_pinned(&self) -> u64 {
        self.pinned.0 + self.files.pinned_bytes() + self.files.extent_count() as u64 * EXTENT_COST
    }

    /// The least size at which nothing that is pinned would be evicted.
    pub fn least_size(&self) -> u64 {
        self.bytes_pinned() + self.reserved.0 + self.leaving.0
    }

    /// The bytes that pins have set aside.
    pub fn bytes_for_pins(&self) -> u64 {
        self.pins.room.bytes
    }
}
