//! Another router's pull of pieces: from the store, from a fetch under way, or from a new one.

use cache_common::wire::Flags;

use super::fetch::{Fetch, Scope};
use super::readers::{Reader, ReaderKind};
use super::resolve::Stage;
use super::segment::PartialPiece;
use super::{EventContext, ReaderId};
use crate::Counter;
use crate::Refusal;
use crate::catalog::PIECE_COST;
use crate::pieces::{MAX_BODY, PIECE_LEN, PieceSet, Run, SEGMENT_PIECES};
use crate::wire::PiecePull;

impl EventContext<'_> {
    /// Returns the reader whose pieces answer `pull`.
    pub(crate) fn handle_piece_pull(&mut self, pull: &PiecePull) -> Result<ReaderId, Refusal> {
        let (run, id) = (&pull.run, &pull.pull.id);
        self.hear_receivers(pull);
        let here = self.cx.catalog().files.pieces(id) | self.traffic.recent.pieces(id);
        let waits_for_puller = |fetch: &Fetch| match &fetch.stage {
            Stage::Pull(link) => pull.receivers.iter().any(|receiver| link.passes(&receiver.addr)),
            _ => false,
        };
        // Each would wait for the other.
        if self.traffic.fetches.coming(id, waits_for_puller).meets(run.pieces - here) {
            return Err(Refusal::NotHeld);
        }
        let coming = self.traffic.fetches.coming(id, |fetch| fetch.stage.is_with_host());
        self.cx.state.counters.add(Counter::Collapsed, coming.meets(run.pieces - here).into());
        let missing = self.fetchable(run, run.pieces - here - coming);
        let source =
            if missing.is_empty() { Err(Refusal::NotHeld) } else { self.source_for(&pull.pull) };
        let source =
            source.and_then(|stage| self.has_spare_run().then_some(stage).ok_or(Refusal::Busy));
        // With the first piece here, the puller gets what there is, and looks elsewhere for the rest.
        if let Err(refusal) = source
            && !(here | coming).meets(run.pieces.first())
        {
            return Err(refusal);
        }

        let first = run.segment * SEGMENT_PIECES;
        let (kind, pieces) = (ReaderKind::Peer, first..first + SEGMENT_PIECES);
        let reader =
            self.add_reader(Reader::new(run.file.clone(), kind, run.bulk, pieces, run.pieces))?;
        if let Ok(stage) = source {
            self.fetch_for_peer(pull, missing, stage);
        }
        Ok(reader)
    }

    /// Those of `missing` that exist, and that can wait here until they are sent.
    fn fetchable(&self, run: &Run, missing: PieceSet) -> PieceSet {
        let len = self.measure(&run.file).body_len().unwrap_or(MAX_BODY);
        let due = self.traffic.fetches.pieces_due();
        let storable = self.cx.catalog().has_room(u64::from(due + SEGMENT_PIECES) * PIECE_COST);
        let count =
            if storable { SEGMENT_PIECES } else { self.traffic.readers.room().saturating_sub(due) };
        let exists = |&index: &u32| u64::from(index) * PIECE_LEN as u64 <= len;
        let pieces = missing.indexes(run.segment).filter(exists).take(count.max(1) as usize);
        pieces.fold(PieceSet(0), |set, index| set | PieceSet::only(index))
    }

    fn fetch_for_peer(&mut self, pull: &PiecePull, mut missing: PieceSet, stage: Stage) {
        // A fetch that is still looking for the same pieces has found them.
        let looking = self.traffic.fetches.select_runs(|fetch, run| {
            fetch.id == pull.pull.id && !fetch.stage.is_with_host() && run.pieces.meets(missing)
        });
        let mut fetches: Vec<_> =
            looking.into_iter().filter_map(|it| self.traffic.fetches.take(it)).collect();
        for pieces in fetches.iter().filter_map(|fetch| fetch.pieces.as_ref()) {
            missing = missing - pieces.run.pieces;
        }
        if !missing.is_empty() {
            let run = Run { pieces: missing, ..pull.run.clone() };
            fetches.push(self.new_run_fetch(run, Flags::NONE, Scope::Once));
        }
        for mut fetch in fetches {
            self.pass_through(&mut fetch, &pull.pull);
            fetch.pieces.iter_mut().for_each(|pieces| pieces.receivers.clone_from(&pull.receivers));
            self.enter(fetch, stage.clone());
        }
    }

    /// What has come so far of the reader's next piece.
    pub(crate) fn partial_piece(&self, id: ReaderId) -> Option<&PartialPiece> {
        let index = self.traffic.readers.all.get(&id)?.next()?;
        self.fetch_feeding(id)?.pieces.as_ref()?.partial.as_ref().filter(|it| it.index == index)
    }

    /// A number that changes while the reader's next piece is getting nearer.
    pub(crate) fn reader_progress(&mut self, id: ReaderId) -> u32 {
        // The host gives up on an origin by itself.
        let at_origin = self.fetch_feeding(id).is_some_and(|it| matches!(it.stage, Stage::Origin));
        self.traffic.readers.all.get_mut(&id).map_or(0, |reader| {
            reader.progress = reader.progress.wrapping_add(at_origin.into());
            reader.progress
        })
    }

    fn fetch_feeding(&self, id: ReaderId) -> Option<&Fetch> {
        let reader = self.traffic.readers.all.get(&id)?;
        let piece = reader.file.piece(reader.next()?);
        self.traffic.fetches.bringing(&piece.segment_id(), PieceSet::only(piece.index))
    }
}
