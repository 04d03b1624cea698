//! Where the cache's floods and on-demand routing meet (CLIR, section 3.3).
//!
//! Every flood lays routes back to its origin. A search along reverse paths is a route request for
//! its server too, and the offers that answer it are route replies.

use bytes::Bytes;
use cache_common::wire::{Flags, Kind, Prefix};
use cache_core::wire::{Message, Offer};

use super::Routing;
use crate::NodeId;
use crate::engine::World;
use crate::engine::packet::{Destination, Origin, Packet, kind, node_at};

impl World<'_> {
    /// Gives a datagram that `node` sends what a routing message in its place would carry.
    pub(in crate::engine) fn piggyback(
        &mut self,
        node: NodeId,
        packet: &mut Packet,
        datagram: &Bytes,
    ) {
        let (Routing::OnDemand(tables), now) = (&mut self.routing, self.now) else { return };
        if packet.destination != Destination::Everybody {
            let origin = found_at(datagram).and_then(|holder| tables.vouch(now, node, holder));
            packet.origin = origin.unwrap_or(packet.origin);
            return;
        }
        // Daemons pass a flood on unchanged but for its hop count.
        let hops = datagram[std::mem::offset_of!(Prefix, hops)];
        let content = datagram.slice(size_of::<Prefix>()..);
        if hops == 0 {
            let lacking = sought(datagram).filter(|&to| tables.lookup(now, node, to).is_none());
            packet.seeks = lacking.map(|to| (to, tables.sequence(node, to)));
            self.origins.put(content, packet.clone());
        } else if let Some(first) = self.origins.peek(&content) {
            packet.origin = Origin { hops, ..first.origin };
            packet.seeks =
                first.seeks.map(|(to, after)| (to, after.max(tables.sequence(node, to))));
        }
    }

    /// A node without the item, but with a fresh route to its server, ends the search with that.
    pub(in crate::engine) fn answers_with_route(
        &mut self,
        node: NodeId,
        packet: &Packet,
        datagram: &Bytes,
    ) -> bool {
        let (Routing::OnDemand(tables), Some((to, after))) = (&mut self.routing, packet.seeks)
        else {
            return false;
        };
        let origin = Origin { hops: packet.origin.hops + 1, ..packet.origin };
        if !tables.is_news(node, origin, to) {
            return true;
        }
        let Ok(Message::Search(search)) = Message::parse(datagram) else { return false };
        let holds = self.routers[node].holds(&search.header.id, self.now);
        let answers = to == node || !holds && tables.knows_newer(self.now, node, to, after);
        if answers {
            self.reply(node, to, origin.node);
        }
        answers
    }
}

/// The server of a search along reverse paths.
fn sought(datagram: &Bytes) -> Option<NodeId> {
    let Ok(Message::Search(search)) = Message::parse(datagram) else { return None };
    node_at(&search.server).filter(|_| search.header.flags.any(Flags::RELAY))
}

/// The holder that an offer names, if it answers such a search.
fn found_at(datagram: &Bytes) -> Option<NodeId> {
    let message = (kind(datagram) == Kind::OFFER).then(|| Message::parse(datagram))?;
    let Ok(Message::Offer(Offer { reply, .. })) = message else { return None };
    let flags = reply.header.flags;
    node_at(&reply.holder).filter(|_| flags.any(Flags::FOUND) && flags.any(Flags::RELAY))
}
