//! Passing a body that is not kept through a few chunks of memory, at its readers' pace.

use std::time::Duration;

use cache_core::FetchId;
use tokio::time::{Instant, timeout_at};

use super::{BodyBuffer, Unwanted};
use crate::engine::Engine;
use crate::store::CHUNK;

/// The chunks that windows share. Each has at least one, and at most [`WIDEST_WINDOW`].
const SHARED_CHUNKS: usize = 8;
pub(in crate::engine) const WIDEST_WINDOW: usize = 4;

/// How long a slow reader may starve a fast one before it is left behind.
const STARVATION: Duration = Duration::from_secs(1);

/// How long a full window waits for the pull that an offer should bring.
const UNCLAIMED: Duration = Duration::from_secs(5);

/// Drops the chunks that do not fit the window, once readers are past them.
pub(in crate::engine) async fn slide(
    engine: &Engine,
    fetch: FetchId,
    buffer: &BodyBuffer,
) -> Result<(), Unwanted> {
    let width = (SHARED_CHUNKS / engine.memory.windows().max(1)).clamp(1, WIDEST_WINDOW);
    let (mut starving_since, mut last_read) = (None, Instant::now());
    while buffer.state.borrow().chunks.len() > width {
        let (slowest, fastest, first, received) = {
            let state = buffer.state.borrow();
            (state.positions().min(), state.positions().max(), state.first, state.len())
        };
        let now = Instant::now();
        // A reader is never given the last byte of what has arrived.
        let starves = fastest.is_some_and(|at| at.saturating_add(1) >= received);
        starving_since = starving_since.or(Some(now)).filter(|_| starves);
        if slowest.is_some() {
            last_read = now;
        } else if now >= last_read + UNCLAIMED {
            return Err(Unwanted);
        }
        let passed = slowest.is_some_and(|at| at >= (first + 1) * CHUNK as u64);
        if passed || starving_since.is_some_and(|since| now >= since + STARVATION) {
            buffer.state.borrow_mut().drop_oldest_chunk();
            // Whoever asks from now on cannot start at the beginning, so must not join.
            if first == 0 || buffer.state.borrow().file.is_some() {
                engine.event(|node| node.close_to_joiners(fetch));
            }
            starving_since = None;
        } else {
            _ = timeout_at(now + STARVATION / 4, buffer.drained.notified()).await;
        }
    }
    Ok(())
}
