//! What must hold between a node and its host.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use cache_common::maps::IndexEntry;
use cache_core::pieces::{PIECE_LEN, PieceId, SEGMENT_PIECES, SegmentSet};

use super::Mesh;

impl Mesh {
    /// The node's catalog, its host's store and the kernel's index say the same, and it all fits.
    #[track_caller]
    pub fn assert_consistent(&mut self, at: usize) {
        let (catalog, store) = (self.nodes[at].catalog(), &self.stores[at]);
        assert!(catalog.bytes() <= catalog.capacity().bytes, "{at} is too full");
        assert_eq!(catalog.pieces(), store.pieces.len() as u64, "pieces at {at}");
        let items: HashSet<_> = catalog.iter().map(|(id, _)| id).collect();
        assert_eq!(items, self.shelves[at].keys().copied().collect(), "items at {at}");
        let extents: HashSet<_> = catalog.extents().collect();
        assert_eq!(extents, store.index.keys().copied().collect(), "extents at {at}");
        assert!(items.len() + extents.len() <= catalog.capacity().items, "{at} is too full");

        let (mut segments, mut versions) = (HashMap::<_, [SegmentSet; 2]>::new(), HashMap::new());
        for id in store.pieces.keys().copied().collect::<Vec<_>>() {
            let (file, len) = self.origin.version(id).clone();
            let version = *versions.entry(file.key().id()).or_insert(id.file);
            assert_eq!(version, id.file, "{at} keeps two versions");
            let start = u64::from(id.index) * PIECE_LEN as u64;
            assert!(self.peek(at, |cx| cx.holds(&file, start..start + 1)), "{id:?} at {at}");

            // Without a length, the end shows by a short piece, which may be empty.
            let count = (len + u64::from(file.body_len().is_none())).div_ceil(PIECE_LEN as u64);
            let first = id.segment() * SEGMENT_PIECES;
            let is_whole = (first..(count as u32).min(first + SEGMENT_PIECES))
                .all(|index| self.stores[at].pieces.contains_key(&PieceId { index, ..id }));
            let segment = id.segment_id();
            let [whole, begun] = segments.entry(segment.extent()).or_default();
            whole.0 |= u64::from(is_whole) << segment.position();
            begun.0 |= 1 << segment.position();
        }
        for (extent, [whole, begun]) in segments {
            let entry = self.stores[at].index[&extent];
            assert_eq!(Some(entry), self.peek(at, |cx| cx.index_entry(&extent)), "index at {at}");
            assert_eq!(entry, IndexEntry::with_segments(entry, whole, begun), "segments at {at}");
        }
    }

    /// Given time, no fetch, reader or connection is left, and no hint that asks for the daemon.
    #[track_caller]
    pub fn assert_settles(&mut self) {
        self.run_for(Duration::from_secs(60));
        assert!(self.clients.iter().all(|client| !client.is_active()), "a client is left");
        assert_eq!((self.pullers.len(), self.senders.len()), (0, 0), "connections are left");
        for at in 0..self.nodes.len() {
            assert_eq!(self.nodes[at].pending_fetches(), 0, "fetches are left at {at}");
            assert!(self.hints[at].values().all(|hint| hint.ask_daemon == 0), "hints at {at}");
            self.assert_consistent(at);
        }
    }
}
