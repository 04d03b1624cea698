//! Which items and pieces a node holds, within its capacity. Their bytes are the host's.

pub(crate) mod entry;
mod files;
mod piece_admission;
mod pins;
mod replacement;

use std::collections::BTreeSet;
use std::ops::Bound;
use std::time::Duration;

use cache_common::{Fingerprint, ItemId, Time};

use crate::item::{Expiry, Lifetime};
use crate::pieces::{File, FileId, SegmentRanges};
use crate::quantity::Size;
use crate::tables::LruMap;
use files::{EXTENT_COST, Files};
use pins::{Pins, Room};
use replacement::EvictionOrder;

pub(crate) use entry::Capacity;
pub use entry::{Entry, Worth};
pub use files::{EXTENT_ITEMS, PIECE_COST, StoredExtent};
pub(crate) use files::{PIECES_EXPIRE, Priority};
pub(crate) use piece_admission::NewPiece;
pub use pins::Pin;
pub use replacement::Replacement;

/// What a newcomer may not displace.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Protected {
    /// COOP's primary copies, for a secondary one.
    pub primary: bool,
    /// Items that are in use, for a large one.
    pub in_use: bool,
}

/// A position from which to go round the catalog, which stays good as items come and go.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Cursor((Expiry, ItemId));

/// The index of a store, which decides what is evicted.
#[derive(Debug)]
pub struct Catalog {
    capacity: Capacity,
    entries: LruMap<ItemId, Entry>,
    by_fingerprint: LruMap<Fingerprint, ItemId>,
    /// By [`Entry::useful_until`].
    by_expiry: BTreeSet<(Expiry, ItemId)>,
    /// Those that are not pinned.
    order: EvictionOrder,
    pub(crate) files: Files,
    pins: Pins,
    used: Size,
    /// The part of that which is pinned.
    pinned: Size,
    /// Promised to items that are still arriving.
    reserved: Size,
    /// Evicted, but still being read.
    leaving: Size,
    /// The most items that it has had.
    most: usize,
    residence: Option<Duration>,
}

impl Catalog {
    /// The most memory that an entry takes.
    pub const ENTRY_COST: u64 = LruMap::<ItemId, Entry>::ENTRY_COST
        + LruMap::<Fingerprint, ItemId>::ENTRY_COST
        + LruMap::<ItemId, ()>::ENTRY_COST
        + Self::RESIDUE;

    /// The part of that which is in half-full B-tree nodes. The heap may keep it for later entries.
    pub const RESIDUE: u64 = 64;

    /// An empty one. `sxo_uses` matters only under [`Replacement::Sxo`].
    pub fn new(capacity: Capacity, replacement: Replacement, sxo_uses: usize) -> Self {
        Self {
            capacity,
            entries: LruMap::default(),
            by_fingerprint: LruMap::default(),
            by_expiry: BTreeSet::new(),
            order: EvictionOrder::new(replacement, sxo_uses),
            files: Files::default(),
            pins: Pins::default(),
            used: Size(0),
            pinned: Size(0),
            reserved: Size(0),
            leaving: Size(0),
            most: 0,
            residence: None,
        }
    }

    /// How much it may hold.
    pub fn capacity(&self) -> Capacity {
        self.capacity
    }

    /// How many items it has, not counting pieces.
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    /// Whether it has no item.
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// Bytes charged, those of items still arriving or leaving included.
    pub fn bytes(&self) -> u64 {
        self.used.0
            + self.files.bytes()
            + self.reserved.0
            + self.leaving.0
            + self.residue(self.len())
    }

    /// How many pieces of large files it has.
    pub fn pieces(&self) -> u64 {
        self.files.piece_count()
    }

    /// How many pieces of `file` it has.
    pub fn pieces_of(&self, file: &File) -> u32 {
        self.files.get(&file.key().id(), file.id()).map_or(0, |held| held.pieces)
    }

    /// The segments that it has whole of this version of the file that has `manifest`.
    pub fn segments_of(&self, manifest: &ItemId, file: FileId) -> SegmentRanges {
        self.files.whole_segments(manifest, file)
    }

    /// The version that it stored pieces of last, of the file that has `manifest`.
    pub fn latest_version(&self, manifest: &ItemId) -> Option<FileId> {
        Some(self.files.files.get(manifest)?.id)
    }

    /// Whether it has any piece of this extent.
    pub fn has_extent(&self, id: &ItemId) -> bool {
        *id == id.extent() && self.files.manifest_of(id).is_some()
    }

    /// How many extents it has any piece of.
    pub fn extent_count(&self) -> usize {
        self.files.extent_count()
    }

    /// The ids of the extents that it has any piece of.
    pub fn extents(&self) -> impl Iterator<Item = ItemId> {
        self.files.extents()
    }

    /// The size to expect of an item that has yet to arrive.
    pub(crate) fn mean_len(&self) -> u64 {
        self.used.0 / self.len().max(1) as u64
    }

    /// The entry, fresh or not: a stale one stays for validation until its room is needed.
    pub fn get(&self, id: &ItemId) -> Option<&Entry> {
        self.entries.get(id)
    }

    /// The entry whose id begins with `fingerprint`.
    pub fn find(&self, fingerprint: &Fingerprint) -> Option<&Entry> {
        self.get(self.by_fingerprint.get(fingerprint)?)
    }

    /// Every entry, the first to expire first.
    pub fn iter(&self) -> impl Iterator<Item = (ItemId, &Entry)> {
        self.by_expiry.iter().filter_map(|(_, id)| Some((*id, self.get(id)?)))
    }

    /// How long evicted items had stayed, recent ones counting most. `None` until one is evicted.
    pub(crate) fn mean_residence(&self) -> Option<Duration> {
        self.residence
    }

    /// Whether an item of `len` bytes fits with nothing evicted.
    pub(crate) fn has_room(&self, len: u64) -> bool {
        self.fits(self.cost(len), 1)
    }

    /// What the next eviction would take: something expired, or else the replacement rule's choice.
    pub fn victim(&self, now: Time) -> Option<ItemId> {
        let expired = self.by_expiry.first().filter(|(expiry, _)| !expiry.is_fresh(now));
        expired.map(|&(_, id)| id).or_else(|| self.order.victim(&self.entries, now))
    }

    /// What one more item of the usual size would displace.
    pub(crate) fn next_to_go(&self, now: Time) -> Option<ItemId> {
        let is_next = |id: &ItemId| self.file_before(Some(*id), now).is_none();
        self.victim(now).filter(|id| !self.has_room(self.mean_len()) && is_next(id))
    }

    /// The manifest of a file that loses a segment before `victim` goes: its own, or one that has
    /// been unused for longer.
    fn file_before(&self, victim: Option<ItemId>, now: Time) -> Option<ItemId> {
        let Files { files, evictable, .. } = &self.files;
        let oldest = evictable.oldest()?;
        let Some(victim) = victim else { return Some(oldest) };
        let entry = &self.entries[&victim];
        let older = entry.useful_until().is_fresh(now) && files[&oldest].used < entry.last_used();
        evictable.contains(&victim).then_some(victim).or(older.then_some(oldest))
    }

    /// Records a use of the item.
    pub fn touch(&mut self, id: &ItemId, now: Time) {
        if let Some(entry) = self.entries.get_mut(id) {
            entry.uses.rotate_right(1);
            entry.uses[0] = now;
            self.order.promote(id, entry);
        }
    }

    /// A zone member cached (`+1`) or dropped (`-1`) the item.
    pub fn count_copy(&mut self, fingerprint: &Fingerprint, change: i8) {
        if self.order.rule == Replacement::Count {
            self.amend(fingerprint, |it| it.copies = it.copies.saturating_add_signed(change));
        }
    }

    /// Has the item evicted like a fresh one for `grace` after it has expired.
    pub(crate) fn set_grace(&mut self, id: &ItemId, grace: Lifetime) {
        if let Some(entry) = self.entries.get_mut(id) {
            self.by_expiry.remove(&(entry.useful_until(), *id));
            entry.grace = grace;
            self.by_expiry.insert((entry.useful_until(), *id));
        }
    }

    pub(crate) fn set_worth(&mut self, fingerprint: &Fingerprint, worth: Worth) {
        self.amend(fingerprint, |entry| entry.worth = worth);
    }

    fn amend(&mut self, fingerprint: &Fingerprint, change: impl FnOnce(&mut Entry)) {
        if let Some(id) = self.by_fingerprint.get(fingerprint)
            && let Some(entry) = self.entries.get_mut(id)
        {
            let before = *entry;
            change(entry);
            self.order.reclass(id, &before, entry);
        }
    }

    /// The item after `cursor`, and after the last the first again.
    pub(crate) fn next(&self, cursor: &mut Cursor) -> Option<ItemId> {
        let mut rest = self.by_expiry.range((Bound::Excluded(cursor.0), Bound::Unbounded));
        cursor.0 = *rest.next().or(self.by_expiry.first())?;
        Some(cursor.0.1)
    }

    /// Stores `entry` in place of any older version, and returns whether there was room.
    pub fn insert(&mut self, id: ItemId, mut entry: Entry, evicted: &mut Vec<ItemId>) -> bool {
        let now = entry.stored;
        let older = self.remove(&id);
        if let Some(older) = older {
            entry.uses[1..].copy_from_slice(&older.uses[..3]);
        }
        let cost = self.cost(entry.item.len);
        let primary = entry.item.primary.is_some() && !self.is_pinned(&id);
        if !self.make_room(cost, 1, Protected { primary, in_use: false }, now, evicted) {
            evicted.extend(older.map(|_| id));
            return false;
        }
        self.add(id, entry);
        true
    }

    fn add(&mut self, id: ItemId, mut entry: Entry) {
        let cost = self.cost(entry.item.len);
        entry.pinned = self.is_pinned(&id);
        self.used += Size(cost);
        self.pinned += Size(cost * u64::from(entry.pinned));
        self.by_fingerprint.insert(id.fingerprint(), id);
        self.by_expiry.insert((entry.useful_until(), id));
        self.order.insert(id, &entry);
        self.entries.insert(id, entry);
        self.most = self.most.max(self.len());
    }

    /// Takes back an item that was stored before a restart, if it is pinned or there is room.
    pub(crate) fn restore(&mut self, id: ItemId, entry: Entry) -> bool {
        let stays = self.is_pinned(&id) || self.has_room(entry.item.len);
        if stays {
            self.remove(&id);
            self.add(id, entry);
        }
        stays
    }

    /// Drops the item's entry, and returns it.
    pub fn remove(&mut self, id: &ItemId) -> Option<Entry> {
        let entry = self.entries.remove(id)?;
        let cost = self.cost(entry.item.len);
        self.used -= Size(cost);
        self.pinned -= Size(cost * u64::from(entry.pinned));
        if self.by_fingerprint.get(&id.fingerprint()) == Some(id) {
            self.by_fingerprint.remove(&id.fingerprint());
        }
        self.by_expiry.remove(&(entry.useful_until(), *id));
        self.order.remove(id, &entry);
        Some(entry)
    }

    /// Sets `bytes` aside for an item that is arriving, until [`Self::unreserve`].
    pub(crate) fn reserve(
        &mut self,
        bytes: Size,
        protected: Protected,
        now: Time,
        evicted: &mut Vec<ItemId>,
    ) -> bool {
        let made = self.make_room(bytes.0, 0, protected, now, evicted);
        if made {
            self.reserved += bytes;
        }
        made
    }

    /// Whether an item of `len` bytes would fit if all that can be evicted were.
    pub(crate) fn could_hold(&self, len: u64) -> bool {
        let pinned = self.pinned.0 + self.files.pinned_bytes();
        let unevictable = pinned + self.reserved.0 + self.leaving.0 + self.residue(0);
        unevictable.saturating_add(len) <= self.capacity.bytes && self.capacity.items > 0
    }

    pub(crate) fn unreserve(&mut self, bytes: Size) {
        self.reserved -= bytes;
    }

    pub(crate) fn set_leaving(&mut self, bytes: Size) {
        self.leaving = bytes;
    }

    /// Takes a new capacity and rule, and keeps all that still fits.
    pub(crate) fn rearrange(
        &mut self,
        capacity: Capacity,
        (replacement, sxo_uses): (Replacement, usize),
        now: Time,
        evicted: &mut Vec<ItemId>,
    ) {
        if (replacement, sxo_uses) != (self.order.rule, self.order.sxo_uses) {
            self.order = EvictionOrder::new(replacement, sxo_uses);
            let mut ids: Vec<_> =
                self.entries.iter().map(|(id, it)| (it.last_used(), id)).collect();
            ids.sort_unstable();
            ids.iter().for_each(|&(_, id)| self.order.insert(id, &self.entries[&id]));
        }
        self.capacity = capacity;
        let costs = || self.entries.iter().map(|(_, it)| (it.pinned, self.cost(it.item.len)));
        (self.used, self.pinned) = (
            Size(costs().map(|(_, cost)| cost).sum()),
            Size(costs().filter(|(pinned, _)| *pinned).map(|(_, cost)| cost).sum()),
        );
        self.resize(capacity.bytes, now, evicted);
    }

    /// Takes a new size, and keeps all that still fits. What is pinned goes last.
    pub(crate) fn resize(&mut self, bytes: u64, now: Time, evicted: &mut Vec<ItemId>) {
        self.capacity.bytes = bytes;
        while !self.fits(0, 0) {
            let victim = self.victim(now);
            match (self.file_before(victim, now), victim) {
                (Some(manifest), _) => self.evict_segment(&manifest),
                (None, Some(victim)) => {
                    self.remove(&victim);
                    evicted.push(victim);
                }
                (None, None) if self.most > self.len() || self.files.shed_pinned() => {}
                (None, None) => {
                    let Some(&(_, pinned)) = self.by_expiry.first() else { break };
                    self.remove(&pinned);
                    evicted.push(pinned);
                }
            }
            // The residue of a larger store could fill a smaller one by itself.
            self.most = self.len();
        }
    }

    fn cost(&self, len: u64) -> u64 {
        (self.capacity.cost)(len)
    }

    /// What is charged for items that have gone, while `len` are here.
    fn residue(&self, len: usize) -> u64 {
        self.most.saturating_sub(len) as u64 * self.capacity.residue
    }

    fn fits(&self, bytes: u64, items: usize) -> bool {
        self.bytes().saturating_add(bytes) <= self.capacity.bytes
            && self.len() + self.files.items() + items <= self.capacity.items
    }

    fn make_room(
        &mut self,
        bytes: u64,
        items: usize,
        protected: Protected,
        now: Time,
        evicted: &mut Vec<ItemId>,
    ) -> bool {
        if !self.could_hold(bytes) {
            return false;
        }
        while !self.fits(bytes, items) {
            let victim = self.victim(now);
            if let Some(manifest) = self.file_before(victim, now) {
                self.evict_segment(&manifest);
                continue;
            }
            let Some(id) = victim else { return false };
            let victim = &self.entries[&id];
            let is_protected = protected.primary && self.order.protects(victim)
                || protected.in_use && victim.is_in_use(now);
            if is_protected && victim.useful_until().is_fresh(now) {
                return false;
            }
            self.evict(&id, now, evicted);
        }
        true
    }

    fn evict(&mut self, id: &ItemId, now: Time, evicted: &mut Vec<ItemId>) {
        let Some(victim) = self.remove(id) else { return };
        evicted.push(*id);
        let stayed = now.since(victim.stored);
        self.residence = Some(self.residence.map_or(stayed, |mean| (mean * 15 + stayed) / 16));
    }

    /// Drops the least wanted segment of the file that has this manifest.
    fn evict_segment(&mut self, manifest: &ItemId) {
        if let Some((_, segment)) = self.files.least_wanted(manifest, |_| true) {
            self.files.remove_segment(&segment);
        }
    }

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

fn remove_one<T>(all: &mut Vec<T>, test: impl Fn(&T) -> bool) {
    if let Some(at) = all.iter().position(test) {
        all.swap_remove(at);
    }
}
