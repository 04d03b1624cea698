//! What a fetch does when no answer comes, or a route comes or goes.

use cache_common::Addr;
use cache_common::wire::{Flags, FrameSet};

use super::checks;
use crate::node::fetch::fetcher::Fetcher;
use crate::node::fetch::record::{Fetch, Scope};
use crate::node::fetch::stage::{Next, Stage};
use crate::node::fetch::{driver, send};
use crate::tables::Offence;
use crate::{Counter, FetchId};

pub(crate) fn on_retry_timer(fetcher: &mut Fetcher, tag: FetchId) {
    driver::update(fetcher, tag, |fetcher, fetch| {
        if fetch.stage.is_asking() {
            fetch.lookup.retried = true;
            fetch.record_timeout();
        }
        if let (Stage::Server, Some(server)) = (&fetch.stage, fetch.lookup.server) {
            checks::suspect(fetcher.env, server, fetch.lookup.progressed);
        }
        if fetch.lookup.tries >= fetch.stage.tries() {
            return give_up_stage(fetcher, fetch);
        }
        let partial = fetch.assembly.missing() != FrameSet::ALL;
        fetcher.env.count(if partial { Counter::FramesAskedAgain } else { Counter::Retries });
        send::ask(fetcher.env, fetcher.timing, fetcher.paths, fetch);
        Next::Wait
    });
}

pub(crate) fn on_hedge_timer(fetcher: &mut Fetcher, tag: FetchId) {
    driver::edit(fetcher, tag, |fetcher, fetch| {
        fetcher.env.count(Counter::Hedges);
        fetch.record_timeout();
        if let Some(flood) = fetcher.timing.early_search(fetcher.env, fetch) {
            fetch.lookup.hedging.search = Some(fetch.lookup.attempt);
            send::search(fetcher.env, fetch, flood);
        } else {
            // Not as a retry: the copies that its Cache_List leaves are worth most behind a bad
            // link.
            send::request(fetcher.env, fetcher.timing, fetcher.paths, fetch, false);
        }
        fetcher.timing.hedge_sent(fetcher.env, fetch);
    });
}

pub(crate) fn handle_unreachable(fetcher: &mut Fetcher, fetch: FetchId) {
    driver::update(fetcher, fetch, |fetcher, fetch| {
        if fetch.stage.is_asking() { give_up_stage(fetcher, fetch) } else { Next::Wait }
    });
}

pub(crate) fn handle_route(fetcher: &mut Fetcher, server: Addr) {
    let seeks = |fetch: &Fetch| {
        let relays = matches!(fetch.stage, Stage::Flood(it) if it.flags.any(Flags::RELAY));
        relays && fetch.lookup.server == Some(server) && fetch.scope == Scope::Anywhere
    };
    for tag in fetcher.fetches.select(seeks) {
        driver::update(fetcher, tag, |_, _| Next::Enter(Stage::Server));
    }
}

fn give_up_stage(fetcher: &mut Fetcher, fetch: &mut Fetch) -> Next {
    match (&fetch.stage, fetch.lookup.server) {
        (Stage::Holder { addr, .. }, _) => {
            fetcher.store.placement.forget_holder(fetcher.env, &fetch.id, addr);
            fetcher.store.placement.forget_router(fetcher.env, addr);
            // The next recipe would name it again.
            if fetch.seed_fallback().is_some() {
                fetcher.env.block(*addr, Offence::Stall);
            }
        }
        (Stage::Server, Some(server)) => {
            fetcher.env.cx.state.servers.set_silent(&server, true, fetcher.env.now);
        }
        _ => {}
    }
    Next::Advance
}
