//! A recipe arrives in place of a piece. A relay passes it on. A requester gets the seeds from
//! routers nearby, and verifies what it makes of them. If any of that fails, it asks for the piece.

use std::time::Duration;

use cache_common::{Addr, Hops};

use super::piece::{self, PieceSource};
use crate::node::env::Env;
use crate::node::fetch::driver;
use crate::node::fetch::fetcher::Fetcher;
use crate::node::lookup::start;
use crate::node::readers::Reader;
use crate::node::rebuilds::{Fallback, Rebuild};
use crate::pieces::{File, PIECE_LEN, Piece, PieceId, PieceSet, Run};
use crate::schemes::Role;
use crate::wire::{RECIPES, Recipe, Seed};
use crate::{FetchId, ItemError, PieceAction, Provenance, Via};

/// How long the first recipe of a segment waits for the others, so that one request gets their seeds.
const GATHER: Duration = Duration::from_millis(30);

/// The requests for the seeds of one piece.
const MAX_ASKED: usize = 12;

/// The pieces that the host reads from its store at once.
const MAX_LOADING: usize = 20;

/// A seed's run, and whom to ask for it.
struct Order {
    holder: Addr,
    run: Run,
    fallback: Fallback,
}

pub(crate) fn receive(
    fetcher: &mut Fetcher,
    tag: FetchId,
    recipe: Recipe,
) -> Result<(), ItemError> {
    let fetch = fetcher.fetches.get(tag).filter(|fetch| fetch.flags.any(RECIPES));
    let (fetch, index) = (fetch.ok_or(ItemError::Malformed)?, recipe.index);
    let file = fetch.pieces.as_ref().ok_or(ItemError::Malformed)?.run.file.clone();
    if file.announced_len().is_none() || recipe.len() != file.piece_len(index) {
        return Err(ItemError::Malformed);
    }
    let server = fetch.lookup.server.unwrap_or(fetch.provenance.holder);
    let hops = fetcher.env.cx.distance(&server).unwrap_or(fetch.provenance.hops);
    let is_relay = fetch.role == Some(Role::CacheList);
    if let Some(pieces) = fetcher.fetches.run_mut(tag) {
        (pieces.partial, pieces.gained, pieces.last_piece) = (None, true, None);
        // The segment cannot be whole here.
        pieces.role = if is_relay { Some(None) } else { pieces.role };
    }

    let (run, has_room) = (Run::of_piece(&file, index, true), fetcher.readers.have_room());
    let (mut is_needed, mut is_welcome) = (false, false);
    for (id, reader) in fetcher.readers.awaiting(&run) {
        is_welcome |= reader.takes_recipes(run.segment);
        if reader.takes_recipes(run.segment) && (has_room || reader.next() == Some(index)) {
            is_needed |= reader.is_local();
            reader.recipes.extend((!reader.is_local()).then(|| recipe.clone()));
        }
        fetcher.env.act_on_pieces(PieceAction::Wake(id));
    }
    // Or its readers would ask again for each piece by itself.
    if !is_welcome {
        driver::update(fetcher, tag, |fetcher, fetch| fetcher.start_afresh(fetch));
    }
    let rebuilds = &mut fetcher.readers.rebuilds;
    if is_needed && !rebuilds.pieces(&file, run.segment).contains(index) {
        rebuilds.all.push(Rebuild::new(file, recipe, Fallback { server, hops }));
        rebuilds.look_within(fetcher.env, GATHER);
    }
    piece::strike_off(fetcher, tag, PieceSet::ALL - run.pieces);
    Ok(())
}

/// The host has read a seed's piece from its store, or has failed to.
pub(crate) fn take_loaded(fetcher: &mut Fetcher, id: &PieceId, piece: Option<&Piece>) {
    let rebuilds = &mut fetcher.readers.rebuilds;
    rebuilds.loading.retain(|other| other != id);
    piece.iter().for_each(|piece| rebuilds.take(id, &piece.data, &Provenance::here(Via::Local)));
    rebuilds.look_within(fetcher.env, if piece.is_some() { GATHER } else { Duration::ZERO });
    finish_whole(fetcher);
}

/// Verifies and delivers the pieces that lack nothing.
pub(super) fn finish_whole(fetcher: &mut Fetcher) {
    while let Some(at) = fetcher.readers.rebuilds.all.iter().position(|it| it.gaps.is_empty()) {
        let Rebuild { file, index, seal, data, copied, provenance, .. } =
            fetcher.readers.rebuilds.all.remove(at);
        let (piece, trust) = (Piece { data: data.into(), seal }, &fetcher.env.config().trust);
        let is_good =
            piece.verify(&file.piece(index), trust, &mut fetcher.store.signatures).is_ok();
        // Nobody is blamed, since the fault may be the recipe's or a seed's.
        tell_readers(fetcher, &file, index, is_good);
        fetcher.readers.rebuilds.unverified.retain(|_| is_good);
        if is_good {
            fetcher.readers.rebuilds.copied += copied as u64;
            let via = if provenance.via == Via::Origin { Via::Local } else { provenance.via };
            let (provenance, role) = (Provenance { via, ..provenance }, Some(Role::Requester));
            let source = PieceSource { provenance, role, bulk: true, attempt: None };
            piece::deliver(fetcher, &file, index, piece, source);
        }
    }
}

fn tell_readers(fetcher: &mut Fetcher, file: &File, index: u32, is_rebuilt: bool) {
    let run = Run::of_piece(file, index, true);
    for (id, reader) in fetcher.readers.awaiting(&run).filter(|(_, reader)| reader.is_local()) {
        reader.note_rebuild(run.segment, is_rebuilt);
        fetcher.env.act_on_pieces(PieceAction::Wake(id));
    }
}

/// Asks for what each piece lacks, unless that is on its way.
pub(crate) fn look_for_seeds(fetcher: &mut Fetcher) {
    fetcher.readers.rebuilds.due = None;
    let (mut orders, mut at_hand) = (Vec::new(), Vec::new());
    for mut rebuild in std::mem::take(&mut fetcher.readers.rebuilds.all) {
        let run = Run::of_piece(&rebuild.file, rebuild.index, true);
        let awaits = |reader: &Reader| reader.is_local() && reader.awaits(&run);
        if !fetcher.readers.iter().any(|(_, reader)| awaits(reader)) {
            continue;
        }
        for (id, piece, provenance) in &fetcher.readers.rebuilds.unverified {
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
        ends.sort_by_key(Vec::len);
        match ends.iter().all(|it| seek(fetcher, &mut rebuild, it, &mut orders, &mut at_hand)) {
            true => fetcher.readers.rebuilds.all.push(rebuild),
            false => tell_readers(fetcher, &rebuild.file, rebuild.index, false),
        }
    }
    for Order { holder, run, fallback } in orders {
        match fetcher.fetches.has_spare_run(fetcher.env) {
            true => start::for_seed(fetcher, run, holder, fallback),
            false => fetcher.readers.rebuilds.look_within(fetcher.env, GATHER),
        }
    }
    for received in at_hand.iter().filter_map(|id| fetcher.store.recent.get(id)) {
        fetcher.readers.rebuilds.take(&received.id, &received.piece.data, &received.provenance);
    }
    if !at_hand.is_empty() {
        fetcher.readers.rebuilds.look_within(fetcher.env, GATHER);
    }
    finish_whole(fetcher);
}

/// Sees to it that one of `pieces` comes, each a seed's number and an index. Returns false if none can.
fn seek(
    fetcher: &mut Fetcher,
    rebuild: &mut Rebuild,
    pieces: &[(usize, u32)],
    orders: &mut Vec<Order>,
    at_hand: &mut Vec<PieceId>,
) -> bool {
    let Rebuild { seeds, asked, fallback, .. } = rebuild;
    let pieces =
        || pieces.iter().map(|&(seed, index)| (&seeds[seed], seeds[seed].file.piece(index)));
    for (_, id) in pieces() {
        let loading = &mut fetcher.readers.rebuilds.loading;
        let is_stored = fetcher.env.catalog().files.pieces(&id.segment_id()).contains(id.index);
        let must_wait = is_stored && loading.len() >= MAX_LOADING;
        if must_wait || loading.contains(&id) || at_hand.contains(&id) {
            return true;
        } else if asked.contains(&(id, Addr::NONE)) {
            continue;
        } else if fetcher.store.recent.get(&id).is_some() {
            at_hand.push(id);
        } else if is_stored {
            loading.push(id);
            fetcher.env.act_on_pieces(PieceAction::LoadSeed(id));
        } else {
            continue;
        }
        asked.push((id, Addr::NONE));
        return true;
    }
    let is_coming = |(seed, id): (&Seed, PieceId)| {
        fetcher.fetches.bringing(&id.segment_id(), PieceSet::only(id.index)).is_some()
            || orders.iter().any(|order| order.run.has(&seed.file, id.index))
    };
    if pieces().any(is_coming) {
        return true;
    }
    let mut choices = Vec::new();
    for (seed, id) in pieces() {
        let holders = holders(fetcher, seed, &id, *fallback).into_iter();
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
        None => orders.push(Order { holder, run, fallback: *fallback }),
    }
    true
}

/// Who is worth asking for this piece of `seed`, and how far each is thought to be.
fn holders(
    fetcher: &mut Fetcher,
    seed: &Seed,
    id: &PieceId,
    fallback: Fallback,
) -> Vec<(Hops, Addr)> {
    let env = &mut *fetcher.env;
    let known = fetcher.store.placement.segment_holders(env, &id.segment_id()).into_iter();
    // A holder that the server has not named may lie beyond the server's own link.
    let mut all =
        Vec::from_iter(known.map(|it| (it.hops, it.addr)).filter(|it| it.0 <= fallback.hops));
    for holder in &seed.holders {
        all.push((env.cx.distance(holder).unwrap_or(fallback.hops), *holder));
    }
    all.retain(|(hops, holder)| is_usable(env, holder) && fallback.is_beaten(env, holder, *hops));
    all
}

fn is_usable(env: &mut Env, holder: &Addr) -> bool {
    let addresses = env.addresses();
    addresses.allows(holder)
        && !addresses.is_local(holder)
        && !env.is_blocked(holder)
        && !env.cx.state.servers.contains(holder)
        && env.cx.has_route(holder)
}
