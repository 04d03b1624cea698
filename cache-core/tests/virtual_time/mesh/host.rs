//! What a daemon would do for its node: it passes on events, and carries out actions.

use cache_common::wire::INITIAL_TTL;
use cache_core::*;

use super::{Event, HOP, Mesh, node_at};

impl Mesh {
    pub(super) fn handle(&mut self, event: Event) {
        match event {
            Event::Datagram { at, from, source, to, ttl, bytes } => {
                self.arrive(at, from, source, to, ttl, bytes)
            }
            Event::SupplyItem { at, fetch, key } => self.supply_item(at, fetch, key),
            Event::SupplyPiece { at, fetch } => self.supply_piece(at, fetch),
            Event::Connection(id, event) => self.handle_connection(id, event),
            Event::Checked { at, subject, result } => {
                self.with_node(at, |cx| cx.handle_check(&subject, result))
            }
            Event::Client(id) => self.poll_client(id),
        }
    }

    pub(super) fn carry_out(&mut self, node: usize, action: Action) {
        match action {
            Action::Send { to, datagram, fetch } => {
                match (self.routing.first_hop(node, &to), fetch) {
                    (Some(hop), _) => self.transmit(
                        node,
                        vec![hop],
                        node,
                        Some(node_at(to.addr)),
                        INITIAL_TTL,
                        datagram,
                    ),
                    (None, Some(fetch)) => self.with_node(node, |cx| cx.handle_unreachable(fetch)),
                    (None, None) => {}
                }
            }
            Action::Broadcast(datagram) => {
                let recipients = self.nodes[node].recipients(1, &datagram, self.now);
                for to in recipients {
                    self.carry_out(
                        node,
                        Action::Send { to, datagram: datagram.clone(), fetch: None },
                    );
                }
                if !self.routing.filtered.contains(&node) {
                    let neighbours = self.routing.neighbours(node).collect();
                    self.transmit(node, neighbours, node, None, INITIAL_TTL, datagram);
                }
            }
            Action::Origin { fetch, key } => {
                self.after(HOP, Event::SupplyItem { at: node, fetch, key })
            }
            Action::Pull { fetch, from, pull, .. } => self.pull_item(node, fetch, from, pull),
            Action::Arrived { fetch, item, expiry, provenance } => {
                let shelf = if provenance.stored { &mut self.shelves } else { &mut self.offered };
                shelf[node].insert(item.head.key().id(), (item.clone(), expiry));
                if let Some(fetch) = fetch {
                    self.end_fetch(node, fetch, Ok((provenance, item, expiry)));
                }
            }
            Action::Failed { fetch, failure } => self.end_fetch(node, fetch, Err(failure)),
            Action::Evict(id) => _ = self.shelves[node].remove(&id),
            Action::Hint(item) => {
                match self.peek(node, |cx| cx.hint(&item)) {
                    Some(hint) => self.hints[node].insert(item, hint),
                    None => self.hints[node].remove(&item),
                };
            }
        }
    }
}
