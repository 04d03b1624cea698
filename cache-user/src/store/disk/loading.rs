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
use tokio::sync::oneshot;

use super::Disk;
use crate::store::device::folder::uncache;
use crate::store::device::health::is_damage;
use crate::store::device::layout::{CHUNK, FileName};
use crate::store::file::ItemFile;
use crate::store::stored_item::{Body, StoredItem};
use crate::timers::DISK_PATIENCE;

impl Disk {
    /// A body of one chunk is read now; a longer one stays in its file. With `uncached`, the page
    /// cache is not believed.
    pub(in crate::store) fn load(
        &self,
        id: &ItemId,
        trust: &Trust,
        uncached: bool,
    ) -> io::Result<Rc<StoredItem>> {
        let name = *self.index.get(id).ok_or(ErrorKind::NotFound)?;
        let stored_item = match self.pending.get(id) {
            Some((_, stored_item)) => Rc::clone(stored_item),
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
        let trusted = name.distance == Hops(0) || stored_item.is_signed_by(trust);
        trusted.then_some(stored_item).ok_or(ErrorKind::InvalidData.into())
    }

    fn read(&self, id: ItemId, name: FileName, uncached: bool) -> io::Result<StoredItem> {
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
        let answer =
            if self.has_stuck_read() { None } else { self.loader.wait(DISK_PATIENCE, read) };
        let (trailer, body) = answer.ok_or(ErrorKind::TimedOut)??;
        let body = match body {
            Ok(bytes) => Body::gathered([], bytes),
            Err(file) => Body::File(Arc::new(file.on(&self.handle))),
        };
        Ok(StoredItem::new(trailer, self.clock.to_local(name.expires), body))
    }

    fn has_stuck_read(&self) -> bool {
        self.loader.queue.backlog.busy_for() >= DISK_PATIENCE / 2
    }

    /// If the item cannot be read because another read is stuck, what tells the end of that.
    pub(in crate::store) fn stuck_read(&self, id: &ItemId) -> Option<oneshot::Receiver<()>> {
        let is_held_up = self.has(id) && self.has_stuck_read();
        // The jobs of those that have given up stay in the queue.
        (is_held_up && self.loader.queue.backlog.jobs() < 256)
            .then(|| self.loader.queue.ask(|()| ()))
    }
}
