//! IXP (Chiu and Young, 3.2): a node tells its zone what it cached and what it dropped for it.
//! Requests, own and passing, go to a zone member that is known to hold the item.

use cache_common::maps::{Features, Hint};
use cache_common::{Addr, Fingerprint, Hops, ItemId, Time};

use super::scheme::{Holder, Profile, Scheme, SchemeContext};
use crate::catalog::Replacement;
use crate::settings::Settings;
use crate::tables::BoundedMap;
use crate::wire::Index;

pub(super) struct Ixp {
    pub index: IndexVector,
}

impl Ixp {
    pub(crate) fn new(settings: &Settings) -> Self {
        Self { index: IndexVector::new(settings.ixp_entries, Hops(settings.ixp_radius)) }
    }
}

impl Scheme for Ixp {
    fn profile(&self, cx: &SchemeContext) -> Profile {
        let hello = Some(self.index.radius());
        Profile { hello, ..Profile::new(Features::INTERCEPT, cx.settings()) }
    }

    fn replacement(&self) -> Replacement {
        Replacement::Count
    }

    fn hint(&self, cx: &mut SchemeContext, item: &Fingerprint) -> Option<Hint> {
        Some(self.index.get(cx, item)?.hint())
    }

    fn on_index(&mut self, cx: &mut SchemeContext, origin: Addr, hops: Hops, index: &Index) {
        for &item in &index.cached {
            self.index.cached(cx, item, origin, hops);
        }
        for &item in &index.evicted {
            self.index.evicted(cx, item, &origin);
        }
    }

    fn on_catalog(&mut self, cx: &mut SchemeContext, stored: Option<&ItemId>, dropped: &[ItemId]) {
        let index = Index {
            cached: stored.iter().map(|id| id.fingerprint()).collect(),
            evicted: dropped.iter().take(Index::CAPACITY - 1).map(ItemId::fingerprint).collect(),
            ..Index::default()
        };
        cx.push_index(self.index.radius(), index);
    }

    fn forget(&mut self, cx: &mut SchemeContext, item: Fingerprint, holder: &Addr) {
        self.index.evicted(cx, item, holder);
    }
}

/// IXP's index vector: for each item, the last zone member known to have cached it.
///
/// The paper's `cached` and `count` columns are in the catalog.
#[derive(Debug)]
pub(super) struct IndexVector {
    holders: BoundedMap<Fingerprint, Holder>,
    radius: Hops,
}

impl IndexVector {
    pub(super) fn new(entries: usize, radius: Hops) -> Self {
        Self { holders: BoundedMap::new(entries), radius }
    }

    pub(super) fn radius(&self) -> Hops {
        self.radius
    }

    pub(super) fn cached(
        &mut self,
        cx: &mut SchemeContext,
        item: Fingerprint,
        addr: Addr,
        hops: Hops,
    ) {
        if hops <= self.radius {
            cx.put_hinted(&mut self.holders, item, Holder { addr, hops, expires: Time::NEVER });
        }
    }

    pub(super) fn evicted(&mut self, cx: &mut SchemeContext, item: Fingerprint, addr: &Addr) {
        cx.forget_holder(&mut self.holders, item, addr);
    }

    /// The holder, if it is still in the zone.
    pub(super) fn get(&self, cx: &mut SchemeContext, item: &Fingerprint) -> Option<Holder> {
        let holder = self.holders.get(item)?;
        let hops = cx.zone_distance(&holder.addr).filter(|&hops| hops <= self.radius)?;
        Some(Holder { hops, ..*holder })
    }
}
