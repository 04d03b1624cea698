//! A piece arrives: it is verified, given to its readers, and kept if there is room.

use cache_common::pieces::{SEGMENT_LEN, SEGMENT_PIECES};
use cache_common::wire::Flags;
use cache_common::{Addr, Hops, ItemId, Time};

use super::driver::FetchContext;
use super::rebuilds::Rebuild;
use super::record::{Fetch, Next, PartialPiece, Scope, Stage};
use super::table::Fetches;
use super::{driver, planner, record};
use crate::catalog::{NewPiece, Priority};
use crate::host::{Counter, FetchId, PieceAction, Provenance, ReceivedPiece, Via};
use crate::item::{ItemError, Seal};
use crate::pieces::{File, Piece, PieceSet, Run};
use crate::placement::{Answer, admission};
use crate::schemes::{Candidate, Role};

/// Where a piece came from, and what for.
pub(super) struct PieceSource {
    pub provenance: Provenance,
    /// Why it is kept; `None` if it is only passed on.
    pub role: Option<Role>,
    pub bulk: bool,
    pub attempt: Option<u32>,
}

pub(crate) fn supply(cx: &mut FetchContext, file: &File, index: u32, piece: Piece) {
    let id = file.piece(index).segment_id();
    let asked = cx.fetches.bringing(&id, PieceSet::only(index));
    let bulk = asked.and_then(|fetch| fetch.pieces.as_ref()).is_none_or(|it| it.run.bulk);
    let steps = asked.map(|fetch| fetch.provenance.steps.clone()).unwrap_or_default();
    let len = Some(SEGMENT_LEN);
    let candidate = Candidate { item: id.fingerprint(), len, hops: Hops(0), role: Role::Server };
    let role = (cx.node.announces_segments() || admission::admits(cx.node, &candidate))
        .then_some(Role::Server);
    let provenance = Provenance { steps, ..Provenance::here(Via::Origin) };
    if bulk && cx.node.config().serves.anything() && cx.node.announces_segments() {
        cx.contents.chunks.add(file, index, &piece.data);
    }
    deliver(cx, file, index, piece, PieceSource { provenance, role, bulk, attempt: None });
}

pub(crate) fn begin(fetches: &mut Fetches, tag: FetchId, index: u32, began: Time) {
    let attempt = fetches.next_attempt();
    if let Some(pieces) = fetches.run_mut(tag) {
        let data = Vec::with_capacity(pieces.run.file.piece_len(index));
        pieces.partial = Some(PartialPiece { index, data, attempt, began });
    }
}

pub(crate) fn extend(cx: &mut FetchContext, tag: FetchId, data: &[u8]) -> Result<(), ItemError> {
    let pieces = cx.fetches.run_mut(tag).ok_or(ItemError::Malformed)?;
    let partial = pieces.partial.as_mut().ok_or(ItemError::Malformed)?;
    if partial.data.len() + data.len() > pieces.run.file.piece_len(partial.index) {
        return Err(ItemError::TooLong);
    }
    partial.data.extend_from_slice(data);
    report_progress(cx, tag);
    Ok(())
}

pub(crate) fn report_progress(cx: &mut FetchContext, tag: FetchId) {
    let Some(pieces) = cx.fetches.run_mut(tag) else { return };
    for (id, reader) in cx.readers.awaiting(&pieces.run).filter(|it| !it.1.is_local()) {
        reader.progress = reader.progress.wrapping_add(1);
        cx.node.act_on_pieces(PieceAction::Wake(id));
    }
}

pub(crate) fn finish(cx: &mut FetchContext, tag: FetchId, seal: Seal) -> Result<bool, ItemError> {
    let pieces = cx.fetches.run_mut(tag).ok_or(ItemError::Malformed)?;
    let PartialPiece { index, data, attempt, began } =
        pieces.partial.take().ok_or(ItemError::Malformed)?;
    let (file, bulk) = (pieces.run.file.clone(), pieces.run.bulk);
    if file.announced_len().is_some() && data.len() != file.piece_len(index) {
        return Err(ItemError::Malformed);
    }
    let (last, piece) = (file.ends_with(index, data.len()), Piece { data: data.into(), seal });
    let is_seed = is_only_a_seed(cx, tag, &Run::of_piece(&file, index, bulk));
    if !is_seed {
        let trust = &cx.node.config().trust;
        piece.verify(&file.piece(index), trust, &mut cx.contents.signatures)?;
    }

    let decided =
        driver::edit(cx, tag, |cx, fetch| (role_for_pieces(cx, fetch), fetch.provenance.clone()));
    let (role, provenance) = decided.ok_or(ItemError::Malformed)?;
    let holder = provenance.holder;
    if last.is_none() {
        time_piece(cx, tag, &provenance, began);
    }
    if is_seed {
        cx.readers.rebuilds.take_unverified(file.piece(index), piece.data, provenance);
        strike_off(cx, tag, PieceSet::ALL - PieceSet::only(index));
        finish_whole(cx);
    } else {
        let source = PieceSource { provenance, role, bulk, attempt: Some(attempt) };
        deliver(cx, &file, index, piece, source);
    }
    leave_if_outrun(cx, tag, holder);
    Ok(last.is_some())
}

/// Whether a piece is neither read nor kept. Then only what is made of it need be verified.
fn is_only_a_seed(cx: &mut FetchContext, tag: FetchId, piece: &Run) -> bool {
    cx.fetches.get(tag).is_some_and(|fetch| fetch.seed_fallback().is_some())
        && cx.readers.awaiting(piece).next().is_none()
        && !cx.node.catalog().is_segment_pinned(&piece.file.id(), piece.segment)
        && driver::edit(cx, tag, role_for_pieces) == Some(None)
}

fn time_piece(cx: &mut FetchContext, tag: FetchId, from: &Provenance, began: Time) {
    let (now, node) = (cx.node.now, &mut *cx.node);
    node.shared.state.contention.time_piece(now.since(began));
    let previous = cx.fetches.run_mut(tag).and_then(|it| it.last_piece.replace(now));
    // A server waits for its origin between pieces.
    let is_server = from.via == Via::Server;
    let began = if is_server { previous } else { Some(began) };
    // Under contention every link is slow.
    if let Some(began) = began.filter(|_| !node.is_contended()) {
        node.shared.state.peers.time_piece(
            (from.holder, from.hops),
            is_server,
            now.since(began),
            now,
        );
    }
}

/// Ends the pulls from `holder` if it has proved too slow. Their readers then ask afresh.
fn leave_if_outrun(cx: &mut FetchContext, tag: FetchId, holder: Addr) {
    let seed = cx.fetches.get(tag).and_then(|it| Some((it.seed_fallback()?, it.provenance.hops)));
    if seed.is_some_and(|(fallback, hops)| !fallback.is_beaten(cx.node, &holder, hops)) {
        return driver::update(cx, tag, |cx, fetch| cx.start_afresh(fetch));
    }
    let is_its = |fetch: &Fetch| {
        // A holder that is the last resort is not left.
        matches!(fetch.stage, Stage::Pull(_))
            && fetch.provenance.holder == holder
            && fetch.scope == Scope::Anywhere
            && fetch.lookup.rounds <= 1
            && !fetch.flags.any(Flags::NO_INTERCEPT)
            && fetch.lookup.refusal.is_none()
    };
    let own = cx.fetches.get(tag).filter(|it| is_its(it) && it.provenance.via != Via::Server);
    if own.is_some_and(|fetch| planner::is_outrun(cx.node, fetch, &holder)) {
        for tag in cx.fetches.select_runs(&|fetch, _| is_its(fetch)) {
            driver::update(cx, tag, |cx, fetch| cx.start_afresh(fetch));
        }
    }
}

fn role_for_pieces(cx: &mut FetchContext, fetch: &mut Fetch) -> Option<Role> {
    let pieces = fetch.pieces.as_mut()?;
    pieces.gained = true;
    if let Some(role) = pieces.role {
        return role;
    }
    if cx.readers.awaiting(&pieces.run).any(|(_, reader)| reader.is_local()) {
        fetch.role = Some(Role::Requester);
    }
    let role = record::role_for(cx.node, fetch, Some(SEGMENT_LEN));
    fetch.pieces.as_mut()?.role = Some(role);
    role
}

fn deliver(cx: &mut FetchContext, file: &File, index: u32, piece: Piece, source: PieceSource) {
    let PieceSource { mut provenance, role, bulk, attempt } = source;
    let (id, last) = (file.piece(index), file.ends_with(index, piece.data.len()).is_some());
    let run = Run::of_piece(file, index, bulk);
    cx.readers.rebuilds.take(&id, &piece.data, &provenance);
    let pinned = cx.node.catalog().is_segment_pinned(&id.file, id.segment());
    let own = if provenance.via == Via::Origin { Role::Server } else { Role::Requester };
    provenance.stored =
        role.or(pinned.then_some(own)).is_some_and(|role| keep(cx, &run, index, &piece, role));
    let stored = provenance.stored;
    let received = ReceivedPiece { id, piece, provenance, attempt };

    let (has_room, mut taken) = (cx.readers.have_room(), false);
    for (reader_id, reader) in cx.readers.awaiting(&run) {
        reader.fed_by_mesh |= !received.provenance.holder.is_none();
        if has_room || reader.next() == Some(index) {
            reader.waiting.push(received.clone());
            taken = true;
        }
        cx.node.act_on_pieces(PieceAction::Wake(reader_id));
    }
    if last {
        cx.readers.end_at(file, index);
    }
    if !taken || cx.node.keeps_anything() {
        cx.contents.recent.insert(cx.node, received, file.key().id());
    }

    let rest = if last { PieceSet::up_to(index) } else { PieceSet::ALL } - run.pieces;
    for tag in cx.fetches.select_runs(&|_, other| other.has(file, index)) {
        let Some(pieces) = cx.fetches.run_mut(tag) else { continue };
        // The segment cannot be whole here any more, and the rest of it would only take room.
        if bulk && role.is_some() && !stored {
            pieces.role = Some(None);
        }
        strike_off(cx, tag, rest);
    }
    finish_whole(cx);
}

/// Leaves the fetch only those of its pieces that are among the `rest`, and ends it if those are none.
pub(super) fn strike_off(cx: &mut FetchContext, tag: FetchId, rest: PieceSet) {
    let Some(pieces) = cx.fetches.run_mut(tag) else { return };
    pieces.run.pieces = pieces.run.pieces & rest;
    if pieces.run.pieces.is_empty() {
        driver::update(cx, tag, |cx, fetch| {
            cx.answer_waiters(fetch, &Answer::of_segment(false));
            Next::End
        });
    }
}

/// Stores a piece of `run`, and returns whether there was room.
fn keep(cx: &mut FetchContext, run: &Run, index: u32, piece: &Piece, role: Role) -> bool {
    let FetchContext { node, fetches, contents, readers, .. } = cx;
    let (file, segment) = (&run.file, run.id());
    let before = node.catalog().files.pieces(&segment);
    if before.contains(index) {
        return true;
    }
    let priority = match run.bulk {
        true => contents.placement.plan_for(node, file, run.segment).priorities[segment.position()],
        false => Priority::LATEST,
    };
    let (len, passing) = (piece.data.len(), role == Role::CacheList);
    let unread = &readers.unread(file);
    // Two segments that shared the room for one would both stay incomplete.
    let is_begun = |id: &ItemId| !node.catalog().files.pieces(id).is_empty();
    let opens = run.bulk && before.is_empty();
    let promised = if opens { fetches.pieces_due(&|fetch| is_begun(&fetch.id)) } else { 0 };
    let (new, mut evicted) =
        (NewPiece { file, index, len, priority, passing, unread, promised }, Vec::new());
    let catalog = &mut node.shared.state.catalog;
    let stored = catalog.insert_piece(&new, node.now, &mut evicted);
    node.add(Counter::Evicted, evicted.len() as u64);
    contents.catalog_changed(node, None, &evicted);
    if !stored {
        node.add(Counter::NotAdmitted, index.is_multiple_of(SEGMENT_PIECES).into());
        return false;
    }

    let (file, piece, own) = (file.clone(), piece.clone(), role == Role::Server);
    let more = !(fetches.coming(&segment, &|_| true) - PieceSet::only(index)).is_empty();
    node.act_on_pieces(PieceAction::Store { file, index, piece, own, more });
    let whole = node.catalog().files.whole(&segment.extent()).contains(segment.position());
    if whole || before.is_empty() {
        node.act_on_pieces(PieceAction::Index(segment.extent()));
    }
    if whole {
        [Some(Counter::Stored), role.counter()].into_iter().flatten().for_each(|it| node.count(it));
        contents.segments_changed(node, segment.extent(), Some(&segment), &[]);
    } else if !run.bulk {
        contents.placement.announcer.extent_changed(node, segment.extent());
    }
    true
}

/// Verifies and delivers the pieces that lack nothing.
pub(super) fn finish_whole(cx: &mut FetchContext) {
    while let Some(at) = cx.readers.rebuilds.all.iter().position(|it| it.gaps.is_empty()) {
        let Rebuild { file, index, seal, data, copied, provenance, .. } =
            cx.readers.rebuilds.all.remove(at);
        let (piece, trust) = (Piece { data: data.into(), seal }, &cx.node.config().trust);
        let is_good = piece.verify(&file.piece(index), trust, &mut cx.contents.signatures).is_ok();
        // Nobody is blamed, since the fault may be the recipe's or a seed's.
        tell_readers(cx, &file, index, is_good);
        cx.readers.rebuilds.unverified.retain(|_| is_good);
        if is_good {
            cx.readers.rebuilds.copied += copied as u64;
            let via = if provenance.via == Via::Origin { Via::Local } else { provenance.via };
            let (provenance, role) = (Provenance { via, ..provenance }, Some(Role::Requester));
            let source = PieceSource { provenance, role, bulk: true, attempt: None };
            deliver(cx, &file, index, piece, source);
        }
    }
}

pub(super) fn tell_readers(cx: &mut FetchContext, file: &File, index: u32, is_rebuilt: bool) {
    let run = Run::of_piece(file, index, true);
    for (id, reader) in cx.readers.awaiting(&run).filter(|(_, reader)| reader.is_local()) {
        reader.note_rebuild(run.segment, is_rebuilt);
        cx.node.act_on_pieces(PieceAction::Wake(id));
    }
}
