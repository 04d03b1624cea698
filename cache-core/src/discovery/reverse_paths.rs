//! The ways back to routers that searched, and on to the holders that they found.

use cache_common::wire::Flags;
use cache_common::{Addr, Time};

use crate::context::{NodeContext, RequestName};
use crate::host::{Counter, Endpoint, Source};
use crate::tables::BoundedMap;
use crate::timers;
use crate::wire::{Offer, Search};

/// The offers passed back for a search that asks for more than the first.
const EVERY_OFFER: u8 = 8;

struct SeenSearch {
    attempt: u8,
    /// The neighbour it first came from.
    back: Endpoint,
    offers_left: u8,
    at: Time,
}

pub(crate) struct ReversePaths {
    searches: BoundedMap<RequestName, SeenSearch>,
    /// The next hop towards each holder that a search found, and when it was found.
    next_hops: BoundedMap<Addr, (Endpoint, Time)>,
}

impl ReversePaths {
    pub(super) fn new() -> Self {
        Self { searches: BoundedMap::new(256), next_hops: BoundedMap::new(128) }
    }

    pub(super) fn has_seen(&self, search: &Search, now: Time) -> bool {
        let name = (search.header.requester, search.header.tag.get());
        self.searches.get(&name).is_some_and(|seen| {
            // Attempts wrap, and an earlier one may arrive late.
            now.since(seen.at) < timers::REVERSE_PATH_LIFE
                && search.attempt.wrapping_sub(seen.attempt) as i8 <= 0
        })
    }

    pub(super) fn see(&mut self, source: Source, search: &Search, now: Time) {
        let header = &search.header;
        let offers_left = if header.flags.any(Flags::NO_DETOURS) { EVERY_OFFER } else { 1 };
        let seen =
            SeenSearch { attempt: search.attempt, back: source.endpoint(), offers_left, at: now };
        self.searches.insert((header.requester, header.tag.get()), seen);
    }

    /// Records the way to the offer's holder, and passes the offer towards whoever searched. That
    /// is this node if the offer is `awaited`.
    pub(crate) fn handle_offer(
        &mut self,
        node: &mut NodeContext,
        source: Source,
        offer: &Offer,
        awaited: bool,
    ) {
        let (header, now) = (&offer.reply.header, node.now);
        if !source.is_adjacent() || !node.addresses().allows(&source.addr) {
            return;
        }

        let heard = self.searches.touch(&(header.requester, header.tag.get()));
        let back = heard
            .filter(|it| it.offers_left > 0 && now.since(it.at) < timers::REVERSE_PATH_LIFE)
            .map(|it| {
                it.offers_left -= 1;
                it.back
            });
        if awaited || back.is_some() {
            self.next_hops.insert(offer.reply.holder, (source.endpoint(), now));
        }
        if let Some(back) = back {
            let mut offer = offer.clone();
            offer.reply.header.prefix.hops = source.hops(header.prefix.hops);
            node.count(Counter::ReverseOffers);
            node.send(back, offer.emit());
        }
    }

    /// The next hop to a holder that a search found.
    pub(crate) fn next_hop(&self, node: &NodeContext, holder: &Addr) -> Option<Endpoint> {
        let &(hop, laid) = self.next_hops.get(holder)?;
        (node.now.since(laid) < timers::REVERSE_PATH_LIFE).then_some(hop)
    }
}
