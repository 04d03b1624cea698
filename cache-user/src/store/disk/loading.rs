//! Reading an item's file. The node needs the answer within one event, so the event thread waits
//! for it, but another thread does the reading: a disk that has stalled is then given up on.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use cache_core::{Hops, ItemId, Trust};
use log::warn;
use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};
use tokio::sync::oneshot;

use super::Disk;
use crate::store::file::ItemFile;
use crate::store::name::FileName;
use crate::store::worker::PATIENCE;
use crate::store::{Body, CHUNK, Object, is_damage};

impl Disk {
    /// A body of one chunk is read now; a longer one stays in its file. With `uncached`, the page
    /// cache is not believed.
    pub(in crate::store) fn load(
        &self,
        id: &ItemId,
        trust: &Trust,
        uncached: bool,
    ) -> io::Result<Rc<Object>> {
        let name = *self.index.get(id).ok_or(ErrorKind::NotFound)?;
        let object = match self.pending.get(id) {
            Some((_, object)) => Rc::clone(object),
            None => Rc::new(self.read(*id, name, uncached).inspect_err(|error| {
                let path = self.path(id, &name);
                if is_damage(error) {
                    return warn!("dropping {}: {error}", path.display());
                }
                self.unread_at.set(Some(Instant::now()));
                if self.warnings.permits() {
                    warn!("cannot read {}: {error}", path.display());
                }
            })?),
        };
        // What this node fetched from an origin itself needs nobody's word.
        let trusted = name.distance == Hops(0) || object.is_signed_by(trust);
        trusted.then_some(object).ok_or(ErrorKind::InvalidData.into())
    }

    fn read(&self, id: ItemId, name: FileName, uncached: bool) -> io::Result<Object> {
        let (path, spare) = (self.path(&id, &name), self.spare_path(&id, &name));
        let read = move || {
            // It may be on its way back from the spares.
            let file =
                File::open(&path).or_else(|_| File::open(spare)).or_else(|_| File::open(&path))?;
            if uncached {
                uncache(&file);
            }
            let (file, trailer) = ItemFile::open(file)?;
            if trailer.head.key().id() != id || trailer.seal.version() != name.version {
                return Err(io::Error::new(ErrorKind::InvalidData, "it holds another item"));
            }
            let body = match trailer.body_len {
                0 => Ok(Bytes::new()),
                len if len <= CHUNK as u64 => Ok(file.read_chunk(0, len as usize)?),
                _ => Err(file),
            };
            Ok((trailer, body))
        };
        let health = Arc::clone(&self.handle.health);
        let read = move |(): &mut ()| {
            read().inspect(|_| health.note_success()).map_err(|error| health.explain(error))
        };
        let answer = if self.has_stuck_read() { None } else { self.loader.wait(PATIENCE, read) };
        let (trailer, body) = answer.ok_or(ErrorKind::TimedOut)??;
        let body = match body {
            Ok(bytes) => Body::gathered([], bytes),
            Err(file) => Body::File(Arc::new(file.on(&self.handle))),
        };
        Ok(Object::new(trailer, self.clock.to_local(name.expires), body))
    }

    fn has_stuck_read(&self) -> bool {
        self.loader.queue.backlog.busy_for() >= PATIENCE / 2
    }

    /// If the item cannot be read because another read is stuck, what tells the end of that.
    pub(in crate::store) fn stuck_read(&self, id: &ItemId) -> Option<oneshot::Receiver<()>> {
        let is_held_up = self.has(id) && self.has_stuck_read();
        // The jobs of those that have given up stay in the queue.
        (is_held_up && self.loader.queue.backlog.jobs() < 256)
            .then(|| self.loader.queue.ask(|()| ()))
    }
}

/// Drops a file from the page cache, so that the next read is of the disk.
pub(in crate::store) fn uncache(file: &File) {
    _ = posix_fadvise(file, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED);
}
