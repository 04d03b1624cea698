//! Another router's pull of pieces: from the store, from a fetch under way, or from a new one.

use super::reader;
use crate::catalog::PIECE_COST;
use crate::node::fetch::driver;
use crate::node::fetch::fetcher::Fetcher;
use crate::node::fetch::record::{Fetch, PartialPiece, Scope};
use crate::node::fetch::stage::{Next, Stage};
use crate::node::fetch::table::Fetches;
use crate::node::lookup::start;
use crate::node::readers::{Reader, ReaderKind, Readers};
use crate::pieces::{MAX_BODY, PIECE_LEN, PieceSet, Run, SEGMENT_PIECES};
use crate::wire::{PiecePull, RECIPES};
use crate::{Counter, ReaderId, Refusal};

pub(crate) fn accept(fetcher: &mut Fetcher, pull: &PiecePull) -> Result<ReaderId, Refusal> {
    let (run, id) = (&pull.run, &pull.pull.id);
    if pull.contended {
        fetcher.env.cx.state.contention.hear(fetcher.env.now);
    }
    fetcher.store.placement.hear_receivers(fetcher.env, pull);
    let here = fetcher.env.catalog().files.pieces(id) | fetcher.store.recent.pieces(id);
    let waits_for_puller = |fetch: &Fetch| match &fetch.stage {
        Stage::Pull(path) => pull.receivers.iter().any(|receiver| path.passes(&receiver.addr)),
        _ => false,
    };
    // Each would wait for the other.
    if fetcher.fetches.coming(id, waits_for_puller).meets(run.pieces - here) {
        return Err(Refusal::NotHeld);
    }
    let coming = fetcher.fetches.coming(id, |fetch| fetch.stage.is_with_host());
    fetcher.env.add(Counter::Collapsed, coming.meets(run.pieces - here).into());
    let missing = fetchable(fetcher, run, run.pieces - here - coming);
    let source = if missing.is_empty() {
        Err(Refusal::NotHeld)
    } else {
        start::source_for(fetcher.env, fetcher.paths, &pull.pull)
    };
    let source = source.and_then(|stage| {
        fetcher.fetches.has_spare_run(fetcher.env).then_some(stage).ok_or(Refusal::Busy)
    });
    // With the first piece here, the puller gets what there is, and looks elsewhere for the rest.
    if let Err(refusal) = source
        && !(here | coming).meets(run.pieces.first())
    {
        return Err(refusal);
    }

    let first = run.segment * SEGMENT_PIECES;
    let (kind, pieces) = (ReaderKind::Peer, first..first + SEGMENT_PIECES);
    let sustained = run.bulk && run.until > pieces.end;
    let reader = Reader::new(run.file.clone(), kind, run.bulk, pieces, run.pieces);
    let recipes_from = if pull.pull.flags.any(RECIPES) { 0 } else { u32::MAX };
    let reader =
        reader::add(fetcher.env, fetcher.readers, Reader { sustained, recipes_from, ..reader })?;
    if let Ok(stage) = source {
        fetch_for_peer(fetcher, pull, missing, stage);
    }
    Ok(reader)
}

/// Those of `missing` that exist, and that can wait here until they are sent.
fn fetchable(fetcher: &Fetcher, run: &Run, missing: PieceSet) -> PieceSet {
    let len = reader::measure(fetcher.env, &run.file).body_len().unwrap_or(MAX_BODY);
    let due = fetcher.fetches.pieces_due(|_| true);
    let storable = fetcher.env.catalog().has_room(u64::from(due + SEGMENT_PIECES) * PIECE_COST);
    let count = if storable { SEGMENT_PIECES } else { fetcher.readers.room().saturating_sub(due) };
    let exists = |&index: &u32| u64::from(index) * PIECE_LEN as u64 <= len;
    let pieces = missing.indexes(run.segment).filter(exists).take(count.max(1) as usize);
    pieces.fold(PieceSet(0), |set, index| set | PieceSet::only(index))
}

fn fetch_for_peer(fetcher: &mut Fetcher, pull: &PiecePull, mut missing: PieceSet, stage: Stage) {
    // A fetch that is still looking for the same pieces has found them.
    let looking = fetcher.fetches.select_runs(|fetch, run| {
        fetch.id == pull.pull.id && !fetch.stage.is_with_host() && run.pieces.meets(missing)
    });
    for pieces in looking.iter().filter_map(|&tag| fetcher.fetches.get(tag)?.pieces.as_ref()) {
        missing = missing - pieces.run.pieces;
    }
    let run = Run { pieces: missing, ..pull.run.clone() };
    let new = (!missing.is_empty())
        .then(|| fetcher.fetches.new_run_fetch(fetcher.env, run, RECIPES, Scope::Once));
    let follow_pull = |fetcher: &mut Fetcher, fetch: &mut Fetch| {
        start::pass_through(fetcher.env, fetch, &pull.pull);
        fetch.flags = fetch.flags.without(RECIPES.without(pull.pull.flags));
        fetch.pieces.iter_mut().for_each(|pieces| pieces.receivers.clone_from(&pull.receivers));
        Next::Enter(stage.clone())
    };
    for tag in looking {
        driver::update(fetcher, tag, follow_pull);
    }
    if let Some(mut fetch) = new {
        let next = follow_pull(fetcher, &mut fetch);
        driver::start(fetcher, fetch, next);
    }
}

/// Whether the reader's pieces are held back until the last of them is here.
pub(crate) fn is_held_back(fetcher: &Fetcher, id: ReaderId) -> bool {
    let is_arriving = |reader: &Reader| {
        let segment = reader.segments().start;
        let id = reader.file.piece(segment * SEGMENT_PIECES).segment_id();
        fetcher.fetches.coming(&id, |it| it.stage.is_with_host()).meets(reader.lacks(segment))
    };
    fetcher.env.is_contended()
        && fetcher.readers.have_room()
        && fetcher.readers.get(id).is_some_and(|reader| reader.bulk && is_arriving(reader))
}

/// What may be passed on of the reader's next piece before it is whole.
pub(crate) fn partial_piece<'f>(
    readers: &Readers,
    fetches: &'f Fetches,
    id: ReaderId,
) -> Option<&'f PartialPiece> {
    let index = readers.get(id)?.next()?;
    fetch_feeding(readers, fetches, id)?
        .pieces
        .as_ref()?
        .partial
        .as_ref()
        .filter(|it| it.index == index)
}

pub(crate) fn progress(readers: &mut Readers, fetches: &Fetches, id: ReaderId) -> u32 {
    // The host gives up on an origin by itself.
    let at_origin =
        fetch_feeding(readers, fetches, id).is_some_and(|it| matches!(it.stage, Stage::Origin));
    readers.get_mut(id).map_or(0, |reader| {
        reader.progress = reader.progress.wrapping_add(at_origin.into());
        reader.progress
    })
}

fn fetch_feeding<'f>(readers: &Readers, fetches: &'f Fetches, id: ReaderId) -> Option<&'f Fetch> {
    let reader = readers.get(id)?;
    let piece = reader.file.piece(reader.next()?);
    fetches.bringing(&piece.segment_id(), PieceSet::only(piece.index))
}
