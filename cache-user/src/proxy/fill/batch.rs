//! Pieces from an origin that wait for each other, so that they can share a signature.

use std::ops::Range;

use cache_core::pieces::{PIECE_LEN, Piece, SEGMENT_PIECES};
use tokio::time::{Instant, timeout_at};

use super::split::{ahead_permit, may_read_ahead};
use crate::engine::PieceJob;
use crate::runtime::budget::Permit;
use crate::timers::BATCH_WAIT;

pub(super) struct Batch<'a> {
    job: &'a PieceJob,
    /// Only pieces that are known to be of the job's file: a signature cannot be taken back.
    pieces: Vec<(u32, Piece)>,
    due: Instant,
    charge: Permit,
}

impl<'a> Batch<'a> {
    pub(super) fn new(job: &'a PieceJob) -> Self {
        Self { job, pieces: Vec::new(), due: Instant::now(), charge: ahead_permit() }
    }

    /// From the first to the last of the pieces that the job wants, and that are not here.
    pub(super) fn wanted(&self) -> Option<Range<u32>> {
        let run = self.job.remaining()?;
        let lacking = || run.indexes().filter(|index| self.pieces.iter().all(|it| it.0 != *index));
        Some(lacking().next()?..lacking().next_back()? + 1)
    }

    pub(super) async fn push(&mut self, index: u32, piece: Piece) {
        if self.pieces.is_empty() {
            self.due = Instant::now() + BATCH_WAIT;
        }
        let is_last = (index + 1).is_multiple_of(SEGMENT_PIECES);
        self.pieces.push((index, piece));
        self.charge.set(self.pieces.len() * PIECE_LEN);
        if is_last || !self.job.signs() || !may_read_ahead() {
            self.flush().await;
        }
    }

    /// Waits for `work`, and meanwhile passes on the pieces that have waited long enough.
    pub(super) async fn during<T>(&mut self, work: impl Future<Output = T>) -> T {
        let mut work = std::pin::pin!(work);
        if !self.pieces.is_empty() {
            match timeout_at(self.due, &mut work).await {
                Ok(done) => return done,
                Err(_) => self.flush().await,
            }
        }
        work.await
    }

    pub(super) async fn flush(&mut self) {
        self.charge.set(0);
        if !self.pieces.is_empty() {
            self.job.supply(std::mem::take(&mut self.pieces)).await;
        }
    }
}
