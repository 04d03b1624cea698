//! Reading large files, and the host's reports on their pieces.

use std::ops::Range;

use cache_common::ItemId;

use super::events::EventContext;
use crate::fetch::{piece, reading, seeds};
use crate::host::{FetchId, Read, ReaderId};
use crate::pieces::{File, FileId, Piece, PieceId, Run};
use crate::wire::Refusal;

impl EventContext<'_> {
    /// Begins to read the pieces that hold `bytes` of `file`, for an application. With `direct`,
    /// this node fetched the manifest from the origin itself, and looks there first for pieces too.
    ///
    /// Call [`Self::read`] and [`Self::consume`] for each piece, and [`Self::close_reader`] last.
    pub fn open_reader(
        &mut self,
        file: &File,
        bytes: Range<u64>,
        direct: bool,
    ) -> Result<ReaderId, Refusal> {
        reading::open(&mut self.fetch_context(), file, bytes, direct, false)
    }

    /// The same, for one part of a long download. Relays do not take it for a range that is in
    /// demand.
    pub fn open_bulk_reader(
        &mut self,
        file: &File,
        bytes: Range<u64>,
        direct: bool,
    ) -> Result<ReaderId, Refusal> {
        reading::open(&mut self.fetch_context(), file, bytes, direct, true)
    }

    /// The reader's next piece. It gives the same piece until that is consumed.
    pub fn read(&mut self, id: ReaderId) -> Read {
        reading::read(&mut self.fetch_context(), id)
    }

    /// The reader has its next piece, which is `len` bytes long.
    pub fn consume(&mut self, id: ReaderId, len: usize) {
        reading::consume(&mut self.node, &mut self.parts.readers, id, len);
    }

    /// Ends a reader, and the fetches that nobody else waits for.
    pub fn close_reader(&mut self, id: ReaderId) {
        reading::close(&mut self.fetch_context(), id);
    }

    /// `file`, with its length if the origin gave none and its last piece has been here.
    pub fn measure(&self, file: &File) -> File {
        reading::measure(&self.node, file)
    }

    /// Whether every piece that holds any of `bytes` is stored here.
    pub fn holds(&self, file: &File, bytes: Range<u64>) -> bool {
        reading::holds(&self.node, file, bytes)
    }

    /// The first of `pieces` that is stored here, or that a router nearby is believed to have.
    pub fn first_held_nearby(&mut self, file: &File, pieces: Range<u32>) -> Option<u32> {
        reading::find_held(&mut self.fetch_context(), file, pieces, true)
    }

    /// The first of `pieces` of which that is not so.
    pub fn first_missing_nearby(&mut self, file: &File, pieces: Range<u32>) -> Option<u32> {
        reading::find_held(&mut self.fetch_context(), file, pieces, false)
    }

    /// The pieces that a fetch still waits for, or `None` if it has ended.
    pub fn remaining(&self, fetch: FetchId) -> Option<Run> {
        Some(self.parts.fetches.get(fetch)?.pieces.as_ref()?.run.clone())
    }

    /// The origin gave a piece. The host may supply pieces that nobody has asked for yet.
    pub fn supply_piece(&mut self, file: &File, index: u32, piece: Piece) {
        piece::supply(&mut self.fetch_context(), file, index, piece);
    }

    /// The answer to [`PieceAction::LoadSeed`](crate::PieceAction::LoadSeed): `None` if that failed.
    pub fn supply_seed(&mut self, id: &PieceId, piece: Option<&Piece>) {
        seeds::take_loaded(&mut self.fetch_context(), id, piece);
    }

    /// The host's store has lost a piece, so the rest of its segment goes too.
    pub fn lose_piece(&mut self, id: &PieceId) {
        self.parts.contents.lose_piece(&mut self.node, id);
    }

    /// Drops the pieces of this version of a file, pinned or not. Returns whether there were any.
    pub fn purge_version(&mut self, file: FileId) -> bool {
        self.parts.contents.purge_version(&mut self.node, file)
    }

    /// Drops the pieces of the file that has this manifest, unless they are pinned.
    pub fn purge_pieces(&mut self, manifest: &ItemId) {
        self.parts.contents.purge_pieces(&mut self.node, manifest);
    }

    /// Whether other programs need every page, so that it is to keep hardly a piece in hand.
    pub fn set_ram_out(&mut self, is_out: bool) {
        self.parts.contents.recent.set_ram_out(&mut self.node, is_out);
    }

    /// The trusted keys have changed, so the pieces that the node itself has in memory go. The host
    /// checks those in its store.
    pub fn purge_unverified(&mut self) {
        self.parts.contents.recent.purge(&mut self.node, |_, _| true);
    }
}
