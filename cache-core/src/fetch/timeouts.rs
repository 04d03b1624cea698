//! What a fetch does when no answer comes, or a route comes or goes.

use cache_common::Addr;
use cache_common::wire::{Flags, FrameSet};

use super::driver::FetchContext;
use super::record::{Fetch, Next, Scope, Stage};
use super::{checks, driver, send};
use crate::host::{Counter, FetchId};
use crate::sources::Offence;

pub(crate) fn on_retry_timer(cx: &mut FetchContext, tag: FetchId) {
    driver::update(cx, tag, |cx, fetch| {
        if fetch.stage.is_asking() {
            fetch.lookup.retried = true;
            fetch.record_timeout();
        }
        if let (Stage::Server, Some(server)) = (&fetch.stage, fetch.lookup.server) {
            checks::suspect(cx.node, server, fetch.lookup.progressed);
        }
        if fetch.lookup.tries >= fetch.stage.tries() {
            return give_up_stage(cx, fetch);
        }
        let partial = fetch.assembly.missing() != FrameSet::ALL;
        cx.node.count(if partial { Counter::FramesAskedAgain } else { Counter::Retries });
        send::ask(cx.node, cx.timing, cx.paths, fetch);
        Next::Wait
    });
}

pub(crate) fn on_hedge_timer(cx: &mut FetchContext, tag: FetchId) {
    driver::edit(cx, tag, |cx, fetch| {
        cx.node.count(Counter::Hedges);
        fetch.record_timeout();
        if let Some(flood) = cx.timing.early_search(cx.node, fetch) {
            fetch.lookup.hedging.search = Some(fetch.lookup.attempt);
            send::search(cx.node, fetch, flood);
        } else {
            // Not as a retry: the copies that its Cache_List leaves are worth most behind a bad
            // link.
            send::request(cx.node, cx.timing, cx.paths, fetch, false);
        }
        cx.timing.hedge_sent(cx.node, fetch);
    });
}

pub(crate) fn handle_unreachable(cx: &mut FetchContext, fetch: FetchId) {
    driver::update(cx, fetch, |cx, fetch| {
        if fetch.stage.is_asking() { give_up_stage(cx, fetch) } else { Next::Wait }
    });
}

pub(crate) fn handle_route(cx: &mut FetchContext, server: Addr) {
    let seeks = |fetch: &Fetch| {
        let relays = matches!(fetch.stage, Stage::Flood(it) if it.flags.any(Flags::RELAY));
        relays && fetch.lookup.server == Some(server) && fetch.scope == Scope::Anywhere
    };
    for tag in cx.fetches.select(&seeks) {
        driver::update(cx, tag, |_, _| Next::Enter(Stage::Server));
    }
}

fn give_up_stage(cx: &mut FetchContext, fetch: &mut Fetch) -> Next {
    match (&fetch.stage, fetch.lookup.server) {
        (Stage::Holder { addr, .. }, _) => {
            cx.contents.placement.forget_holder(cx.node, &fetch.id, addr);
            cx.contents.placement.forget_router(cx.node, addr);
            // The next recipe would name it again.
            if fetch.seed_fallback().is_some() {
                cx.node.block(*addr, Offence::Stall);
            }
        }
        (Stage::Server, Some(server)) => {
            cx.node.shared.state.servers.set_silent(&server, true, cx.node.now);
        }
        _ => {}
    }
    Next::Advance
}
