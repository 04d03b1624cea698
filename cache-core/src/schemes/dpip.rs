//! DPIP (Chiu and Young, 3.3): IXP, but in place of pushing its index a node asks its zone. The
//! question itself says what it is about to cache and to drop.

use cache_common::maps::{Features, Hint};
use cache_common::{Addr, Fingerprint, Hops};

use super::ixp::Ixp;
use super::scheme::{Flood, Lookup, LookupStep, PassingRequest, Profile, Scheme, SchemeContext};
use crate::catalog::Replacement;
use crate::settings::Settings;
use crate::wire::{Index, Search};

pub(super) struct Dpip(Ixp);

impl Dpip {
    pub(crate) fn new(settings: &Settings) -> Self {
        Self(Ixp::new(settings))
    }

    /// The implicit index push: a zone member that asks for an item is about to hold it.
    fn expect(&mut self, cx: &mut SchemeContext, item: Fingerprint, asker: Addr, hops: Hops) {
        if hops <= self.0.index.radius() {
            self.0.index.cached(cx, item, asker, hops);
            cx.state.catalog.count_copy(&item, 1);
        }
    }
}

impl Scheme for Dpip {
    fn profile(&self, cx: &SchemeContext) -> Profile {
        Profile { duties: Features::INTERCEPT | Features::WATCH_REQUESTS, ..self.0.profile(cx) }
    }

    fn replacement(&self) -> Replacement {
        self.0.replacement()
    }

    fn plan(&mut self, cx: &mut SchemeContext, lookup: &Lookup) -> Vec<LookupStep> {
        let hint = self.hint(cx, &lookup.id.fingerprint());
        let nearby = lookup.holder_step(cx, hint).unwrap_or_else(|| {
            let victim = cx.catalog().next_to_go(cx.now);
            let evicted = victim.map(|id| id.fingerprint()).unwrap_or_default();
            let flood = Flood::zone(self.0.index.radius(), cx.settings().dpip_timer.0);
            LookupStep::Flood(Flood { evicted, ..flood })
        });
        vec![nearby, LookupStep::Server]
    }

    fn hint(&self, cx: &mut SchemeContext, item: &Fingerprint) -> Option<Hint> {
        self.0.hint(cx, item)
    }

    fn on_request(&mut self, cx: &mut SchemeContext, request: &PassingRequest) {
        if request.direct {
            self.expect(cx, request.item, request.requester, request.hops);
        }
    }

    fn on_search(&mut self, cx: &mut SchemeContext, search: &Search, hops: Hops) -> Option<Addr> {
        let (item, asker) = (search.header.id.fingerprint(), search.header.requester);
        let known = self.0.index.get(cx, &item).map(|holder| holder.addr);
        self.expect(cx, item, asker, hops);
        self.0.index.evicted(cx, search.evicted, &asker);
        cx.state.catalog.count_copy(&search.evicted, -1);
        // Only the rim of the zone sees past it.
        known.filter(|&holder| holder != asker && hops == search.radius)
    }

    fn on_index(&mut self, cx: &mut SchemeContext, origin: Addr, hops: Hops, index: &Index) {
        self.0.on_index(cx, origin, hops, index);
    }

    fn forget(&mut self, cx: &mut SchemeContext, item: Fingerprint, holder: &Addr) {
        self.0.forget(cx, item, holder);
    }
}
