//! The default: intercept, redirect to a nearer holder, take copies while there is room and of
//! what is popular after that, and search only when the server does not answer.

use cache_common::maps::{Duties, Hint};
use cache_common::{Addr, Fingerprint, Score};

use super::{Context, Flood, PassingReply, PassingRequest, Profile, Quest, Recovery, Scheme, Step};
use crate::Settings;
use crate::tables::{Demand, RedirectionCache};

pub(super) struct Auto {
    demand: Demand,
    redirections: RedirectionCache,
}

impl Auto {
    pub fn new(settings: &Settings) -> Self {
        Self {
            demand: Demand::new(settings.data_window.0),
            redirections: RedirectionCache::new(settings.path_entries),
        }
    }
}

impl Scheme for Auto {
    fn profile(&self, cx: &Context) -> Profile {
        let duties = Duties::INTERCEPT | Duties::WATCH_REQUESTS | Duties::WATCH_REPLIES;
        let catalog = cx.catalog();
        let room = catalog.has_room(catalog.capacity().bytes / 8);
        let profile = Profile::new(duties, cx.settings());
        Profile { score: Score(room.into()), recovery: Recovery::Bounce, ..profile }
    }

    fn plan(&mut self, cx: &mut Context, quest: &Quest) -> Vec<Step> {
        let hint = self.hint(cx, &quest.id.fingerprint());
        let search = Step::Flood(Flood::reverse_path(cx.settings()));
        quest.holder_step(cx, hint).into_iter().chain([Step::Server, search]).collect()
    }

    fn hint(&self, cx: &mut Context, item: &Fingerprint) -> Option<Hint> {
        let wanted = self.demand.hint(item, cx.settings().data_requests, cx.now);
        self.redirections.hint(cx, item).or(wanted)
    }

    fn on_request(&mut self, cx: &mut Context, request: &PassingRequest) {
        self.demand.record(cx, request);
    }

    fn on_reply(&mut self, cx: &mut Context, reply: &PassingReply) {
        let (get, resp) = (Some(reply.requester_as_holder()), reply.sender_as_holder());
        self.redirections.note_reply(cx, reply, get, resp);
    }

    fn forget(&mut self, cx: &mut Context, item: Fingerprint, holder: &Addr) {
        self.redirections.forget(cx, item, holder);
    }
}
