//! CachePath's table: for each item, the requester that a passing reply was going to.

use cache_common::{Addr, Fingerprint, Hops};
use lru::LruCache;

use super::bounded;
use crate::Counter;
use crate::schemes::{Context, Holder, PassingReply};

#[derive(Debug)]
pub(crate) struct Paths(LruCache<Fingerprint, Holder>);

impl Paths {
    pub(crate) fn new(entries: usize) -> Self {
        Self(bounded(entries))
    }

    /// Keeps the path to the reply's requester if that is at least `saving` hops nearer than the
    /// server.
    pub(crate) fn offer(&mut self, cx: &mut Context, reply: &PassingReply, saving: Hops) {
        // Whoever answered was on the way to the server, which is no nearer.
        let known = reply.server.filter(|_| !reply.from_server).and_then(|it| cx.distance(&it));
        if reply.to_requester + saving <= known.unwrap_or(reply.from_holder) {
            cx.count(Counter::PathsKept);
            cx.put_hinted(&mut self.0, reply.item, reply.requester_as_holder());
        }
    }

    pub(crate) fn get(&self, cx: &mut Context, item: &Fingerprint) -> Option<Holder> {
        self.0.peek(item).and_then(|holder| holder.as_of_now(cx))
    }

    pub(crate) fn forget(&mut self, cx: &mut Context, item: Fingerprint, holder: &Addr) {
        cx.forget_holder(&mut self.0, item, holder);
    }
}
