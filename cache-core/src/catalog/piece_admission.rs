//! What makes way for a piece.
//!
//! A large file is mostly read once by each router, so under plain LRU one download would flush
//! all else, and then its own start. Here it takes free room and what nobody uses, shares evenly
//! with other files, and beyond that only trades its own segments for ones that it wants more.

use std::ops::Range;

use cache_common::pieces::{EXTENT_SEGMENTS, SEGMENT_PIECES};
use cache_common::{ItemId, Time};

use super::files::{EXTENT_COST, EXTENT_ITEMS, Files, PIECE_COST, Priority, StoredExtent};
use super::{Catalog, Protected};
use crate::pieces::{File, PieceId, PieceSet};
use crate::timers;

/// Until a file has one part in so many of the store, it displaces items that were used only once
/// and other downloads, the least recently used first.
const FAIR_SHARE: u64 = 3;
/// Until it has one part in so many, it displaces anything, or a busy store would never take it.
const LEAST_SHARE: u64 = 16;
/// The least recently used files that are searched for one with more than its share.
const SEARCHED_FILES: usize = 16;
const SEGMENT_COST: u64 = PIECE_COST * SEGMENT_PIECES as u64;

/// A verified piece that the node would like to keep.
pub(crate) struct NewPiece<'a> {
    pub file: &'a File,
    pub index: u32,
    pub len: usize,
    pub priority: Priority,
    /// It is for another router, which may be reading an older version than the one here.
    pub passing: bool,
    /// Segments that applications here have yet to read, which would have to be fetched again.
    pub unread: &'a [Range<u32>],
    /// The pieces of other segments that are arriving, and whose room it must leave.
    pub promised: u32,
}

enum Victim {
    Item(ItemId),
    /// The least wanted segment of the file that has this manifest.
    File(ItemId),
}

impl Catalog {
    /// Stores a piece, and returns whether there was room.
    pub(crate) fn insert_piece(
        &mut self,
        new: &NewPiece,
        now: Time,
        evicted: &mut Vec<ItemId>,
    ) -> bool {
        if !self.could_hold(PIECE_COST + EXTENT_COST) || self.capacity.items < EXTENT_ITEMS {
            return false;
        }
        let id = new.file.piece(new.index);
        let manifest = self.files.key_of(&new.file.key().id(), id.file);
        let pinned = self.pins.in_extent(&id.file, id.extent());
        if let Some(other) = self.files.files.get(&manifest).filter(|other| other.id != id.file) {
            if self.pins.has_file(&other.id) {
                self.files.set_aside(&manifest);
            } else if new.passing && pinned.0 == 0 && now.since(other.used) < timers::VERSION_IN_USE
            {
                return false;
            }
            self.files.remove_file(&manifest);
        }
        let segment = id.segment_id();
        loop {
            let opens = self.files.manifest_of(&segment).is_none();
            let bytes = PIECE_COST * u64::from(1 + new.promised) + EXTENT_COST * u64::from(opens);
            let items = EXTENT_ITEMS * usize::from(opens);
            if self.fits(bytes, items) {
                break;
            }
            match self.victim_for(&manifest, now) {
                Some(Victim::Item(id)) => self.evict(&id, now, evicted),
                Some(Victim::File(other)) => self.evict_segment(&other),
                None if pinned.contains(segment.position()) => {
                    let protected = Protected { primary: false, in_use: false };
                    if !self.make_room(bytes, items, protected, now, evicted) {
                        return false;
                    }
                }
                None if self.trade(&manifest, new) => {}
                None => return false,
            }
        }
        self.files.insert(manifest, id, PieceSet::only(new.index), pinned, now);
        self.files.raise(&segment, new.priority);
        let last = new.file.ends_with(new.index, new.len).map(|_| (new.index, new.len));
        self.files.set_last(&manifest, last);
        true
    }

    /// Takes back pieces that the host's store had before a restart, if they are pinned or all fit.
    pub(crate) fn restore_extent(&mut self, stored: &StoredExtent, now: Time) -> bool {
        let StoredExtent { manifest, file, number, pieces, last } = *stored;
        let count: u32 = pieces.iter().map(|set| set.len()).sum();
        let (manifest, pinned) =
            (self.files.key_of(&manifest, file), self.pins.in_extent(&file, number));
        if pinned.0 == 0 && !self.fits(u64::from(count) * PIECE_COST + EXTENT_COST, EXTENT_ITEMS) {
            return false;
        }
        if let Some(other) = self.latest_version(&manifest).filter(|other| *other != file) {
            if !self.pins.has_file(&other) && !self.pins.has_file(&file) {
                return false;
            }
            self.files.set_aside(&manifest);
        }
        let segments = (number * EXTENT_SEGMENTS..).zip(pieces);
        for (segment, pieces) in segments.filter(|(_, pieces)| !pieces.is_empty()) {
            let first = PieceId { file, index: segment * SEGMENT_PIECES };
            self.files.insert(manifest, first, pieces, pinned, now);
        }
        self.files.set_last(&manifest, last);
        true
    }

    /// Pieces of segment `id` were read. That keeps the manifest too.
    pub(crate) fn touch_segment(&mut self, id: &ItemId, now: Time) {
        if let Some(manifest) = self.files.touch(id, now) {
            self.touch(&manifest, now);
        }
    }

    /// How many segments the file with this manifest can expect to keep.
    pub(crate) fn segment_quota(&self, manifest: &ItemId) -> u64 {
        let own = self.files.evictable.get(manifest).map(|()| self.files.files[manifest].bytes());
        let free = self.capacity.bytes.saturating_sub(self.bytes());
        let files = self.files.evictable.len() as u64 + u64::from(own.is_none());
        let even = (self.files.bytes() - self.files.pinned_bytes() + free) / files;
        (own.unwrap_or(0) + free).max(even).max(self.capacity.bytes / FAIR_SHARE) / SEGMENT_COST
    }

    /// What makes way for a piece of the file that has this manifest, other than its own segments.
    fn victim_for(&self, manifest: &ItemId, now: Time) -> Option<Victim> {
        let Files { files, evictable, .. } = &self.files;
        let own = files.get(manifest).map_or(0, |file| file.bytes());
        let share = |parts: u64| own < self.capacity.bytes / parts;
        let others = || evictable.by_age().filter(|id| id != manifest).take(SEARCHED_FILES);
        // A manifest outlasts its pieces, which are of no use without it.
        let item = |id| if evictable.contains(&id) { Victim::File(id) } else { Victim::Item(id) };

        let mut expired = self.by_expiry.iter().take_while(|(expiry, _)| !expiry.is_fresh(now));
        if let Some(&(_, id)) = expired.find(|(_, id)| id != manifest) {
            return Some(item(id));
        }
        let next = self.order.victim(&self.entries, now);
        let next = next.filter(|id| id != manifest).or_else(|| self.order.other_than(manifest));
        let next = next.map(|id| (id, &self.entries[&id]));
        let oldest = others().next();
        if let Some((id, _)) =
            next.filter(|(_, entry)| now.since(entry.last_used()) >= timers::ITEM_IDLE)
        {
            return Some(item(id));
        }
        let idle = oldest.filter(|id| now.since(files[id].used) >= timers::ITEM_IDLE);
        let largest = others().max_by_key(|id| files[id].bytes());
        let larger = largest.filter(|id| files[id].bytes() > own + SEGMENT_COST);
        if let Some(id) = idle.or(larger) {
            return Some(Victim::File(id));
        }
        let unused = next.filter(|(id, entry)| !entry.is_in_use(now) && !files.contains(id));
        let unused = unused.map(|(id, entry)| (entry.last_used(), Victim::Item(id)));
        let download = others().find(|id| !files[id].read_in_ranges);
        let download = download.map(|id| (files[&id].used, Victim::File(id)));
        match (unused.into_iter().chain(download).min_by_key(|&(used, _)| used), oldest) {
            (Some((_, victim)), _) if share(FAIR_SHARE) => Some(victim),
            (_, Some(id)) if share(LEAST_SHARE) => Some(Victim::File(id)),
            _ => next.filter(|_| share(LEAST_SHARE)).map(|(id, _)| item(id)),
        }
    }

    /// Drops a segment of the piece's own file that is wanted less, if there is one.
    fn trade(&mut self, manifest: &ItemId, new: &NewPiece) -> bool {
        let own = new.index / SEGMENT_PIECES;
        let may_go = |segment| segment != own && !new.unread.iter().any(|it| it.contains(&segment));
        let least = self.files.least_wanted(manifest, may_go);
        let is_worse = |priority| priority < new.priority || new.priority == Priority::LATEST;
        let worse = least.filter(|&(priority, _)| is_worse(priority));
        worse.inspect(|(_, segment)| self.files.remove_segment(segment)).is_some()
    }
}
