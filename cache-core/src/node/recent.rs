//! The pieces that arrived last, kept or not. They let a neighbour that is a little behind share
//! the same download.

use std::collections::VecDeque;
use std::time::Duration;

use cache_common::{Fingerprint, ItemId, Time};

use super::ReceivedPiece;
use crate::pieces::{PieceId, PieceSet};

/// A megabyte.
const PIECES: usize = 32;

const LIFE: Duration = Duration::from_secs(10);

struct Entry {
    arrival: ReceivedPiece,
    segment: ItemId,
    manifest: ItemId,
    expires: Time,
}

/// The oldest first.
#[derive(Default)]
pub(super) struct Recent {
    entries: VecDeque<Entry>,
    /// When the node will next call [`Self::expire`].
    pub due: Option<Time>,
}

impl Recent {
    /// Returns the segment of the piece that made way.
    pub fn insert(
        &mut self,
        arrival: ReceivedPiece,
        manifest: ItemId,
        now: Time,
    ) -> Option<ItemId> {
        self.entries.retain(|entry| entry.arrival.id != arrival.id);
        let oldest = (self.entries.len() == PIECES).then(|| self.entries.pop_front()).flatten();
        let (segment, expires) = (arrival.id.segment_id(), now + LIFE);
        self.entries.push_back(Entry { arrival, segment, manifest, expires });
        oldest.map(|entry| entry.segment)
    }

    pub fn get(&self, id: &PieceId) -> Option<&ReceivedPiece> {
        self.entries.iter().map(|entry| &entry.arrival).find(|arrival| arrival.id == *id)
    }

    /// Those of segment `id` that are here.
    pub fn pieces(&self, id: &ItemId) -> PieceSet {
        let entries = self.entries.iter().filter(|entry| entry.segment == *id);
        entries.fold(PieceSet(0), |set, entry| set | PieceSet::only(entry.arrival.id.index))
    }

    pub fn has_segment(&self, segment: &Fingerprint) -> bool {
        self.entries.iter().any(|entry| entry.segment.fingerprint() == *segment)
    }

    /// When the last of them expires.
    pub fn end(&self) -> Option<Time> {
        self.entries.back().map(|entry| entry.expires)
    }

    /// Returns the segments of the pieces that went.
    pub fn expire(&mut self, now: Time) -> Vec<ItemId> {
        self.remove(|entry| entry.expires <= now)
    }

    /// Removes the pieces of the file that has this manifest, or with `None` of all files.
    pub fn purge(&mut self, manifest: Option<&ItemId>) -> Vec<ItemId> {
        self.remove(|entry| manifest.is_none_or(|manifest| entry.manifest == *manifest))
    }

    fn remove(&mut self, goes: impl Fn(&Entry) -> bool) -> Vec<ItemId> {
        let gone = self.entries.iter().filter(|it| goes(it)).map(|it| it.segment).collect();
        self.entries.retain(|entry| !goes(entry));
        gone
    }
}
