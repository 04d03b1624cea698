//! Writing an item's file: as a draft that gets its name once it is whole, or as a new end on the
//! file that has its body already.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::oneshot;

use crate::store::device::folder::Folder;
use crate::store::device::layout::CHUNK;
use crate::store::device::writer::{Chore, DiskHandle, create_draft, in_folder};
use crate::store::file::{ItemFile, Trailer};
use crate::store::stored_item::Body;
use crate::timers::DISK_PATIENCE;

/// A body within one block is written again with any change to its head.
const BLOCK: u64 = 4096;

/// A file that is still being written. It is deleted unless it is saved.
pub struct Draft {
    /// Where its chunks go.
    pub file: Arc<ItemFile>,
    /// Empty once it is saved.
    path: PathBuf,
    disk: DiskHandle,
}

impl Drop for Draft {
    fn drop(&mut self) {
        if !self.path.as_os_str().is_empty() {
            self.disk.owe(Chore::Delete(std::mem::take(&mut self.path)));
        }
    }
}

impl DiskHandle {
    pub(in crate::store) fn owe(&self, chore: Chore) {
        self.queue.send(0, |writer| writer.owe(chore));
    }

    pub(super) fn create(&self, folder: &Folder) -> io::Result<Draft> {
        let (file, path) = create_draft(folder)?;
        let file = ItemFile::create(file).inspect_err(|_| _ = fs::remove_file(&path))?;
        Ok(Draft { file: Arc::new(file.on(self)), path, disk: self.clone() })
    }

    /// Adds a chunk to `draft`, or to a new one. `None` if the disk fails, or if it stalls and the
    /// caller is not `patient`.
    pub(crate) async fn append(
        &self,
        draft: Option<Draft>,
        index: u64,
        chunk: Bytes,
        patient: bool,
    ) -> Option<Draft> {
        let disk = self.clone();
        let written = self.queue.ask(move |writer| {
            writer.attempt(|folder| {
                let draft = draft.map_or_else(|| disk.create(folder), Ok)?;
                draft.file.write_chunk(index, &chunk).map(|()| draft)
            })
        });
        self.answer(written, if patient { Duration::MAX } else { DISK_PATIENCE }).await?.ok()
    }

    /// Waits for a job, unless that or one before it takes longer than `patience`.
    pub(in crate::store) async fn answer<T>(
        &self,
        mut job: oneshot::Receiver<T>,
        patience: Duration,
    ) -> Option<T> {
        while self.queue.backlog.busy_for() < patience {
            if let Ok(answer) = tokio::time::timeout(DISK_PATIENCE / 8, &mut job).await {
                return answer.ok();
            }
        }
        None
    }
}

/// A [`Body`] that can go to another thread.
pub(super) enum SavedBody {
    Memory(Vec<Bytes>),
    File(Arc<ItemFile>),
}

impl From<&Body> for SavedBody {
    fn from(body: &Body) -> Self {
        match body {
            Body::Memory(chunks) => Self::Memory(chunks.to_vec()),
            Body::File(file) => Self::File(Arc::clone(file)),
        }
    }
}

/// All that the store thread needs to save an item.
pub(super) struct Save {
    pub trailer: Trailer,
    pub body: SavedBody,
    pub draft: Option<Draft>,
    /// The file of the item's last version.
    pub old: Option<PathBuf>,
    pub to: PathBuf,
}

impl Save {
    pub(super) fn run(mut self, disk: &DiskHandle, folder: &Folder) -> io::Result<()> {
        let mut draft = match (self.draft.take(), &self.old) {
            (Some(draft), _) => draft,
            (None, Some(old)) if self.renew(old, folder).unwrap_or(false) => return Ok(()),
            (None, _) => self.copy(disk.create(folder)?)?,
        };
        draft.file.write_tail()?;
        draft.file.write_trailer(&self.trailer)?;
        in_folder(Some(folder), &self.to, || fs::rename(&draft.path, &self.to))?;
        draft.path.clear();
        Ok(())
    }

    /// Puts the new head on the `old` file, if that has the same body.
    fn renew(&self, old: &Path, folder: &Folder) -> io::Result<bool> {
        if self.trailer.body_len <= BLOCK {
            return Ok(false);
        }
        let (file, had) = ItemFile::open(File::options().read(true).write(true).open(old)?)?;
        if had.body_hash != self.trailer.body_hash {
            return Ok(false);
        }
        if had != self.trailer {
            file.write_trailer(&self.trailer)?;
        }
        in_folder(Some(folder), &self.to, || fs::rename(old, &self.to)).map(|()| true)
    }

    fn copy(&self, draft: Draft) -> io::Result<Draft> {
        let len = self.trailer.body_len;
        for (index, start) in (0..).zip((0..len).step_by(CHUNK)) {
            let chunk = match &self.body {
                SavedBody::Memory(chunks) => chunks[index as usize].clone(),
                SavedBody::File(file) => {
                    file.read_chunk(index, (len - start).min(CHUNK as u64) as usize)?
                }
            };
            draft.file.write_chunk(index, &chunk)?;
        }
        Ok(draft)
    }
}
