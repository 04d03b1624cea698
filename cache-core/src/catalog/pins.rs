//! What the operator wants kept, whatever else passes. A pin may come before its content does.

use cache_common::ItemId;
use cache_common::pieces::{PIECE_LEN, SEGMENT_PIECES, SegmentSet};

use super::files::{EXTENT_COST, EXTENT_ITEMS, PIECE_COST};
use crate::pieces::{FileId, SegmentRanges};
use crate::tables::LruMap;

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
pub(super) struct Room {
    pub(super) bytes: u64,
    pub(super) items: usize,
}

#[derive(Debug, Default)]
pub(super) struct FilePins {
    pub(super) each: Vec<SegmentRanges>,
    pub(super) union: SegmentRanges,
    pub(super) len: u64,
    room: Room,
}

#[derive(Debug, Default)]
pub(super) struct Pins {
    /// What each of an item's pins sets aside. The largest counts.
    pub(super) items: LruMap<ItemId, Vec<(u64, u64)>>,
    pub(super) files: LruMap<FileId, FilePins>,
    pub(super) room: Room,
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

    pub(super) fn change_item(&mut self, id: ItemId, change: impl FnOnce(&mut Vec<(u64, u64)>)) {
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

    pub(super) fn change_file(&mut self, file: FileId, change: impl FnOnce(&mut FilePins)) {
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
