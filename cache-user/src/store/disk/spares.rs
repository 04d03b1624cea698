//! The earlier files of pinned items, in a folder of their own.

use std::fs;
use std::path::PathBuf;

use cache_core::{Expiry, ItemId, Time};

use super::{Disk, in_folder};
use crate::store::name::FileName;

const FOLDER: &str = "spares";

impl Disk {
    /// An item keeps the spare that it has.
    pub(in crate::store) fn set_aside(&mut self, id: &ItemId) {
        let Some(&name) = self.index.get(id).filter(|_| !self.spares.contains(id)) else { return };
        let (from, to) = (self.path(id, &name), self.spare_path(id, &name));
        if in_folder(&to, || fs::rename(&from, &to)).is_ok() {
            self.index.remove(id);
            self.spares.insert(*id, name);
        }
    }

    pub(in crate::store) fn take_back(&mut self, id: &ItemId) {
        if let Some(name) = self.spares.remove(id) {
            self.put_in_place(id, &name, name);
        }
    }

    pub(in crate::store) fn drop_spare(&mut self, id: &ItemId) {
        if let Some(name) = self.spares.remove(id) {
            _ = fs::remove_file(self.spare_path(id, &name));
        }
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
        let (from, to) = (self.spare_path(id, spare), self.path(id, &name));
        if in_folder(&to, || fs::rename(&from, &to)).is_ok() {
            self.index.insert(*id, name);
            self.most = self.most.max(self.index.len());
        }
    }

    fn spare_path(&self, id: &ItemId, name: &FileName) -> PathBuf {
        self.root.join(FOLDER).join(name.emit(id))
    }
}
