//! Requests that reach the daemon. Each is answered from the store, or else goes to the module for
//! this router's place on its way: the server, a holder that has no copy, or a relay.

pub(crate) mod duplicates;
pub(crate) mod holder;
mod relay;
mod server;
mod waiting;

use cache_common::Outcome;
use cache_common::maps::Features;
use cache_common::wire::{Flags, INITIAL_TTL, Request};

use super::env::Env;
use super::fetch::fetcher::Fetcher;
use super::fetch::record::Waiter;
use crate::wire::Query;
use crate::{Counter, DropCause, FetchId, Source};
use duplicates::SeenRequests;

pub(crate) fn handle(fetcher: &mut Fetcher, seen: &mut SeenRequests, source: Source, query: Query) {
    let (request, header) = (&query.request, query.header());
    if !fetcher.env.addresses().allows(&header.requester) {
        return fetcher.env.count_drop(DropCause::NotAllowed, header.requester);
    }
    if source.hops(header.prefix.hops).0 >= INITIAL_TTL {
        return fetcher.env.count_drop(DropCause::HopLimit, header.requester);
    }
    if seen.is_duplicate(fetcher.env, request) {
        return fetcher.env.count(Counter::Duplicates);
    }
    fetcher.env.count(Counter::Requests);

    let for_me = fetcher.env.addresses().is_local(request.target());
    let as_server = for_me && is_server_of(fetcher.env, request);
    if as_server {
        fetcher.env.count(Counter::ServerRequests);
    }
    let intercepts = fetcher.env.profile().duties.any(Features::INTERCEPT)
        && !header.flags.any(Flags::NO_INTERCEPT);

    if let Some(answer) = fetcher.responder.sent_before(fetcher.env, header) {
        return fetcher.responder.answer(fetcher.env, source, &query, &answer);
    }
    // A server would rather ask the origin than hand out something stale.
    let stale_ok = header.flags.any(Flags::STALE_OK) && for_me && !as_server;
    if (for_me || intercepts)
        && !header.flags.any(Flags::RELOAD)
        && let Some(answer) = fetcher.store.answer(fetcher.env, header, stale_ok)
    {
        fetcher.observer.observe_request(fetcher.env, source, request, Outcome::Item);
        fetcher.env.count(Counter::Answered);
        return fetcher.responder.answer(fetcher.env, source, &query, &answer);
    }

    if as_server && header.flags.any(Flags::PIECES) {
        server::serve_run(fetcher, Waiter { source, query });
    } else if as_server {
        server::serve(fetcher, source, query);
    } else if let Some(fetch) = arriving_seed(fetcher, request).filter(|_| for_me) {
        waiting::wait_for(fetcher, fetch, Waiter { source, query });
    } else if for_me {
        holder::recover(fetcher.env, source, query);
    } else {
        relay::pass_on(fetcher, source, query, intercepts);
    }
}

/// The pull that brings the pieces of a request with no server to go on to. Routers that download at
/// once are each other's seeds.
fn arriving_seed(fetcher: &Fetcher, request: &Request) -> Option<FetchId> {
    let is_for_seed = request.server.is_none() && request.header.flags.any(Flags::PIECES);
    let fetch = fetcher.fetches.answering(&request.header).filter(|_| is_for_seed)?;
    fetch.stage.is_with_host().then_some(fetch.tag)
}

fn is_server_of(env: &Env, request: &Request) -> bool {
    env.config().serves.anything() && env.addresses().is_local(&request.server)
}
