//! The bytes of the items in the node's catalog: in memory, and with `--store` on disk too.
//!
//! The catalog decides what is kept. With a disk, memory is a cache of the small items on it, and
//! holds by itself only what the disk would not take.

mod clock;
mod disk;
pub mod file;
mod object;

use std::collections::BTreeSet;
use std::io;
use std::path::Path;
use std::rc::{Rc, Weak};

use cache_core::{Descriptor, Hops, ItemId, Key, Time, Trust};
use lru::LruCache;
use tracing::warn;

use disk::Disk;
pub use disk::Draft;
pub use object::{Body, CHUNK, Object};

/// Memory that an item costs beyond its bytes, in the catalog and here.
pub const MEMORY_OVERHEAD: u64 = 1152;

/// Memory that an item on disk costs in the catalog and the disk's index.
pub const INDEX_OVERHEAD: u64 = 384;

/// A file wastes half a block on average, and has an inode.
pub const DISK_OVERHEAD: u64 = 2560;

pub struct Store {
    memory: LruCache<ItemId, Rc<Object>>,
    /// Bytes in `memory`.
    used: u64,
    budget: u64,
    /// Files may have been written under other keys.
    trust: Trust,
    disk: Option<Disk>,
    /// Large bodies that are no longer stored, but may still be read.
    leaving: Vec<(Weak<[bytes::Bytes]>, u64)>,
    /// Items that had no file and were pushed out of memory.
    lost: Vec<ItemId>,
    /// The variants that are stored, by the id of their bare URL.
    variants: BTreeSet<(ItemId, ItemId)>,
}

impl Store {
    pub fn new(budget: u64, trust: Trust) -> Self {
        let (leaving, lost) = (Vec::new(), Vec::new());
        Self {
            memory: LruCache::unbounded(),
            used: 0,
            budget,
            trust,
            disk: None,
            leaving,
            lost,
            variants: BTreeSet::new(),
        }
    }

    /// Adds the disk tier, and returns what is on it: the first to expire last.
    pub fn open_disk(
        &mut self,
        dir: &Path,
        now: Time,
    ) -> io::Result<Vec<(ItemId, Descriptor, Hops)>> {
        let disk = self.disk.insert(Disk::open(dir, now)?);
        self.variants = disk.variants().collect();
        Ok(disk.contents())
    }

    pub fn has_disk(&self) -> bool {
        self.disk.is_some()
    }

    pub fn set_budget(&mut self, budget: u64) {
        self.budget = budget;
        self.trim(0);
    }

    /// Of the `foreign` items, those in memory that `trust` does not cover are lost.
    pub fn set_trust(&mut self, trust: Trust, foreign: &[ItemId]) {
        let untrusted =
            |id: &&ItemId| self.memory.peek(id).is_some_and(|it| !it.is_signed_by(&trust));
        self.lost.extend(foreign.iter().filter(untrusted));
        self.trust = trust;
    }

    pub fn memory_bytes(&self) -> u64 {
        self.used
    }

    /// `None` for an item whose file is gone or damaged.
    pub fn get(&mut self, id: &ItemId) -> Option<Rc<Object>> {
        if let Some(object) = self.memory.get(id) {
            return Some(Rc::clone(object));
        }
        let object = Rc::new(self.disk.as_mut()?.load(id, &self.trust)?);
        if matches!(object.body, Body::Memory(_)) {
            self.remember(*id, Rc::clone(&object));
        }
        Some(object)
    }

    /// As [`Self::get`], but it neither counts as a use nor fills memory.
    pub fn inspect(&mut self, id: &ItemId) -> Option<Rc<Object>> {
        self.memory
            .peek(id)
            .cloned()
            .or_else(|| self.disk.as_mut()?.load(id, &self.trust).map(Rc::new))
    }

    /// A file for a body that is about to arrive, if the disk takes any.
    pub fn draft(&mut self, now: Time) -> Option<Draft> {
        self.disk.as_mut()?.draft(now)
    }

    /// Whether a body of `len` that the disk will not take may be gathered in memory, beside
    /// `arriving` bytes of others. Without a disk, the catalog has made room already.
    pub fn make_room(&mut self, len: u64, arriving: u64) -> bool {
        let needed = len.saturating_add(arriving + self.overhang());
        let fits = !self.has_disk() || needed <= self.budget / 2;
        self.trim(if fits { needed } else { 0 });
        fits
    }

    pub fn budget(&self) -> u64 {
        self.budget
    }

    pub fn disk_failed(&mut self, error: &io::Error, now: Time) {
        if let Some(disk) = &mut self.disk {
            disk.suspend(error, now);
        }
    }

    /// Stores `object` in place of any other version. `draft` is its file, if it came with one.
    pub fn put(&mut self, object: &Rc<Object>, draft: Option<Draft>, distance: Hops, now: Time) {
        let id = object.head.key().id();
        self.forget(&id);
        self.variants.extend(object.bare_id().map(|bare| (bare, id)));
        let saved = self.disk.as_mut().is_some_and(|disk| disk.save(object, draft, distance, now));
        // A file that could not take its new head is served from its open descriptor.
        if matches!(object.body, Body::Memory(_)) || !saved {
            self.remember(id, Rc::clone(object));
        }
    }

    /// The stored items that are variants of `url`.
    pub fn variants(&self, url: &str) -> Vec<ItemId> {
        let bare = Key::new(url, "").id();
        let range = (bare, ItemId([0; 16]))..=(bare, ItemId([u8::MAX; 16]));
        self.variants.range(range).map(|&(_, id)| id).collect()
    }

    pub fn remove(&mut self, id: &ItemId) {
        let in_memory = self.memory.peek(id).and_then(|object| object.bare_id());
        if let Some(bare) = in_memory.or_else(|| self.disk.as_ref()?.bare_id(id)) {
            self.variants.remove(&(bare, *id));
        }
        self.forget(id);
        if let Some(disk) = &mut self.disk {
            disk.remove(id);
        }
    }

    /// Counts a body as overhang for as long as anybody reads it, unless it is counted already:
    /// a validated item shares its body with other versions.
    pub fn watch(&mut self, object: &Object) {
        let stored = self.memory.peek(&object.head.key().id());
        if let Body::Memory(chunks) = &object.body
            && object.body_len > CHUNK as u64
            && !stored
                .is_some_and(|it| matches!(&it.body, Body::Memory(its) if Rc::ptr_eq(its, chunks)))
        {
            let body = Rc::downgrade(chunks);
            self.leaving.retain(|(other, _)| other.strong_count() > 0 && !other.ptr_eq(&body));
            self.leaving.push((body, object.body_len));
        }
    }

    /// Bytes of memory held by readers of items that are not stored.
    pub fn overhang(&self) -> u64 {
        self.leaving.iter().filter(|(body, _)| body.strong_count() > 0).map(|(_, len)| len).sum()
    }

    /// Items that the catalog must be told are gone.
    pub fn take_lost(&mut self) -> Vec<ItemId> {
        std::mem::take(&mut self.lost)
    }

    /// Keeps the disk's clock ahead of the time, or with `closing` writes it exactly.
    pub fn tick(&mut self, now: Time, closing: bool) {
        if let Some(disk) = &mut self.disk
            && let Err(error) = disk.clock.tick(now, closing)
        {
            disk.suspend(&error, now);
        }
    }

    fn remember(&mut self, id: ItemId, object: Rc<Object>) {
        // A validated item shares its body with the version that it replaces.
        if let Body::Memory(chunks) = &object.body {
            self.leaving.retain(|(body, _)| !std::ptr::eq(body.as_ptr(), Rc::as_ptr(chunks)));
        }
        self.used += charge(&object);
        self.memory.put(id, object);
        self.trim(0);
    }

    fn forget(&mut self, id: &ItemId) {
        if let Some(object) = self.memory.pop(id) {
            self.used -= charge(&object);
            self.watch(&object);
        }
    }

    /// With a disk, the catalog bounds the disk, and memory is bounded here, with `spare` to spare.
    fn trim(&mut self, spare: u64) {
        let Some(files) = self.disk.as_ref().map(Disk::len) else { return };
        let room = self.budget.saturating_sub(files as u64 * INDEX_OVERHEAD).max(self.budget / 16);
        while self.used + spare > room
            && let Some((&id, object)) = self.memory.peek_lru()
        {
            if self.disk.as_ref().is_some_and(|disk| disk.has(object)) {
                self.forget(&id);
            } else {
                self.remove(&id);
                self.lost.push(id);
            }
        }
    }
}

/// An open file is charged a chunk, which bounds their number.
fn charge(object: &Object) -> u64 {
    MEMORY_OVERHEAD
        + if matches!(object.body, Body::Memory(_)) { object.len() } else { CHUNK as u64 }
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
