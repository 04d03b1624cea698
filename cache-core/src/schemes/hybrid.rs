//! HybridCache (CLIR, section 2): a relay keeps the data of an item that is small or already has
//! a path, and else the path to one that is long-lived and saves enough hops.

use cache_common::maps::{Features, Hint};
use cache_common::wire::{CacheList, Trim};
use cache_common::{Addr, Fingerprint, Hops, Score, Time};

use super::cache_path::Paths;
use super::scheme::{PassingReply, Profile, Scheme, SchemeContext};
use crate::catalog::Replacement;
use crate::settings::Settings;
use crate::tables::BoundedMap;

pub(super) struct Hybrid {
    paths: Paths,
    /// Items whose data is wanted. A router joins a Cache_List before it sees the reply, so it
    /// learns an item's size from one reply and takes its copy from the next.
    small: BoundedMap<Fingerprint, ()>,
}

impl Hybrid {
    pub(crate) fn new(settings: &Settings) -> Self {
        Self {
            paths: Paths::new(settings.path_entries),
            small: BoundedMap::new(settings.path_entries),
        }
    }
}

impl Scheme for Hybrid {
    fn profile(&self, cx: &SchemeContext) -> Profile {
        let duties = Features::INTERCEPT | Features::WATCH_REQUESTS | Features::WATCH_REPLIES;
        // Each relay decides for itself, so nobody is trimmed.
        let trim = Trim { copies: CacheList::CAPACITY as u8, ..Trim::default() };
        Profile { trim, ..Profile::new(duties, cx.settings()) }
    }

    fn replacement(&self) -> Replacement {
        Replacement::Sxo
    }

    fn hint(&self, cx: &mut SchemeContext, item: &Fingerprint) -> Option<Hint> {
        let data = Hint { expires: Time::NEVER, score: Score(1), ..Hint::default() };
        if self.small.contains(item) {
            return Some(data);
        }
        // The score counts when a request passes in spite of the path.
        Some(Hint { score: data.score, ..self.paths.get(cx, item)?.hint() })
    }

    fn on_reply(&mut self, cx: &mut SchemeContext, reply: &PassingReply) {
        let Settings { hybrid_size, hybrid_ttl, hybrid_hops, .. } = *cx.settings();
        if (1..hybrid_size.0).contains(&reply.len) {
            cx.put_hinted(&mut self.small, reply.item, ());
        } else if reply.expiry.time() > cx.now + hybrid_ttl.0 {
            self.paths.offer(cx, reply, Hops(hybrid_hops + 1));
        }
    }

    fn forget(&mut self, cx: &mut SchemeContext, item: Fingerprint, holder: &Addr) {
        self.paths.forget(cx, item, holder);
    }
}
