//! The pieces that arrived last, kept or not. They let a neighbour that is a little behind share
//! the same download.

use std::collections::VecDeque;

use cache_common::pieces::{PIECE_LEN, SEGMENT_PIECES};
use cache_common::{Fingerprint, ItemId, Time};

use crate::context::NodeContext;
use crate::host::ReceivedPiece;
use crate::pieces::{FileId, PieceId, PieceSet};
use crate::timers::{self, Timer};

/// A megabyte.
const PIECES: usize = 32;
/// While RAM has run out, so many are kept, and so many are read ahead.
const FEWEST: u32 = 2;

struct RecentPiece {
    received: ReceivedPiece,
    segment: ItemId,
    manifest: ItemId,
    expires: Time,
}

#[derive(Default)]
pub(crate) struct RecentPieces {
    /// The oldest first.
    entries: VecDeque<RecentPiece>,
    due: Option<Time>,
    /// How many fewer than [`PIECES`] are kept, because RAM is short.
    given_up: usize,
    /// Other programs need every page.
    is_ram_out: bool,
}

impl RecentPieces {
    pub(crate) fn insert(
        &mut self,
        node: &mut NodeContext,
        received: ReceivedPiece,
        manifest: ItemId,
    ) {
        self.entries.retain(|entry| entry.received.id != received.id);
        let (segment, expires) = (received.id.segment_id(), node.now + timers::RECENT_PIECE_LIFE);
        self.entries.push_back(RecentPiece { received, segment, manifest, expires });
        if self.due.is_none() {
            node.shared.state.timers.reset(Timer::Recent, &mut self.due, Some(expires));
        }
        self.trim(node);
        node.shared.hint_changed(segment.fingerprint());
    }

    /// They take no more room than a store of `bytes` does, except that one segment always fits.
    pub(crate) fn resize(&mut self, node: &mut NodeContext, bytes: u64) {
        let kept = (bytes / PIECE_LEN as u64).clamp(SEGMENT_PIECES.into(), PIECES as u64);
        self.given_up = PIECES - kept as usize;
        self.trim(node);
    }

    pub(crate) fn set_ram_out(&mut self, node: &mut NodeContext, is_out: bool) {
        self.is_ram_out = is_out;
        self.trim(node);
    }

    /// The most pieces to read ahead, if RAM is short.
    pub(crate) fn most_ahead(&self) -> Option<u32> {
        let is_short = self.given_up + SEGMENT_PIECES as usize == PIECES;
        self.is_ram_out.then_some(FEWEST).or(is_short.then_some(SEGMENT_PIECES))
    }

    fn trim(&mut self, node: &mut NodeContext) {
        let kept = if self.is_ram_out { FEWEST as usize } else { PIECES - self.given_up };
        let excess = self.entries.len().saturating_sub(kept);
        for entry in self.entries.drain(..excess) {
            node.shared.hint_changed(entry.segment.fingerprint());
        }
    }

    pub(crate) fn get(&self, id: &PieceId) -> Option<&ReceivedPiece> {
        self.entries.iter().map(|entry| &entry.received).find(|received| received.id == *id)
    }

    /// Those of segment `id` that are here.
    pub(crate) fn pieces(&self, id: &ItemId) -> PieceSet {
        let entries = self.entries.iter().filter(|entry| entry.segment == *id);
        entries.fold(PieceSet(0), |set, entry| set | PieceSet::only(entry.received.id.index))
    }

    pub(crate) fn has_segment(&self, segment: &Fingerprint) -> bool {
        self.entries.iter().any(|entry| entry.segment.fingerprint() == *segment)
    }

    pub(crate) fn on_timer(&mut self, node: &mut NodeContext) {
        let now = node.now;
        self.remove(node, |entry| entry.expires <= now);
        let last = self.entries.back().map(|entry| entry.expires);
        node.shared.state.timers.reset(Timer::Recent, &mut self.due, last);
    }

    /// Removes the pieces whose manifest and version pass `goes`.
    pub(crate) fn purge(&mut self, node: &mut NodeContext, goes: impl Fn(&ItemId, FileId) -> bool) {
        self.remove(node, |entry| goes(&entry.manifest, entry.received.id.file));
    }

    fn remove(&mut self, node: &mut NodeContext, goes: impl Fn(&RecentPiece) -> bool) {
        for entry in self.entries.iter().filter(|entry| goes(entry)) {
            node.shared.hint_changed(entry.segment.fingerprint());
        }
        self.entries.retain(|entry| !goes(entry));
    }
}
