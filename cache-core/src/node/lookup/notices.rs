//! What a fetch does with a notice, or with a redirection that came to nothing.

use std::time::Duration;

use cache_common::Addr;
use cache_common::wire::{Flags, Header};

use super::{checks, recovery};
use crate::node::env::Env;
use crate::node::fetch::fetcher::Fetcher;
use crate::node::fetch::record::{Fetch, MAX_HOLDERS};
use crate::node::fetch::stage::{Next, Stage};
use crate::node::fetch::{driver, planner};
use crate::transfer::MAX_ORIGIN_WAIT;
use crate::wire::{Notice, NoticeBody};
use crate::{Counter, Refusal};

/// How long "wait" keeps a fetch alive.
const LONGEST_WAIT: Duration = MAX_ORIGIN_WAIT.saturating_add(Duration::from_secs(60));

/// How often a fetch that was told to wait asks again.
const WAIT_POLL: Duration = Duration::from_millis(500);

pub(crate) fn handle_notice(fetcher: &mut Fetcher, sender: Addr, notice: &Notice) {
    let header = &notice.header;
    if let NoticeBody::Gone(holder) = notice.news {
        fetcher.env.count(Counter::FailureNotices);
        fetcher.store.placement.forget_holder(fetcher.env, &header.id, &holder);
    }
    if fetcher.env.is_own_request(header)
        && let Some(tag) = fetcher.fetches.listening(header)
    {
        driver::update(fetcher, tag, |fetcher, fetch| take_notice(fetcher, fetch, sender, notice));
    }
}

/// This node's own request has come back from `holder`, which has no copy.
pub(crate) fn redirection_failed(fetcher: &mut Fetcher, header: &Header, holder: Addr) {
    let Some(tag) = fetcher.fetches.listening(header) else { return };
    driver::update(fetcher, tag, |_, fetch| match fetch.stage {
        Stage::Holder { addr, .. } if addr == holder => Next::Advance,
        _ => Next::Wait,
    });
}

fn take_notice(fetcher: &mut Fetcher, fetch: &mut Fetch, sender: Addr, notice: &Notice) -> Next {
    let is_alive =
        !matches!(notice.news, NoticeBody::Gone(_) | NoticeBody::Refused(Refusal::Unreachable));
    // A relay says "wait" whether or not the server answers it.
    if let (Stage::Server, Some(server)) = (&fetch.stage, fetch.lookup.server)
        && is_alive
        && fetcher.env.cx.state.servers.known_by(&sender)
            == fetcher.env.cx.state.servers.known_by(&server)
    {
        checks::hear(fetcher.env, server);
    }
    match (notice.news, &fetch.stage) {
        (NoticeBody::Wait, Stage::Server | Stage::Holder { .. })
            if fetcher.env.now.since(fetch.started) < LONGEST_WAIT =>
        {
            // The next request is a retry still, and must not be taken for a first one.
            (fetch.lookup.tries, fetch.lookup.timed, fetch.lookup.progressed) =
                (1, None, fetcher.env.now);
            fetch.lookup.told_to_wait = true;
            fetcher.timing.set_timer(fetcher.env, fetch, Some(WAIT_POLL));
        }
        (NoticeBody::Refused(refusal), Stage::Server | Stage::Holder { .. }) => {
            return recovery::on_refusal(fetcher, fetch, refusal);
        }
        (NoticeBody::Location(addr), Stage::Flood(_))
            if planner::may_use(fetcher.env, fetch, &addr) =>
        {
            return Next::Enter(Stage::Holder { addr, by_reverse_path: false });
        }
        (NoticeBody::Location(addr), Stage::Server) if fetch.pieces.is_some() => {
            return follow_referral(fetcher.env, fetch, addr);
        }
        // With no route to the server from here, there is hardly one from a neighbour.
        (NoticeBody::Gone(holder), &Stage::Holder { addr, .. })
            if holder == addr && searches_instead(fetcher.env, fetch) =>
        {
            return Next::Advance;
        }
        // The request is on its way to the server now, so wait as for the server.
        (NoticeBody::Gone(holder), &Stage::Holder { addr, .. })
            if holder == addr && fetch.lookup.server.is_some() =>
        {
            (fetch.stage, fetch.lookup.timed) = (Stage::Server, None);
            let wait = fetcher.timing.reply_wait(fetcher.env, fetch);
            fetcher.timing.set_timer(fetcher.env, fetch, Some(wait));
        }
        _ => {}
    }
    Next::Wait
}

/// Whether the fetch's next step is a search in place of a missing route.
fn searches_instead(env: &mut Env, fetch: &Fetch) -> bool {
    matches!(fetch.lookup.plan.front(), Some(Stage::Flood(flood)) if flood.flags.any(Flags::RELAY))
        && fetch.lookup.server.is_some_and(|server| !env.cx.has_route(&server))
}

/// The server has named a router that it believes to hold the run, to spare its uplink.
fn follow_referral(env: &Env, fetch: &mut Fetch, addr: Addr) -> Next {
    let asked = fetch.pieces.as_ref().map_or(&[][..], |pieces| &pieces.asked_holders);
    if asked.len() < MAX_HOLDERS && !asked.contains(&addr) && planner::may_use(env, fetch, &addr) {
        fetch.lookup.plan.push_front(Stage::Server);
        return Next::Enter(Stage::Holder { addr, by_reverse_path: false });
    }
    fetch.flags |= Flags::NO_INTERCEPT;
    Next::Enter(Stage::Server)
}
