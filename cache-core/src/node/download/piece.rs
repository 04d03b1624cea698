//! A piece arrives: it is verified, given to its readers, and kept if there is room.

use cache_common::wire::Flags;
use cache_common::{Addr, Hops, Time};

use super::recipe;
use crate::node::answer::Answer;
use crate::node::fetch::fetcher::Fetcher;
use crate::node::fetch::record::{Fetch, PartialPiece, Scope};
use crate::node::fetch::stage::{Next, Stage};
use crate::node::fetch::table::Fetches;
use crate::node::fetch::{driver, planner, record};
use crate::node::store::admission;
use crate::pieces::{File, Piece, PieceSet, Run, SEGMENT_LEN};
use crate::schemes::{Candidate, Role};
use crate::{FetchId, ItemError, PieceAction, Provenance, ReceivedPiece, Seal, Via};

/// Where a piece came from, and what for.
pub(super) struct PieceSource {
    pub provenance: Provenance,
    /// Why it is kept; `None` if it is only passed on.
    pub role: Option<Role>,
    pub bulk: bool,
    pub attempt: Option<u32>,
}

pub(crate) fn supply(fetcher: &mut Fetcher, file: &File, index: u32, piece: Piece) {
    let id = file.piece(index).segment_id();
    let asked = fetcher.fetches.bringing(&id, PieceSet::only(index));
    let bulk = asked.and_then(|fetch| fetch.pieces.as_ref()).is_none_or(|it| it.run.bulk);
    let steps = asked.map(|fetch| fetch.provenance.steps.clone()).unwrap_or_default();
    let len = Some(SEGMENT_LEN);
    let candidate = Candidate { item: id.fingerprint(), len, hops: Hops(0), role: Role::Server };
    let role = (fetcher.env.shares_holdings() || admission::admits(fetcher.env, &candidate))
        .then_some(Role::Server);
    let provenance = Provenance { steps, ..Provenance::here(Via::Origin) };
    if bulk && fetcher.env.config().serves.anything() && fetcher.env.shares_holdings() {
        fetcher.store.chunks.add(file, index, &piece.data);
    }
    deliver(fetcher, file, index, piece, PieceSource { provenance, role, bulk, attempt: None });
}

pub(crate) fn begin(fetches: &mut Fetches, tag: FetchId, index: u32, began: Time) {
    let attempt = fetches.next_attempt();
    if let Some(pieces) = fetches.run_mut(tag) {
        let data = Vec::with_capacity(pieces.run.file.piece_len(index));
        pieces.partial = Some(PartialPiece { index, data, attempt, began });
    }
}

pub(crate) fn extend(fetcher: &mut Fetcher, tag: FetchId, data: &[u8]) -> Result<(), ItemError> {
    let pieces = fetcher.fetches.run_mut(tag).ok_or(ItemError::Malformed)?;
    let partial = pieces.partial.as_mut().ok_or(ItemError::Malformed)?;
    if partial.data.len() + data.len() > pieces.run.file.piece_len(partial.index) {
        return Err(ItemError::TooLong);
    }
    partial.data.extend_from_slice(data);
    report_progress(fetcher, tag);
    Ok(())
}

pub(crate) fn report_progress(fetcher: &mut Fetcher, tag: FetchId) {
    let Some(pieces) = fetcher.fetches.run_mut(tag) else { return };
    for (id, reader) in fetcher.readers.awaiting(&pieces.run).filter(|it| !it.1.is_local()) {
        reader.progress = reader.progress.wrapping_add(1);
        fetcher.env.act_on_pieces(PieceAction::Wake(id));
    }
}

pub(crate) fn finish(fetcher: &mut Fetcher, tag: FetchId, seal: Seal) -> Result<bool, ItemError> {
    let pieces = fetcher.fetches.run_mut(tag).ok_or(ItemError::Malformed)?;
    let PartialPiece { index, data, attempt, began } =
        pieces.partial.take().ok_or(ItemError::Malformed)?;
    let (file, bulk) = (pieces.run.file.clone(), pieces.run.bulk);
    if file.announced_len().is_some() && data.len() != file.piece_len(index) {
        return Err(ItemError::Malformed);
    }
    let (last, piece) = (file.ends_with(index, data.len()), Piece { data: data.into(), seal });
    let is_seed = is_only_a_seed(fetcher, tag, &Run::of_piece(&file, index, bulk));
    if !is_seed {
        let trust = &fetcher.env.config().trust;
        piece.verify(&file.piece(index), trust, &mut fetcher.store.signatures)?;
    }

    let decided = driver::edit(fetcher, tag, |fetcher, fetch| {
        (role_for_pieces(fetcher, fetch), fetch.provenance.clone())
    });
    let (role, provenance) = decided.ok_or(ItemError::Malformed)?;
    let holder = provenance.holder;
    if last.is_none() {
        time_piece(fetcher, tag, &provenance, began);
    }
    if is_seed {
        fetcher.readers.rebuilds.take_unverified(file.piece(index), piece.data, provenance);
        strike_off(fetcher, tag, PieceSet::ALL - PieceSet::only(index));
        recipe::finish_whole(fetcher);
    } else {
        let source = PieceSource { provenance, role, bulk, attempt: Some(attempt) };
        deliver(fetcher, &file, index, piece, source);
    }
    leave_if_outrun(fetcher, tag, holder);
    Ok(last.is_some())
}

/// Whether a piece is neither read nor kept. Then only what is made of it need be verified.
fn is_only_a_seed(fetcher: &mut Fetcher, tag: FetchId, piece: &Run) -> bool {
    fetcher.fetches.get(tag).is_some_and(|fetch| fetch.seed_fallback().is_some())
        && fetcher.readers.awaiting(piece).next().is_none()
        && !fetcher.env.catalog().is_segment_pinned(&piece.file.id(), piece.segment)
        && driver::edit(fetcher, tag, role_for_pieces) == Some(None)
}

fn time_piece(fetcher: &mut Fetcher, tag: FetchId, from: &Provenance, began: Time) {
    let (now, env) = (fetcher.env.now, &mut *fetcher.env);
    env.cx.state.contention.time_piece(now.since(began));
    let previous = fetcher.fetches.run_mut(tag).and_then(|it| it.last_piece.replace(now));
    // A server waits for its origin between pieces.
    let is_server = from.via == Via::Server;
    let began = if is_server { previous } else { Some(began) };
    // Under contention every link is slow.
    if let Some(began) = began.filter(|_| !env.is_contended()) {
        env.cx.state.peers.time_piece((from.holder, from.hops), is_server, now.since(began), now);
    }
}

/// Ends the pulls from `holder` if it has proved too slow. Their readers then ask afresh.
fn leave_if_outrun(fetcher: &mut Fetcher, tag: FetchId, holder: Addr) {
    let seed =
        fetcher.fetches.get(tag).and_then(|it| Some((it.seed_fallback()?, it.provenance.hops)));
    if seed.is_some_and(|(fallback, hops)| !fallback.is_beaten(fetcher.env, &holder, hops)) {
        return driver::update(fetcher, tag, |fetcher, fetch| fetcher.start_afresh(fetch));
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
    let own = fetcher.fetches.get(tag).filter(|it| is_its(it) && it.provenance.via != Via::Server);
    if own.is_some_and(|fetch| planner::is_outrun(fetcher.env, fetch, &holder)) {
        for tag in fetcher.fetches.select_runs(|fetch, _| is_its(fetch)) {
            driver::update(fetcher, tag, |fetcher, fetch| fetcher.start_afresh(fetch));
        }
    }
}

fn role_for_pieces(fetcher: &mut Fetcher, fetch: &mut Fetch) -> Option<Role> {
    let pieces = fetch.pieces.as_mut()?;
    pieces.gained = true;
    if let Some(role) = pieces.role {
        return role;
    }
    if fetcher.readers.awaiting(&pieces.run).any(|(_, reader)| reader.is_local()) {
        fetch.role = Some(Role::Requester);
    }
    let role = record::role_for(fetcher.env, fetch, Some(SEGMENT_LEN));
    fetch.pieces.as_mut()?.role = Some(role);
    role
}

pub(super) fn deliver(
    fetcher: &mut Fetcher,
    file: &File,
    index: u32,
    piece: Piece,
    source: PieceSource,
) {
    let PieceSource { mut provenance, role, bulk, attempt } = source;
    let (id, last) = (file.piece(index), file.ends_with(index, piece.data.len()).is_some());
    let run = Run::of_piece(file, index, bulk);
    fetcher.readers.rebuilds.take(&id, &piece.data, &provenance);
    let pinned = fetcher.env.catalog().is_segment_pinned(&id.file, id.segment());
    let own = if provenance.via == Via::Origin { Role::Server } else { Role::Requester };
    provenance.stored = role.or(pinned.then_some(own)).is_some_and(|role| {
        fetcher.store.keep_piece(
            fetcher.env,
            (fetcher.readers, fetcher.fetches),
            &run,
            index,
            &piece,
            role,
        )
    });
    let stored = provenance.stored;
    let received = ReceivedPiece { id, piece, provenance, attempt };

    let (has_room, mut taken) = (fetcher.readers.have_room(), false);
    for (reader_id, reader) in fetcher.readers.awaiting(&run) {
        reader.fed_by_mesh |= !received.provenance.holder.is_none();
        if has_room || reader.next() == Some(index) {
            reader.waiting.push(received.clone());
            taken = true;
        }
        fetcher.env.act_on_pieces(PieceAction::Wake(reader_id));
    }
    if last {
        fetcher.readers.end_at(file, index);
    }
    if !taken || fetcher.env.keeps_anything() {
        fetcher.store.recent.insert(fetcher.env, received, file.key().id());
    }

    let rest = if last { PieceSet::up_to(index) } else { PieceSet::ALL } - run.pieces;
    for tag in fetcher.fetches.select_runs(|_, other| other.has(file, index)) {
        let Some(pieces) = fetcher.fetches.run_mut(tag) else { continue };
        // The segment cannot be whole here any more, and the rest of it would only take room.
        if bulk && role.is_some() && !stored {
            pieces.role = Some(None);
        }
        strike_off(fetcher, tag, rest);
    }
    recipe::finish_whole(fetcher);
}

/// Leaves the fetch only those of its pieces that are among the `rest`, and ends it if those are none.
pub(super) fn strike_off(fetcher: &mut Fetcher, tag: FetchId, rest: PieceSet) {
    let Some(pieces) = fetcher.fetches.run_mut(tag) else { return };
    pieces.run.pieces = pieces.run.pieces & rest;
    if pieces.run.pieces.is_empty() {
        driver::update(fetcher, tag, |fetcher, fetch| {
            fetcher.answer_waiters(fetch, &Answer::of_segment(false));
            Next::End
        });
    }
}
