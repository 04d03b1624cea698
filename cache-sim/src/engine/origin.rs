//! The origins. Each answers only its own server, and as fast as the uplink allows.

use std::time::Duration;

use cache_core::pieces::{File, Piece, Run};
use cache_core::{FetchId, Key, Refusal};

use super::{Event, World};
use crate::NodeId;
use crate::workload::Edition;

pub(super) enum Wanted {
    Item(Box<Edition>),
    Piece(Box<File>, u32),
}

impl World<'_> {
    pub(super) fn fetch_from_origin(&mut self, node: NodeId, fetch: FetchId, key: &Key) {
        let Some(edition) = self.edition_for(node, key) else {
            return self.with_node(node, |cx| cx.refuse(fetch, Refusal::OriginFailed));
        };
        self.cross_uplink(node, fetch, edition.item.body.len(), Wanted::Item(edition.into()));
    }

    pub(super) fn receive_from_origin(&mut self, node: NodeId, fetch: FetchId, wanted: Wanted) {
        match wanted {
            Wanted::Item(edition) => {
                let Edition { descriptor, item, small, .. } = *edition;
                match small {
                    Some(item) => {
                        self.with_node(node, |cx| cx.supply(fetch, item, descriptor.expiry))
                    }
                    None => self.take_from_origin(node, fetch, &item, descriptor),
                }
            }
            Wanted::Piece(file, index) => {
                let piece = Piece::new(&file.piece(index), self.content.piece(&file, index), None);
                self.with_node(node, |cx| cx.supply_piece(&file, index, piece));
            }
        }
    }

    pub(super) fn fetch_run_from_origin(&mut self, node: NodeId, fetch: FetchId, run: &Run) {
        let refusal = match self.edition_for(node, run.file.key()) {
            Some(edition) if edition.file.as_ref() == Some(&run.file) => None,
            Some(_) => Some(Refusal::NotShareable),
            None => Some(Refusal::OriginFailed),
        };
        if let Some(refusal) = refusal {
            return self.with_node(node, |cx| cx.refuse(fetch, refusal));
        }
        let remaining = self.with_node(node, |cx| cx.remaining(fetch));
        for index in remaining.iter().flat_map(Run::indexes) {
            let wanted = Wanted::Piece(run.file.clone().into(), index);
            self.cross_uplink(node, fetch, run.file.piece_len(index), wanted);
        }
    }

    fn edition_for(&mut self, node: NodeId, key: &Key) -> Option<Edition> {
        let serves = self.routers[node].node.config().serves.names(key.host());
        let item = self.library.index(key).filter(|_| serves)?;
        Some(self.library.current(item, self.now).clone())
    }

    fn cross_uplink(&mut self, node: NodeId, fetch: FetchId, bytes: usize, wanted: Wanted) {
        if self.is_measured(self.now) {
            self.moved.uplink += bytes as u64;
        }
        let Some((speed, busy)) = &mut self.uplink else {
            return self.receive_from_origin(node, fetch, wanted);
        };
        busy[node] =
            busy[node].max(self.now) + Duration::from_secs_f64(8.0 * bytes as f64 / *speed);
        self.agenda.push(busy[node], Event::FromOrigin(node, fetch, wanted));
    }
}
