//! What the state machines in [`transfer`](crate::transfer) need of the node.

use cache_common::Time;

use super::events::EventContext;
use crate::config::Delivery;
use crate::fetch::{PartialPiece, body, piece, seeds};
use crate::host::{Counter, FetchId, ReaderId};
use crate::item::{ItemError, Seal, Trust};
use crate::pieces::{Piece, PieceId};
use crate::serving::{Puller, pulls};
use crate::sources::Flow;
use crate::wire::{PiecePull, Recipe, Refusal};

impl EventContext<'_> {
    pub(crate) fn now(&self) -> Time {
        self.node.now
    }

    pub(crate) fn trust(&self) -> &Trust {
        &self.node.config().trust
    }

    pub(crate) fn delivery(&self) -> Delivery {
        self.node.config().delivery
    }

    pub(crate) fn count(&mut self, counter: Counter, amount: u64) {
        self.node.add(counter, amount);
    }

    pub(crate) fn begin_piece(&mut self, tag: FetchId, index: u32) {
        piece::begin(&mut self.parts.fetches, tag, index, self.node.now);
    }

    pub(crate) fn extend_piece(&mut self, tag: FetchId, data: &[u8]) -> Result<(), ItemError> {
        piece::extend(&mut self.fetch_context(), tag, data)
    }

    /// Verifies the piece that has come, and returns whether it is the last of its file.
    pub(crate) fn finish_piece(&mut self, tag: FetchId, seal: Seal) -> Result<bool, ItemError> {
        piece::finish(&mut self.fetch_context(), tag, seal)
    }

    pub(crate) fn receive_recipe(&mut self, tag: FetchId, recipe: Recipe) -> Result<(), ItemError> {
        seeds::receive(&mut self.fetch_context(), tag, recipe)
    }

    /// The recipe that has come for the reader's next piece.
    pub(crate) fn arrived_recipe(&self, id: ReaderId) -> Option<Recipe> {
        let reader = self.parts.readers.get(id)?;
        reader.recipes.iter().find(|it| Some(it.index) == reader.next()).cloned()
    }

    /// `None` unless this node may answer `pull` with recipes of its own.
    pub(crate) fn puller(&mut self, pull: &PiecePull) -> Option<Puller> {
        Puller::of(&mut self.fetch_context(), pull)
    }

    pub(crate) fn is_worth_waiting(&mut self, puller: &Puller, id: &PieceId) -> bool {
        puller.is_worth_waiting(&self.fetch_context(), id)
    }

    pub(crate) fn recipe(
        &mut self,
        puller: &Puller,
        id: &PieceId,
        piece: &Piece,
    ) -> Option<Recipe> {
        puller.recipe(&mut self.fetch_context(), id, piece)
    }

    /// The fetch's pieces are getting nearer, which the routers that pull them are to be told.
    pub(crate) fn report_progress(&mut self, tag: FetchId) {
        piece::report_progress(&mut self.fetch_context(), tag);
    }

    /// The sender is alive, but has got nowhere for a long time. If it is the holder, it would go
    /// on offering, and every segment would wait for it in turn.
    pub(crate) fn report_stall(&mut self, tag: FetchId) {
        body::report_stall(&mut self.node, &self.parts.fetches, tag);
    }

    /// Returns the reader whose pieces answer `pull`.
    pub(crate) fn handle_piece_pull(&mut self, pull: &PiecePull) -> Result<ReaderId, Refusal> {
        pulls::accept(&mut self.fetch_context(), pull)
    }

    pub(crate) fn is_held_back(&mut self, id: ReaderId) -> bool {
        pulls::is_held_back(&self.fetch_context(), id)
    }

    /// Pieces of a long download are about to cross the interface with this index.
    pub fn note_link(&mut self, flow: Flow, link: u32) {
        self.node.shared.state.contention.note_link(flow, link);
    }

    pub(crate) fn sees_contention(&self) -> bool {
        self.node.shared.state.contention.is_seen(self.node.now)
    }

    pub(crate) fn hear_of_contention(&mut self) {
        self.node.shared.state.contention.hear(self.node.now);
    }

    /// What has come so far of the reader's next piece.
    pub(crate) fn partial_piece(&self, id: ReaderId) -> Option<&PartialPiece> {
        pulls::partial_piece(&self.parts.readers, &self.parts.fetches, id)
    }

    /// A number that changes while the reader's next piece is getting nearer.
    pub(crate) fn reader_progress(&mut self, id: ReaderId) -> u32 {
        pulls::progress(&mut self.parts.readers, &self.parts.fetches, id)
    }
}
