//! The pieces that are being put together from their recipes.

use std::time::Duration;

use bytes::Bytes;
use cache_common::pieces::PIECE_LEN;
use cache_common::{Addr, Hops, Time};

use crate::context::NodeContext;
use crate::host::{Provenance, Via};
use crate::item::Seal;
use crate::pieces::{File, PieceId, PieceSet};
use crate::timers::Timer;
use crate::wire::{Part, Recipe, Seed};

/// How much farther than the server a seed may be. All routers behind the server's link share it, and it
/// is often a tunnel over somebody's uplink.
const SERVER_LINK: Hops = Hops(2);
const UNVERIFIED: usize = 4;

/// Bytes of a piece that are still missing.
pub(crate) struct Gap {
    at: usize,
    pub len: usize,
    /// As in [`Part::Copy`].
    pub sources: Vec<(usize, u64)>,
}

/// The server that would send the piece if its seeds failed.
#[derive(Clone, Copy)]
pub(crate) struct Fallback {
    pub server: Addr,
    pub hops: Hops,
}

impl Fallback {
    /// Whether a seed from `holder`, which is `hops` away, is better than the piece from the server.
    pub(crate) fn is_beaten(&self, node: &NodeContext, holder: &Addr, hops: Hops) -> bool {
        let is_slow =
            || node.shared.state.peers.is_outrun(holder, (&self.server, self.hops), node.now);
        hops <= self.hops + SERVER_LINK && (node.is_contended() || !is_slow())
    }
}

pub(crate) struct Rebuild {
    pub file: File,
    pub index: u32,
    pub seal: Seal,
    pub data: Vec<u8>,
    pub seeds: Vec<Seed>,
    pub gaps: Vec<Gap>,
    /// The bytes that did not come with the recipe.
    pub copied: usize,
    /// The pieces of seeds that have been asked for, and of whom. No address stands for the store.
    pub asked: Vec<(PieceId, Addr)>,
    pub fallback: Fallback,
    /// Of the last seed.
    pub provenance: Provenance,
}

impl Rebuild {
    pub(crate) fn new(file: File, recipe: Recipe, fallback: Fallback) -> Self {
        let (mut data, mut gaps) = (Vec::with_capacity(recipe.len()), Vec::new());
        let Recipe { index, seeds, parts, seal } = recipe;
        for part in parts {
            match part {
                Part::Literal(bytes) => data.extend_from_slice(&bytes),
                Part::Copy { len, sources } => {
                    gaps.push(Gap { at: data.len(), len, sources });
                    data.resize(data.len() + len, 0);
                }
            }
        }
        let (copied, provenance) =
            (gaps.iter().map(|gap| gap.len).sum(), Provenance::here(Via::Local));
        Self {
            file,
            index,
            seal,
            data,
            seeds,
            gaps,
            copied,
            asked: Vec::new(),
            fallback,
            provenance,
        }
    }

    pub(crate) fn id(&self) -> PieceId {
        self.file.piece(self.index)
    }

    /// Copies what it lacks of this piece. No gap is longer than one, so that is at one of its ends.
    pub(crate) fn take(&mut self, id: &PieceId, piece: &[u8], provenance: &Provenance) {
        let start = u64::from(id.index) * PIECE_LEN as u64;
        for gap in &mut self.gaps {
            for source in 0..gap.sources.len() {
                let (seed, offset) = gap.sources[source];
                let end = offset + gap.len as u64;
                let common = offset.max(start)..end.min(start + piece.len() as u64);
                let is_at_end = common.start == offset || common.end == end;
                if self.seeds[seed].file.id() != id.file || common.is_empty() || !is_at_end {
                    continue;
                }
                let bytes = &piece[(common.start - start) as usize..(common.end - start) as usize];
                self.data[gap.at + (common.start - offset) as usize..][..bytes.len()]
                    .copy_from_slice(bytes);
                gap.len -= bytes.len();
                if common.start == offset {
                    gap.at += bytes.len();
                    gap.sources.iter_mut().for_each(|(_, offset)| *offset += bytes.len() as u64);
                }
                self.provenance = provenance.clone();
            }
        }
        self.gaps.retain(|gap| gap.len > 0);
    }
}

#[derive(Default)]
pub(crate) struct Rebuilds {
    /// The host does what they need.
    pub is_on: bool,
    pub all: Vec<Rebuild>,
    /// What the host is reading from its store for them.
    pub loading: Vec<PieceId>,
    /// The bytes that have been copied into good pieces.
    pub copied: u64,
    pub due: Option<Time>,
    /// The latest seeds that were not verified, since the next segment begins in one of them.
    pub unverified: Vec<(PieceId, Bytes, Provenance)>,
}

impl Rebuilds {
    /// Those of this segment of `file`.
    pub(crate) fn pieces(&self, file: &File, segment: u32) -> PieceSet {
        PieceSet::ALL
            .filter(segment, |index| self.all.iter().any(|it| it.id() == file.piece(index)))
    }

    /// A verified piece is at hand.
    pub(crate) fn take(&mut self, id: &PieceId, piece: &[u8], provenance: &Provenance) {
        if let Some(at) = self.all.iter().position(|it| it.id() == *id) {
            let is_sent = matches!(provenance.via, Via::Server | Via::Origin);
            self.copied += self.all.remove(at).copied as u64 * u64::from(!is_sent);
        }
        self.all.iter_mut().for_each(|rebuild| rebuild.take(id, piece, provenance));
    }

    pub(crate) fn take_unverified(&mut self, id: PieceId, piece: Bytes, provenance: Provenance) {
        self.all.iter_mut().for_each(|rebuild| rebuild.take(&id, &piece, &provenance));
        if !self.all.is_empty() {
            self.unverified.truncate(UNVERIFIED - 1);
            self.unverified.insert(0, (id, piece, provenance));
        }
    }

    /// Has their seeds looked for, at the latest after this long.
    pub(crate) fn look_within(&mut self, node: &mut NodeContext, time: Duration) {
        if !self.all.is_empty() && self.due.is_none_or(|due| node.now + time < due) {
            node.shared.state.timers.reset(Timer::Seeds, &mut self.due, Some(node.now + time));
        }
    }
}
