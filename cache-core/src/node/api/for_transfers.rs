//! What the state machines in [`transfer`](crate::transfer) need of the node.

use cache_common::Time;

use super::EventContext;
use crate::node::download::{failures, piece, recipe};
use crate::node::fetch::record::PartialPiece;
use crate::node::reading::peer;
use crate::node::reading::recipe::Puller;
use crate::pieces::{Piece, PieceId};
use crate::tables::Flow;
use crate::wire::{PiecePull, Recipe};
use crate::{Counter, Delivery, FetchId, ItemError, ReaderId, Refusal, Seal, Trust};

impl EventContext<'_> {
    pub(crate) fn now(&self) -> Time {
        self.env.now
    }

    pub(crate) fn trust(&self) -> &Trust {
        &self.env.config().trust
    }

    pub(crate) fn delivery(&self) -> Delivery {
        self.env.config().delivery
    }

    pub(crate) fn count(&mut self, counter: Counter, amount: u64) {
        self.env.add(counter, amount);
    }

    pub(crate) fn begin_piece(&mut self, tag: FetchId, index: u32) {
        piece::begin(&mut self.parts.fetches, tag, index, self.env.now);
    }

    pub(crate) fn extend_piece(&mut self, tag: FetchId, data: &[u8]) -> Result<(), ItemError> {
        piece::extend(&mut self.fetcher(), tag, data)
    }

    /// Verifies the piece that has come, and returns whether it is the last of its file.
    pub(crate) fn finish_piece(&mut self, tag: FetchId, seal: Seal) -> Result<bool, ItemError> {
        piece::finish(&mut self.fetcher(), tag, seal)
    }

    pub(crate) fn receive_recipe(&mut self, tag: FetchId, recipe: Recipe) -> Result<(), ItemError> {
        recipe::receive(&mut self.fetcher(), tag, recipe)
    }

    /// The recipe that has come for the reader's next piece.
    pub(crate) fn arrived_recipe(&self, id: ReaderId) -> Option<Recipe> {
        let reader = self.parts.readers.get(id)?;
        reader.recipes.iter().find(|it| Some(it.index) == reader.next()).cloned()
    }

    /// `None` unless this node may answer `pull` with recipes of its own.
    pub(crate) fn puller(&mut self, pull: &PiecePull) -> Option<Puller> {
        Puller::of(&mut self.fetcher(), pull)
    }

    pub(crate) fn is_worth_waiting(&mut self, puller: &Puller, id: &PieceId) -> bool {
        puller.is_worth_waiting(&self.fetcher(), id)
    }

    pub(crate) fn recipe(
        &mut self,
        puller: &Puller,
        id: &PieceId,
        piece: &Piece,
    ) -> Option<Recipe> {
        puller.recipe(&mut self.fetcher(), id, piece)
    }

    /// The fetch's pieces are getting nearer, which the routers that pull them are to be told.
    pub(crate) fn report_progress(&mut self, tag: FetchId) {
        piece::report_progress(&mut self.fetcher(), tag);
    }

    /// The sender is alive, but has got nowhere for a long time. If it is the holder, it would go
    /// on offering, and every segment would wait for it in turn.
    pub(crate) fn report_stall(&mut self, tag: FetchId) {
        failures::report_stall(&mut self.env, &self.parts.fetches, tag);
    }

    /// Returns the reader whose pieces answer `pull`.
    pub(crate) fn handle_piece_pull(&mut self, pull: &PiecePull) -> Result<ReaderId, Refusal> {
        peer::accept(&mut self.fetcher(), pull)
    }

    pub(crate) fn is_held_back(&mut self, id: ReaderId) -> bool {
        peer::is_held_back(&self.fetcher(), id)
    }

    /// Pieces of a long download are about to cross the interface with this index.
    pub fn note_link(&mut self, flow: Flow, link: u32) {
        self.env.cx.state.contention.note_link(flow, link);
    }

    pub(crate) fn sees_contention(&self) -> bool {
        self.env.cx.state.contention.is_seen(self.env.now)
    }

    pub(crate) fn hear_of_contention(&mut self) {
        self.env.cx.state.contention.hear(self.env.now);
    }

    /// What has come so far of the reader's next piece.
    pub(crate) fn partial_piece(&self, id: ReaderId) -> Option<&PartialPiece> {
        peer::partial_piece(&self.parts.readers, &self.parts.fetches, id)
    }

    /// A number that changes while the reader's next piece is getting nearer.
    pub(crate) fn reader_progress(&mut self, id: ReaderId) -> u32 {
        peer::progress(&mut self.parts.readers, &self.parts.fetches, id)
    }
}
