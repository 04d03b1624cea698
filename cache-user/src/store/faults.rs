//! What the store tells of its disk: to the status, and to a command that must outlast a restart.

use std::path::PathBuf;
use std::time::Instant;

use log::warn;

use super::Store;
use super::device::health::Fault;
use super::device::writer::DiskHandle;
use crate::timers::{DISK_COMMAND_PATIENCE, DISK_STALL};

impl Store {
    /// The store at `dir` was wanted, and is not used.
    pub(crate) fn note_unopened(&mut self, dir: PathBuf, why: String) {
        warn!("{}", Fault::Unopened.describe(&dir, &why));
        self.unopened = Some((dir, why));
    }

    /// What is wrong with the disk, each with its words.
    pub(crate) fn faults(&self) -> Vec<(Fault, String)> {
        let Some(disk) = &self.disk else {
            let describe = |(dir, why): &(PathBuf, String)| Fault::Unopened.describe(dir, why);
            return self.unopened.iter().map(|it| (Fault::Unopened, describe(it))).collect();
        };
        let health = &disk.handle.health;
        let found = [
            health.fault().map(|(fault, why, _)| (fault, why)),
            self.has_stalled().then(|| (Fault::Stalled, "it has not answered for seconds".into())),
            health.recent_damage().map(|why| (Fault::Damaged, why)),
        ];
        let describe =
            |(fault, why): (Fault, String)| (fault, fault.describe(health.folder.path(), &why));
        found.into_iter().flatten().map(describe).collect()
    }

    fn has_stalled(&self) -> bool {
        let items =
            self.disk.iter().flat_map(|it| [&it.handle.queue.backlog, &it.loader.queue.backlog]);
        let pieces = self.pieces.disk.iter().map(|it| &it.reader.queue.backlog);
        items.chain(pieces).any(|backlog| backlog.busy_for() >= DISK_STALL)
    }

    /// Other faults are logged where they are found.
    pub(super) fn log_stall(&self) {
        if self.has_stalled() && self.stall_warnings.permits() {
            let stalls = self.faults().into_iter().filter(|(fault, _)| *fault == Fault::Stalled);
            stalls.for_each(|(_, words)| warn!("{words}"));
        }
    }

    pub(crate) fn damaged_files(&self) -> u64 {
        self.disk.as_ref().map_or(0, |disk| disk.handle.health.damaged_files())
    }

    /// The jobs that the store thread has yet to do.
    pub(crate) fn queued_writes(&self) -> usize {
        self.disk.as_ref().map_or(0, |disk| disk.handle.queue.backlog.jobs())
    }

    /// The disk, if there is one. It fails if a command that `began` then may have missed a file.
    pub(crate) fn seen_whole(&self, began: Instant) -> Result<Option<DiskHandle>, String> {
        match (&self.disk, &self.unopened) {
            (Some(disk), _)
                if disk.unread_at.get() >= Some(began) || !self.pieces.absent.is_empty() =>
            {
                Err(self.disk_fault().unwrap_or("a file could not be read".into()))
            }
            (None, Some((_, why))) => Err(format!("it cannot be opened: {why}")),
            (disk, _) => Ok(disk.as_ref().map(|disk| disk.handle.clone())),
        }
    }
}

impl DiskHandle {
    /// Returns once all that has been deleted is gone for good, or else says why it is not.
    pub(crate) async fn confirm_deletions(&self) -> Result<(), String> {
        let confirmed = self.queue.ask(|writer| writer.confirm_deletions());
        let answer = self.answer(confirmed, DISK_COMMAND_PATIENCE).await;
        answer.ok_or("its disk has stalled")?.map_err(|error| error.to_string())
    }
}
