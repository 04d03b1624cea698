//! Which pieces of which files a node holds. Memory grows by the extent, not by the piece.

use cache_common::maps::IndexEntry;
use cache_common::pieces::{EXTENT_SEGMENTS, PIECE_LEN, SEGMENT_PIECES, SegmentSet};
use cache_common::wire::Flags;
use cache_common::{ItemId, Time};

use crate::pieces::{FileId, PieceId, PieceSet, SegmentRanges};
use crate::tables::LruMap;

/// What a piece is charged: its bytes, its seal, and its share of a file or of a table.
pub const PIECE_COST: u64 = PIECE_LEN as u64 + 512;
/// The bytes that an extent is charged.
pub(super) const EXTENT_COST: u64 = 1024;
/// The items that an extent counts as, for the memory of its entries here and in the store.
pub const EXTENT_ITEMS: usize = 2;
/// The extents of a file that are searched for its least wanted segment: 256 MiB.
const SEARCHED_EXTENTS: usize = 16;
/// Pieces never go stale, since another version has other ids.
pub(crate) const PIECES_EXPIRE: Time = Time(i64::MAX as u64 / 2);
const SEGMENTS: usize = EXTENT_SEGMENTS as usize;

/// How much a router wants to keep a segment. The lowest of a file goes first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Priority(pub u8);

impl Priority {
    /// The most that a segment of a long download gets.
    pub(crate) const BULK: Self = Self(127);
    /// Of the short range that was read last. Those read before it count down from here.
    pub(crate) const LATEST: Self = Self(u8::MAX);
}

/// The pieces of one extent that a store has.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StoredExtent {
    /// The id of the file's manifest, which need not be stored.
    pub manifest: ItemId,
    /// The file that it is of.
    pub file: FileId,
    /// Counted from the start of the file.
    pub number: u32,
    /// For each of its segments.
    pub pieces: [PieceSet; SEGMENTS],
    /// The file's last piece and that piece's length, if it is among them.
    pub last: Option<(u32, usize)>,
}

/// Segments that have left the catalog.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Dropped {
    pub file: FileId,
    pub number: u32,
    pub segments: SegmentSet,
    /// Those of them that were whole.
    pub whole: SegmentSet,
}

#[derive(Debug)]
struct Extent {
    /// Its file's key in [`Files::files`].
    manifest: ItemId,
    pinned: SegmentSet,
    number: u32,
    pieces: [PieceSet; SEGMENTS],
    priorities: [Priority; SEGMENTS],
}

/// One version of a file, of which some pieces are here.
#[derive(Debug)]
pub(super) struct PartialFile {
    pub id: FileId,
    pub used: Time,
    pub pieces: u32,
    /// Those of them that are pinned.
    pinned: u32,
    /// Somebody has picked a short range out of it, as from a map, and is likely to come back.
    pub read_in_ranges: bool,
    last: Option<(u32, usize)>,
    /// The search for a segment to drop starts at the front, and moves what it saw to the back.
    extents: std::collections::VecDeque<ItemId>,
}

impl PartialFile {
    /// Of the pieces that are not pinned.
    pub(crate) fn bytes(&self) -> u64 {
        u64::from(self.pieces - self.pinned) * PIECE_COST
    }
}

#[derive(Debug, Default)]
pub(crate) struct Files {
    /// By the id of their manifest. A version that was [set aside](Self::set_aside) is under its own.
    pub(super) files: LruMap<ItemId, PartialFile>,
    /// Those that have pieces which are not pinned, in order of use.
    pub(super) evictable: LruMap<ItemId, ()>,
    extents: LruMap<ItemId, Extent>,
    pieces: u64,
    pinned: u64,
    dropped: Vec<Dropped>,
}

impl Files {
    pub(crate) fn piece_count(&self) -> u64 {
        self.pieces
    }

    pub(super) fn bytes(&self) -> u64 {
        self.pieces * PIECE_COST + self.extents.len() as u64 * EXTENT_COST
    }

    pub(super) fn pinned_bytes(&self) -> u64 {
        self.pinned * PIECE_COST
    }

    /// The key that version `id` of the file with this manifest has, or would have.
    pub(super) fn key_of(&self, manifest: &ItemId, id: FileId) -> ItemId {
        if self.files.contains(&id.0) { id.0 } else { *manifest }
    }

    pub(super) fn get(&self, manifest: &ItemId, id: FileId) -> Option<&PartialFile> {
        self.files.get(&self.key_of(manifest, id)).filter(|file| file.id == id)
    }

    /// Keeps the present version of a file beside the next.
    pub(super) fn set_aside(&mut self, manifest: &ItemId) {
        let Some(file) = self.files.remove(manifest) else { return };
        let key = file.id.0;
        for id in &file.extents {
            self.extents.get_mut(id).into_iter().for_each(|extent| extent.manifest = key);
        }
        self.files.insert(key, file);
        if self.evictable.remove(manifest).is_some() {
            self.evictable.insert(key, ());
        }
    }

    pub(super) fn whole_segments(&self, manifest: &ItemId, id: FileId) -> SegmentRanges {
        let extents = self.get(manifest, id).into_iter().flat_map(|file| &file.extents);
        let segments = |id: &ItemId| {
            let first = self.extents[id].number * EXTENT_SEGMENTS;
            self.whole(id).iter().map(move |position| first + position as u32)
        };
        extents.flat_map(segments).collect()
    }

    pub(super) fn set_pinned(&mut self, id: &ItemId, pinned: SegmentSet) {
        self.change(id, |extent| extent.pinned = pinned);
    }

    /// Changes an extent, and keeps the counts of its file in step.
    fn change(&mut self, id: &ItemId, change: impl FnOnce(&mut Extent)) {
        let Some(extent) = self.extents.get_mut(id) else { return };
        let Some(file) = self.files.get_mut(&extent.manifest) else { return };
        let counts = |it: &Extent| (it.count(SegmentSet(u64::MAX)), it.count(it.pinned));
        let (old, old_pinned) = counts(extent);
        change(extent);
        let (new, new_pinned) = counts(extent);
        file.pieces = file.pieces + new - old;
        file.pinned = file.pinned + new_pinned - old_pinned;
        self.pieces = self.pieces + u64::from(new) - u64::from(old);
        self.pinned = self.pinned + u64::from(new_pinned) - u64::from(old_pinned);
        if file.pieces == file.pinned {
            self.evictable.remove(&extent.manifest);
        } else if !self.evictable.contains(&extent.manifest) {
            self.evictable.insert(extent.manifest, ());
        }
    }

    pub(super) fn items(&self) -> usize {
        self.extents.len() * EXTENT_ITEMS
    }

    /// The ids of the extents, the one stored to last at the end.
    pub(crate) fn extents(&self) -> impl Iterator<Item = ItemId> {
        self.extents.by_age()
    }

    /// The extents of the file that has this manifest.
    pub(crate) fn extents_of(&self, manifest: &ItemId) -> impl Iterator<Item = ItemId> {
        self.files.get(manifest).into_iter().flat_map(|file| file.extents.iter().copied())
    }

    pub(crate) fn extent_count(&self) -> usize {
        self.extents.len()
    }

    pub(crate) fn manifest_of(&self, id: &ItemId) -> Option<ItemId> {
        Some(self.extents.get(&id.extent())?.manifest)
    }

    /// The pieces of segment `id` that are here.
    pub(crate) fn pieces(&self, id: &ItemId) -> PieceSet {
        self.extents.get(&id.extent()).map(|it| it.pieces[id.position()]).unwrap_or_default()
    }

    /// The segments of the extent that are here whole.
    pub(crate) fn whole(&self, extent: &ItemId) -> SegmentSet {
        let Some(extent) = self.extents.get(extent) else { return SegmentSet::default() };
        let last = self.files.get(&extent.manifest).and_then(|file| file.last);
        let is_whole = |&position: &usize| {
            let segment = extent.number * EXTENT_SEGMENTS + position as u32;
            let ends_here = last.filter(|(index, _)| index / SEGMENT_PIECES == segment);
            extent.pieces[position] == ends_here.map_or(PieceSet::ALL, |it| PieceSet::up_to(it.0))
        };
        (0..SEGMENTS).filter(is_whole).collect()
    }

    /// Those, and the ones of which a short range was read: the next reader of a map wants the same.
    pub(crate) fn worth_asking_for(&self, id: &ItemId) -> SegmentSet {
        let Some(extent) = self.extents.get(id) else { return SegmentSet::default() };
        let in_ranges = extent.begun().iter().filter(|&at| extent.priorities[at] > Priority::BULK);
        in_ranges.chain(self.whole(id).iter()).collect()
    }

    /// The extent's index entry.
    pub(crate) fn index_entry(&self, id: &ItemId, from_server: bool) -> Option<IndexEntry> {
        let begun = self.extents.get(id)?.begun();
        let flags = Flags::FROM_SERVER.when(from_server);
        Some(
            IndexEntry { expires: PIECES_EXPIRE, flags, ..IndexEntry::default() }
                .with_segments(self.whole(id), begun),
        )
    }

    /// The file's length, if its last piece has been stored.
    pub(crate) fn measured_len(&self, manifest: &ItemId, id: FileId) -> Option<u64> {
        let (index, len) = self.get(manifest, id)?.last?;
        Some(u64::from(index) * PIECE_LEN as u64 + len as u64)
    }

    /// Adds `pieces` of the segment that `first` is in, whose extent has these `pinned` segments. No
    /// other version of the file is under `manifest`.
    pub(super) fn insert(
        &mut self,
        manifest: ItemId,
        first: PieceId,
        pieces: PieceSet,
        pinned: SegmentSet,
        now: Time,
    ) {
        let (id, number) = (first.segment_id(), first.extent());
        if !self.files.contains(&manifest) {
            let extents = Default::default();
            let file = PartialFile {
                id: first.file,
                used: now,
                pieces: 0,
                pinned: 0,
                read_in_ranges: false,
                last: None,
                extents,
            };
            self.files.insert(manifest, file);
        }
        let Some(file) = self.files.get_mut(&manifest) else { return };
        if !self.extents.contains(&id.extent()) {
            let (pieces, priorities) = ([PieceSet(0); _], [Priority(0); _]);
            self.extents
                .insert(id.extent(), Extent { manifest, pinned, number, pieces, priorities });
            file.extents.reserve_exact(1 + file.extents.len() / 4);
            file.extents.push_back(id.extent());
        }
        self.extents.touch(&id.extent());
        self.change(&id.extent(), |it| {
            it.pieces[id.position()] = it.pieces[id.position()] | pieces
        });
        self.touch(&id, now);
    }

    pub(super) fn set_last(&mut self, manifest: &ItemId, last: Option<(u32, usize)>) {
        if let Some(file) = self.files.get_mut(manifest) {
            file.last = file.last.or(last);
        }
    }

    /// Returns the id of the manifest of the file that segment `id` is of.
    pub(super) fn touch(&mut self, id: &ItemId, now: Time) -> Option<ItemId> {
        let manifest = self.manifest_of(id)?;
        self.files.get_mut(&manifest)?.used = now;
        self.evictable.touch(&manifest);
        Some(manifest)
    }

    /// Gives segment `id` at least this priority.
    pub(crate) fn raise(&mut self, id: &ItemId, priority: Priority) {
        let Some(Extent { priorities, manifest, .. }) = self.extents.get_mut(&id.extent()) else {
            return;
        };
        if let Some(file) = self.files.get_mut(manifest) {
            file.read_in_ranges |= priority == Priority::LATEST;
        }
        if priority == Priority::LATEST && priorities[id.position()] != priority {
            let earlier = priorities.iter_mut().filter(|it| it.0 > Priority::BULK.0 + 1);
            earlier.for_each(|it| it.0 -= 1);
        }
        priorities[id.position()] = priorities[id.position()].max(priority);
    }

    /// Gives the segments that long downloads brought new priorities.
    pub(crate) fn reorder(&mut self, extent: &ItemId, new: &[Priority; SEGMENTS]) {
        let old = self.extents.get_mut(extent).into_iter().flat_map(|it| &mut it.priorities);
        old.zip(new).filter(|(old, _)| **old <= Priority::BULK).for_each(|(old, new)| *old = *new);
    }

    /// The file's least wanted segment, of those that are not pinned and pass `may_go`.
    pub(super) fn least_wanted(
        &mut self,
        manifest: &ItemId,
        may_go: impl Fn(u32) -> bool,
    ) -> Option<(Priority, ItemId)> {
        let extents = &mut self.files.get_mut(manifest)?.extents;
        let searched = extents.len().min(SEARCHED_EXTENTS);
        let least = extents.iter().take(searched).filter_map(|id| {
            let extent = self.extents.get(id)?;
            let first = extent.number * EXTENT_SEGMENTS;
            let unpinned = SegmentSet(extent.begun().0 & !extent.pinned.0);
            let positions = unpinned.iter().filter(|&at| may_go(first + at as u32));
            positions.map(|at| (extent.priorities[at], id.segment(at))).min()
        });
        let least = least.min();
        extents.rotate_left(searched);
        least
    }

    pub(crate) fn remove_segment(&mut self, id: &ItemId) {
        self.remove_segments(&id.extent(), SegmentSet(1 << id.position()));
    }

    /// Removes a segment of any file, and returns whether there was one.
    pub(super) fn shed_pinned(&mut self) -> bool {
        let Some(id) = self.extents.oldest() else { return false };
        let begun = self.extents[&id].begun().0;
        self.remove_segments(&id, SegmentSet(begun & begun.wrapping_neg()));
        true
    }

    /// Removes every piece of the file that has this manifest, unless it is pinned.
    pub(crate) fn remove_file(&mut self, manifest: &ItemId) {
        for id in self.extents_of(manifest).collect::<Vec<_>>() {
            self.remove_segments(&id, SegmentSet(!self.extents[&id].pinned.0));
        }
    }

    /// Removes every piece of this version, pinned or not. Returns whether there was any.
    pub(crate) fn remove_version(&mut self, id: FileId) -> bool {
        let files = self.files.iter().filter(|(_, file)| file.id == id);
        let extents: Vec<_> = files.flat_map(|(_, file)| file.extents.iter().copied()).collect();
        extents.iter().for_each(|id| self.remove_segments(id, SegmentSet(u64::MAX)));
        !extents.is_empty()
    }

    fn remove_segments(&mut self, id: &ItemId, segments: SegmentSet) {
        let whole = SegmentSet(self.whole(id).0 & segments.0);
        let Some(begun) = self.extents.get(id).map(Extent::begun) else { return };
        let segments = SegmentSet(segments.0 & begun.0);
        self.change(id, |extent| {
            for position in segments.iter() {
                (extent.pieces[position], extent.priorities[position]) = Default::default();
            }
        });
        let extent = &self.extents[id];
        let manifest = extent.manifest;
        let Some(file) = self.files.get_mut(&manifest) else { return };
        self.dropped.push(Dropped { file: file.id, number: extent.number, segments, whole });
        if extent.begun().0 == 0 {
            self.extents.remove(id);
            file.extents.retain(|other| other != id);
        }
        if file.extents.is_empty() {
            self.files.remove(&manifest);
        }
    }

    /// What has gone since the last call.
    pub(crate) fn take_dropped(&mut self) -> Vec<Dropped> {
        std::mem::take(&mut self.dropped)
    }
}

impl Extent {
    /// The pieces that it has of these segments.
    fn count(&self, segments: SegmentSet) -> u32 {
        segments.iter().map(|position| self.pieces[position].len()).sum()
    }

    fn begun(&self) -> SegmentSet {
        (0..SEGMENTS).filter(|&position| !self.pieces[position].is_empty()).collect()
    }
}
