//! The origins. Each answers at once, and only to its own server.

use cache_core::pieces::{Piece, Run};
use cache_core::{FetchId, Key, Refusal};

use super::World;
use crate::NodeId;
use crate::workload::Edition;

impl World<'_> {
    pub(super) fn fetch_from_origin(&mut self, node: NodeId, fetch: FetchId, key: &Key) {
        let Some(Edition { descriptor, item, small, .. }) = self.edition_for(node, key) else {
            return self.turn(node, |turn| turn.refuse(fetch, Refusal::OriginFailed));
        };
        self.count_uplink(item.body.len());
        match small {
            Some(item) => self.turn(node, |turn| turn.supply(fetch, item, descriptor.expiry)),
            None => self.take_from_origin(node, fetch, &item, descriptor),
        }
    }

    pub(super) fn fetch_run_from_origin(&mut self, node: NodeId, fetch: FetchId, run: &Run) {
        let refusal = match self.edition_for(node, run.file.key()) {
            Some(edition) if edition.file.as_ref() == Some(&run.file) => None,
            Some(_) => Some(Refusal::NotShareable),
            None => Some(Refusal::OriginFailed),
        };
        if let Some(refusal) = refusal {
            return self.turn(node, |turn| turn.refuse(fetch, refusal));
        }
        let remaining = self.turn(node, |turn| turn.remaining(fetch));
        for index in remaining.iter().flat_map(Run::indexes) {
            let piece =
                Piece::new(&run.file.piece(index), self.content.piece(&run.file, index), None);
            self.count_uplink(piece.data.len());
            self.turn(node, |turn| turn.supply_piece(&run.file, index, piece));
        }
    }

    fn edition_for(&mut self, node: NodeId, key: &Key) -> Option<Edition> {
        let serves = self.routers[node].node.config().serves.names(key.host());
        let item = self.library.index(key).filter(|_| serves)?;
        Some(self.library.current(item, self.now).clone())
    }

    fn count_uplink(&mut self, bytes: usize) {
        if self.is_measured(self.now) {
            self.moved.uplink += bytes as u64;
        }
    }
}
