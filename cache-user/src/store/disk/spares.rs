//! The earlier files of pinned items, in a folder of their own.

use std::fs;
use std::path::PathBuf;

use cache_core::{Expiry, ItemId, Time};

use super::Disk;
use crate::store::device::layout::FileName;
use crate::store::device::writer::Chore;

const FOLDER: &str = "spares";

impl Disk {
    /// Returns where the file goes. An item keeps the spare that it has.
    pub(in crate::store) fn set_aside(&mut self, id: &ItemId) -> Option<PathBuf> {
        let name = if self.spares.contains(id) { None } else { self.unlist(id) }?;
        self.spares.insert(*id, name);
        let to = self.spare_path(id, &name);
        self.handle.owe(Chore::Rename(self.path(id, &name), to.clone()));
        Some(to)
    }

    pub(in crate::store) fn take_back(&mut self, id: &ItemId) {
        if let Some(name) = self.spares.remove(id) {
            self.put_in_place(id, &name, name);
        }
    }

    pub(in crate::store) fn drop_spare(&mut self, id: &ItemId) {
        let Some(name) = self.spares.remove(id) else { return };
        self.handle.owe(Chore::Delete(self.spare_path(id, &name)));
        // A full disk may not have let it move.
        if !self.has_name(id, &name) {
            self.handle.owe(Chore::Delete(self.path(id, &name)));
        }
    }

    /// The items that have a spare and a file besides.
    pub(in crate::store) fn superseded_spares(&self) -> impl Iterator<Item = ItemId> {
        self.spares.iter().map(|(id, _)| id).filter(|id| self.has(id))
    }

    /// Takes back what the last daemon left, as expired: the origin has had another version since.
    pub(super) fn restore_spares(&mut self, now: Time) {
        let now = self.clock.to_store(Expiry(now.0 as i64));
        let files = fs::read_dir(self.root.join(FOLDER)).into_iter().flatten().flatten();
        let spares: Vec<_> =
            files.filter_map(|it| FileName::parse(it.file_name().to_str()?)).collect();
        for (id, name) in spares {
            self.put_in_place(&id, &name, FileName { expires: name.expires.min(now), ..name });
        }
    }

    fn put_in_place(&mut self, id: &ItemId, spare: &FileName, name: FileName) {
        self.remove(id);
        self.handle.owe(Chore::Rename(self.spare_path(id, spare), self.path(id, &name)));
        self.index.insert(*id, name);
    }

    pub(super) fn spare_path(&self, id: &ItemId, name: &FileName) -> PathBuf {
        self.root.join(FOLDER).join(name.emit(id))
    }
}
