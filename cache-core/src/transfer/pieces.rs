//! Both ends of the pull of a run of pieces. The sender takes them from the store or as they
//! arrive, and the puller's node has each as soon as it is verified.

use bytes::Bytes;
use cache_common::Time;

use super::decoder::TransferRecord;
use super::watchdog::{Liveness, Watchdog};
use crate::config::Delivery;
use crate::host::{Counter, FetchId, Read, ReaderId, ReceivedPiece, TransferError};
use crate::item::ItemError;
use crate::node::EventContext;
use crate::pieces::{Piece, PieceId, PieceSet};
use crate::serving::Puller;
use crate::timers;
use crate::wire::stream::Record;
use crate::wire::{PiecePull, Recipe, Refusal};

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
            watchdog: Watchdog::new(timers::PIECE_STALL),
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
        if node.now() >= *self.deadline.get_or_insert(node.now() + timers::PIECE_TIME) {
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

/// What the host does next for an upload.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum UploadStep {
    /// Send these, and poll again.
    Send(Vec<TransferRecord>),
    /// Read this from the store, and send what [`PieceUpload::loaded`] makes of it. If it is gone,
    /// say so with [`EventContext::lose_piece`]. Then poll again.
    Load(PieceId),
    /// Poll again on [`PieceAction::Wake`](crate::PieceAction::Wake) for its reader.
    Wait,
    /// The connection is free.
    Finished,
}

/// The sender's end of one pull of pieces. However it ends, the host closes its
/// [`reader`](Self::reader) with [`EventContext::close_reader`].
#[derive(Debug)]
pub struct PieceUpload {
    reader: ReaderId,
    /// Of a piece that is still arriving: which attempt at it, and how many bytes have been sent.
    begun: Option<(u32, usize)>,
    refused: bool,
    /// The puller has yet to be told of contention.
    warns: bool,
    /// Set if this node makes recipes for it.
    puller: Option<Puller>,
    /// When the next piece began to wait for the one after it.
    held_since: Option<Time>,
}

impl PieceUpload {
    /// The host sends a refusal as the only record.
    pub fn accept(node: &mut EventContext, pull: &PiecePull) -> Result<Self, Refusal> {
        let puller = node.puller(pull);
        let (reader, warns) = (node.handle_piece_pull(pull)?, node.sees_contention());
        Ok(Self { reader, begun: None, refused: false, warns, puller, held_since: None })
    }

    /// The node's reader that feeds it.
    pub fn reader(&self) -> ReaderId {
        self.reader
    }

    /// What to do next.
    pub fn poll(&mut self, node: &mut EventContext) -> UploadStep {
        if self.refused {
            return UploadStep::Finished;
        }
        if node.is_held_back(self.reader) {
            return UploadStep::Wait;
        }
        if let Some(recipe) = node.arrived_recipe(self.reader) {
            return UploadStep::Send(self.send_recipe(node, recipe));
        }
        match node.read(self.reader) {
            Read::Arrived(ReceivedPiece { id, .. }) | Read::Stored(id) if self.holds(node, &id) => {
                UploadStep::Wait
            }
            Read::Arrived(received) => {
                let sent = self.begun.filter(|&(attempt, _)| Some(attempt) == received.attempt);
                UploadStep::Send(self.finish(node, received.id, received.piece, sent))
            }
            Read::Stored(id) => UploadStep::Load(id),
            Read::Pending if node.delivery() == Delivery::CutThrough => self.send_ahead(node),
            Read::Pending => UploadStep::Wait,
            Read::Failed(failure) => {
                self.refused = true;
                UploadStep::Send(vec![Record::Refused(failure.refusal()).into()])
            }
            Read::End => UploadStep::Finished,
        }
    }

    /// The records for the piece that [`UploadStep::Load`] named.
    pub fn loaded(
        &mut self,
        node: &mut EventContext,
        id: PieceId,
        piece: Piece,
    ) -> Vec<TransferRecord> {
        self.finish(node, id, piece, None)
    }

    /// The record that shows the puller that this end is alive.
    pub fn keep_alive(&self, node: &mut EventContext) -> TransferRecord {
        Record::KeepAlive(node.reader_progress(self.reader)).into()
    }

    /// Passes on what has come of the next piece. Its seal follows only once it is verified here,
    /// so the puller never blames this router for another's bad bytes.
    fn send_ahead(&mut self, node: &EventContext) -> UploadStep {
        let Some(partial) = node.partial_piece(self.reader) else { return UploadStep::Wait };
        let sent = self.begun.filter(|&(attempt, _)| attempt == partial.attempt);
        let new = &partial.data[sent.map_or(0, |(_, sent)| sent)..];
        if new.is_empty() {
            return UploadStep::Wait;
        }
        self.begun = Some((partial.attempt, partial.data.len()));
        let start = sent.is_none().then_some(TransferRecord::Piece(partial.index));
        let data = Record::Data(Bytes::copy_from_slice(new)).into();
        UploadStep::Send(start.into_iter().chain([data]).collect())
    }

    /// Whether piece `id` waits for the next, because its last chunk ends in that.
    fn holds(&mut self, node: &mut EventContext, id: &PieceId) -> bool {
        self.puller.as_ref().is_some_and(|puller| node.is_worth_waiting(puller, id))
            && node.now().since(*self.held_since.get_or_insert(node.now()))
                < timers::HOLD_FOR_RECIPE
    }

    fn send_recipe(&mut self, node: &mut EventContext, recipe: Recipe) -> Vec<TransferRecord> {
        self.begun = None;
        node.consume(self.reader, recipe.len());
        vec![TransferRecord::Recipe(recipe.into())]
    }

    fn finish(
        &mut self,
        node: &mut EventContext,
        id: PieceId,
        piece: Piece,
        sent: Option<(u32, usize)>,
    ) -> Vec<TransferRecord> {
        (self.begun, self.held_since) = (None, None);
        let puller = self.puller.as_ref().filter(|_| sent.is_none());
        if let Some(recipe) = puller.and_then(|puller| node.recipe(puller, &id, &piece)) {
            return self.send_recipe(node, recipe);
        }
        let Piece { data, seal } = piece;
        node.consume(self.reader, data.len());
        let start = sent.is_none().then_some(TransferRecord::Piece(id.index));
        let rest = data.slice(sent.map_or(0, |(_, sent)| sent)..);
        let rest = (!rest.is_empty()).then(|| Record::Data(rest).into());
        let warning = std::mem::take(&mut self.warns).then_some(TransferRecord::Contention);
        warning.into_iter().chain(start).chain(rest).chain([Record::End(seal).into()]).collect()
    }
}
