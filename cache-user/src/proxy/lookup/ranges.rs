//! Whether a range is fetched as whole pieces, which can be kept, or passed on as it came. Pieces
//! are a bet that somebody will want the rest of them, and an origin on which that loses gets no more.

use std::ops::Range;

use cache_core::pieces::{File, MAX_BODY, MAX_WHOLE_BODY, PIECE_LEN};
use cache_core::{Provenance, Via};
use http::{HeaderMap, header};

use super::Lookup;
use crate::proxy::target::Target;
use crate::rules::kinds::{self, FileKind};
use crate::rules::{fields, range};

impl Lookup<'_> {
    /// The pieces that the origin is asked for, should the response be a large file.
    pub(super) fn first_pieces(&mut self) -> Option<Range<u32>> {
        let Target { state, url, for_client, .. } = self.target;
        let pieces = range::first_pieces(&self.request)?;
        if self.widens.is_none() && *for_client {
            let ranges = range::asked(&self.request);
            let excess = match &ranges[..] {
                [suffix] if suffix.start >= MAX_BODY => PIECE_LEN as u64,
                ranges => range::excess(ranges, u64::MAX),
            };
            let is_unshareable = state.url_state.borrow().is_unshareable(url);
            self.widens =
                Some(!is_unshareable && !is_scattered(&ranges, excess) && self.bet(excess));
        }
        self.widens.unwrap_or(true).then_some(pieces)
    }

    /// Whether the `ranges` of `file`, whose manifest has the `stored` fields, are read from pieces.
    pub(super) fn reads_pieces(
        &self,
        file: &File,
        stored: &HeaderMap,
        ranges: &[Range<u64>],
    ) -> bool {
        let Target { state, url, .. } = self.target;
        let (cache, len) = (&state.cache, file.body_len().unwrap_or(u64::MAX));
        let (here, missing): (Vec<_>, Vec<_>) =
            ranges.iter().cloned().partition(|it| cache.holds(file, it.clone()));
        state.url_state.borrow_mut().win(url, bytes(&here));
        let Some(start) = missing.iter().map(|range| range.start).min() else { return true };
        // A router that announces a segment may have only one piece of it.
        let is_nearby = missing.iter().all(|it| cache.is_held_nearby(file, it.clone()));
        if is_nearby && cache.is_held_nearby(file, 0..len) {
            return true;
        }

        let advertised = fields::members(stored, header::ACCEPT_RANGES).any(|it| it == b"bytes");
        let heeds =
            fields::count(stored, fields::RANGES).map(|it| it == 1).or(advertised.then_some(true));
        let has_validator = file.has_validator();
        match (heeds, has_validator) {
            (Some(true), true) => {}
            _ if is_nearby => return true,
            // A download manager must see that its further connections would each start at the top.
            _ if self.files.is_downloading(file) => return false,
            // With no cache, the client would get all of the file.
            (Some(false), _) => return true,
            // Without a validator, pieces can be checked only by reading from the top.
            (_, false) => return start <= MAX_WHOLE_BODY && self.bet(start),
            (None, true) => {}
        }
        let excess = range::excess(&missing, len);
        excess <= bytes(&missing) / 10
            || !is_scattered(&missing, excess) && (self.widens == Some(true) || self.bet(excess))
    }

    /// The bet on `ranges` is won if their first piece came from a cache on the way.
    pub(super) fn settle(&self, ranges: &[Range<u64>], source: &Provenance) {
        let Target { state, url, .. } = self.target;
        if !matches!(source.via, Via::Local | Via::Server | Via::Origin) {
            state.url_state.borrow_mut().win(url, bytes(ranges) + range::excess(ranges, u64::MAX));
        }
    }

    fn bet(&self, excess: u64) -> bool {
        let Target { state, url, treatment, .. } = self.target;
        // Whoever asks for a part of an index has the rest of it.
        if treatment.kind == FileKind::Index || url.path().ends_with(".zck") {
            return excess == 0 && treatment.kind != FileKind::Index;
        }
        kinds::is_read_in_ranges(url.path()) || state.url_state.borrow_mut().bet(url, excess)
    }
}

fn is_scattered(ranges: &[Range<u64>], excess: u64) -> bool {
    ranges.len() > 1 && excess > 2 * PIECE_LEN as u64
}

fn bytes(ranges: &[Range<u64>]) -> u64 {
    ranges.iter().map(|range| range.end - range.start).sum()
}
