//! CachePath (Zhao and Cao, 2.1): a relay remembers where a reply went, if that is nearer than the
//! server, and sends later requests there.

use cache_common::maps::{Features, Hint};
use cache_common::{Addr, Fingerprint, Hops};

use super::{Context, PassingReply, Profile, Scheme};
use crate::Settings;
use crate::tables::Paths;

pub(super) struct CachePath {
    paths: Paths,
}

impl CachePath {
    pub(crate) fn new(settings: &Settings) -> Self {
        Self { paths: Paths::new(settings.path_entries) }
    }
}

impl Scheme for CachePath {
    fn profile(&self, cx: &Context) -> Profile {
        let duties = Features::INTERCEPT | Features::WATCH_REQUESTS | Features::WATCH_REPLIES;
        Profile::new(duties, cx.settings())
    }

    fn hint(&self, cx: &mut Context, item: &Fingerprint) -> Option<Hint> {
        Some(self.paths.get(cx, item)?.hint())
    }

    fn on_reply(&mut self, cx: &mut Context, reply: &PassingReply) {
        self.paths.offer(cx, reply, Hops(cx.settings().path_hops));
    }

    fn forget(&mut self, cx: &mut Context, item: Fingerprint, holder: &Addr) {
        self.paths.forget(cx, item, holder);
    }
}
