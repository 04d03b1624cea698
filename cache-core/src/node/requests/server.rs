//! A miss at the item's server.

use cache_common::wire::Flags;

use super::waiting;
use crate::node::answer::{Answer, wanted};
use crate::node::fetch::driver;
use crate::node::fetch::fetcher::Fetcher;
use crate::node::fetch::record::{Scope, Waiter};
use crate::node::fetch::stage::{Next, Stage};
use crate::node::responder;
use crate::wire::{NoticeBody, Query};
use crate::{Counter, Refusal, Source};

pub(super) fn serve(fetcher: &mut Fetcher, source: Source, query: Query) {
    let header = *query.header();
    let joinable = fetcher.fetches.joinable(&header.id, header.flags);
    if let Some(fetch) = joinable.filter(|fetch| matches!(fetch.stage, Stage::Origin)) {
        return waiting::wait_for(fetcher, fetch.tag, Waiter { source, query });
    }
    let Some(key) = query.key() else {
        return fetcher.responder.answer(
            fetcher.env,
            source,
            &query,
            &Answer::unknown(fetcher.env.now, true),
        );
    };
    if !fetcher.fetches.has_spare_fetch(fetcher.env) {
        return responder::notify(fetcher.env, source, &header, NoticeBody::Refused(Refusal::Busy));
    }
    let mut fetch = fetcher.fetches.new_fetch(
        fetcher.env,
        header.id,
        Some(key),
        header.flags & Flags::RELOAD,
        Scope::Once,
    );
    (fetch.first_pieces, fetch.attachment) = (query.first_pieces(), query.attachment());
    fetch.add_waiter(Waiter { source, query });
    driver::start(fetcher, fetch, Next::Enter(Stage::Origin));
}

/// The pull says which file it is, so an offer costs nothing yet.
pub(super) fn serve_run(fetcher: &mut Fetcher, waiter: Waiter) {
    let Waiter { source, query } = waiter;
    let header = *query.header();
    let coming = fetcher.fetches.bringing(&header.id, wanted(&header).first());
    let coming = coming.is_some_and(|fetch| fetch.stage.is_with_host());
    let mut holders = fetcher.store.placement.segment_holders(fetcher.env, &header.id);
    holders.retain(|holder| holder.addr != header.requester);
    if holders.is_empty() || header.flags.any(Flags::NO_INTERCEPT) || coming {
        return fetcher.responder.answer(fetcher.env, source, &query, &Answer::of_segment(true));
    }
    // A requester that comes back is told of another.
    let holder = holders[usize::from(query.request.attempt) % holders.len()];
    fetcher.env.count(Counter::Redirected);
    responder::notify(fetcher.env, source, &header, NoticeBody::Location(holder.addr));
}
