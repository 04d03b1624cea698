//! Asking other routers about their copies, and answering them.

use cache_common::{Addr, Hops, ItemId};

use super::events::EventContext;
use crate::host::{Counter, Provenance, Via};
use crate::item::Descriptor;
use crate::pieces::{FileId, SegmentRanges};
use crate::replication::{MeshQuery, ReplicationMessage, exchange};
use crate::schemes::Role;

impl EventContext<'_> {
    /// Floods `query`, and returns whether it did. It does not if this node has no address, or has
    /// asked too often. The reports come as [`Output::Replication`](crate::Output::Replication).
    pub fn flood_query(&mut self, query: MeshQuery, radius: Hops) -> bool {
        self.parts.replication.ask(&mut self.node, query, radius)
    }

    /// Sends a report or an assignment, within the rate limit of replies.
    pub fn send_replication_message(&mut self, to: Addr, message: &ReplicationMessage) {
        let node = &mut self.node;
        let Some(datagram) = exchange::emit(node, message, Hops(0)) else { return };
        if self.parts.responder.spend(node, &to, datagram.len() as u32) {
            node.send(node.peer(to), datagram);
        } else {
            node.count(Counter::RateLimited);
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
        self.parts.contents.placement.hear_pinned(&mut self.node, (holder, hops), file, held);
    }

    /// Takes back an earlier version of an item, which had come `distance`. Returns whether the
    /// host is to store it.
    pub fn put_back(&mut self, id: ItemId, item: Descriptor, distance: Hops) -> bool {
        let provenance = Provenance { hops: distance, ..Provenance::here(Via::Local) };
        self.parts.contents.keep(&mut self.node, id, item, Role::Requester, &provenance, None)
    }
}
