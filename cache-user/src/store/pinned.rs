//! What the store does for pins: writing again what the disk did not take, reading back what it did,
//! and keeping an item's earlier file until its pin has followed the change.

use std::io;
use std::rc::Rc;

use cache_core::{Hops, ItemId, Time};
use tokio::sync::oneshot;

use super::Store;
use super::stored_item::{Body, StoredItem};

impl Store {
    pub(crate) fn disk_fault(&self) -> Option<String> {
        self.disk.as_ref()?.handle.health.fault().map(|(_, why, _)| why)
    }

    pub(crate) fn retry_disk(&self) {
        self.disk.iter().for_each(|disk| disk.handle.queue.send(0, |writer| writer.probe(true)));
    }

    /// What tells that the store thread has done all that it has been given.
    pub(crate) fn mark_writes(&self) -> Option<oneshot::Receiver<()>> {
        Some(self.disk.as_ref()?.handle.queue.ask(|_| ()))
    }

    pub(crate) fn is_unwritten(&self, id: &ItemId) -> bool {
        (self.disk.as_ref())
            .is_some_and(|disk| disk.is_pending(id) || !disk.has(id) && self.memory.has(id))
    }

    /// Queues an item that is in memory alone, however long the queue is.
    pub(crate) fn write_again(&mut self, id: &ItemId, distance: Hops, now: Time) {
        if let Some(disk) = self.disk.as_mut().filter(|it| !it.has(id) && it.takes_writes(now))
            && let Some(stored_item) = self.memory.peek(id)
            && disk.save(&stored_item, None, distance, u64::MAX, false)
            && matches!(stored_item.body, Body::File(_))
        {
            self.forget(id);
        }
    }

    /// The item as its file has it, whatever memory and the page cache have. `None` if it has no file.
    pub(crate) fn read_back(&mut self, id: &ItemId) -> Option<io::Result<Rc<StoredItem>>> {
        self.settle_writes();
        let disk = self.disk.as_ref().filter(|disk| disk.has(id))?;
        Some(disk.load(id, &self.trust, true))
    }

    /// Deletes a damaged file, and returns whether memory has the item's bytes.
    pub(crate) fn drop_file(&mut self, id: &ItemId) -> bool {
        self.disk.iter_mut().for_each(|disk| disk.remove(id));
        self.memory.peek(id).is_some_and(|stored_item| matches!(stored_item.body, Body::Memory(_)))
    }

    /// Makes the item's file a spare, which the next start puts back in place of any other version.
    pub(crate) fn set_file_aside(&mut self, id: &ItemId) {
        self.disk.iter_mut().for_each(|disk| _ = disk.set_aside(id));
    }

    /// Puts the spare back now.
    pub(crate) fn take_file_back(&mut self, id: &ItemId) {
        self.disk.iter_mut().for_each(|disk| disk.take_back(id));
    }

    /// The items that have a spare and another file.
    pub(crate) fn superseded_spares(&self) -> Vec<ItemId> {
        self.disk.iter().flat_map(|disk| disk.superseded_spares()).collect()
    }

    pub(crate) fn drop_spare_file(&mut self, id: &ItemId) {
        self.disk.iter_mut().for_each(|disk| disk.drop_spare(id));
    }
}
