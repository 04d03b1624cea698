//! CLIR's Redirection Cache (section 3.4): for each item, who asked for it and who answered.

use cache_common::maps::Hint;
use cache_common::{Addr, Fingerprint, Hops, Time};
use lru::LruCache;

use crate::schemes::{Context, Holder, PassingReply, PassingRequest};

/// The expiry of a half whose reply has not passed: it is never usable (condition 2).
const UNKNOWN_TTL: Time = Time(0);

#[derive(Clone, Copy, Debug, Default)]
struct Holders {
    get: Option<Holder>,
    resp: Option<Holder>,
}

impl Holders {
    fn iter(&self) -> impl Iterator<Item = &Holder> {
        self.get.iter().chain(&self.resp)
    }
}

/// Two LRU lists that share one capacity.
#[derive(Debug)]
pub(crate) struct RedirectionCache {
    known_ttl: LruCache<Fingerprint, Holders>,
    unknown_ttl: LruCache<Fingerprint, Holders>,
    capacity: usize,
}

impl RedirectionCache {
    pub(crate) fn new(capacity: usize) -> Self {
        Self { known_ttl: LruCache::unbounded(), unknown_ttl: LruCache::unbounded(), capacity }
    }

    pub(crate) fn note_request(&mut self, cx: &mut Context, request: &PassingRequest) {
        let asker = Holder { addr: request.requester, hops: request.hops, expires: UNKNOWN_TTL };
        let now = cx.now;
        self.update(cx, request.item, |holders| {
            // A holder that is sure is worth more than one that may never get its reply.
            holders.get = holders.get.filter(|holder| now < holder.expires).or(Some(asker));
        });
    }

    /// Records the ends of a passing reply that `get` and `resp` name.
    pub(crate) fn note_reply(
        &mut self,
        cx: &mut Context,
        reply: &PassingReply,
        get: Option<Holder>,
        resp: Option<Holder>,
    ) {
        // Other caches are taken to drop items as fast as this one does.
        let stay = cx.catalog().mean_residence().map_or(Time::NEVER, |stay| cx.now + stay);
        let cap = |holder: Holder| Holder { expires: holder.expires.min(stay), ..holder };
        self.update(cx, reply.item, |holders| {
            holders.get = get.map(cap).or(holders.get);
            holders.resp = resp.map(cap).or(holders.resp);
        });
    }

    pub(crate) fn forget(&mut self, cx: &mut Context, item: Fingerprint, addr: &Addr) {
        self.update(cx, item, |holders| {
            holders.get.take_if(|holder| holder.addr == *addr);
            holders.resp.take_if(|holder| holder.addr == *addr);
        });
    }

    pub(crate) fn hint(&self, cx: &mut Context, item: &Fingerprint) -> Option<Hint> {
        let usable = self.known_ttl.peek(item)?.iter().filter_map(|holder| holder.as_of_now(cx));
        let nearest = usable.min_by_key(|holder| holder.hops)?;
        // Condition 3c: with no route to the holder, only in place of a server past two hops.
        let floor = Hops(if cx.has_route(&nearest.addr) { 0 } else { 2 });
        Some(Hint { beyond: nearest.hops.max(floor), ..nearest.hint() })
    }

    fn update(&mut self, cx: &mut Context, item: Fingerprint, change: impl FnOnce(&mut Holders)) {
        let was_known = self.known_ttl.pop(&item);
        let mut holders = was_known.or_else(|| self.unknown_ttl.pop(&item)).unwrap_or_default();
        change(&mut holders);
        let known = holders.iter().any(|holder| cx.now < holder.expires);
        if known || was_known.is_some() {
            cx.hint_changed(item);
        }
        if !known && !holders.iter().any(|holder| holder.expires == UNKNOWN_TTL) {
            return;
        }
        if self.known_ttl.len() + self.unknown_ttl.len() >= self.capacity {
            self.evict(cx);
        }
        if known { &mut self.known_ttl } else { &mut self.unknown_ttl }.put(item, holders);
    }

    /// Drops the oldest known entry if it is obsolete, else the oldest unknown, else that one.
    fn evict(&mut self, cx: &mut Context) {
        let oldest = self.known_ttl.peek_lru();
        let obsolete = oldest.is_some_and(|(_, it)| it.iter().all(|half| half.expires <= cx.now));
        if (obsolete || self.unknown_ttl.pop_lru().is_none())
            && let Some((item, _)) = self.known_ttl.pop_lru()
        {
            cx.hint_changed(item);
        }
    }
}
