//! Pulling a run of pieces. The node has each as soon as it is verified.

use std::time::Duration;

use super::TransferRecord;
use super::watchdog::{Liveness, Watchdog};
use crate::pieces::PieceSet;
use crate::wire::PiecePull;
use crate::wire::stream::Record;
use crate::{Counter, EventContext, FetchId, ItemError, Time, TransferError};

/// How long keep-alives that show no progress are believed. A server that waits for its origin
/// shows progress, so this ends only pulls that wait for each other.
const STALL: Duration = Duration::from_secs(10);

/// How long one piece may take, whatever the sender says of its progress.
const PIECE_TIME: Duration = Duration::from_secs(300);

/// What a record means for the host.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum PieceEvent {
    /// More is to come.
    Continues,
    /// Every piece has come, and the connection is free.
    Finished,
    /// Nobody wants the rest. Closing the connection stops the sender.
    Unwanted,
}

/// The puller's end of one pull of pieces.
#[derive(Debug)]
pub struct PieceDownload {
    fetch: FetchId,
    pull: PiecePull,
    /// The pieces that are still to come.
    due: PieceSet,
    /// The one whose data is coming.
    current: Option<u32>,
    /// When the next piece must be whole.
    deadline: Option<Time>,
    watchdog: Watchdog,
}

impl PieceDownload {
    /// For the pull that the node has asked for.
    pub fn new(fetch: FetchId, pull: PiecePull) -> Self {
        Self {
            fetch,
            due: pull.run.pieces,
            pull,
            current: None,
            deadline: None,
            watchdog: Watchdog::new(STALL),
        }
    }

    /// The record that opens it.
    pub fn request(&self) -> TransferRecord {
        TransferRecord::PiecePull(self.pull.clone())
    }

    /// What to report if the connection fails.
    pub fn lost(&self) -> TransferError {
        TransferError::Lost { progressed: self.due != self.pull.run.pieces }
    }

    /// Takes the sender's next record.
    pub fn handle(
        &mut self,
        node: &mut EventContext,
        record: TransferRecord,
    ) -> Result<PieceEvent, TransferError> {
        if node.remaining(self.fetch).is_none() {
            return Ok(PieceEvent::Unwanted);
        }
        if node.now() >= *self.deadline.get_or_insert(node.now() + PIECE_TIME) {
            return Err(self.stalled(node));
        }
        let next = self.due.indexes(self.pull.run.segment).next();
        match (record, self.current) {
            (TransferRecord::Basic(Record::KeepAlive(number)), _) => {
                match self.watchdog.keep_alive(number, node.now()) {
                    Liveness::Progress => node.report_progress(self.fetch),
                    Liveness::Waiting => {}
                    Liveness::Stalled => return Err(self.stalled(node)),
                }
            }
            (TransferRecord::Basic(Record::Refused(refusal)), _) => {
                return Err(TransferError::Refused(refusal));
            }
            (TransferRecord::Contention, _) => node.hear_of_contention(),
            (TransferRecord::Piece(index), _) if Some(index) == next => {
                self.current = next;
                node.begin_piece(self.fetch, index);
            }
            (TransferRecord::Basic(Record::Data(data)), Some(_)) => {
                self.watchdog.reset();
                node.count(Counter::ReplyBytes, data.len() as u64);
                node.extend_piece(self.fetch, &data).map_err(TransferError::Bad)?;
            }
            (TransferRecord::Basic(Record::End(seal)), Some(index)) => {
                let last = node.finish_piece(self.fetch, seal).map_err(TransferError::Bad)?;
                return Ok(self.end_piece(index, last));
            }
            (TransferRecord::Recipe(recipe), _) if Some(recipe.index) == next => {
                let index = recipe.index;
                self.watchdog.reset();
                node.receive_recipe(self.fetch, *recipe).map_err(TransferError::Bad)?;
                return Ok(self.end_piece(index, false));
            }
            _ => return Err(TransferError::Bad(ItemError::Malformed)),
        }
        Ok(PieceEvent::Continues)
    }

    fn end_piece(&mut self, index: u32, is_last: bool) -> PieceEvent {
        (self.due, self.current, self.deadline) = (self.due - PieceSet::only(index), None, None);
        if is_last || self.due.is_empty() { PieceEvent::Finished } else { PieceEvent::Continues }
    }

    fn stalled(&self, node: &mut EventContext) -> TransferError {
        node.report_stall(self.fetch);
        TransferError::Lost { progressed: false }
    }
}
