//! What keeps floods in bounds, for zone messages and searches alike.

use std::time::Duration;

use bytes::Bytes;
use cache_common::maps::{RateLimit, TokenBucket};
use cache_common::wire::Prefix;
use cache_common::{Addr, Hops, Time};
use lru::LruCache;
use rand::Rng;

use crate::node::env::Env;
use crate::state::Timer;
use crate::tables::bounded;
use crate::wire::Zone;
use crate::{Counter, DropCause, Source};

/// No flood goes farther, whatever it asks for.
pub(crate) const MAX_RADIUS: Hops = Hops(32);
const DUPLICATE_MEMORY: Duration = Duration::from_secs(10);
/// Rebroadcasts are dropped while this many timers are set, besides the two of each fetch.
const MAX_TIMERS: usize = 1024;
/// A neighbour also passes on others' floods, so it may send this many routers' share.
const NEIGHBOUR_SHARE: u32 = 8;

pub(crate) struct Floods {
    seen: LruCache<(Addr, u16), Time>,
    by_origin: LruCache<Addr, TokenBucket>,
    by_neighbour: LruCache<Addr, TokenBucket>,
}

impl Floods {
    pub(crate) fn new() -> Self {
        Self { seen: bounded(256), by_origin: bounded(256), by_neighbour: bounded(64) }
    }

    pub(crate) fn has_seen(&self, zone: &Zone, now: Time) -> bool {
        let seen = self.seen.peek(&(zone.origin, zone.sequence));
        seen.is_some_and(|&at| now.since(at) < DUPLICATE_MEMORY)
    }

    pub(crate) fn see(&mut self, zone: &Zone, now: Time) {
        self.seen.put((zone.origin, zone.sequence), now);
    }

    /// Whether a flooded message came over one link, and within its origin's and its sender's rate.
    pub(super) fn admit(&mut self, env: &mut Env, source: Source, origin: Addr) -> bool {
        if !source.is_adjacent() {
            env.count_drop(DropCause::NotNeighbour, source.addr);
            return false;
        }
        self.spend(env, source.addr, origin)
    }

    /// Whether a message is within the rates of its `sender` and its `origin`.
    pub(super) fn spend(&mut self, env: &mut Env, sender: Addr, origin: Addr) -> bool {
        // One message costs the origin as much as several cost the neighbour, and two seconds'
        // worth may come at once.
        let per_second = u64::from(env.settings().limit_floods) * u64::from(NEIGHBOUR_SHARE);
        let limit = RateLimit {
            byte_cost: 1_000_000_000_u64.checked_div(per_second).unwrap_or(0),
            burst: 2_000_000_000,
        };
        let now = env.now;
        let spend = |table: &mut LruCache<Addr, TokenBucket>, addr, cost| {
            table.get_or_insert_mut(addr, TokenBucket::default).spend(&limit, now, cost)
        };
        let admitted = spend(&mut self.by_origin, origin, NEIGHBOUR_SHARE)
            && spend(&mut self.by_neighbour, sender, 1);
        if !admitted {
            env.count_drop(DropCause::FloodLimit, origin);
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
pub(super) fn rebroadcast(env: &mut Env, flooded: Flooded, hops: Hops, radius: Hops) {
    let most = MAX_TIMERS + 2 * flooded.fetches;
    if hops < radius.min(MAX_RADIUS) {
        if env.cx.state.timers.len() >= most {
            return env.count_drop(DropCause::FloodLimit, flooded.source.addr);
        }
        let mut onward = flooded.datagram.to_vec();
        onward[std::mem::offset_of!(Prefix, hops)] = hops.0;
        let due = env.now + jitter(env);
        env.count(Counter::Rebroadcasts);
        env.cx.state.timers.insert((due, Timer::Rebroadcast(onward.into())));
    }
}

/// Neighbours that heard one broadcast would otherwise all answer it at once, and collide.
pub(super) fn jitter(env: &mut Env) -> Duration {
    env.settings().zone_jitter.0.mul_f64(env.cx.state.rng.random())
}
