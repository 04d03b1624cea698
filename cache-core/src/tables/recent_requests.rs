//! COOP's Recent Requests Table: who asked for what, and so probably holds it now.

use std::collections::VecDeque;
use std::time::Duration;

use cache_common::{Addr, Fingerprint, Hops};

use crate::schemes::{Context, Holder};

#[derive(Debug)]
pub(crate) struct RecentRequests {
    /// The oldest first.
    entries: VecDeque<(Fingerprint, Holder)>,
    capacity: usize,
    lifetime: Duration,
}

impl RecentRequests {
    pub(crate) fn new(capacity: usize, lifetime: Duration) -> Self {
        Self { entries: VecDeque::new(), capacity, lifetime }
    }

    pub(crate) fn record(&mut self, cx: &mut Context, item: Fingerprint, addr: Addr, hops: Hops) {
        self.forget(cx, item, &addr);
        if self.entries.len() == self.capacity
            && let Some((oldest, _)) = self.entries.pop_front()
        {
            cx.hint_changed(oldest);
        }
        self.entries.push_back((item, Holder { addr, hops, expires: cx.now + self.lifetime }));
    }

    /// The nearest, and of equals the latest.
    pub(crate) fn nearest(&self, cx: &mut Context, item: &Fingerprint) -> Option<Holder> {
        let matches = self.entries.iter().rev().filter(|(asked, _)| asked == item);
        matches.filter_map(|(_, holder)| holder.as_of_now(cx)).min_by_key(|holder| holder.hops)
    }

    pub(crate) fn forget(&mut self, cx: &mut Context, item: Fingerprint, addr: &Addr) {
        self.entries.retain(|(asked, holder)| *asked != item || holder.addr != *addr);
        cx.hint_changed(item);
    }
}
