//! Passing a body that is not kept through a few chunks of memory, at its readers' pace.

use std::time::Duration;

use cache_core::{Counter, FetchId, Refusal};
use tokio::time::{Instant, timeout_at};

use super::flow::Flow;
use super::room::Holding;
use super::{Engine, Inner, Unwanted};
use crate::store::CHUNK;

/// Windows are not charged to the store, so their number is bounded instead: this many, and one
/// more for each [`WINDOW_SHARE`] bytes of the store.
const WINDOWS: u64 = 32;
const WINDOW_SHARE: u64 = 1 << 20;

/// The chunks that windows share. Each has at least one, and at most [`WIDEST`].
const SHARED_CHUNKS: usize = 8;
pub(super) const WIDEST: usize = 4;

/// How long a slow reader may starve a fast one before it is left behind.
const STARVATION: Duration = Duration::from_secs(1);

/// How long a full window waits for the pull that an offer should bring.
const UNCLAIMED: Duration = Duration::from_secs(5);

impl Inner {
    /// A wide one counts as two.
    fn windows(&self) -> usize {
        let weight = |holding| {
            if let Holding::Window { wide } = holding { 1 + usize::from(wide) } else { 0 }
        };
        self.pending.values().map(|pending| weight(pending.holding)).sum()
    }
}

impl Engine {
    /// Whether `fetch` may pass through a window. If not, it is refused as busy.
    pub(super) fn open_window(&self, fetch: FetchId, wide: bool) -> bool {
        let opened = self.with(|inner| {
            let opened = (inner.windows() as u64) < WINDOWS + inner.store.budget() / WINDOW_SHARE;
            if opened {
                inner.pending(fetch).holding = Holding::Window { wide };
            } else {
                inner.node.count(Counter::Busy, 1);
            }
            opened
        });
        if !opened {
            self.turn(|turn| turn.refuse(fetch, Refusal::Busy));
        }
        opened
    }

    /// Drops the chunks that do not fit the window, once readers are past them.
    pub(super) async fn slide_window(&self, fetch: FetchId, flow: &Flow) -> Result<(), Unwanted> {
        let width = (SHARED_CHUNKS / self.with(|inner| inner.windows()).max(1)).clamp(1, WIDEST);
        let (mut starving_since, mut last_read) = (None, Instant::now());
        while flow.state.borrow().chunks.len() > width {
            let (slowest, fastest, first, received) = {
                let state = flow.state.borrow();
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
                flow.state.borrow_mut().drop_oldest_chunk();
                // Whoever asks from now on cannot start at the beginning, so must not join.
                if first == 0 || flow.state.borrow().file.is_some() {
                    self.turn(|turn| turn.close_to_joiners(fetch));
                }
                starving_since = None;
            } else {
                _ = timeout_at(now + STARVATION / 4, flow.drained.notified()).await;
            }
        }
        Ok(())
    }
}
