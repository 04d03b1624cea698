//! The store thread's side of the disk. Every change to a file goes through here, in order, and
//! only while the folder is on its disk.

use std::collections::VecDeque;
use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use cache_core::pieces::SEGMENT_LEN;
use nix::sys::statvfs::{FsFlags, statvfs};

use super::folder::Folder;
use super::health::Health;
use super::layout::FORMAT;
use super::worker::Queue;
use crate::timers::DISK_REST;

/// How many folders with deletions, and files that would not be deleted, are remembered.
const REMEMBERED: usize = 16;

/// A change that the index has made already. It waits for a disk that is gone or read-only.
pub(in crate::store) enum Chore {
    Delete(PathBuf),
    /// With all that is in it.
    DeleteFolder(PathBuf),
    Rename(PathBuf, PathBuf),
}

pub(in crate::store) struct Writer {
    pub health: Arc<Health>,
    owed: VecDeque<Chore>,
    refused: VecDeque<Chore>,
    unsynced: VecDeque<PathBuf>,
    /// What the sweep has yet to look at.
    pub unswept: Box<dyn Iterator<Item = PathBuf> + Send>,
}

impl Writer {
    pub(in crate::store) fn new(health: Arc<Health>) -> Self {
        let (owed, refused, unsynced) = Default::default();
        Self { health, owed, refused, unsynced, unswept: Box::new(std::iter::empty()) }
    }

    /// Runs `write` once nothing is owed. A failure stops further writes for a while.
    pub(in crate::store) fn attempt<T>(
        &mut self,
        write: impl FnOnce(&Folder) -> io::Result<T>,
    ) -> io::Result<T> {
        let written = self.catch_up().and_then(|()| write(&self.health.folder));
        written.inspect_err(|error| self.health.fail(error))
    }

    pub(in crate::store) fn owe(&mut self, chore: Chore) {
        self.owed.push_back(chore);
        _ = self.attempt(|_| Ok(()));
    }

    fn catch_up(&mut self) -> io::Result<()> {
        self.health.folder.check()?;
        while let Some(chore) = self.owed.pop_front() {
            let Err(error) = self.carry_out(&chore) else { continue };
            let is_read_only = error.kind() == ErrorKind::ReadOnlyFilesystem;
            if let Some(error) = self.health.folder.check().err().or(is_read_only.then_some(error))
            {
                self.owed.push_front(chore);
                return Err(error);
            }
            if !matches!(chore, Chore::Rename(..)) {
                self.refused.truncate(REMEMBERED - 1);
                self.refused.push_front(chore);
            }
        }
        Ok(())
    }

    fn carry_out(&mut self, chore: &Chore) -> io::Result<()> {
        let folder = &self.health.folder;
        let (path, done) = match chore {
            Chore::Delete(path) => (path, fs::remove_file(path)),
            Chore::DeleteFolder(path) => (path, fs::remove_dir_all(path)),
            Chore::Rename(from, to) => (from, in_folder(Some(folder), to, || fs::rename(from, to))),
        };
        match (done, path.parent()) {
            (Err(error), _) if error.kind() == ErrorKind::NotFound => folder.check(),
            (Ok(()), Some(parent)) => {
                self.unsynced.retain(|other| other != parent);
                self.unsynced.truncate(REMEMBERED - 1);
                self.unsynced.push_front(parent.to_owned());
                Ok(())
            }
            (done, _) => done,
        }
    }

    /// Succeeds if neither a restart nor a power cut would bring back what was just deleted.
    pub(in crate::store) fn confirm_deletions(&mut self) -> io::Result<()> {
        self.attempt(|folder| check_space(folder, false))?;
        while let Some(chore) = self.refused.pop_front() {
            self.carry_out(&chore).inspect_err(|_| self.refused.push_back(chore))?;
        }
        let mut folders = self.unsynced.iter().filter_map(|path| File::open(path).ok());
        folders.try_for_each(|folder| match folder.sync_all() {
            // Some file systems sync no folders.
            Err(error) if error.kind() == ErrorKind::InvalidInput => Ok(()),
            synced => synced,
        })?;
        self.unsynced.clear();
        Ok(())
    }

    /// Looks for faults, and for their end. It writes only to a disk that has failed and looks well.
    pub(in crate::store) fn probe(&mut self, at_once: bool) {
        let trial = |folder: &Folder| {
            let (mut file, path) = create_draft(folder)?;
            let written = file.write_all(&[1; 4096]).and_then(|()| file.sync_data());
            written.and(fs::remove_file(path))
        };
        if self.attempt(|folder| check_space(folder, true)).is_ok()
            && self.health.fault().is_some_and(|(.., at)| at_once || at.elapsed() >= DISK_REST)
            && self.attempt(trial).is_ok()
        {
            self.health.mend();
        }
    }
}

/// Fails as a write would on a disk that is read-only, or with `needs_room` on one that is full.
fn check_space(folder: &Folder, needs_room: bool) -> io::Result<()> {
    let Ok(fs) = statvfs(folder.path()) else { return Ok(()) };
    #[allow(clippy::unnecessary_cast, reason = "the types differ between machines")]
    let free = (fs.blocks_available() as u64).saturating_mul(fs.fragment_size() as u64);
    // A total of zero means that the file system does not count.
    let is_full = fs.blocks() > 0 && free <= SEGMENT_LEN || fs.files() > 0 && fs.files_free() == 0;
    match fs.flags().contains(FsFlags::ST_RDONLY) {
        true => Err(io::Error::from_raw_os_error(libc::EROFS)),
        false if is_full && needs_room => Err(io::Error::from_raw_os_error(libc::ENOSPC)),
        false => Ok(()),
    }
}

pub(in crate::store) fn create_draft(folder: &Folder) -> io::Result<(File, PathBuf)> {
    let path = folder.path().join(format!("{FORMAT}/drafts/{:016x}", rand::random::<u64>()));
    let create = || File::options().read(true).write(true).create_new(true).open(&path);
    Ok((in_folder(Some(folder), &path, create)?, path))
}

/// Runs `create`, and again after making the folder of `path` if that was missing, though not
/// because the whole `store` is.
pub(in crate::store) fn in_folder<T>(
    store: Option<&Folder>,
    path: &Path,
    create: impl Fn() -> io::Result<T>,
) -> io::Result<T> {
    create().or_else(|error| match path.parent() {
        Some(folder) if error.kind() == ErrorKind::NotFound => {
            store.map_or(Ok(()), Folder::check)?;
            fs::create_dir_all(folder).and_then(|()| create())
        }
        _ => Err(error),
    })
}

/// The way to the store thread.
#[derive(Clone)]
pub(crate) struct DiskHandle {
    pub(in crate::store) health: Arc<Health>,
    pub(in crate::store) queue: Queue<Writer>,
}
