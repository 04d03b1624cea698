//! Another router's pull of pieces: from the store, from a fetch under way, or from a new one.

use cache_common::pieces::{PIECE_LEN, SEGMENT_PIECES};

use crate::catalog::PIECE_COST;
use crate::fetch::{
    Fetch, FetchContext, Fetches, Next, PartialPiece, Reader, ReaderKind, Readers, Scope, Stage,
    driver, reading, start,
};
use crate::host::{Counter, ReaderId};
use crate::pieces::{MAX_BODY, PieceSet, Run};
use crate::wire::{PiecePull, RECIPES, Refusal};

pub(crate) fn accept(cx: &mut FetchContext, pull: &PiecePull) -> Result<ReaderId, Refusal> {
    let (run, id) = (&pull.run, &pull.pull.id);
    if pull.contended {
        cx.node.shared.state.contention.hear(cx.node.now);
    }
    cx.contents.placement.hear_receivers(cx.node, pull);
    let here = cx.node.catalog().files.pieces(id) | cx.contents.recent.pieces(id);
    let waits_for_puller = |fetch: &Fetch| match &fetch.stage {
        Stage::Pull(path) => pull.receivers.iter().any(|receiver| path.passes(&receiver.addr)),
        _ => false,
    };
    // Each would wait for the other.
    if cx.fetches.coming(id, &waits_for_puller).meets(run.pieces - here) {
        return Err(Refusal::NotHeld);
    }
    let coming = cx.fetches.coming(id, &|fetch| fetch.stage.is_with_host());
    cx.node.add(Counter::Collapsed, coming.meets(run.pieces - here).into());
    let missing = fetchable(cx, run, run.pieces - here - coming);
    let source = if missing.is_empty() {
        Err(Refusal::NotHeld)
    } else {
        start::source_for(cx.node, cx.paths, &pull.pull)
    };
    let source = source
        .and_then(|stage| cx.fetches.has_spare_run(cx.node).then_some(stage).ok_or(Refusal::Busy));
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
    let reader = reading::add(cx.node, cx.readers, Reader { sustained, recipes_from, ..reader })?;
    if let Ok(stage) = source {
        fetch_for_peer(cx, pull, missing, stage);
    }
    Ok(reader)
}

/// Those of `missing` that exist, and that can wait here until they are sent.
fn fetchable(cx: &FetchContext, run: &Run, missing: PieceSet) -> PieceSet {
    let len = reading::measure(cx.node, &run.file).body_len().unwrap_or(MAX_BODY);
    let due = cx.fetches.pieces_due(&|_| true);
    let storable = cx.node.catalog().has_room(u64::from(due + SEGMENT_PIECES) * PIECE_COST);
    let count = if storable { SEGMENT_PIECES } else { cx.readers.room().saturating_sub(due) };
    let exists = |&index: &u32| u64::from(index) * PIECE_LEN as u64 <= len;
    let pieces = missing.indexes(run.segment).filter(exists).take(count.max(1) as usize);
    pieces.fold(PieceSet(0), |set, index| set | PieceSet::only(index))
}

fn fetch_for_peer(cx: &mut FetchContext, pull: &PiecePull, mut missing: PieceSet, stage: Stage) {
    // A fetch that is still looking for the same pieces has found them.
    let looking = cx.fetches.select_runs(&|fetch, run| {
        fetch.id == pull.pull.id && !fetch.stage.is_with_host() && run.pieces.meets(missing)
    });
    for pieces in looking.iter().filter_map(|&tag| cx.fetches.get(tag)?.pieces.as_ref()) {
        missing = missing - pieces.run.pieces;
    }
    let run = Run { pieces: missing, ..pull.run.clone() };
    let new =
        (!missing.is_empty()).then(|| cx.fetches.new_run_fetch(cx.node, run, RECIPES, Scope::Once));
    let follow_pull = |cx: &mut FetchContext, fetch: &mut Fetch| {
        start::pass_through(cx.node, fetch, &pull.pull);
        fetch.flags = fetch.flags.without(RECIPES.without(pull.pull.flags));
        fetch.pieces.iter_mut().for_each(|pieces| pieces.receivers.clone_from(&pull.receivers));
        Next::Enter(stage.clone())
    };
    for tag in looking {
        driver::update(cx, tag, follow_pull);
    }
    if let Some(mut fetch) = new {
        let next = follow_pull(cx, &mut fetch);
        driver::start(cx, fetch, next);
    }
}

/// Whether the reader's pieces are held back until the last of them is here.
pub(crate) fn is_held_back(cx: &FetchContext, id: ReaderId) -> bool {
    let is_arriving = |reader: &Reader| {
        let segment = reader.segments().start;
        let id = reader.file.piece(segment * SEGMENT_PIECES).segment_id();
        cx.fetches.coming(&id, &|it| it.stage.is_with_host()).meets(reader.lacks(segment))
    };
    cx.node.is_contended()
        && cx.readers.have_room()
        && cx.readers.get(id).is_some_and(|reader| reader.bulk && is_arriving(reader))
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
