//! The store's folder. A file's name is its index entry, so a start reads folders and opens no
//! file. A file gets its name only once it is whole.

mod spares;

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use cache_core::{Descriptor, Hops, ItemId, LruMap, Time, Trust};
use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};
use tracing::{info, warn};

use super::clock::Clock;
use super::file::ItemFile;
use super::name::FileName;
use super::{Body, CHUNK, Object};
use crate::throttle::Throttle;

/// The format's version. Another version keeps its own folder beside this one.
const FORMAT: &str = "v1";

/// How long a disk that failed a write is left alone.
const REST: Duration = Duration::from_secs(60);

/// A file that is still being written. It is deleted unless it is saved.
pub struct Draft {
    /// Where its chunks go.
    pub file: Arc<ItemFile>,
    path: PathBuf,
}

impl Drop for Draft {
    fn drop(&mut self) {
        _ = fs::remove_file(&self.path);
    }
}

pub(super) struct Disk {
    root: PathBuf,
    index: LruMap<ItemId, FileName>,
    spares: LruMap<ItemId, FileName>,
    /// The most files that it has had.
    most: usize,
    pub clock: Clock,
    resting_until: Option<Time>,
    /// Why it is resting.
    pub fault: Option<String>,
    warnings: Throttle,
    /// Keeps a second daemon out.
    _lock: File,
}

impl Disk {
    pub(super) fn open(dir: &Path, now: Time) -> io::Result<Self> {
        let root = dir.join(FORMAT);
        fs::create_dir_all(&root)?;
        let lock = File::open(&root)?;
        if matches!(lock.try_lock(), Err(fs::TryLockError::WouldBlock)) {
            return Err(io::Error::new(io::ErrorKind::ResourceBusy, "another daemon is using it"));
        }
        _ = fs::remove_dir_all(root.join("drafts"));

        let index = read_index(&root);
        let latest = index.iter().map(|(_, name)| name.expires).max().unwrap_or_default();
        let (clock, ticked) = Clock::open(&root, now, latest);
        let mut disk = Self {
            root,
            most: index.len(),
            index,
            clock,
            spares: LruMap::default(),
            resting_until: None,
            fault: None,
            warnings: Throttle::default(),
            _lock: lock,
        };
        disk.restore_spares(now);
        if let Err(error) = ticked {
            disk.suspend(&error, now);
        }
        Ok(disk)
    }

    pub(super) fn contents(&self) -> Vec<(ItemId, Descriptor, Hops)> {
        let describe = |(id, &FileName { version, len, expires, distance, .. })| {
            let expiry = self.clock.to_local(expires);
            (id, Descriptor { version, len, expiry, primary: None }, distance)
        };
        let mut contents: Vec<_> = self.index.iter().map(describe).collect();
        contents.sort_unstable_by_key(|(_, item, _)| std::cmp::Reverse(item.expiry));
        contents
    }

    /// Each variant's id, and that of its bare URL.
    pub(super) fn variants(&self) -> impl Iterator<Item = (ItemId, ItemId)> {
        self.index.iter().filter_map(|(id, name)| Some((id, name.bare?)))
    }

    pub(super) fn len(&self) -> usize {
        self.index.len()
    }

    pub(super) fn most(&self) -> usize {
        self.most
    }

    pub(super) fn has(&self, id: &ItemId) -> bool {
        self.index.contains(id)
    }

    /// Whether the item is too long for [`Self::load`] to read its body.
    pub(super) fn has_long(&self, id: &ItemId) -> bool {
        self.index.get(id).is_some_and(|name| name.len > CHUNK as u64)
    }

    /// A body of one chunk is read now; a longer one stays in its file.
    pub(super) fn load(&self, id: &ItemId, trust: &Trust) -> io::Result<Object> {
        let name = *self.index.get(id).ok_or(io::ErrorKind::NotFound)?;
        let path = self.path(id, &name);
        let load = || {
            let (file, trailer) = ItemFile::open(File::open(&path)?)?;
            if trailer.head.key().id() != *id || trailer.seal.version() != name.version {
                return Err(io::Error::new(io::ErrorKind::InvalidData, "it holds another item"));
            }
            let body = match trailer.body_len {
                0 => Body::gathered([], Bytes::new()),
                len if len <= CHUNK as u64 => Body::gathered([], file.read_chunk(0, len as usize)?),
                _ => Body::File(Arc::new(file)),
            };
            Ok(Object::new(trailer, self.clock.to_local(name.expires), body))
        };
        let object = load().inspect_err(|error| match is_damage(error) {
            true => warn!("dropping {}: {error}", path.display()),
            false if self.warnings.permits() => warn!("cannot read {}: {error}", path.display()),
            false => {}
        })?;
        // What this node fetched from an origin itself needs nobody's word.
        let trusted = name.distance == Hops(0) || object.is_signed_by(trust);
        trusted.then_some(object).ok_or(io::ErrorKind::InvalidData.into())
    }

    pub(super) fn uncache(&self, id: &ItemId) {
        self.index.get(id).into_iter().for_each(|name| uncache(&self.path(id, name)));
    }

    pub(super) fn end_rest(&mut self, now: Time) {
        self.resting_until = self.resting_until.map(|_| now);
    }

    pub(super) fn takes_writes(&self, now: Time) -> bool {
        self.resting_until.is_none_or(|until| now >= until)
    }

    pub(super) fn draft(&mut self, now: Time) -> Option<Draft> {
        if !self.takes_writes(now) {
            return None;
        }
        let path = self.root.join(format!("drafts/{:016x}", rand::random::<u64>()));
        let create = || File::options().read(true).write(true).create_new(true).open(&path);
        match in_folder(&path, create).and_then(ItemFile::create) {
            Ok(file) => Some(Draft { file: Arc::new(file), path }),
            Err(error) => {
                _ = fs::remove_file(&path);
                self.suspend(&error, now);
                None
            }
        }
    }

    /// Saves an item that did not come with a draft, wherever its body is.
    pub(super) fn save_copy(&mut self, object: &Object, distance: Hops, now: Time) -> bool {
        let Some(draft) = self.draft(now) else { return false };
        let copy = |index: u64| {
            let len = (object.body_len - index * CHUNK as u64).min(CHUNK as u64) as usize;
            let chunk = match &object.body {
                Body::Memory(chunks) => chunks[index as usize].clone(),
                Body::File(file) => file.read_chunk(index, len)?,
            };
            draft.file.write_chunk(index, &chunk)
        };
        let copied = (0..object.body_len.div_ceil(CHUNK as u64)).try_for_each(copy);
        copied.inspect_err(|error| self.suspend(error, now)).is_ok()
            && self.save(object, Some(draft), distance, now, false)
    }

    /// Returns whether the item is on disk now. If not, no other version of it is either, but
    /// as a `spare`.
    pub(super) fn save(
        &mut self,
        object: &Object,
        draft: Option<Draft>,
        distance: Hops,
        now: Time,
        spare: bool,
    ) -> bool {
        let id = object.head.key().id();
        let expires = self.clock.to_store(object.expiry);
        let name = FileName {
            version: object.seal.version(),
            len: object.len(),
            expires,
            distance,
            bare: object.bare_id(),
        };
        if self.index.get(&id).is_some_and(|old| FileName { distance, ..*old } == name) {
            return true;
        }
        let saved = self.write(object, draft, &name, now).unwrap_or_else(|error| {
            self.suspend(&error, now);
            false
        });
        if spare && !saved {
            self.set_aside(&id);
        }
        self.remove(&id);
        if saved {
            self.index.insert(id, name);
            self.most = self.most.max(self.index.len());
            self.resume(now);
        }
        saved
    }

    fn write(
        &mut self,
        object: &Object,
        draft: Option<Draft>,
        name: &FileName,
        now: Time,
    ) -> io::Result<bool> {
        let id = object.head.key().id();
        let to = self.path(&id, name);
        let draft = match (draft, &object.body, object.whole()) {
            (Some(draft), ..) => draft,
            (None, Body::File(body), _) => return self.renew(object, body, &to),
            (None, _, Some(body)) => {
                let Some(draft) = self.draft(now) else { return Ok(false) };
                if !body.is_empty() {
                    draft.file.write_chunk(0, &body)?;
                }
                draft
            }
            // It was gathered in memory because the disk would not take it.
            (None, Body::Memory(_), None) => return Ok(false),
        };
        draft.file.write_trailer(&object.trailer())?;
        in_folder(&to, || fs::rename(&draft.path, &to)).map(|()| true)
    }

    /// Puts a new head on the item's file, if that is still the one that has `body`.
    fn renew(&self, object: &Object, body: &ItemFile, to: &Path) -> io::Result<bool> {
        let id = object.head.key().id();
        let Some(from) = self.index.get(&id).map(|old| self.path(&id, old)) else {
            return Ok(false);
        };
        let (file, _) = ItemFile::open(File::options().read(true).write(true).open(&from)?)?;
        if !file.is(body) {
            return Ok(false);
        }
        file.write_trailer(&object.trailer())?;
        fs::rename(from, to).map(|()| true)
    }

    pub(super) fn remove(&mut self, id: &ItemId) {
        if let Some(name) = self.index.remove(id) {
            _ = fs::remove_file(self.path(id, &name));
        }
    }

    /// A write has succeeded.
    pub(super) fn resume(&mut self, now: Time) {
        if self.resting_until.take_if(|until| now >= *until).is_some() {
            self.fault = None;
            info!("the store {} takes writes again", self.root.display());
        }
    }

    /// Stops writing for a while. What is on the disk is still read.
    pub(super) fn suspend(&mut self, error: &io::Error, now: Time) {
        self.fault = Some(error.to_string());
        if self.resting_until.replace(now + REST).is_none() {
            let store = self.root.display();
            warn!(
                "cannot write to the store {store}: {error}; new items stay in memory until it can"
            );
        }
    }

    fn path(&self, id: &ItemId, name: &FileName) -> PathBuf {
        self.root.join(format!("{:02x}/{}", id.0[0], name.emit(id)))
    }
}

/// Whether an error in reading a file means that the file is of no more use. Others, such as a lack
/// of descriptors or of memory, pass.
pub(crate) fn is_damage(error: &io::Error) -> bool {
    use io::ErrorKind::{InvalidData, IsADirectory, NotADirectory, NotFound, UnexpectedEof};
    matches!(error.kind(), InvalidData | UnexpectedEof | NotFound | IsADirectory | NotADirectory)
        || matches!(error.raw_os_error(), Some(libc::EIO | libc::EUCLEAN | libc::EBADMSG))
}

/// Drops a file from the page cache, so that the next read is of the disk.
pub(super) fn uncache(path: &Path) {
    if let Ok(file) = File::open(path) {
        _ = posix_fadvise(&file, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED);
    }
}

fn read_index(root: &Path) -> LruMap<ItemId, FileName> {
    let mut index = LruMap::default();
    let shelves =
        (0..=u8::MAX).filter_map(|shelf| fs::read_dir(root.join(format!("{shelf:02x}"))).ok());
    for file in shelves.flatten().flatten() {
        let Some((id, name)) = file.file_name().to_str().and_then(FileName::parse) else {
            continue;
        };
        // A crash while one version replaced another leaves both.
        if let Some(other) = index.insert(id, name).filter(|other| *other != name) {
            let (older, newer) =
                if other.expires < name.expires { (other, name) } else { (name, other) };
            index.insert(id, newer);
            _ = fs::remove_file(file.path().with_file_name(older.emit(&id)));
        }
    }
    index
}

/// Runs `create`, and again after making the folder of `path` if that was missing.
pub(super) fn in_folder<T>(path: &Path, create: impl Fn() -> io::Result<T>) -> io::Result<T> {
    create().or_else(|error| match path.parent() {
        Some(folder) if error.kind() == io::ErrorKind::NotFound => {
            fs::create_dir_all(folder).and_then(|()| create())
        }
        _ => Err(error),
    })
}
