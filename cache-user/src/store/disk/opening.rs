//! Taking the store's folder at a start, and reading its index in bounded memory.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};

use cache_core::{ItemId, Time};

use super::Disk;
use crate::store::device::clock::{Clock, StoreTime};
use crate::store::device::folder::{Folder, ID_FILE};
use crate::store::device::health::Health;
use crate::store::device::layout::{FORMAT, FileName};
use crate::store::device::worker::Worker;
use crate::store::device::writer::{Chore, DiskHandle, Writer};

/// A store's folder, which no other daemon can now take.
pub(crate) struct FolderLock {
    folder: Folder,
    lock: File,
}

impl FolderLock {
    pub(crate) fn new(dir: &Path) -> io::Result<Self> {
        let root = dir.join(FORMAT);
        fs::create_dir_all(&root)?;
        let lock = File::open(&root)?;
        if matches!(lock.try_lock(), Err(fs::TryLockError::WouldBlock)) {
            return Err(io::Error::new(io::ErrorKind::ResourceBusy, "another daemon is using it"));
        }
        _ = fs::remove_dir_all(root.join("drafts"));
        let id = dir.join(ID_FILE);
        if !fs::metadata(&id).is_ok_and(|it| it.len() > 0) {
            _ = fs::write(id, format!("{:032x}\n", rand::random::<u128>()));
        }
        Ok(Self { folder: Folder::open(dir)?, lock })
    }
}

/// All that is in the 256 folders below `root`.
pub(in crate::store) fn shelved(root: PathBuf) -> impl Iterator<Item = fs::DirEntry> + Send {
    let shelves = (0..=u8::MAX).map(move |shelf| fs::read_dir(root.join(format!("{shelf:02x}"))));
    shelves.flatten().flatten().flatten()
}

/// An item's file. Those that are pinned come last, and before them those that expire last.
struct FoundFile(bool, ItemId, FileName);

impl Ord for FoundFile {
    fn cmp(&self, other: &Self) -> std::cmp::Ordering {
        (self.0, self.2.expires).cmp(&(other.0, other.2.expires))
    }
}

impl PartialOrd for FoundFile {
    fn partial_cmp(&self, other: &Self) -> Option<std::cmp::Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for FoundFile {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for FoundFile {}

impl Disk {
    /// Indexes what is pinned, and the `most` others that expire last. Also returns how many items
    /// that leaves out.
    pub(in crate::store) fn open(
        FolderLock { folder, lock }: FolderLock,
        now: Time,
        most: usize,
        is_pinned: &dyn Fn(&ItemId) -> bool,
    ) -> (Self, usize) {
        let root = folder.path().join(FORMAT);
        let (mut found, mut room, mut left_out) = (BinaryHeap::new(), most, 0);
        let mut latest = None::<StoreTime>;
        for file in shelved(root.clone()) {
            let Some((id, name)) = file.file_name().to_str().and_then(FileName::parse) else {
                continue;
            };
            let pinned = is_pinned(&id);
            latest = latest.max(Some(name.expires));
            room = room.saturating_add(pinned.into());
            found.push(Reverse(FoundFile(pinned, id, name)));
            if found.len() > room {
                found.pop();
                left_out += 1;
            }
        }

        let health = Arc::new(Health::new(folder));
        let (clock, ticked) = Clock::open(&root, now, latest.unwrap_or_default());
        ticked.unwrap_or_else(|error| health.fail(&error));
        let writer = Worker::new(Writer::new(Arc::clone(&health)));
        let (index, spares, pending, unread_at, warnings) = Default::default();
        let mut disk = Self {
            root,
            index,
            spares,
            pending,
            saves: 0,
            outcomes: mpsc::channel(),
            most: 0,
            clock,
            handle: DiskHandle { health, queue: writer.queue.clone() },
            writer,
            loader: Worker::new(()),
            resting_until: Time(0),
            unread_at,
            warnings,
            _lock: lock,
        };
        found.into_iter().for_each(|Reverse(FoundFile(_, id, name))| disk.take_in(id, name));
        disk.restore_spares(now);
        disk.flush();
        (disk, left_out)
    }

    fn take_in(&mut self, id: ItemId, name: FileName) {
        // A crash while one version replaced another leaves both.
        if let Some(other) = self.index.insert(id, name).filter(|other| *other != name) {
            let (older, newer) =
                if other.expires < name.expires { (other, name) } else { (name, other) };
            self.index.insert(id, newer);
            self.handle.owe(Chore::Delete(self.path(&id, &older)));
        }
    }
}
