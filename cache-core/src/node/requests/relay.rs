//! A miss at a router on the way: the request waits, is taken over, or is sent on.

use cache_common::Outcome;
use cache_common::decision::Verdict;
use cache_common::wire::{Flags, Kind, Request};

use super::waiting;
use crate::node::datapath::Datapath;
use crate::node::env::Env;
use crate::node::fetch::driver;
use crate::node::fetch::fetcher::Fetcher;
use crate::node::fetch::record::{Fetch, Scope, Waiter};
use crate::node::fetch::stage::{Next, Stage};
use crate::node::fetch::table::Fetches;
use crate::node::next_hop;
use crate::node::reading::read_ahead;
use crate::wire::{Query, RECIPES};
use crate::{Counter, Delivery, DropCause, Source};

pub(super) fn pass_on(fetcher: &mut Fetcher, source: Source, mut query: Query, intercepts: bool) {
    let header = *query.header();
    if !fetcher.env.addresses().allows(query.request.target()) {
        return fetcher.env.count_drop(DropCause::NotAllowed, *query.request.target());
    }
    let detours = !header.flags.any(Flags::NO_DETOURS);
    let symmetric = fetcher.env.config().delivery == Delivery::Symmetric;
    let relays = header.flags.any(Flags::RELAY) || symmetric && detours;

    let may_wait = detours && intercepts && !header.flags.any(Flags::REDIRECTED);
    if may_wait && header.flags.any(Flags::PIECES) {
        read_ahead::fetch_early(fetcher, &header.id);
    }
    if let Some(fetch) = fetcher.fetches.answering(&header)
        && (relays && fetch.is_relaying(&header) || may_wait && fetch.is_on_course())
    {
        return waiting::wait_for(fetcher, fetch.tag, Waiter { source, query });
    }

    let verdict = Datapath::of(fetcher).detour(source, &query);
    if relays && let Some(fetch) = take_over(fetcher.env, fetcher.fetches, &query) {
        fetcher.observer.observe_request(fetcher.env, source, &query.request, Outcome::Miss);
        return relay(fetcher, fetch, Waiter { source, query }, verdict);
    }
    query.request.header.flags = header.flags.without(Flags::RELAY);
    Datapath::of(fetcher).apply_detour(source, &mut query, verdict);
    query.request.header.prefix.hops = source.hops(header.prefix.hops);
    forward(fetcher.env, &query);
}

/// A fetch for what `query` asks for, if it says what that is and there is room for one.
fn take_over(env: &mut Env, fetches: &Fetches, query: &Query) -> Option<Box<Fetch>> {
    let Request { header, holder, .. } = query.request;
    let inherited = Flags::RELOAD | Flags::NO_INTERCEPT | Flags::STALE_OK | Flags::OFFER_ONLY;
    let flags = header.flags & (inherited | RECIPES) | Flags::RELAY;
    let scope = if holder.is_none() { Scope::Relay } else { Scope::Once };
    if header.flags.any(Flags::PIECES) {
        let run = query.run().filter(|_| fetches.has_spare_run(env))?;
        return Some(fetches.new_run_fetch(env, run, flags, scope));
    }
    let key = query.key().filter(|_| fetches.has_spare_fetch(env))?;
    Some(fetches.new_fetch(env, header.id, Some(key), flags, scope))
}

/// Asks in the requester's place, so that the item comes back through this daemon.
fn relay(fetcher: &mut Fetcher, mut fetch: Box<Fetch>, waiter: Waiter, verdict: Verdict) {
    let Request { header, holder, server, .. } = waiter.query.request;
    fetch.first_pieces = waiter.query.first_pieces();
    fetch.attachment = waiter.query.attachment();
    fetch.lookup.server = server.some();
    fetch.base = waiter.source.hops(header.prefix.hops);
    fetch.add_waiter(waiter);
    match verdict {
        Verdict::Join(entry) => fetch.score = entry.score,
        Verdict::Redirect { holder: addr } => {
            fetcher.env.count(Counter::Redirected);
            fetch.lookup.plan.push_back(Stage::Holder { addr, by_reverse_path: false });
        }
        _ => {}
    }
    if let Some(addr) = holder.some() {
        fetch.lookup.plan.push_back(Stage::Holder { addr, by_reverse_path: true });
    }
    fetcher.env.count(Counter::Relayed);
    driver::start(fetcher, fetch, Next::Advance);
}

pub(super) fn forward(env: &mut Env, query: &Query) {
    env.count(Counter::Forwarded);
    let to = next_hop::for_request(env, &query.request);
    env.send(to, query.emit(Kind::REQUEST));
}
