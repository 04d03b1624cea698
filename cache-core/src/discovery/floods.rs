//! What keeps floods in bounds, for zone messages and searches alike.

use std::time::Duration;

use bytes::Bytes;
use cache_common::maps::{RateLimit, TokenBucket};
use cache_common::wire::Prefix;
use cache_common::{Addr, Hops, Time};
use rand::Rng;

use crate::context::NodeContext;
use crate::host::{Counter, DropCause, Source};
use crate::tables::BoundedMap;
use crate::timers::{self, Timer};
use crate::wire::Zone;

/// No flood goes farther, whatever it asks for.
pub(crate) const MAX_RADIUS: Hops = Hops(32);
/// Rebroadcasts are dropped while this many timers are set, besides the two of each fetch.
const MAX_TIMERS: usize = 1024;
/// A neighbour also passes on others' floods, so it may send this many routers' share.
const NEIGHBOUR_SHARE: u32 = 8;

pub(crate) struct Floods {
    seen: BoundedMap<(Addr, u32), Time>,
    by_origin: BoundedMap<Addr, TokenBucket>,
    by_neighbour: BoundedMap<Addr, TokenBucket>,
}

impl Floods {
    pub(crate) fn new() -> Self {
        Self {
            seen: BoundedMap::new(256),
            by_origin: BoundedMap::new(256),
            by_neighbour: BoundedMap::new(64),
        }
    }

    pub(crate) fn has_seen(&self, zone: &Zone, now: Time) -> bool {
        let seen = self.seen.get(&(zone.origin, zone.sequence.into()));
        seen.is_some_and(|&at| now.since(at) < timers::FLOOD_MEMORY)
    }

    pub(crate) fn see(&mut self, zone: &Zone, now: Time) {
        self.seen.insert((zone.origin, zone.sequence.into()), now);
    }

    /// Whether a flooded message came over one link, and within its origin's and its sender's rate.
    pub(crate) fn admit(&mut self, node: &mut NodeContext, source: Source, origin: Addr) -> bool {
        if !source.is_adjacent() {
            node.count_drop(DropCause::NotNeighbour, source.addr);
            return false;
        }
        self.spend(node, source.addr, origin)
    }

    /// Whether a message is within the rates of its `sender` and its `origin`.
    pub(crate) fn spend(&mut self, node: &mut NodeContext, sender: Addr, origin: Addr) -> bool {
        // One message costs the origin as much as several cost the neighbour, and two seconds'
        // worth may come at once.
        let per_second = u64::from(node.settings().limit_floods) * u64::from(NEIGHBOUR_SHARE);
        let limit = RateLimit {
            byte_cost: 1_000_000_000_u64.checked_div(per_second).unwrap_or(0),
            burst: 2_000_000_000,
        };
        let now = node.now;
        let spend = |table: &mut BoundedMap<Addr, TokenBucket>, addr, cost| {
            table.touch_or_insert(addr, TokenBucket::default).spend(&limit, now, cost)
        };
        let admitted = spend(&mut self.by_origin, origin, NEIGHBOUR_SHARE)
            && spend(&mut self.by_neighbour, sender, 1);
        if !admitted {
            node.count_drop(DropCause::FloodLimit, origin);
        }
        admitted
    }
}

/// A flooded message as it arrived.
#[derive(Clone, Copy)]
pub(crate) struct Flooded<'a> {
    pub source: Source,
    pub datagram: &'a Bytes,
    /// How many fetches are under way. Their timers do not count against rebroadcasts.
    pub fetches: usize,
}

/// Sends on a message that has come `hops`, if that is short of its `radius`.
pub(crate) fn rebroadcast(node: &mut NodeContext, flooded: Flooded, hops: Hops, radius: Hops) {
    let most = MAX_TIMERS + 2 * flooded.fetches;
    if hops < radius.min(MAX_RADIUS) {
        if node.shared.state.timers.len() >= most {
            return node.count_drop(DropCause::FloodLimit, flooded.source.addr);
        }
        let mut onward = flooded.datagram.to_vec();
        onward[std::mem::offset_of!(Prefix, hops)] = hops.0;
        let due = node.now + jitter(node);
        node.count(Counter::Rebroadcasts);
        node.shared.state.timers.set(Timer::Rebroadcast(onward.into()), due);
    }
}

/// Neighbours that heard one broadcast would otherwise all answer it at once, and collide.
pub(super) fn jitter(node: &mut NodeContext) -> Duration {
    node.settings().zone_jitter.0.mul_f64(node.shared.state.rng.random())
}
