//! Carrying the messages about stock, within the limits of every flood.

use std::collections::VecDeque;

use cache_common::maps::{RateLimit, TokenBucket};
use cache_common::{Addr, Hops};

use super::floods::Flooded;
use super::{Broadcasts, floods};
use crate::node::env::Env;
use crate::stock::{Envelope, Query, StockMessage};
use crate::wire::{WireError, Zone};
use crate::{Action, Counter, DropCause};

/// The most messages that wait for the host.
const INBOX: usize = 16;

/// Ten queries a second, and twenty at once. More would use up what neighbours take of this
/// router's floods, and its hellos would be lost too.
const OWN_QUERIES: RateLimit = RateLimit { byte_cost: 100_000_000, burst: 2_000_000_000 };

#[derive(Default)]
pub(crate) struct StockTraffic {
    pub inbox: VecDeque<Envelope>,
    own_queries: TokenBucket,
}

impl StockTraffic {
    /// Returns whether the query went out.
    pub(crate) fn ask(&mut self, env: &mut Env, query: Query, radius: Hops) -> bool {
        let allowed = self.own_queries.spend(&OWN_QUERIES, env.now, 1);
        let datagram = allowed.then(|| emit(env, &StockMessage::Query(query), radius)).flatten();
        datagram.map(|datagram| env.act(Action::Broadcast(datagram))).is_some()
    }
}

pub(crate) fn emit(env: &mut Env, message: &StockMessage, radius: Hops) -> Option<bytes::Bytes> {
    let Zone { origin, sequence, .. } = env.cx.next_zone(radius, Zone::EMPTY_INDEX)?;
    Some(message.emit(origin, sequence, radius))
}

impl Broadcasts {
    pub(super) fn handle_stock(
        &mut self,
        env: &mut Env,
        flooded: Flooded,
        zone: &Zone,
        message: Result<StockMessage, WireError>,
    ) {
        let (source, from) = (flooded.source, zone.origin);
        let Ok(message) = message else { return env.count_drop(DropCause::Malformed, source.addr) };
        if self.floods.has_seen(zone, env.now) {
            return env.count(Counter::Duplicates);
        }
        let hops = source.hops(zone.hops);
        match message {
            StockMessage::Query(_) if !self.floods.admit(env, source, from) => return,
            // An order goes on even if this router does not trust it: the next one may.
            StockMessage::Query(_) => {
                self.floods.see(zone, env.now);
                floods::rebroadcast(env, flooded, hops, zone.radius);
            }
            StockMessage::Assignment(_) if !self.floods.spend(env, source.addr, from) => return,
            // The host takes an answer only if it matches a query.
            _ => {}
        }
        if self.stock.inbox.len() < INBOX {
            self.stock.inbox.push_back(Envelope { from, hops, message });
        } else {
            env.count_drop(DropCause::FloodLimit, Addr::NONE);
        }
    }
}
