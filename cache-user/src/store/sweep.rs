//! Deleting what a start had no room for. The daemon serves meanwhile, and keeps no list of those
//! files: the folders are read again, a few names at a time, and what no index has is deleted.

use std::path::PathBuf;

use cache_core::ItemId;
use tokio::sync::oneshot;

use super::device::layout::{self, FileName};
use super::device::writer::Chore;
use super::disk::opening::shelved;
use super::{Store, segment_files};

/// Few, because new items wait behind them.
const BATCH: usize = 32;

impl Store {
    /// Forgets an item that was on the disk at the start, and leaves its file to the sweep.
    pub(crate) fn leave_out(&mut self, id: &ItemId) {
        self.variants.remove(id);
        self.disk.iter_mut().for_each(|disk| _ = disk.unlist(id));
    }

    pub(crate) fn begin_sweep(&mut self) {
        let Some(disk) = &self.disk else { return };
        self.is_sweeping = true;
        disk.handle.queue.send(0, |writer| {
            let roots = [layout::FORMAT, segment_files::FORMAT];
            let roots = roots.map(|format| writer.health.folder.path().join(format));
            writer.unswept = Box::new(roots.into_iter().flat_map(shelved).map(|it| it.path()));
        });
    }

    pub(crate) fn is_sweeping(&self) -> bool {
        self.is_sweeping
    }

    /// Asks for the next paths, of which there is no answer while the disk is gone or read-only.
    pub(crate) fn list_unswept(&self) -> Option<oneshot::Receiver<Option<Vec<PathBuf>>>> {
        Some(self.disk.as_ref().filter(|_| self.is_sweeping)?.handle.queue.ask(|writer| {
            writer.attempt(|_| Ok(())).ok()?;
            Some(writer.unswept.by_ref().take(BATCH).collect())
        }))
    }

    pub(crate) fn sweep(&mut self, paths: Vec<PathBuf>) {
        let Some(disk) = &self.disk else { return };
        self.is_sweeping = !paths.is_empty();
        for path in paths {
            match path.file_name().and_then(|name| FileName::parse(name.to_str()?)) {
                Some((id, name)) if disk.has_name(&id, &name) => {}
                Some(_) => disk.handle.owe(Chore::Delete(path)),
                None => self.pieces.disk.iter().for_each(|disk| disk.sweep(path.clone())),
            }
        }
    }
}
