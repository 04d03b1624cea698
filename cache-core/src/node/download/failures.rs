//! How a fetch goes on when its transfer breaks, or its origin refuses.

use cache_common::wire::Flags;

use crate::node::env::Env;
use crate::node::fetch::fetcher::Fetcher;
use crate::node::fetch::record::{Fetch, Scope};
use crate::node::fetch::stage::{Next, PullPath, Stage};
use crate::node::fetch::table::Fetches;
use crate::node::fetch::{driver, planner};
use crate::node::lookup::{checks, recovery};
use crate::schemes::Role;
use crate::tables::Offence;
use crate::{Counter, Failure, FetchId, ItemError, Refusal, TransferError, Via};

pub(crate) fn refuse(fetcher: &mut Fetcher, tag: FetchId, refusal: Refusal) {
    driver::update(fetcher, tag, |fetcher, fetch| {
        if fetch.pieces.is_some() && fetch.scope == Scope::Anywhere {
            origin_refused_run(fetcher, fetch, refusal)
        } else {
            Next::Fail(Failure::Refused(refusal))
        }
    });
}

/// The origin did not give an application's run. Other routers may have it still.
fn origin_refused_run(fetcher: &mut Fetcher, fetch: &mut Fetch, refusal: Refusal) -> Next {
    let lookup = &mut fetch.lookup;
    // Where there is a server, its silence or its refusal says more.
    if refusal == Refusal::NotShareable || lookup.server.is_none() && lookup.refusal.is_none() {
        lookup.refusal = Some(refusal);
    }
    fetch.role = Some(Role::Requester);
    if fetch.lookup.plan.is_empty() && fetch.lookup.server.is_some() {
        return planner::give_up(fetcher.env, fetch);
    }
    fetch.lookup.extend_deadline(fetcher.env.now);
    Next::Advance
}

pub(crate) fn report_stall(env: &mut Env, fetches: &Fetches, tag: FetchId) {
    if let Some(Fetch { stage: Stage::Pull(path), provenance, .. }) = fetches.get(tag)
        && path.from.addr == provenance.holder
    {
        env.block(provenance.holder, Offence::Stall);
    }
}

pub(crate) fn handle_transfer_error(fetcher: &mut Fetcher, tag: FetchId, error: TransferError) {
    driver::update(fetcher, tag, |fetcher, fetch| after_error(fetcher, fetch, error));
}

fn after_error(fetcher: &mut Fetcher, fetch: &mut Fetch, error: TransferError) -> Next {
    let Stage::Pull(path) = fetch.stage.clone() else {
        return Next::Wait;
    };
    let holder = fetch.provenance.holder;
    if fetch.begun.is_some() {
        fetcher.env.count(Counter::Resumed);
        fetch.flags |= Flags::OFFER_ONLY;
    }
    let gained = fetch.pieces.as_ref().is_some_and(|pieces| pieces.gained);
    let lost_run = fetch.pieces.is_some() && matches!(error, TransferError::Lost { .. });
    fetcher.env.add(Counter::Resumed, u64::from(gained || lost_run));
    match error {
        // It had only some of the run.
        TransferError::Refused(Refusal::NotHeld) if gained => {
            return look_again(fetcher.env, fetch);
        }
        // A relay verifies a piece before it sends the seal, so the fault is the sender's own.
        TransferError::Bad(error) if fetch.pieces.is_some() => {
            recovery::reject(fetcher.env, fetch, path.from.addr, error);
            fetch.lookup.start_over(fetcher.env.now);
            if path.from.addr != holder {
                let flags = path.flags.without(Flags::RELAY);
                let direct =
                    PullPath { from: fetcher.env.peer(holder), chain: Vec::new(), flags, ..path };
                fetch.lookup.plan.push_front(Stage::Pull(direct));
            } else if fetch.lookup.server != Some(holder) {
                // It may have answered in place of a holder behind it, which comes before the server.
                return look_again(fetcher.env, fetch);
            }
        }
        TransferError::Refused(refusal @ (Refusal::NotShareable | Refusal::OriginFailed)) => {
            return recovery::on_refusal(fetcher, fetch, refusal);
        }
        TransferError::Refused(refusal @ Refusal::Forbidden) if path.chain.is_empty() => {
            return recovery::on_refusal(fetcher, fetch, refusal);
        }
        TransferError::Refused(refusal @ Refusal::Busy)
            if path.chain.is_empty() && fetch.provenance.via == Via::Server =>
        {
            return recovery::on_refusal(fetcher, fetch, refusal);
        }
        TransferError::BadMixture => {
            fetcher.env.count_rejected(ItemError::WrongDigest);
            return Next::Fail(Failure::Refused(Refusal::NotHeld));
        }
        TransferError::Bad(error) => {
            recovery::reject(fetcher.env, fetch, holder, error);
            // Readers have had some of it, and cannot be given another in its place.
            if fetch.begun.is_some() {
                return Next::Fail(Failure::Refused(Refusal::NotHeld));
            }
        }
        TransferError::Lost { progressed: true }
            if path.chain.is_empty() || path.flags.any(Flags::RELAY) =>
        {
            fetch.lookup.progressed = fetcher.env.now;
            fetch.lookup.plan.push_front(Stage::Pull(path));
        }
        // One of the routers between has failed, so go round them all.
        _ if !path.chain.is_empty() && path.from.addr != holder => {
            if error == (TransferError::Lost { progressed: true }) {
                fetch.lookup.progressed = fetcher.env.now;
            }
            let flags = path.flags.without(Flags::RELAY);
            let direct =
                PullPath { from: fetcher.env.peer(holder), chain: Vec::new(), flags, ..path };
            fetch.lookup.plan.push_front(Stage::Pull(direct));
        }
        _ if fetch.provenance.via == Via::Server => {
            let server = fetch.lookup.server.unwrap_or(holder);
            fetcher.env.cx.state.servers.set_silent(&server, true, fetcher.env.now);
            if matches!(error, TransferError::Lost { .. }) {
                checks::suspect_now(fetcher.env, server);
            }
            let unconnected = fetch.begun.is_none()
                && !fetcher.continues_download(fetch)
                && matches!(error, TransferError::Lost { .. });
            // Behind a firewall it would go on making offers that come to nothing.
            if !unconnected
                || fetch.lookup.last_error.replace(Failure::Unconnected(holder)).is_none()
            {
                fetch.lookup.start_over(fetcher.env.now);
            }
        }
        _ => {
            fetcher.store.placement.forget_holder(fetcher.env, &fetch.id, &holder);
            if matches!(error, TransferError::Lost { .. }) {
                fetcher.store.placement.forget_router(fetcher.env, &holder);
            }
            // The server may have been asked as a holder, and is still the last resort.
            if fetch.lookup.server != Some(holder) {
                fetch.lookup.exclude_peer(holder);
                // If only its daemon is frozen, its kernel goes on offering every segment.
                if lost_run {
                    fetcher.env.block(holder, Offence::Stall);
                }
            }
            fetch.lookup.start_over(fetcher.env.now);
        }
    }
    Next::Advance
}

/// Goes on from a holder that has sent some of the run, or that another pull has replaced.
fn look_again(env: &Env, fetch: &mut Fetch) -> Next {
    (fetch.lookup.rounds, fetch.lookup.progressed) = (0, env.now);
    fetch.lookup.plan.clear();
    Next::Advance
}
