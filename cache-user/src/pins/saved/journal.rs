//! The file `pins.json`: lines are added to it, or it is written anew. The event thread never waits
//! for the disk, and nothing is written unless the folder is still on its file system.

use std::cell::{Cell, RefCell};
use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use tokio::time::Instant;

use crate::json::{CHUNK, JsonStream};
use crate::runtime::task;
use crate::store::Folder;
use crate::timers::{JOURNAL_PATIENCE, JOURNAL_SYNC_PATIENCE};

pub(super) const NAME: &str = "pins.json";

/// The file is written anew when it has doubled, and grown by this much besides.
const SLACK: u64 = 64 << 10;

pub(super) struct Journal {
    folder: Folder,
    /// The hash of the sound lines, and their length. `None` if there is no file to add to.
    written: RefCell<Option<blake3::Hasher>>,
    /// Its length when no line had been replaced.
    live_len: Cell<u64>,
    /// When the disk must have done what it is doing.
    deadline: Cell<Option<Instant>>,
}

/// Lines on their way to the file. They count once [`Self::finish`] has succeeded.
pub(super) struct JournalWriter<'a> {
    journal: &'a Journal,
    is_anew: bool,
    file: Option<File>,
    written: blake3::Hasher,
    buffer: Vec<u8>,
}

/// The hash of the first `len` bytes.
pub(super) fn hash_of(path: &Path, len: u64) -> io::Result<blake3::Hasher> {
    let mut hasher = blake3::Hasher::new();
    hasher.update_reader(File::open(path)?.take(len))?;
    Ok(hasher)
}

fn draft_of(path: &Path) -> PathBuf {
    crate::os::with_suffix(path, ".part")
}

impl Journal {
    pub(super) fn new(folder: Folder, written: Option<blake3::Hasher>, live_len: u64) -> Self {
        Self { folder, written: written.into(), live_len: live_len.into(), deadline: None.into() }
    }

    pub(super) fn path(&self) -> PathBuf {
        self.folder.path().join(NAME)
    }

    pub(super) fn has_stalled(&self) -> bool {
        self.deadline.get().is_some_and(|deadline| Instant::now() >= deadline)
    }

    fn len(&self) -> u64 {
        self.written.borrow().as_ref().map_or(0, blake3::Hasher::count)
    }

    /// Whether writing it anew is worth the wear. It says so only once for each doubling.
    pub(super) fn take_is_bloated(&self) -> bool {
        let is_bloated = self.len() > 2 * self.live_len.get() + SLACK;
        if is_bloated {
            self.live_len.set(self.len());
        }
        is_bloated
    }

    /// Whether the file is as long as it was written, and if `thorough` has the same bytes.
    pub(super) async fn is_sound(&self, thorough: bool) -> io::Result<bool> {
        let (len, hash) = (self.len(), self.written.borrow().as_ref().map(|it| it.finalize()));
        let is_sound = self.on_disk(JOURNAL_PATIENCE, move |path| {
            Ok(hash.is_some()
                && fs::metadata(path).is_ok_and(|it| it.len() >= len)
                && (!thorough || hash_of(path, len).ok().map(|it| it.finalize()) == hash))
        });
        let is_sound = is_sound.await?;
        self.written.borrow_mut().take_if(|_| !is_sound);
        Ok(is_sound)
    }

    pub(super) fn writer(&self, is_anew: bool) -> JournalWriter<'_> {
        let written = self.written.borrow().clone().filter(|_| !is_anew).unwrap_or_default();
        JournalWriter { journal: self, is_anew, file: None, written, buffer: Vec::new() }
    }

    /// Gives back the room of a draft that has failed.
    pub(super) async fn drop_draft(&self) {
        _ = self.on_disk(JOURNAL_PATIENCE, |path| fs::remove_file(draft_of(path))).await;
    }

    async fn on_disk<T: Send + 'static>(
        &self,
        patience: Duration,
        job: impl FnOnce(&Path) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let (folder, path) = (self.folder.clone(), self.path());
        self.deadline.set(Some(Instant::now() + patience));
        let done = task::blocking(move || folder.check().and_then(|()| job(&path)));
        let done = done.await;
        self.deadline.set(None);
        done?
    }
}

impl JournalWriter<'_> {
    /// The line feed comes first, because the second release's file does not end in one.
    pub(super) async fn add(&mut self, line: JsonStream) -> io::Result<()> {
        self.buffer.push(b'\n');
        for chunk in line {
            self.buffer.extend(chunk);
            if self.buffer.len() >= CHUNK {
                self.flush().await?;
            }
        }
        Ok(())
    }

    async fn flush(&mut self) -> io::Result<()> {
        let (file, bytes) = (self.file.take(), std::mem::take(&mut self.buffer));
        let (is_anew, at) = (self.is_anew, self.written.count());
        self.written.update(&bytes);
        let write = self.journal.on_disk(JOURNAL_PATIENCE, move |path| {
            let file = match file {
                Some(file) => file,
                None if is_anew => File::create(draft_of(path))?,
                None => File::options().write(true).open(path)?,
            };
            // What a power cut or a failed write has left.
            if file.metadata()?.len() > at {
                file.set_len(at)?;
            }
            file.write_all_at(&bytes, at).map(|()| file)
        });
        self.file = Some(write.await?);
        Ok(())
    }

    /// Returns once the lines would outlast a power cut, and `with_store` the store's files too.
    pub(super) async fn finish(mut self, with_store: bool) -> io::Result<()> {
        self.flush().await?;
        let Self { journal, is_anew, file: Some(file), written, .. } = self else { return Ok(()) };
        let patience = if with_store { JOURNAL_SYNC_PATIENCE } else { JOURNAL_PATIENCE };
        let sync = journal.on_disk(patience, move |path| {
            if with_store {
                nix::unistd::syncfs(&file)?;
            }
            file.sync_data()?;
            if let Some(folder) = path.parent().filter(|_| is_anew) {
                fs::rename(draft_of(path), path)?;
                File::open(folder)?.sync_all()?;
            }
            Ok(())
        });
        let synced = sync.await;
        if is_anew {
            journal.live_len.set(written.count());
        }
        // After a failed sync, nobody knows which file is there, or what of it.
        journal.written.replace(synced.is_ok().then_some(written));
        synced
    }
}
