//! A recipe arrives in place of a piece. A relay passes it on. A requester gets the seeds from
//! routers nearby, and verifies what it makes of them. If any of that fails, it asks for the piece.

use std::time::Duration;

use cache_common::pieces::PIECE_LEN;
use cache_common::{Addr, Hops};

use super::driver::FetchContext;
use super::piece::{finish_whole, tell_readers};
use super::readers::Reader;
use super::rebuilds::{Fallback, Rebuild};
use super::{driver, piece, start};
use crate::context::NodeContext;
use crate::host::{FetchId, PieceAction, Provenance, Via};
use crate::item::ItemError;
use crate::pieces::{Piece, PieceId, PieceSet, Run};
use crate::schemes::Role;
use crate::tables::sort_short;
use crate::timers;
use crate::wire::{RECIPES, Recipe, Seed};

/// The requests for the seeds of one piece.
const MAX_ASKED: usize = 12;
/// The pieces that the host reads from its store at once.
const MAX_LOADING: usize = 20;

/// A seed's run, and whom to ask for it.
struct SeedRequest {
    holder: Addr,
    run: Run,
    fallback: Fallback,
}

pub(crate) fn receive(
    cx: &mut FetchContext,
    tag: FetchId,
    recipe: Recipe,
) -> Result<(), ItemError> {
    let fetch = cx.fetches.get(tag).filter(|fetch| fetch.flags.any(RECIPES));
    let (fetch, index) = (fetch.ok_or(ItemError::Malformed)?, recipe.index);
    let file = fetch.pieces.as_ref().ok_or(ItemError::Malformed)?.run.file.clone();
    if file.announced_len().is_none() || recipe.len() != file.piece_len(index) {
        return Err(ItemError::Malformed);
    }
    let server = fetch.lookup.server.unwrap_or(fetch.provenance.holder);
    let hops = cx.node.shared.distance(&server).unwrap_or(fetch.provenance.hops);
    let is_relay = fetch.role == Some(Role::CacheList);
    if let Some(pieces) = cx.fetches.run_mut(tag) {
        (pieces.partial, pieces.gained, pieces.last_piece) = (None, true, None);
        // The segment cannot be whole here.
        pieces.role = if is_relay { Some(None) } else { pieces.role };
    }

    let (run, has_room) = (Run::of_piece(&file, index, true), cx.readers.have_room());
    let (mut is_needed, mut is_welcome) = (false, false);
    for (id, reader) in cx.readers.awaiting(&run) {
        is_welcome |= reader.takes_recipes(run.segment);
        if reader.takes_recipes(run.segment) && (has_room || reader.next() == Some(index)) {
            is_needed |= reader.is_local();
            reader.recipes.extend((!reader.is_local()).then(|| recipe.clone()));
        }
        cx.node.act_on_pieces(PieceAction::Wake(id));
    }
    // Or its readers would ask again for each piece by itself.
    if !is_welcome {
        driver::update(cx, tag, |cx, fetch| cx.start_afresh(fetch));
    }
    let rebuilds = &mut cx.readers.rebuilds;
    if is_needed && !rebuilds.pieces(&file, run.segment).contains(index) {
        rebuilds.all.push(Rebuild::new(file, recipe, Fallback { server, hops }));
        rebuilds.look_within(cx.node, timers::GATHER_RECIPES);
    }
    piece::strike_off(cx, tag, PieceSet::ALL - run.pieces);
    Ok(())
}

/// The host has read a seed's piece from its store, or has failed to.
pub(crate) fn take_loaded(cx: &mut FetchContext, id: &PieceId, piece: Option<&Piece>) {
    let rebuilds = &mut cx.readers.rebuilds;
    rebuilds.loading.retain(|other| other != id);
    piece.iter().for_each(|piece| rebuilds.take(id, &piece.data, &Provenance::here(Via::Local)));
    rebuilds.look_within(
        cx.node,
        if piece.is_some() { timers::GATHER_RECIPES } else { Duration::ZERO },
    );
    finish_whole(cx);
}

/// Asks for what each piece lacks, unless that is on its way.
pub(crate) fn look_for_seeds(cx: &mut FetchContext) {
    cx.readers.rebuilds.due = None;
    let (mut orders, mut at_hand) = (Vec::new(), Vec::new());
    for mut rebuild in std::mem::take(&mut cx.readers.rebuilds.all) {
        let run = Run::of_piece(&rebuild.file, rebuild.index, true);
        let awaits = |reader: &Reader| reader.is_local() && reader.awaits(&run);
        if !cx.readers.iter().any(|(_, reader)| awaits(reader)) {
            continue;
        }
        for (id, piece, provenance) in &cx.readers.rebuilds.unverified {
            rebuild.take(id, piece, provenance);
        }
        // For the first and the last byte of each gap, the pieces that have it.
        let ends = rebuild.gaps.iter().flat_map(|gap| {
            [0, gap.len as u64 - 1].map(|byte| {
                let piece = |&(seed, offset)| (seed, ((offset + byte) / PIECE_LEN as u64) as u32);
                Vec::from_iter(gap.sources.iter().map(piece))
            })
        });
        // What only one piece has comes first, since that piece may fill the other gaps too.
        let mut ends = Vec::from_iter(ends);
        sort_short(&mut ends, Vec::len);
        match ends.iter().all(|it| seek(cx, &mut rebuild, it, &mut orders, &mut at_hand)) {
            true => cx.readers.rebuilds.all.push(rebuild),
            false => tell_readers(cx, &rebuild.file, rebuild.index, false),
        }
    }
    for SeedRequest { holder, run, fallback } in orders {
        match cx.fetches.has_spare_run(cx.node) {
            true => start::for_seed(cx, run, holder, fallback),
            false => cx.readers.rebuilds.look_within(cx.node, timers::GATHER_RECIPES),
        }
    }
    for received in at_hand.iter().filter_map(|id| cx.contents.recent.get(id)) {
        cx.readers.rebuilds.take(&received.id, &received.piece.data, &received.provenance);
    }
    if !at_hand.is_empty() {
        cx.readers.rebuilds.look_within(cx.node, timers::GATHER_RECIPES);
    }
    finish_whole(cx);
}

/// Sees to it that one of `pieces` comes, each a seed's number and an index. Returns false if none can.
fn seek(
    cx: &mut FetchContext,
    rebuild: &mut Rebuild,
    pieces: &[(usize, u32)],
    orders: &mut Vec<SeedRequest>,
    at_hand: &mut Vec<PieceId>,
) -> bool {
    let Rebuild { seeds, asked, fallback, .. } = rebuild;
    let pieces =
        || pieces.iter().map(|&(seed, index)| (&seeds[seed], seeds[seed].file.piece(index)));
    for (_, id) in pieces() {
        let loading = &mut cx.readers.rebuilds.loading;
        let is_stored = cx.node.catalog().files.pieces(&id.segment_id()).contains(id.index);
        let must_wait = is_stored && loading.len() >= MAX_LOADING;
        if must_wait || loading.contains(&id) || at_hand.contains(&id) {
            return true;
        } else if asked.contains(&(id, Addr::NONE)) {
            continue;
        } else if cx.contents.recent.get(&id).is_some() {
            at_hand.push(id);
        } else if is_stored {
            loading.push(id);
            cx.node.act_on_pieces(PieceAction::LoadSeed(id));
        } else {
            continue;
        }
        asked.push((id, Addr::NONE));
        return true;
    }
    let is_coming = |(seed, id): (&Seed, PieceId)| {
        cx.fetches.bringing(&id.segment_id(), PieceSet::only(id.index)).is_some()
            || orders.iter().any(|order| order.run.has(&seed.file, id.index))
    };
    if pieces().any(is_coming) {
        return true;
    }
    let mut choices = Vec::new();
    for (seed, id) in pieces() {
        let holders = holders(cx, seed, &id, *fallback).into_iter();
        let fresh = holders.filter(|(_, holder)| !asked.contains(&(id, *holder)));
        choices.extend(fresh.map(|(hops, holder)| (hops, holder, &seed.file, id)));
    }
    let best =
        choices.into_iter().min_by_key(|&(hops, ..)| hops).filter(|_| asked.len() < MAX_ASKED);
    let Some((_, holder, file, id)) = best else { return false };
    asked.push((id, holder));
    let run = Run::of_piece(file, id.index, true);
    match orders.iter_mut().find(|it| it.holder == holder && it.run.id() == run.id()) {
        Some(order) => order.run.pieces = order.run.pieces | run.pieces,
        None => orders.push(SeedRequest { holder, run, fallback: *fallback }),
    }
    true
}

/// Who is worth asking for this piece of `seed`, and how far each is thought to be.
fn holders(
    cx: &mut FetchContext,
    seed: &Seed,
    id: &PieceId,
    fallback: Fallback,
) -> Vec<(Hops, Addr)> {
    let node = &mut *cx.node;
    let known = cx.contents.placement.segment_holders(node, &id.segment_id()).into_iter();
    // A holder that the server has not named may lie beyond the server's own link.
    let mut all =
        Vec::from_iter(known.map(|it| (it.hops, it.addr)).filter(|it| it.0 <= fallback.hops));
    for holder in &seed.holders {
        all.push((node.shared.distance(holder).unwrap_or(fallback.hops), *holder));
    }
    all.retain(|(hops, holder)| is_usable(node, holder) && fallback.is_beaten(node, holder, *hops));
    all
}

fn is_usable(node: &mut NodeContext, holder: &Addr) -> bool {
    let addresses = node.addresses();
    addresses.allows(holder)
        && !addresses.is_local(holder)
        && !node.is_blocked(holder)
        && !node.shared.state.servers.contains(holder)
        && node.shared.has_route(holder)
}
