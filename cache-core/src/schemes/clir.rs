//! CLIR (González-Cañete, Casilari and Triviño-Cabrera): interception, the Redirection Cache, a
//! copy in the middle of long routes, and a search in place of a route discovery.

use cache_common::maps::{Features, Hint};
use cache_common::wire::Trim;
use cache_common::{Addr, Fingerprint, Hops, Score, Time};

use super::scheme::{
    Flood, Holder, Lookup, LookupStep, PassingReply, PassingRequest, Profile, Recovery, Scheme,
    SchemeContext,
};
use crate::settings::Settings;
use crate::tables::LruMap;

/// The expiry of a half whose reply has not passed: it is never usable (condition 2).
const UNKNOWN_TTL: Time = Time(0);

pub(super) struct Clir {
    redirections: RedirectionCache,
}

impl Clir {
    pub(crate) fn new(settings: &Settings) -> Self {
        Self { redirections: RedirectionCache::new(settings.clir_entries) }
    }
}

impl Scheme for Clir {
    fn profile(&self, cx: &SchemeContext) -> Profile {
        let duties = Features::INTERCEPT | Features::WATCH_REQUESTS | Features::WATCH_REPLIES;
        Profile {
            // Nobody knows where the middle is until the request has arrived, so all join.
            score: Score(1),
            trim: Trim { copies: 1, middle_of: Hops(cx.settings().clir_middle), ..Trim::default() },
            recovery: Recovery::Bounce,
            ..Profile::new(duties, cx.settings())
        }
    }

    fn plan(&mut self, cx: &mut SchemeContext, lookup: &Lookup) -> Vec<LookupStep> {
        let hint = self.hint(cx, &lookup.id.fingerprint());
        let holder = lookup.holder_step(cx, hint);
        let server = (!lookup.has_no_route(cx)).then_some(LookupStep::Server);
        let search = LookupStep::Flood(Flood::reverse_path(cx.settings()));
        holder.into_iter().chain(server).chain([search]).collect()
    }

    fn hint(&self, cx: &mut SchemeContext, item: &Fingerprint) -> Option<Hint> {
        self.redirections.hint(cx, item)
    }

    fn on_request(&mut self, cx: &mut SchemeContext, request: &PassingRequest) {
        self.redirections.note_request(cx, request);
    }

    fn on_reply(&mut self, cx: &mut SchemeContext, reply: &PassingReply) {
        let (mut get, mut resp) = (Some(reply.requester_as_holder()), reply.sender_as_holder());
        if let Some(addr) = reply.copy_at {
            // Section 3.5: each relay learns of the nearest of sender, middle and requester.
            let middle = (reply.to_requester + reply.from_holder).0 / 2;
            let hops = Hops(middle.abs_diff(reply.to_requester.0));
            if reply.to_requester < hops {
                resp = None;
            } else if reply.from_holder < hops {
                get = None;
            } else {
                (get, resp) = (None, Some(Holder { addr, hops, expires: reply.expiry.time() }));
            }
        }
        self.redirections.note_reply(cx, reply, get, resp);
    }

    fn forget(&mut self, cx: &mut SchemeContext, item: Fingerprint, holder: &Addr) {
        self.redirections.forget(cx, item, holder);
    }
}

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

/// CLIR's Redirection Cache (section 3.4): for each item, who asked for it and who answered.
/// Two LRU lists that share one capacity.
#[derive(Debug)]
struct RedirectionCache {
    known_ttl: LruMap<Fingerprint, Holders>,
    unknown_ttl: LruMap<Fingerprint, Holders>,
    capacity: usize,
}

impl RedirectionCache {
    fn new(capacity: usize) -> Self {
        Self { known_ttl: LruMap::default(), unknown_ttl: LruMap::default(), capacity }
    }

    fn note_request(&mut self, cx: &mut SchemeContext, request: &PassingRequest) {
        let asker = Holder { addr: request.requester, hops: request.hops, expires: UNKNOWN_TTL };
        let now = cx.now;
        self.update(cx, request.item, |holders| {
            // A holder that is sure is worth more than one that may never get its reply.
            holders.get = holders.get.filter(|holder| now < holder.expires).or(Some(asker));
        });
    }

    /// Records the ends of a passing reply that `get` and `resp` name.
    fn note_reply(
        &mut self,
        cx: &mut SchemeContext,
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

    fn forget(&mut self, cx: &mut SchemeContext, item: Fingerprint, addr: &Addr) {
        self.update(cx, item, |holders| {
            holders.get.take_if(|holder| holder.addr == *addr);
            holders.resp.take_if(|holder| holder.addr == *addr);
        });
    }

    fn hint(&self, cx: &mut SchemeContext, item: &Fingerprint) -> Option<Hint> {
        let usable = self.known_ttl.get(item)?.iter().filter_map(|holder| holder.as_of_now(cx));
        let nearest = usable.min_by_key(|holder| holder.hops)?;
        // Condition 3c: with no route to the holder, only in place of a server past two hops.
        let floor = Hops(if cx.has_route(&nearest.addr) { 0 } else { 2 });
        Some(Hint { beyond: nearest.hops.max(floor), ..nearest.hint() })
    }

    fn update(
        &mut self,
        cx: &mut SchemeContext,
        item: Fingerprint,
        change: impl FnOnce(&mut Holders),
    ) {
        let was_known = self.known_ttl.remove(&item);
        let mut holders = was_known.or_else(|| self.unknown_ttl.remove(&item)).unwrap_or_default();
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
        if known { &mut self.known_ttl } else { &mut self.unknown_ttl }.insert(item, holders);
    }

    /// Drops the oldest known entry if it is obsolete, else the oldest unknown, else that one.
    fn evict(&mut self, cx: &mut SchemeContext) {
        let known = self.known_ttl.oldest();
        let is_obsolete = |item| self.known_ttl[&item].iter().all(|half| half.expires <= cx.now);
        if let Some(item) = self.unknown_ttl.oldest().filter(|_| !known.is_some_and(is_obsolete)) {
            self.unknown_ttl.remove(&item);
        } else if let Some(item) = known {
            self.known_ttl.remove(&item);
            cx.hint_changed(item);
        }
    }
}
