//! CachePath (Zhao and Cao, 2.1): a relay remembers where a reply went, if that is nearer than the
//! server, and sends later requests there.

use cache_common::maps::{Features, Hint};
use cache_common::{Addr, Fingerprint, Hops};

use super::scheme::{Holder, PassingReply, Profile, Scheme, SchemeContext};
use crate::host::Counter;
use crate::settings::Settings;
use crate::tables::BoundedMap;

pub(super) struct CachePath {
    paths: Paths,
}

impl CachePath {
    pub(crate) fn new(settings: &Settings) -> Self {
        Self { paths: Paths::new(settings.path_entries) }
    }
}

impl Scheme for CachePath {
    fn profile(&self, cx: &SchemeContext) -> Profile {
        let duties = Features::INTERCEPT | Features::WATCH_REQUESTS | Features::WATCH_REPLIES;
        Profile::new(duties, cx.settings())
    }

    fn hint(&self, cx: &mut SchemeContext, item: &Fingerprint) -> Option<Hint> {
        Some(self.paths.get(cx, item)?.hint())
    }

    fn on_reply(&mut self, cx: &mut SchemeContext, reply: &PassingReply) {
        self.paths.offer(cx, reply, Hops(cx.settings().path_hops));
    }

    fn forget(&mut self, cx: &mut SchemeContext, item: Fingerprint, holder: &Addr) {
        self.paths.forget(cx, item, holder);
    }
}

/// CachePath's table: for each item, the requester that a passing reply was going to.
#[derive(Debug)]
pub(crate) struct Paths(BoundedMap<Fingerprint, Holder>);

impl Paths {
    pub(crate) fn new(entries: usize) -> Self {
        Self(BoundedMap::new(entries))
    }

    /// Keeps the path to the reply's requester if that is at least `saving` hops nearer than the
    /// server.
    pub(crate) fn offer(&mut self, cx: &mut SchemeContext, reply: &PassingReply, saving: Hops) {
        // Whoever answered was on the way to the server, which is no nearer.
        let known = reply.server.filter(|_| !reply.from_server).and_then(|it| cx.distance(&it));
        if reply.to_requester + saving <= known.unwrap_or(reply.from_holder) {
            cx.count(Counter::PathsKept);
            cx.put_hinted(&mut self.0, reply.item, reply.requester_as_holder());
        }
    }

    pub(crate) fn get(&self, cx: &mut SchemeContext, item: &Fingerprint) -> Option<Holder> {
        self.0.get(item).and_then(|holder| holder.as_of_now(cx))
    }

    pub(crate) fn forget(&mut self, cx: &mut SchemeContext, item: Fingerprint, holder: &Addr) {
        cx.forget_holder(&mut self.0, item, holder);
    }
}
