//! A server sends a recipe in place of a piece whose bytes the puller can get nearer by.

use std::ops::Range;

use cache_common::Addr;
use cache_common::pieces::{PIECE_LEN, SEGMENT_PIECES};

use crate::fetch::{FetchContext, Stage};
use crate::pieces::{File, Piece, PieceId, PieceSet};
use crate::tables::sort_short;
use crate::wire::{Part, PiecePull, RECIPES, Recipe, Seed};

/// A shorter part of a piece is sent as it is.
const LEAST_COPY: usize = 512;
/// The ranks of a holder that is out of earshot, and of one that lies beyond another neighbour.
const FAR: u8 = 4;
const ELSEWHERE: u8 = u8::MAX;

/// The router that a pull is for, if it takes recipes.
#[derive(Debug)]
pub(crate) struct Puller {
    file: File,
    wanted: PieceSet,
    addr: Addr,
    /// The first router on the way to it.
    next_hop: Addr,
    /// It, and the routers that the pieces pass.
    receivers: Vec<Addr>,
    /// Who else had the very segment when the pull came. Later pulls may be waiting for this one.
    holders: Vec<Addr>,
}

impl Puller {
    pub(crate) fn of(cx: &mut FetchContext, pull: &PiecePull) -> Option<Self> {
        let (node, file) = (&mut *cx.node, pull.run.file.clone());
        let is_fit =
            file.announced_len().is_some() && file.key().as_bytes().len() <= Recipe::MAX_KEY;
        let is_server = node.config().serves.anything() && cx.contents.chunks.size() > 0;
        if !(pull.pull.flags.any(RECIPES) && is_fit && is_server && node.announces_segments()) {
            return None;
        }
        let receivers = Vec::from_iter(pull.receivers.iter().map(|it| it.addr));
        let (addr, last) = (*receivers.first()?, receivers.last()?);
        let next_hop = node.shared.host.route(last)?.next_hop;
        let mut puller =
            Self { file, wanted: pull.run.pieces, addr, next_hop, receivers, holders: Vec::new() };
        let holders =
            puller.holders(cx, &pull.run.file.piece(pull.run.segment * SEGMENT_PIECES), false);
        let others = holders.into_iter().filter(|(_, it)| !puller.receivers.contains(it));
        puller.holders = others.filter(|it| it.0 < ELSEWHERE).map(|it| it.1).collect();
        Some(puller)
    }

    /// Who has the segment of piece `id`, or with `coming` is about to have it. The lowest rank is best.
    fn holders(&self, cx: &mut FetchContext, id: &PieceId, coming: bool) -> Vec<(u8, Addr)> {
        let (node, segment) = (&mut *cx.node, id.segment_id());
        let mut ranked = Vec::new();
        for holder in cx.contents.placement.extent_holders(&segment).iter().rev() {
            let has_it = holder.held.contains(segment.position());
            let plans_it = coming && holder.covers(node.now).contains(segment.position());
            let Some(route) = node.shared.host.route(&holder.addr).filter(|_| has_it || plans_it)
            else {
                continue;
            };
            let rank = match node.shared.zone_distance(&holder.addr) {
                _ if node.is_blocked(&holder.addr) => continue,
                _ if holder.addr == self.addr && has_it => 0,
                _ if self.receivers.contains(&holder.addr) && has_it => 1,
                _ if route.next_hop != self.next_hop => ELSEWHERE,
                Some(hops) => hops.0.min(FAR) + u8::from(!has_it),
                None => FAR + u8::from(!has_it),
            };
            ranked.push((rank, holder.addr));
        }
        sort_short(&mut ranked, |&(rank, _)| rank);
        ranked
    }

    /// The best rank of a holder of `bytes` of `file`, and the holders to name.
    fn seed(
        &self,
        cx: &mut FetchContext,
        file: &File,
        bytes: Range<u64>,
        coming: bool,
    ) -> Option<(u8, Vec<Addr>)> {
        let pieces = file.pieces_of(bytes);
        let [first, last] = [pieces.start, pieces.end.checked_sub(1)?]
            .map(|it| self.holders(cx, &file.piece(it), coming));
        let rank = first.first()?.0.max(last.first()?.0);
        // Only a puller that is some way off can be nearer to another branch than to this router.
        if rank == ELSEWHERE && self.next_hop == self.addr {
            return None;
        }
        let mut named = Vec::new();
        for &(rank, holder) in [&first[..1], &last[..1], &first, &last].into_iter().flatten() {
            if rank < ELSEWHERE && holder != self.addr && !named.contains(&holder) {
                named.push(holder);
            }
        }
        Some((rank, named))
    }

    /// Whether the next piece is about to come, and may improve the recipe for this one.
    pub(crate) fn is_worth_waiting(&self, cx: &FetchContext, id: &PieceId) -> bool {
        let next = PieceSet::only(id.index + 1) - PieceSet::up_to(id.index);
        let coming = cx.fetches.bringing(&id.segment_id(), next & self.wanted);
        coming.is_some_and(|fetch| matches!(fetch.stage, Stage::Origin))
            && cx.contents.chunks.is_unsettled(id)
    }

    /// `None` if all of the piece has to be sent.
    pub(crate) fn recipe(
        &self,
        cx: &mut FetchContext,
        id: &PieceId,
        piece: &Piece,
    ) -> Option<Recipe> {
        let owned = |(file, offset): (&File, u64)| (file.clone(), offset);
        let repeats = cx.contents.chunks.repeats(id).into_iter();
        let repeats = Vec::from_iter(
            repeats.map(|it| (it.range, Vec::from_iter(it.places.into_iter().map(owned)))),
        );
        let mut recipe = Recipe {
            index: id.index,
            seeds: Vec::new(),
            parts: Vec::new(),
            seal: piece.seal.clone(),
        };
        let mut done = 0;
        for (range, places) in repeats.into_iter().take(Recipe::MAX_PARTS / 2 - 1) {
            let mut ranked = Vec::new();
            for (number, (file, offset)) in places.into_iter().enumerate() {
                let bytes = offset..offset + range.len() as u64;
                let seed = self.seed(cx, &file, bytes, number == 0);
                ranked.extend(seed.map(|(rank, holders)| (rank, Seed { file, holders }, offset)));
            }
            sort_short(&mut ranked, |&(rank, ..)| rank);
            if range.len() >= LEAST_COPY && range.end <= piece.data.len() && !ranked.is_empty() {
                self.add_rest(&mut recipe, piece, done..range.start);
                done = range.end;
                let sources = self
                    .own_seed(id, range.start)
                    .into_iter()
                    .chain(ranked.into_iter().map(|it| (it.1, it.2)));
                recipe.add_copy(piece, range, sources);
            }
        }
        self.add_rest(&mut recipe, piece, done..piece.data.len());
        (!recipe.seeds.is_empty()).then_some(recipe)
    }

    /// The piece's own file as a seed, from this byte of the piece.
    fn own_seed(&self, id: &PieceId, from: usize) -> Option<(Seed, u64)> {
        let seed = Seed { file: self.file.clone(), holders: self.holders.clone() };
        (!seed.holders.is_empty())
            .then(|| (seed, u64::from(id.index) * PIECE_LEN as u64 + from as u64))
    }

    /// Adds bytes that no other file has.
    fn add_rest(&self, recipe: &mut Recipe, piece: &Piece, range: Range<usize>) {
        if !range.is_empty() {
            let own = self.own_seed(&self.file.piece(recipe.index), range.start);
            recipe.add_copy(piece, range, own);
        }
    }
}

impl Recipe {
    /// Adds `range` of `piece` as a copy of the first `sources` that fit, or with none as it is.
    fn add_copy(
        &mut self,
        piece: &Piece,
        range: Range<usize>,
        sources: impl IntoIterator<Item = (Seed, u64)>,
    ) {
        let numbered = sources.into_iter().filter_map(|(mut seed, offset)| {
            seed.holders.truncate(Self::MAX_HOLDERS);
            let known = self.seeds.iter().position(|other| other.file.id() == seed.file.id());
            let number = known.or(Some(self.seeds.len()).filter(|&it| it < Self::MAX_SEEDS))?;
            self.seeds.extend(known.is_none().then_some(seed));
            Some((number, offset))
        });
        let sources = Vec::from_iter(numbered.take(Self::MAX_SOURCES));
        self.parts.push(match sources.is_empty() {
            true => Part::Literal(piece.data.slice(range)),
            false => Part::Copy { len: range.len(), sources },
        });
    }
}
