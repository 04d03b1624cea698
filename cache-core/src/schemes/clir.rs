//! CLIR (González-Cañete, Casilari and Triviño-Cabrera): interception, the Redirection Cache, a
//! copy in the middle of long routes, and a search in place of a route discovery.

use cache_common::maps::{Features, Hint};
use cache_common::wire::Trim;
use cache_common::{Addr, Fingerprint, Hops, Score};

use super::{
    Context, Flood, Holder, Lookup, PassingReply, PassingRequest, Profile, Recovery, Scheme, Step,
};
use crate::Settings;
use crate::tables::RedirectionCache;

pub(super) struct Clir {
    redirections: RedirectionCache,
}

impl Clir {
    pub(crate) fn new(settings: &Settings) -> Self {
        Self { redirections: RedirectionCache::new(settings.clir_entries) }
    }
}

impl Scheme for Clir {
    fn profile(&self, cx: &Context) -> Profile {
        let duties = Features::INTERCEPT | Features::WATCH_REQUESTS | Features::WATCH_REPLIES;
        Profile {
            // Nobody knows where the middle is until the request has arrived, so all join.
            score: Score(1),
            trim: Trim { copies: 1, middle_of: Hops(cx.settings().clir_middle), ..Trim::default() },
            recovery: Recovery::Bounce,
            ..Profile::new(duties, cx.settings())
        }
    }

    fn plan(&mut self, cx: &mut Context, lookup: &Lookup) -> Vec<Step> {
        let hint = self.hint(cx, &lookup.id.fingerprint());
        let holder = lookup.holder_step(cx, hint);
        let server = (!lookup.has_no_route(cx)).then_some(Step::Server);
        let search = Step::Flood(Flood::reverse_path(cx.settings()));
        holder.into_iter().chain(server).chain([search]).collect()
    }

    fn hint(&self, cx: &mut Context, item: &Fingerprint) -> Option<Hint> {
        self.redirections.hint(cx, item)
    }

    fn on_request(&mut self, cx: &mut Context, request: &PassingRequest) {
        self.redirections.note_request(cx, request);
    }

    fn on_reply(&mut self, cx: &mut Context, reply: &PassingReply) {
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

    fn forget(&mut self, cx: &mut Context, item: Fingerprint, holder: &Addr) {
        self.redirections.forget(cx, item, holder);
    }
}
