//! Asking other routers about their stock, and answering them.

use cache_common::{Addr, Hops, ItemId};

use super::EventContext;
use crate::node::zone::stock;
use crate::pieces::{FileId, SegmentRanges};
use crate::schemes::Role;
use crate::stock::{Query, StockMessage};
use crate::{Counter, Descriptor, Provenance, Via};

impl EventContext<'_> {
    /// Floods `query`, and returns whether it did. It does not if this node has no address, or has
    /// asked too often. The reports come from [`Node::poll_stock_message`](crate::Node::poll_stock_message).
    pub fn flood_query(&mut self, query: Query, radius: Hops) -> bool {
        self.parts.broadcasts.stock.ask(&mut self.env, query, radius)
    }

    /// Sends a report or an assignment, within the rate limit of replies.
    pub fn send_stock_message(&mut self, to: Addr, message: &StockMessage) {
        let env = &mut self.env;
        let Some(datagram) = stock::emit(env, message, Hops(0)) else { return };
        if self.parts.responder.spend(env, &to, datagram.len() as u32) {
            env.send(env.peer(to), datagram);
        } else {
            env.count(Counter::RateLimited);
        }
    }

    /// A router has reported that it has pinned these segments, so readers may ask it for them
    /// under any scheme. Of a very long file only the first are remembered.
    pub fn add_pinned_holder(
        &mut self,
        holder: Addr,
        hops: Hops,
        file: FileId,
        held: &SegmentRanges,
    ) {
        self.parts.store.placement.hear_pinned(&mut self.env, (holder, hops), file, held);
    }

    /// Takes back an earlier version of an item, which had come `distance`. Returns whether the
    /// host is to store it.
    pub fn put_back(&mut self, id: ItemId, item: Descriptor, distance: Hops) -> bool {
        let provenance = Provenance { hops: distance, ..Provenance::here(Via::Local) };
        self.parts.store.keep(&mut self.env, id, item, Role::Requester, &provenance, None)
    }
}
