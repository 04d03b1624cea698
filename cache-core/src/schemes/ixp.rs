//! IXP (Chiu and Young, 3.2): a node tells its zone what it cached and what it dropped for it.
//! Requests, own and passing, go to a zone member that is known to hold the item.

use cache_common::maps::{Features, Hint};
use cache_common::{Addr, Fingerprint, Hops, ItemId};

use super::{Context, Profile, Scheme};
use crate::Settings;
use crate::catalog::Replacement;
use crate::tables::IndexVector;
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
    fn profile(&self, cx: &Context) -> Profile {
        let hello = Some(self.index.radius());
        Profile { hello, ..Profile::new(Features::INTERCEPT, cx.settings()) }
    }

    fn replacement(&self) -> Replacement {
        Replacement::Count
    }

    fn hint(&self, cx: &mut Context, item: &Fingerprint) -> Option<Hint> {
        Some(self.index.get(cx, item)?.hint())
    }

    fn on_index(&mut self, cx: &mut Context, origin: Addr, hops: Hops, index: &Index) {
        for &item in &index.cached {
            self.index.cached(cx, item, origin, hops);
        }
        for &item in &index.evicted {
            self.index.evicted(cx, item, &origin);
        }
    }

    fn on_catalog(&mut self, cx: &mut Context, stored: Option<&ItemId>, dropped: &[ItemId]) {
        let index = Index {
            cached: stored.iter().map(|id| id.fingerprint()).collect(),
            evicted: dropped.iter().take(Index::CAPACITY - 1).map(ItemId::fingerprint).collect(),
            ..Index::default()
        };
        cx.push_index(self.index.radius(), index);
    }

    fn forget(&mut self, cx: &mut Context, item: Fingerprint, holder: &Addr) {
        self.index.evicted(cx, item, holder);
    }
}
