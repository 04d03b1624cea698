//! The only code that takes a fetch out of the table. Each way in puts it back or ends it.

use super::fetcher::Fetcher;
use super::record::Fetch;
use super::stage::Next;
use super::{ending, transitions};
use crate::FetchId;

/// Starts a new fetch with `next`.
pub(crate) fn start(fetcher: &mut Fetcher, fetch: Box<Fetch>, next: Next) -> FetchId {
    let tag = fetch.tag;
    fetcher.fetches.list(&fetch);
    drive(fetcher, fetch, next);
    tag
}

/// Lends the fetch to `event`, if it is still under way, and does what that answers.
pub(crate) fn update(
    fetcher: &mut Fetcher,
    tag: FetchId,
    event: impl FnOnce(&mut Fetcher, &mut Fetch) -> Next,
) {
    if let Some(mut fetch) = fetcher.fetches.take(tag) {
        let next = event(fetcher, &mut fetch);
        drive(fetcher, fetch, next);
    }
}

/// Lends the fetch to `change`, if it is still under way. It stays at its stage.
pub(crate) fn edit<R>(
    fetcher: &mut Fetcher,
    tag: FetchId,
    change: impl FnOnce(&mut Fetcher, &mut Fetch) -> R,
) -> Option<R> {
    let mut fetch = fetcher.fetches.take(tag)?;
    let result = change(fetcher, &mut fetch);
    fetcher.fetches.put_back(fetcher.env, fetch);
    Some(result)
}

/// Ends the fetch with no action, and returns what is left of it.
pub(crate) fn finish(fetcher: &mut Fetcher, tag: FetchId) -> Option<Box<Fetch>> {
    let mut fetch = fetcher.fetches.take(tag)?;
    ending::end(fetcher, &mut fetch);
    Some(fetch)
}

fn drive(fetcher: &mut Fetcher, mut fetch: Box<Fetch>, mut next: Next) {
    loop {
        next = match next {
            Next::Advance => transitions::advance(fetcher, &mut fetch),
            Next::Enter(stage) => transitions::enter(fetcher, &mut fetch, stage),
            Next::Wait => return fetcher.fetches.put_back(fetcher.env, fetch),
            Next::Deliver(item, expiry) => return ending::deliver(fetcher, *fetch, *item, expiry),
            Next::Fail(failure) => return ending::fail(fetcher, &mut fetch, failure),
            Next::End => return ending::end(fetcher, &mut fetch),
        };
    }
}
