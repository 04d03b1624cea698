//! Following the disk: its sweep after a start, its return after an absence, and waiting for it. Pins
//! also need to know that their bytes are on it, and that they read back as they were.

use std::time::Instant;

use cache_core::ItemId;
use cache_core::pieces::{EXTENT_SEGMENTS, FileId, PIECE_LEN, PieceId, PieceSet, SEGMENT_PIECES};
use log::warn;
use tokio::time::{sleep, timeout};

use super::piece_loader::PieceLoader;
use super::{Cache, Control, Engine};
use crate::os::now;
use crate::store::{CHUNK, is_damage};
use crate::timers::{DISK_POLL, READ_PATIENCE, SWEEP_PATIENCE};

/// Deletes what the start had no room for.
pub(super) async fn sweep(engine: Engine) {
    while let Some(listed) = engine.host.with(|host| host.store.list_unswept()) {
        match listed.await {
            Ok(Some(paths)) => engine.host.with(|host| host.store.sweep(paths)),
            _ => sleep(DISK_POLL * 8).await,
        }
    }
}

/// Drops the spares whose successors are written, and takes back the pieces of a disk that is
/// mounted again.
pub(super) fn tick(engine: &Engine) {
    engine.host.with(|host| {
        host.store.superseded_spares().iter().for_each(|id| host.drop_spare_file(id));
    });
    while let Some(extent) = engine.host.with(|host| host.store.next_returned()) {
        let (file, segments) =
            (extent.file, (extent.number * EXTENT_SEGMENTS..).zip(extent.pieces));
        // What has been fetched of them since is in memory alone.
        for (segment, _) in segments.filter(|(_, pieces)| !pieces.is_empty()) {
            for index in (segment * SEGMENT_PIECES..).take(SEGMENT_PIECES as usize) {
                engine.event(|node| node.lose_piece(&PieceId { file, index }));
            }
        }
        engine.host.with(|host| {
            let is_restored = host.node.restore_extent(&extent, now());
            host.store.end_absence(&extent, is_restored);
            host.maps.iter_mut().for_each(|maps| maps.replace(file.extent(extent.number)));
        });
    }
}

/// Waits while too many pieces have yet to be written, unless the disk has stalled.
pub(super) async fn keep_pace(engine: &Engine) {
    while let Some(progress) = engine.host.with(|host| host.store.write_backlog(now())) {
        _ = timeout(DISK_POLL, progress).await;
    }
}

/// For what is fetched only to be stored.
pub(super) async fn outwait_stall(engine: &Engine) {
    while engine.host.with(|host| host.store.is_stalled()) {
        sleep(DISK_POLL).await;
    }
}

impl Cache {
    /// Waits if the item is stored, but a read has stalled. Returns whether to look for it again.
    pub(crate) async fn outwait_read(&self, id: ItemId) -> bool {
        let Some(unstuck) = self.0.host.with(|host| host.store.stuck_read(&id)) else {
            return false;
        };
        Box::pin(timeout(READ_PATIENCE, unstuck)).await.is_ok()
    }
}

impl Control {
    /// Returns once no restart can undo what has been purged since the command `began`.
    pub(crate) async fn confirm_purge(&self, began: Instant) -> Result<(), String> {
        let confirm = async {
            let disk = self.0.host.with(|host| host.store.seen_whole(began))?;
            let Some(disk) = disk else { return Ok(()) };
            loop {
                // A file that the sweep has yet to reach is in no index, but a restart finds it.
                let is_swept = !self.0.host.with(|host| host.store.is_sweeping());
                disk.confirm_deletions().await?;
                if is_swept {
                    return Ok(());
                }
                if began.elapsed() > SWEEP_PATIENCE {
                    return Err("it is still deleting what it had no room for".to_owned());
                }
                sleep(DISK_POLL * 8).await;
            }
        };
        confirm.await.map_err(|why| {
            format!("a restart may bring it back from the store ({why}): purge it again once that is over")
        })
    }
}

/// Returns once the store thread has done all that it has been given.
async fn flush(engine: &Engine) {
    if let Some(done) = engine.host.with(|host| host.store.mark_writes()) {
        _ = done.await;
        engine.host.with(|host| host.store.settle_writes());
        engine.event(|_| ());
    }
}

impl Cache {
    pub(crate) fn has_disk(&self) -> bool {
        self.0.host.with(|host| host.store.has_disk())
    }

    /// Returns once the disk has been given every change so far, deletions too.
    pub(crate) async fn flush(&self) {
        flush(&self.0).await;
    }

    /// Why the last write failed, unless one has succeeded since.
    pub(crate) fn disk_fault(&self) -> Option<String> {
        self.0.host.with(|host| host.store.disk_fault())
    }

    /// Has the next write tried, even if one has just failed.
    pub(crate) fn retry_disk(&self) {
        self.0.host.with(|host| host.store.retry_disk());
    }

    /// Whether the item is in memory alone, although there is a disk.
    pub(crate) fn is_unwritten(&self, id: &ItemId) -> bool {
        self.0.host.with(|host| {
            host.store.settle_writes();
            host.store.is_unwritten(id)
        })
    }

    /// The same for any piece of `file`.
    pub(crate) fn has_unwritten_pieces(&self, file: FileId) -> bool {
        self.0.host.with(|host| host.store.has_unwritten_pieces(file))
    }

    /// Offers the disk an item that it did not take. It returns once the item has been written, or
    /// has failed to be.
    pub(crate) async fn write_item(&self, id: &ItemId) {
        if self.is_unwritten(id) {
            flush(&self.0).await;
            self.0.host.with(|host| {
                let distance = host.node.catalog().get(id).map(|entry| entry.distance);
                distance.into_iter().for_each(|it| host.store.write_again(id, it, now()));
            });
            flush(&self.0).await;
        }
        self.0.host.with(|host| host.drop_spare_file(id));
    }

    /// The same for the pieces of `file`.
    pub(crate) async fn write_pieces(&self, file: FileId) {
        if self.has_disk() {
            flush(&self.0).await;
            self.0.host.with(|host| host.store.write_pieces(file, now()));
            flush(&self.0).await;
        }
    }

    /// Reads the item's file. If that is damaged, it is written again from memory, or else the item
    /// is dropped. Returns whether the item is still stored.
    pub(crate) async fn check_item(&self, id: &ItemId) -> bool {
        let version = || self.0.host.with(|host| Some(host.node.catalog().get(id)?.item.version));
        let (before, loaded) = (version(), self.0.host.with(|host| host.store.read_back(id)));
        let read = async {
            let Some(stored_item) = loaded.transpose()? else { return Ok(()) };
            for offset in (0..stored_item.body_len).step_by(CHUNK) {
                let chunk = stored_item.read(offset).await;
                chunk.inspect_err(|error| {
                    warn!("cannot read {:?}: {error}", stored_item.head.key())
                })?;
            }
            Ok(())
        };
        if read.await.is_err_and(|error| is_damage(&error)) && version() == before {
            match self.0.host.with(|host| host.store.drop_file(id)) {
                true => self.write_item(id).await,
                false => self.0.event(|node| node.remove(id)),
            }
        }
        version().is_some()
    }

    /// Drops what is here of the file with this `manifest`, and is not pinned. That includes the
    /// pieces that have just passed, which a reader is given without their being stored.
    pub(crate) fn drop_loose_pieces(&self, manifest: &ItemId) {
        self.0.event(|node| node.purge_pieces(manifest));
    }

    /// Reads a whole segment of a file of `len` bytes, and drops it if it is damaged.
    pub(crate) async fn check_segment(&self, file: FileId, segment: u32, len: u64) {
        self.0.host.with(|host| host.store.uncache_segment(file, segment));
        let mut loader = PieceLoader::new(&self.0);
        let exists = |index: &u32| u64::from(*index) * (PIECE_LEN as u64) < len;
        for index in PieceSet::ALL.indexes(segment).filter(exists) {
            if !matches!(loader.load(PieceId { file, index }, index + 1).await, Ok(Some(_))) {
                break;
            }
        }
    }
}
