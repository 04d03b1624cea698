//! Following the disk: its sweep after a start, its return after an absence, and waiting for it.

use std::time::{Duration, Instant};

use cache_core::ItemId;
use cache_core::pieces::{EXTENT_SEGMENTS, PieceId, SEGMENT_PIECES};
use tokio::time::{sleep, timeout};

use super::{Cache, Control, Engine};
use crate::os::now;

/// How often something that tells nobody of its end is looked at.
const POLL: Duration = Duration::from_millis(125);

/// How long a request waits for its stored item, as for a disk that spins up, before it is fetched.
const READ_PATIENCE: Duration = Duration::from_secs(10);

/// How long a purge waits for the sweep, which is less than its connection lasts.
const SWEEP_PATIENCE: Duration = Duration::from_secs(40);

/// Deletes what the start had no room for.
pub(super) async fn sweep(engine: Engine) {
    while let Some(listed) = engine.host.with(|host| host.store.list_unswept()) {
        match listed.await {
            Ok(Some(paths)) => engine.host.with(|host| host.store.sweep(paths)),
            _ => sleep(POLL * 8).await,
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
        _ = timeout(POLL, progress).await;
    }
}

/// For what is fetched only to be stored.
pub(super) async fn outwait_stall(engine: &Engine) {
    while engine.host.with(|host| host.store.is_stalled()) {
        sleep(POLL).await;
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
                sleep(POLL * 8).await;
            }
        };
        confirm.await.map_err(|why| {
            format!("a restart may bring it back from the store ({why}): purge it again once that is over")
        })
    }
}
