//! The whole items on the disk. A file's name is its index entry, so a start reads folders and
//! opens no file. A file gets its name only once it is whole.
//!
//! The index changes at once, and the store thread follows it. Until an item's file is written,
//! the item is served from memory.

pub(crate) mod draft;
mod loading;
pub(crate) mod opening;
mod spares;

use std::cell::Cell;
use std::fs::File;
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::mpsc;
use std::time::{Duration, Instant};

use cache_core::{Descriptor, Hops, ItemId, LruMap, Time};

use super::device::clock::Clock;
use super::device::layout::{CHUNK, FileName};
use super::device::worker::Worker;
use super::device::writer::{Chore, DiskHandle, Writer};
use super::stored_item::{Body, StoredItem};
use crate::runtime::throttle::Throttle;
use crate::timers::DISK_PATIENCE;
use draft::{Draft, Save};

/// The heap that an item takes while it waits, besides its bytes.
const PENDING_COST: u64 = 768;

/// An item, the number of its save, and whether that has succeeded.
type Outcome = (ItemId, u64, bool);

pub(super) struct Disk {
    root: PathBuf,
    index: LruMap<ItemId, FileName>,
    spares: LruMap<ItemId, FileName>,
    /// The items of the index whose files are not written yet, with the numbers of their saves.
    pending: LruMap<ItemId, (u64, Rc<StoredItem>)>,
    saves: u64,
    outcomes: (mpsc::Sender<Outcome>, mpsc::Receiver<Outcome>),
    /// The most files that it has had.
    most: usize,
    clock: Clock,
    pub handle: DiskHandle,
    writer: Worker<Writer>,
    pub loader: Worker<()>,
    pub resting_until: Time,
    /// When a sound file could last not be read.
    pub unread_at: Cell<Option<Instant>>,
    warnings: Throttle,
    /// Keeps a second daemon out.
    _lock: File,
}

impl Drop for Disk {
    fn drop(&mut self) {
        self.flush();
    }
}

impl Disk {
    pub(super) fn contents(&self) -> Vec<(ItemId, Descriptor, Hops)> {
        let describe = |(id, &FileName { version, len, expires, distance, .. })| {
            let expiry = self.clock.to_local(expires);
            (id, Descriptor { version, len, expiry, primary: None }, distance)
        };
        let mut contents: Vec<_> = self.index.iter().map(describe).collect();
        contents.sort_unstable_by_key(|(_, item, _)| std::cmp::Reverse(item.expiry));
        contents
    }

    /// Each variant's id, and that of its bare URL.
    pub(super) fn variants(&self) -> impl Iterator<Item = (ItemId, ItemId)> {
        self.index.iter().filter_map(|(id, name)| Some((id, name.bare?)))
    }

    pub(super) fn len(&self) -> usize {
        self.index.len()
    }

    pub(super) fn most(&self) -> usize {
        self.most
    }

    /// Whether the item has a file, or is about to.
    pub(super) fn has(&self, id: &ItemId) -> bool {
        self.index.contains(id)
    }

    pub(super) fn is_pending(&self, id: &ItemId) -> bool {
        self.pending.contains(id)
    }

    pub(super) fn has_name(&self, id: &ItemId, name: &FileName) -> bool {
        self.index.get(id) == Some(name)
    }

    /// Whether the item is too long for [`Self::load`] to read its body.
    pub(super) fn has_long(&self, id: &ItemId) -> bool {
        self.index.get(id).is_some_and(|name| name.len > CHUNK as u64)
    }

    pub(super) fn takes_writes(&self, now: Time) -> bool {
        now >= self.resting_until && self.handle.health.fault().is_none()
    }

    /// Whether a download should do without the disk, and not wait for it.
    pub(super) fn is_stalled(&self) -> bool {
        self.handle.queue.backlog.busy_for() >= DISK_PATIENCE
    }

    /// Blocks until the store thread has made the file.
    pub(super) fn draft(&self) -> Option<Draft> {
        let disk = self.handle.clone();
        let create = move |writer: &mut Writer| writer.attempt(|folder| disk.create(folder));
        self.writer.wait(Duration::MAX, create)?.ok()
    }

    /// Returns whether the item is on the disk, or on its way there. It is not queued if the queue
    /// would then hold more than `room` bytes. Any other version goes, or becomes a `spare`.
    pub(super) fn save(
        &mut self,
        stored_item: &StoredItem,
        draft: Option<Draft>,
        distance: Hops,
        room: u64,
        spare: bool,
    ) -> bool {
        let (id, len) = (stored_item.head.key().id(), stored_item.len());
        let (version, expires) =
            (stored_item.seal.version(), self.clock.to_store(stored_item.expiry));
        let name = FileName { version, len, expires, distance, bare: stored_item.bare_id() };
        if self.index.get(&id).is_some_and(|old| FileName { distance, ..*old } == name) {
            return true;
        }
        let aside = spare.then(|| self.set_aside(&id)).flatten();
        let in_file =
            if matches!(stored_item.body, Body::File(_)) { stored_item.body_len } else { 0 };
        let bytes = len - in_file + PENDING_COST;
        if bytes + self.handle.queue.backlog.bytes() as u64 > room {
            self.remove(&id);
            return false;
        }
        let replaced = self.index.insert(id, name).map(|old| self.path(&id, &old));
        self.most = self.most.max(self.index.len());
        self.saves += 1;
        let copy = stored_item.renewed(
            stored_item.head.clone(),
            stored_item.seal.clone(),
            stored_item.expiry,
        );
        self.pending.insert(id, (self.saves, Rc::new(copy)));

        let (old, to) = (aside.or_else(|| replaced.clone()), self.path(&id, &name));
        let save = Save {
            trailer: stored_item.trailer(),
            body: (&stored_item.body).into(),
            draft,
            old,
            to,
        };
        let (disk, number, outcomes) = (self.handle.clone(), self.saves, self.outcomes.0.clone());
        self.handle.queue.send(bytes as usize, move |writer| {
            let saved = writer.attempt(|folder| save.run(&disk, folder));
            replaced.into_iter().for_each(|path| writer.owe(Chore::Delete(path)));
            _ = outcomes.send((id, number, saved.inspect(|()| disk.health.note_success()).is_ok()));
        });
        true
    }

    /// Takes note of the saves that have ended, up to the next item that the disk did not take.
    pub(super) fn next_unsaved(&mut self) -> Option<Rc<StoredItem>> {
        loop {
            let (id, number, saved) = self.outcomes.1.try_recv().ok()?;
            if self.pending.get(&id).is_some_and(|(latest, _)| *latest == number)
                && let Some((_, stored_item)) = self.pending.remove(&id)
                && !saved
            {
                self.index.remove(&id);
                return Some(stored_item);
            }
        }
    }

    pub(super) fn remove(&mut self, id: &ItemId) {
        if let Some(name) = self.unlist(id) {
            self.handle.owe(Chore::Delete(self.path(id, &name)));
        }
    }

    /// Takes the item out of the index, and leaves its file.
    pub(super) fn unlist(&mut self, id: &ItemId) -> Option<FileName> {
        self.pending.remove(id);
        self.index.remove(id)
    }

    /// Starts the threads, has the disk looked at, and keeps the clock's lease ahead of the time.
    pub(super) fn tick(&mut self, now: Time, closing: bool) {
        if !closing {
            self.writer.start("store", None);
            self.loader.start("store-items", None);
        }
        self.most = self.most.max(self.index.len());
        // Any job finds a fault as well, but none finds its end.
        let queue = &self.handle.queue;
        if queue.backlog.jobs() == 0 || !self.is_stalled() && self.handle.health.fault().is_some() {
            queue.send(0, |writer| writer.probe(false));
        }
        if let Some(lease) = self.clock.tick(now, closing) {
            queue.send(0, move |writer| _ = writer.attempt(|_| lease.write()));
        }
    }

    /// Blocks until the store thread has done all that it was given.
    pub(super) fn flush(&self) {
        self.writer.wait(Duration::MAX, |_| ());
    }

    fn path(&self, id: &ItemId, name: &FileName) -> PathBuf {
        self.root.join(format!("{:02x}/{}", id.0[0], name.emit(id)))
    }
}
