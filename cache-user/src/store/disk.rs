//! The store's folder. A file's name is its index entry, so a start reads folders and opens no
//! file. A file gets its name only once it is whole.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use cache_core::{Descriptor, Hops, ItemId, Time, Trust, Version};
use foldhash::HashMap;
use tracing::{info, warn};

use super::clock::Clock;
use super::file::{ItemFile, Trailer};
use super::{Body, CHUNK, Object};

/// The format's version. Another version keeps its own folder beside this one.
const FORMAT: &str = "v1";

/// How long a disk that failed a write is left alone.
const REST: Duration = Duration::from_secs(60);

/// What a file's name says of its item.
#[derive(Clone, Copy, Debug, PartialEq)]
struct Name {
    version: Version,
    len: u64,
    /// By the store's clock.
    expires: i64,
    distance: Hops,
    /// For a variant, the id of its bare URL, by which a purge finds it.
    bare: Option<ItemId>,
}

fn parse_id(hex: &str) -> Option<ItemId> {
    Some(ItemId(u128::from_str_radix(hex, 16).ok()?.to_be_bytes()))
}

impl Name {
    fn emit(&self, id: &ItemId) -> String {
        let Self { version, len, expires, distance, bare } = self;
        let bare = bare.map(|bare| format!("_{bare}")).unwrap_or_default();
        format!("{id}_{version}_{len}_{expires}_{distance}{bare}")
    }

    fn parse(text: &str) -> Option<(ItemId, Self)> {
        let mut parts = text.split('_');
        let id = parse_id(parts.next()?)?;
        let name = Self {
            version: Version(u64::from_str_radix(parts.next()?, 16).ok()?.to_be_bytes()),
            len: parts.next()?.parse().ok()?,
            expires: parts.next()?.parse().ok()?,
            distance: Hops(parts.next()?.parse().ok()?),
            bare: parts.next().and_then(parse_id),
        };
        parts.next().is_none().then_some((id, name))
    }
}

/// A file that is still being written. It is deleted unless it is saved.
pub struct Draft {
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
    index: HashMap<ItemId, Name>,
    pub clock: Clock,
    resting_until: Option<Time>,
    /// Keeps a second daemon out.
    _lock: File,
}

impl Disk {
    pub fn open(dir: &Path, now: Time) -> io::Result<Self> {
        let root = dir.join(FORMAT);
        fs::create_dir_all(&root)?;
        let lock = File::open(&root)?;
        if matches!(lock.try_lock(), Err(fs::TryLockError::WouldBlock)) {
            return Err(io::Error::new(io::ErrorKind::ResourceBusy, "another daemon is using it"));
        }
        _ = fs::remove_dir_all(root.join("drafts"));

        let mut index = HashMap::default();
        let shelves =
            (0..=u8::MAX).filter_map(|shelf| fs::read_dir(root.join(format!("{shelf:02x}"))).ok());
        for file in shelves.flatten().flatten() {
            let Some((id, name)) = file.file_name().to_str().and_then(Name::parse) else {
                continue;
            };
            // A crash while one version replaced another leaves both.
            let known: &mut Name = index.entry(id).or_insert(name);
            if *known != name {
                let older = if known.expires < name.expires {
                    std::mem::replace(known, name)
                } else {
                    name
                };
                _ = fs::remove_file(file.path().with_file_name(older.emit(&id)));
            }
        }
        let latest = index.values().map(|name| name.expires).max().unwrap_or(0);
        let (clock, ticked) = Clock::open(&root, now, latest);
        let mut disk = Self { root, index, clock, resting_until: None, _lock: lock };
        if let Err(error) = ticked {
            disk.suspend(&error, now);
        }
        Ok(disk)
    }

    pub fn contents(&self) -> Vec<(ItemId, Descriptor, Hops)> {
        let describe = |(id, name): (&ItemId, &Name)| {
            let expiry = self.clock.to_local(name.expires);
            (
                *id,
                Descriptor { version: name.version, len: name.len, expiry, primary: None },
                name.distance,
            )
        };
        let mut contents: Vec<_> = self.index.iter().map(describe).collect();
        contents.sort_unstable_by_key(|(_, item, _)| std::cmp::Reverse(item.expiry));
        contents
    }

    pub fn bare_id(&self, id: &ItemId) -> Option<ItemId> {
        self.index.get(id)?.bare
    }

    /// Each variant's bare id, and its own.
    pub fn variants(&self) -> impl Iterator<Item = (ItemId, ItemId)> {
        self.index.iter().filter_map(|(id, name)| Some((name.bare?, *id)))
    }

    pub fn len(&self) -> usize {
        self.index.len()
    }

    pub fn has(&self, object: &Object) -> bool {
        self.index
            .get(&object.head.key().id())
            .is_some_and(|name| name.version == object.seal.version())
    }

    /// A body of one chunk is read now; a longer one stays in its file.
    pub fn load(&self, id: &ItemId, trust: &Trust) -> Option<Object> {
        let name = *self.index.get(id)?;
        let path = self.path(id, &name);
        let load = || {
            let (file, Trailer { body_len, body_hash, seal, head }) =
                ItemFile::open(File::open(&path)?)?;
            if head.key().id() != *id || seal.version() != name.version {
                return Err(io::Error::new(io::ErrorKind::InvalidData, "it holds another item"));
            }
            let body = match body_len {
                0 => Body::Memory(Rc::new([])),
                len if len <= CHUNK as u64 => {
                    Body::Memory(Rc::new([file.read_chunk(0, len as usize)?]))
                }
                _ => Body::File(Arc::new(file)),
            };
            Ok(Object {
                head,
                seal,
                body_hash,
                body_len,
                expiry: self.clock.to_local(name.expires),
                body,
            })
        };
        let object =
            load().inspect_err(|error| warn!("dropping {}: {error}", path.display())).ok()?;
        // What this node fetched from an origin itself needs nobody's word.
        (name.distance == Hops(0) || object.is_signed_by(trust)).then_some(object)
    }

    pub fn draft(&mut self, now: Time) -> Option<Draft> {
        if self.resting_until.is_some_and(|until| now < until) {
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

    /// Returns whether the item is on disk now. If not, no other version of it is either.
    pub fn save(
        &mut self,
        object: &Object,
        draft: Option<Draft>,
        distance: Hops,
        now: Time,
    ) -> bool {
        let id = object.head.key().id();
        let expires = self.clock.to_store(object.expiry);
        let name = Name {
            version: object.seal.version(),
            len: object.len(),
            expires,
            distance,
            bare: object.bare_id(),
        };
        if self.index.get(&id).is_some_and(|old| Name { distance, ..*old } == name) {
            return true;
        }
        let saved = self.write(object, draft, &name, now).unwrap_or_else(|error| {
            self.suspend(&error, now);
            false
        });
        self.remove(&id);
        if saved {
            self.index.insert(id, name);
            if self.resting_until.take().is_some() {
                info!("the store {} takes writes again", self.root.display());
            }
        }
        saved
    }

    fn write(
        &mut self,
        object: &Object,
        draft: Option<Draft>,
        name: &Name,
        now: Time,
    ) -> io::Result<bool> {
        let Object { head, seal, body_hash, body_len, .. } = object;
        let id = head.key().id();
        let trailer = Trailer {
            body_len: *body_len,
            body_hash: *body_hash,
            seal: seal.clone(),
            head: head.clone(),
        };
        let to = self.path(&id, name);
        let draft = match (draft, &object.body) {
            (Some(draft), _) => draft,
            (None, Body::Memory(chunks)) if chunks.len() <= 1 => {
                let Some(draft) = self.draft(now) else { return Ok(false) };
                chunks
                    .iter()
                    .filter(|it| !it.is_empty())
                    .try_for_each(|it| draft.file.write_chunk(0, it))?;
                draft
            }
            // It was gathered in memory because the disk would not take it.
            (None, Body::Memory(_)) => return Ok(false),
            (None, Body::File(body)) => {
                let Some(from) = self.index.get(&id).map(|old| self.path(&id, old)) else {
                    return Ok(false);
                };
                let (file, _) =
                    ItemFile::open(File::options().read(true).write(true).open(&from)?)?;
                if !file.is(body) {
                    return Ok(false);
                }
                file.write_trailer(&trailer)?;
                return fs::rename(from, to).map(|()| true);
            }
        };
        draft.file.write_trailer(&trailer)?;
        in_folder(&to, || fs::rename(&draft.path, &to)).map(|()| true)
    }

    pub fn remove(&mut self, id: &ItemId) {
        if let Some(name) = self.index.remove(id) {
            _ = fs::remove_file(self.path(id, &name));
        }
    }

    /// Stops writing for a while. What is on the disk is still read.
    pub fn suspend(&mut self, error: &io::Error, now: Time) {
        if self.resting_until.replace(now + REST).is_none() {
            let store = self.root.display();
            warn!(
                "cannot write to the store {store}: {error}; new items stay in memory until it can"
            );
        }
    }

    fn path(&self, id: &ItemId, name: &Name) -> PathBuf {
        self.root.join(format!("{:02x}/{}", id.0[0], name.emit(id)))
    }
}

/// Runs `create`, and again after making the folder of `path` if that was missing.
fn in_folder<T>(path: &Path, create: impl Fn() -> io::Result<T>) -> io::Result<T> {
    create().or_else(|error| match path.parent() {
        Some(folder) if error.kind() == io::ErrorKind::NotFound => {
            fs::create_dir_all(folder).and_then(|()| create())
        }
        _ => Err(error),
    })
}
