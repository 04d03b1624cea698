//! IXP's index vector: for each item, the last zone member known to have cached it.
//!
//! The paper's `cached` and `count` columns are in the catalog.

use cache_common::{Addr, Fingerprint, Hops, Time};
use lru::LruCache;

use super::bounded;
use crate::schemes::{Context, Holder};

#[derive(Debug)]
pub(crate) struct IndexVector {
    holders: LruCache<Fingerprint, Holder>,
    radius: Hops,
}

impl IndexVector {
    pub(crate) fn new(entries: usize, radius: Hops) -> Self {
        Self { holders: bounded(entries), radius }
    }

    pub(crate) fn radius(&self) -> Hops {
        self.radius
    }

    pub(crate) fn cached(&mut self, cx: &mut Context, item: Fingerprint, addr: Addr, hops: Hops) {
        if hops <= self.radius {
            cx.put_hinted(&mut self.holders, item, Holder { addr, hops, expires: Time::NEVER });
        }
    }

    pub(crate) fn evicted(&mut self, cx: &mut Context, item: Fingerprint, addr: &Addr) {
        cx.forget_holder(&mut self.holders, item, addr);
    }

    /// The holder, if it is still in the zone.
    pub(crate) fn get(&self, cx: &mut Context, item: &Fingerprint) -> Option<Holder> {
        let holder = self.holders.peek(item)?;
        let hops = cx.zone_distance(&holder.addr).filter(|&hops| hops <= self.radius)?;
        Some(Holder { hops, ..*holder })
    }
}
