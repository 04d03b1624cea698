//! How a fetch goes on after a refusal or a bad item.

use std::time::Duration;

use cache_common::Addr;
use cache_common::wire::Flags;

use crate::node::env::Env;
use crate::node::fetch::fetcher::Fetcher;
use crate::node::fetch::record::{Fetch, Scope};
use crate::node::fetch::stage::{Next, Stage};
use crate::tables::Offence;
use crate::{Failure, ItemError, Refusal};

/// How long a download waits for a busy server.
const LONGEST_WAIT: Duration = Duration::from_secs(90);

pub(crate) fn on_refusal(fetcher: &mut Fetcher, fetch: &mut Fetch, refusal: Refusal) -> Next {
    match refusal {
        Refusal::NotShareable if fetch.pieces.is_none() => {
            return Next::Fail(Failure::Refused(refusal));
        }
        // A download that has begun waits its turn.
        Refusal::Busy if fetch.pieces.is_some() && fetch.scope == Scope::Anywhere => {
            fetch.lookup.last_error = Some(Failure::Refused(refusal));
            fetch.lookup.plan.clear();
            if fetcher.env.now.since(fetch.started) < LONGEST_WAIT {
                // Not as a retry, which no relay would merge or keep a copy of.
                (fetch.lookup.rounds, fetch.lookup.progressed) = (0, fetcher.env.now);
                fetch.lookup.plan.push_back(Stage::Pause);
            }
        }
        Refusal::NotShareable | Refusal::Forbidden | Refusal::OriginFailed | Refusal::Busy => {
            fetch.lookup.refusal = Some(refusal);
            fetch.lookup.exclude_peer(fetch.lookup.server.unwrap_or_default());
            // In an outage the host has searched meanwhile, for a stale copy too.
            let is_down = |it| fetcher.env.cx.state.is_server_down(&it, fetcher.env.now);
            let is_searched = fetch.pieces.is_none() && fetch.lookup.server.is_some_and(is_down);
            fetch.lookup.plan.retain(|stage| !matches!(stage, Stage::Server) && !is_searched);
        }
        Refusal::NotHeld | Refusal::Unreachable => {
            if let Stage::Holder { addr, .. } = fetch.stage {
                fetcher.store.placement.forget_holder(fetcher.env, &fetch.id, &addr);
            }
            if fetch.scope == Scope::Once {
                fetch.lookup.refusal = Some(refusal);
            }
            // A relay's "wait" came to nothing, and must not buy it another turn.
            if refusal == Refusal::Unreachable && matches!(fetch.stage, Stage::Server) {
                fetch.lookup.progressed = fetch.started;
            }
        }
    }
    Next::Advance
}

/// Excludes the holder of an item that failed its checks.
pub(crate) fn reject(env: &mut Env, fetch: &mut Fetch, holder: Addr, error: ItemError) {
    env.count_rejected(error);
    fetch.lookup.last_error = Some(Failure::Rejected { holder, error });
    // Where items are signed, a true signature on other bytes is a forgery too.
    // The sender of a bad piece is known for certain, and would be asked for every segment.
    // A server that lacks a key may be given one, and then has to sign anew what it has stored.
    if error == ItemError::Untrusted && Some(holder) == fetch.lookup.server {
        fetch.flags |= Flags::RELOAD.when(fetch.pieces.is_none());
    } else if !env.config().trust.0.is_empty() || fetch.pieces.is_some() {
        env.block(holder, Offence::Forgery);
    }
    // The holder's name is its own word, so a second bad item rules out interception, and a
    // third the server.
    if fetch.flags.any(Flags::NO_INTERCEPT) {
        fetch.lookup.refusal = Some(Refusal::NotHeld);
        fetch.lookup.exclude_peer(fetch.lookup.server.unwrap_or(holder));
    } else if fetch.lookup.excluded.contains(&holder) || fetch.lookup.excluded.len() > 2 {
        fetch.flags |= Flags::NO_INTERCEPT;
    }
    if Some(holder) == fetch.lookup.server {
        fetch.flags |= Flags::NO_INTERCEPT;
    } else {
        fetch.lookup.exclude_peer(holder);
    }
}
