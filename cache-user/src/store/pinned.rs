//! What the store does for pins: writing again what the disk did not take, reading back what it did,
//! and keeping an item's earlier file until its pin has followed the change.

use std::io;

use cache_core::{Hops, ItemId, Time};

use super::{Body, Object, Store};

impl Store {
    pub(crate) fn disk_fault(&self) -> Option<String> {
        self.disk.as_ref()?.fault.clone()
    }

    pub(crate) fn retry_disk(&mut self, now: Time) {
        self.disk.iter_mut().for_each(|disk| disk.end_rest(now));
    }

    pub(crate) fn is_unwritten(&self, id: &ItemId) -> bool {
        self.disk.as_ref().is_some_and(|disk| !disk.has(id)) && self.memory.has(id)
    }

    pub(crate) fn write_again(&mut self, id: &ItemId, distance: Hops, now: Time) {
        let object = self.is_unwritten(id).then(|| self.memory.peek(id)).flatten();
        if let Some((object, disk)) = object.zip(self.disk.as_mut())
            && disk.save_copy(&object, distance, now)
            && matches!(object.body, Body::File(_))
        {
            self.forget(id);
        }
    }

    /// The item as its file has it, whatever memory and the page cache have. `None` if it has no file.
    pub(crate) fn read_back(&self, id: &ItemId) -> Option<io::Result<Object>> {
        let disk = self.disk.as_ref().filter(|disk| disk.has(id))?;
        disk.uncache(id);
        Some(disk.load(id, &self.trust))
    }

    /// Deletes a damaged file, and returns whether memory has the item's bytes.
    pub(crate) fn drop_file(&mut self, id: &ItemId) -> bool {
        self.disk.iter_mut().for_each(|disk| disk.remove(id));
        self.memory.peek(id).is_some_and(|object| matches!(object.body, Body::Memory(_)))
    }

    /// Makes the item's file a spare, which the next start puts back in place of any other version.
    pub(crate) fn set_file_aside(&mut self, id: &ItemId) {
        self.disk.iter_mut().for_each(|disk| disk.set_aside(id));
    }

    /// Puts the spare back now.
    pub(crate) fn take_file_back(&mut self, id: &ItemId) {
        self.disk.iter_mut().for_each(|disk| disk.take_back(id));
    }

    pub(crate) fn drop_spare_file(&mut self, id: &ItemId) {
        self.disk.iter_mut().for_each(|disk| disk.drop_spare(id));
    }
}
