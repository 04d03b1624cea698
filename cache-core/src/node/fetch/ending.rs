//! The ways in which a fetch ends.

use std::time::Duration;

use super::fetcher::Fetcher;
use super::record;
use super::record::{Fetch, Scope, Waiter};
use crate::node::answer::Answer;
use crate::node::responder;
use crate::wire::NoticeBody;
use crate::{Action, Counter, Expiry, Failure, Refusal, SmallItem};

/// Ends a fetch with a verified small item.
pub(super) fn deliver(fetcher: &mut Fetcher, mut fetch: Fetch, item: SmallItem, expiry: Expiry) {
    end(fetcher, &mut fetch);
    let expiry = expiry.within(item.head.lifetime(), fetcher.env.now);
    let descriptor = item.descriptor(expiry);
    let answer = Answer { bytes: Some(item.encoded().clone()), ..Answer::of(&descriptor, false) };
    let answer = fetch.pass_on(answer);
    fetcher.answer_waiters(&mut fetch, &answer);
    fetch.provenance.stored = record::role_for(fetcher.env, &fetch, Some(descriptor.len))
        .is_some_and(|role| {
            fetcher.store.keep(
                fetcher.env,
                fetch.id,
                descriptor,
                role,
                &fetch.provenance,
                fetch.primary,
            )
        });
    let Fetch { tag, provenance, .. } = fetch;
    fetcher.env.act(Action::Arrived { fetch: Some(tag), item, expiry, provenance });
}

pub(super) fn fail(fetcher: &mut Fetcher, fetch: &mut Fetch, failure: Failure) {
    end(fetcher, fetch);
    let vague = matches!(failure, Failure::Unreachable | Failure::Refused(Refusal::NotHeld));
    let failure = fetch.lookup.last_error.filter(|_| vague).unwrap_or(failure);
    for Waiter { source, query } in &fetch.waiters {
        responder::notify(
            fetcher.env,
            *source,
            query.header(),
            NoticeBody::Refused(failure.refusal()),
        );
    }
    if fetch.pieces.is_some() {
        return fetcher.wake_readers_of(fetch, Some((failure, fetcher.env.now)));
    }
    if matches!(fetch.scope, Scope::Anywhere | Scope::Nearby) {
        fetcher.env.count(Counter::Failures);
    }
    fetcher.env.act(Action::Failed { fetch: fetch.tag, failure });
}

/// Gives back all that a fetch held.
pub(super) fn end(fetcher: &mut Fetcher, fetch: &mut Fetch) {
    fetcher.timing.set_timer(fetcher.env, fetch, None);
    fetcher.env.cx.state.catalog.release(fetch.reserved.take().unwrap_or_default());
    fetcher.fetches.release(fetcher.env, fetch);
    fetcher.readers.rebuilds.look_within(fetcher.env, Duration::ZERO);
}
