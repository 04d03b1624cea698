//! The bytes of the items and pieces in the node's catalog: in memory, and with `--store` on disk too.
//!
//! The catalog decides what is kept. With a disk, memory is a cache of the small items on it, and
//! holds by itself only what the disk would not take.
//!
//! The daemon's calls leave all writing to the store thread, and do not wait for it. The public
//! [`Store::draft`], [`Store::put`] and [`Store::remove`] return once the disk has followed.

mod capacity;
mod cells;
mod device;
mod disk;
mod faults;
pub mod file;
mod memory;
mod piece_disk;
mod pieces;
mod pinned;
pub mod segment_files;
mod stored_item;
mod sweep;
#[cfg(test)]
mod tests;

use std::io;
use std::path::{Path, PathBuf};
use std::rc::{Rc, Weak};

use bytes::Bytes;
use cache_core::catalog::Catalog;
use cache_core::pieces::{FileId, PieceId, PieceSet, SegmentSet};
use cache_core::{Descriptor, Hops, ItemId, Key, LruMap, Time, Trust};
use log::warn;
use tokio::sync::oneshot;

#[expect(deprecated, reason = "the name that releases had")]
pub use crate::compat::Object;
use crate::runtime::budget::BUDGET;
use crate::runtime::throttle::Throttle;
use crate::timers::DISK_FAILED_REST;
pub use capacity::{capacity, working_room};
pub(crate) use device::folder::{Folder, require_mounted};
pub(crate) use device::health::{Fault, is_damage, is_unmounted};
pub use device::layout::CHUNK;
pub(crate) use device::writer::DiskHandle;
use disk::Disk;
pub use disk::draft::Draft;
pub(crate) use disk::opening::FolderLock;
use memory::Memory;
use piece_disk::PieceDisk;
pub(crate) use pieces::PieceRead;
pub(crate) use segment_files::StoredPiece;
use stored_item::MAX_PACKED_BODY;
pub use stored_item::{Body, StoredItem};

/// The items that wait for the disk may take one part in so many of the memory, or else [`LEAST_QUEUE`].
const QUEUE_SHARE: u64 = 8;
const LEAST_QUEUE: u64 = 1 << 20;

/// Items and pieces, by id.
pub struct Store {
    memory: Memory,
    budget: u64,
    /// Files may have been written under other keys.
    trust: Trust,
    disk: Option<Disk>,
    /// Large bodies that are no longer stored, but may still be read.
    leaving: Vec<(Weak<[Bytes]>, u64)>,
    /// Items that had no file and were pushed out of memory.
    lost: Vec<ItemId>,
    /// The variants that are stored, each with the id of its bare URL.
    variants: LruMap<ItemId, ItemId>,
    pieces: Pieces,
    /// How many extents the catalog has, whose index takes memory.
    extents: usize,
    is_sweeping: bool,
    /// The folder that could not be opened, and why.
    unopened: Option<(PathBuf, String)>,
    stall_warnings: Throttle,
}

impl Store {
    /// A store in memory alone, of up to `budget` bytes.
    pub fn new(budget: u64, trust: Trust) -> Self {
        let (memory, leaving, lost, variants, pieces, stall_warnings) = Default::default();
        Self {
            memory,
            budget,
            trust,
            disk: None,
            leaving,
            lost,
            variants,
            pieces,
            extents: 0,
            is_sweeping: false,
            unopened: None,
            stall_warnings,
        }
    }

    /// Adds the disk tier, and returns what is on it: the first to expire last.
    pub fn open_disk(
        &mut self,
        dir: &Path,
        now: Time,
    ) -> io::Result<Vec<(ItemId, Descriptor, Hops)>> {
        Ok(self.open_items(FolderLock::new(dir)?, now, usize::MAX, &|_| false).0)
    }

    /// The same for what is pinned and the `most` others that expire last. It also returns how many
    /// items that leaves to the sweep.
    pub(crate) fn open_items(
        &mut self,
        claim: FolderLock,
        now: Time,
        most: usize,
        is_pinned: &dyn Fn(&ItemId) -> bool,
    ) -> (Vec<(ItemId, Descriptor, Hops)>, usize) {
        let (disk, left_out) = Disk::open(claim, now, most, is_pinned);
        let disk = self.disk.insert(disk);
        for (id, bare) in disk.variants() {
            self.variants.insert(id, bare);
        }
        (disk.contents(), left_out)
    }

    /// Whether [`Self::open_disk`] has succeeded.
    pub fn has_disk(&self) -> bool {
        self.disk.is_some()
    }

    /// Changes how much memory it may take.
    pub fn set_budget(&mut self, budget: u64) {
        self.budget = budget;
        self.trim_pieces();
    }

    /// Of the `foreign` items, those in memory that `trust` does not cover are lost.
    pub fn set_trust(&mut self, trust: Trust, foreign: &[ItemId]) {
        let untrusted =
            |id: &&ItemId| self.memory.peek(id).is_some_and(|it| !it.is_signed_by(&trust));
        self.lost.extend(foreign.iter().filter(untrusted));
        self.pieces.set_trust(&trust);
        self.trust = trust;
    }

    /// The memory that its items and pieces take.
    pub fn memory_bytes(&self) -> u64 {
        self.memory.used() + self.pieces.memory_bytes()
    }

    /// With a disk, the part of its budget that is in use, the disk's index included.
    pub(crate) fn usage(&self) -> u64 {
        self.budget - self.cache_room() + self.memory_bytes()
    }

    pub(crate) fn set_extents(&mut self, extents: usize) {
        self.extents = extents;
    }

    /// Whether it has the item, though it may be unable to read it just now.
    pub(crate) fn has(&self, id: &ItemId) -> bool {
        self.memory.has(id) || self.disk.as_ref().is_some_and(|disk| disk.has(id))
    }

    /// Whether [`Self::get`] would open a file, and leave the body in it.
    pub(crate) fn is_long_on_disk(&self, id: &ItemId) -> bool {
        self.disk.as_ref().is_some_and(|disk| disk.has_long(id)) && !self.memory.has(id)
    }

    /// `None` for an item whose file cannot be read. One that is damaged is deleted.
    pub fn get(&mut self, id: &ItemId) -> Option<Rc<StoredItem>> {
        if let Some(stored_item) = self.memory.get(id) {
            return Some(stored_item);
        }
        let loaded = self.disk.as_ref()?.load(id, &self.trust, false);
        if loaded.as_ref().is_err_and(is_damage) {
            self.discard(id);
        }
        let stored_item = loaded.ok()?;
        if matches!(stored_item.body, Body::Memory(_)) {
            self.remember(&stored_item);
        }
        Some(stored_item)
    }

    /// As [`Self::get`], but it neither counts as a use nor fills memory.
    pub fn inspect(&self, id: &ItemId) -> Option<Rc<StoredItem>> {
        self.memory.peek(id).or_else(|| self.disk.as_ref()?.load(id, &self.trust, false).ok())
    }

    /// If [`Self::get`] has failed because the disk has stalled, what tells the end of that.
    pub(crate) fn stuck_read(&self, id: &ItemId) -> Option<oneshot::Receiver<()>> {
        self.disk.as_ref()?.stuck_read(id)
    }

    /// A file for a body that is about to arrive, if the disk takes any.
    pub fn draft(&mut self, now: Time) -> Option<Draft> {
        self.look_for_recovery();
        self.disk.as_ref().filter(|disk| disk.takes_writes(now))?.draft()
    }

    /// The disk, if a download may wait for it.
    pub(crate) fn writable_disk(&mut self, now: Time) -> Option<&DiskHandle> {
        self.settle_writes();
        let disk = self.disk.as_ref().filter(|it| it.takes_writes(now) && !it.is_stalled())?;
        Some(&disk.handle)
    }

    pub(crate) fn is_stalled(&self) -> bool {
        self.disk.as_ref().is_some_and(Disk::is_stalled)
    }

    /// Whether a body of `len` that the disk will not take may be gathered in memory, beside
    /// `arriving` bytes of others. Without a disk, the catalog has made room already.
    pub fn make_room(&mut self, len: u64, arriving: u64) -> bool {
        let needed = len.saturating_add(arriving + self.evicted_bytes_in_use());
        let fits = !self.has_disk() || needed <= self.cache_room() / 2;
        self.trim(if fits { needed } else { 0 });
        fits
    }

    /// How much memory it may take.
    pub fn budget(&self) -> u64 {
        self.budget
    }

    /// A write has failed, so the disk is left alone for a while.
    pub fn disk_failed(&mut self, error: &io::Error, now: Time) {
        if let Some(disk) = &mut self.disk {
            disk.handle.health.fail(error);
            disk.resting_until = now + DISK_FAILED_REST;
        }
    }

    /// Stores `stored_item` in place of any other version. `draft` is its file, if it came with one.
    pub fn put(
        &mut self,
        stored_item: &StoredItem,
        draft: Option<Draft>,
        distance: Hops,
        now: Time,
    ) {
        self.look_for_recovery();
        self.queue(stored_item, draft, distance, now, false);
        self.flush();
    }

    /// As [`Self::put`], without waiting. The other version of a `pinned` item becomes a spare.
    pub(crate) fn queue(
        &mut self,
        stored_item: &StoredItem,
        draft: Option<Draft>,
        distance: Hops,
        now: Time,
        pinned: bool,
    ) {
        self.settle_writes();
        let id = stored_item.head.key().id();
        self.forget(&id);
        if let Some(bare) = stored_item.bare_id() {
            self.variants.insert(id, bare);
        }
        let share = if pinned { u64::MAX } else { LEAST_QUEUE.max(self.budget / QUEUE_SHARE) };
        let saved = self.disk.as_mut().is_some_and(|disk| {
            // Whatever the other permits take, a disk that keeps up is written to.
            let free = BUDGET.room().saturating_add(disk.handle.queue.backlog.bytes()) as u64;
            let room = if disk.takes_writes(now) { share.min(free.max(LEAST_QUEUE)) } else { 0 };
            disk.save(stored_item, draft, distance, room, pinned)
        });
        // A file that could not take its new head is served from its open descriptor.
        if matches!(stored_item.body, Body::Memory(_)) || !saved {
            self.remember(stored_item);
        }
    }

    /// The stored items that are variants of `url`.
    pub fn variants(&self, url: &str) -> Vec<ItemId> {
        self.variants_of(Key::new(url, "").id()).collect()
    }

    /// The same for the URL whose own id is `bare`.
    pub(crate) fn variants_of(&self, bare: ItemId) -> impl Iterator<Item = ItemId> {
        self.variants.iter().filter(move |(_, its)| **its == bare).map(|(id, _)| id)
    }

    /// Drops an item from memory and from the disk.
    pub fn remove(&mut self, id: &ItemId) {
        self.discard(id);
        self.flush();
    }

    /// As [`Self::remove`], without waiting.
    pub(crate) fn discard(&mut self, id: &ItemId) {
        self.variants.remove(id);
        self.forget(id);
        if let Some(disk) = &mut self.disk {
            disk.remove(id);
        }
    }

    /// Counts a body as pinned for as long as anybody reads it, unless it is counted already:
    /// a validated item shares its body with other versions.
    pub fn watch(&mut self, stored_item: &StoredItem) {
        let stored = self.memory.long_body(&stored_item.head.key().id());
        if let Body::Memory(chunks) = &stored_item.body
            && !matches!(stored, Some(Body::Memory(its)) if Rc::ptr_eq(its, chunks))
        {
            self.watch_chunks(chunks);
        }
    }

    fn watch_chunks(&mut self, chunks: &Rc<[Bytes]>) {
        let len: u64 = chunks.iter().map(|chunk| chunk.len() as u64).sum();
        if len > MAX_PACKED_BODY as u64 {
            self.unwatch(chunks);
            self.leaving.push((Rc::downgrade(chunks), len));
        }
    }

    fn unwatch(&mut self, chunks: &Rc<[Bytes]>) {
        let body = Rc::downgrade(chunks);
        self.leaving.retain(|(other, _)| other.strong_count() > 0 && !other.ptr_eq(&body));
    }

    /// Bytes of memory held by readers of items that are not stored.
    pub fn evicted_bytes_in_use(&self) -> u64 {
        self.leaving.iter().filter(|(body, _)| body.strong_count() > 0).map(|(_, len)| len).sum()
    }

    /// Items that the catalog must be told are gone.
    pub fn take_lost(&mut self) -> Vec<ItemId> {
        std::mem::take(&mut self.lost)
    }

    /// Keeps the disk's clock ahead of the time, or with `closing` writes it exactly, and waits for
    /// all that is queued.
    pub fn tick(&mut self, now: Time, closing: bool) {
        self.pieces.tick(now, closing);
        self.disk.iter_mut().for_each(|disk| disk.tick(now, closing));
        if closing {
            self.flush();
        }
        self.settle_writes();
        self.log_stall();
    }

    /// Takes note of the writes that have ended. What the disk did not take stays in memory.
    pub(crate) fn settle_writes(&mut self) {
        while let Some(stored_item) = self.disk.as_mut().and_then(Disk::next_unsaved) {
            if !self.memory.has(&stored_item.head.key().id()) {
                self.remember(&stored_item);
            }
        }
        self.settle_pieces();
    }

    fn flush(&mut self) {
        self.disk.iter().for_each(Disk::flush);
        self.settle_writes();
    }

    /// For a caller that does not tick.
    fn look_for_recovery(&mut self) {
        if self.disk_fault().is_some() {
            self.retry_disk();
            self.flush();
        }
    }

    fn remember(&mut self, stored_item: &StoredItem) {
        // A validated item shares its body with the version that it replaces.
        if let Body::Memory(chunks) = &stored_item.body {
            self.unwatch(chunks);
        }
        self.memory.insert(stored_item);
        self.trim(0);
    }

    fn forget(&mut self, id: &ItemId) {
        if let Some(Body::Memory(chunks)) = self.memory.remove(id) {
            self.watch_chunks(&chunks);
        }
    }

    fn cache_room(&self) -> u64 {
        let (files, most) = self.disk.as_ref().map_or((0, 0), |disk| (disk.len(), disk.most()));
        capacity::cache_room(self.budget, files, most, self.variants.len(), self.extents)
    }

    /// With a disk, the catalog bounds the disk, and memory is bounded here, with `spare` to spare.
    fn trim(&mut self, spare: u64) {
        // An item may be in memory alone, and then no file pays for its place in the catalog.
        while self.has_disk()
            && self.memory_bytes() + self.memory.len() as u64 * Catalog::ENTRY_COST + spare
                > self.cache_room()
            && let Some(id) = self.memory.least_recently_used()
        {
            if self.disk.as_ref().is_some_and(|disk| disk.has(&id)) {
                self.forget(&id);
            } else {
                self.discard(&id);
                self.lost.push(id);
            }
        }
    }
}

/// Says so if `dir` is in RAM, where a store saves nothing and costs what `--memory` should.
pub fn warn_if_in_ram(dir: &Path) {
    use nix::sys::statfs::{TMPFS_MAGIC, statfs};
    if statfs(dir).is_ok_and(|fs| fs.filesystem_type() == TMPFS_MAGIC) {
        warn!(
            "the store {} is on tmpfs: it costs RAM beyond --memory, and a reboot empties it",
            dir.display()
        );
    }
}

#[derive(Default)]
struct Pieces {
    /// The oldest first.
    in_memory: LruMap<PieceId, StoredPiece>,
    unwritten: LruMap<PieceId, StoredPiece>,
    /// The segments with pieces that the thread has not been given, and when the last came.
    gathering: LruMap<(FileId, u32), (PieceSet, Time)>,
    pub disk: Option<PieceDisk>,
    /// Segments that the catalog has lost only because their disk is not mounted, by extent.
    pub absent: LruMap<(FileId, u32), SegmentSet>,
    lost: Vec<PieceId>,
}
