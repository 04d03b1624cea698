//! Carrying the messages of replication, within the limits of every flood.

use std::collections::VecDeque;

use cache_common::maps::{RateLimit, TokenBucket};
use cache_common::{Addr, Hops};

use super::message::{Envelope, MeshQuery, ReplicationMessage};
use crate::context::NodeContext;
use crate::discovery::{Flooded, Floods, floods};
use crate::host::{Action, Counter, DropCause};
use crate::wire::{WireError, Zone};

/// The most messages that wait for the host.
const INBOX: usize = 16;
/// Ten queries a second, and twenty at once. More would use up what neighbours take of this
/// router's floods, and its hellos would be lost too.
const OWN_QUERIES: RateLimit = RateLimit { byte_cost: 100_000_000, burst: 2_000_000_000 };

#[derive(Default)]
pub(crate) struct Exchange {
    pub inbox: VecDeque<Envelope>,
    own_queries: TokenBucket,
}

impl Exchange {
    /// Returns whether the query went out.
    pub(crate) fn ask(&mut self, node: &mut NodeContext, query: MeshQuery, radius: Hops) -> bool {
        let allowed = self.own_queries.spend(&OWN_QUERIES, node.now, 1);
        let datagram =
            allowed.then(|| emit(node, &ReplicationMessage::Query(query), radius)).flatten();
        datagram.map(|datagram| node.act(Action::Broadcast(datagram))).is_some()
    }
}

pub(crate) fn emit(
    node: &mut NodeContext,
    message: &ReplicationMessage,
    radius: Hops,
) -> Option<bytes::Bytes> {
    let Zone { origin, sequence, .. } = node.shared.next_zone(radius, Zone::EMPTY_INDEX)?;
    Some(message.emit(origin, sequence, radius))
}

impl Exchange {
    pub(crate) fn receive(
        &mut self,
        node: &mut NodeContext,
        floods: &mut Floods,
        flooded: Flooded,
        zone: &Zone,
        message: Result<ReplicationMessage, WireError>,
    ) {
        let (source, from) = (flooded.source, zone.origin);
        let Ok(message) = message else {
            return node.count_drop(DropCause::Malformed, source.addr);
        };
        if floods.has_seen(zone, node.now) {
            return node.count(Counter::Duplicates);
        }
        let hops = source.hops(zone.hops);
        match message {
            ReplicationMessage::Query(_) if !floods.admit(node, source, from) => return,
            // An order goes on even if this router does not trust it: the next one may.
            ReplicationMessage::Query(_) => {
                floods.see(zone, node.now);
                floods::rebroadcast(node, flooded, hops, zone.radius);
            }
            ReplicationMessage::Assignment(_) if !floods.spend(node, source.addr, from) => return,
            // The host takes an answer only if it matches a query.
            _ => {}
        }
        if self.inbox.len() < INBOX {
            self.inbox.push_back(Envelope { from, hops, message });
        } else {
            node.count_drop(DropCause::FloodLimit, Addr::NONE);
        }
    }
}
