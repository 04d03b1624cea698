//! An item's body arrives: room is reserved for it as it grows, and it is kept at its end. If a
//! transfer breaks or the origin refuses, the fetch goes on from elsewhere.

use cache_common::wire::Flags;

use super::driver::FetchContext;
use super::record::{Fetch, Next, PullPath, Scope, Stage};
use super::table::Fetches;
use super::{checks, driver, planner, record, replies};
use crate::catalog::Protected;
use crate::config::Delivery;
use crate::context::NodeContext;
use crate::host::{Counter, Failure, FetchId, Provenance, TransferError, Via};
use crate::item::{Descriptor, Expiry, ItemError, SmallItem};
use crate::pieces::MAX_WHOLE_BODY;
use crate::placement::{Answer, Contents, admission};
use crate::quantity::Size;
use crate::schemes::Role;
use crate::sources::Offence;
use crate::wire::Refusal;

pub(crate) fn begin(
    cx: &mut FetchContext,
    tag: FetchId,
    len: Option<u64>,
    expiry: Expiry,
) -> Option<Provenance> {
    driver::edit(cx, tag, |cx, fetch| {
        fetch.begun = Some(expiry);
        let answer = fetch.pass_on(Answer::unknown(expiry.time(), false));
        cx.answer_waiters(fetch, &answer);
        fetch.role = record::role_for(cx.node, fetch, len);
        let takes_whole =
            cx.node.config().delivery != Delivery::CutThrough && fetch.scope != Scope::Anywhere;
        let (wanted, fits) =
            (fetch.role.is_some() || takes_whole, cx.node.catalog().could_hold(len.unwrap_or(0)));
        cx.node.add(Counter::NotAdmitted, u64::from(wanted && !fits));
        (fetch.reserved, fetch.bounded) = ((wanted && fits).then_some(Size(0)), len.is_some());
        Provenance { stored: fetch.role.and(fetch.reserved).is_some(), ..fetch.provenance.clone() }
    })
}

pub(crate) fn reserve(cx: &mut FetchContext, tag: FetchId, len: u64) -> bool {
    let reserved = driver::edit(cx, tag, |cx, fetch| {
        // It may never end, and should not empty the whole cache before that shows.
        let too_long = !fetch.bounded && len > cx.node.catalog().capacity().bytes / 2;
        reserve_for(cx.node, cx.contents, fetch, Size(if too_long { u64::MAX } else { len }));
        fetch.reserved
    });
    reserved.flatten().is_some()
}

fn reserve_for(node: &mut NodeContext, contents: &mut Contents, fetch: &mut Fetch, len: Size) {
    let Some(had) = fetch.reserved.filter(|&had| had < len) else { return };
    let primary = admission::primary_copy(node, &fetch.provenance, fetch.primary).is_some();
    let yields = !node.catalog().is_pinned(&fetch.id);
    let protected =
        Protected { primary: primary && yields, in_use: len.0 > 2 * MAX_WHOLE_BODY && yields };
    let (catalog, mut dropped) = (&mut node.shared.state.catalog, Vec::new());
    if catalog.reserve(len - had, protected, node.now, &mut dropped) {
        fetch.reserved = Some(len);
    } else {
        catalog.unreserve(had);
        fetch.reserved = None;
        node.count(Counter::NotAdmitted);
    }
    node.add(Counter::Evicted, dropped.len() as u64);
    contents.catalog_changed(node, None, &dropped);
}

pub(crate) fn complete(cx: &mut FetchContext, tag: FetchId, item: Descriptor) -> bool {
    let role = cx.fetches.get(tag).and_then(|fetch| fetch.reserved.and(fetch.role));
    let Some(fetch) = driver::finish(cx, tag) else { return false };
    role.is_some_and(|role| {
        cx.contents.keep(cx.node, fetch.id, item, role, &fetch.provenance, fetch.primary)
    })
}

pub(crate) fn supply(cx: &mut FetchContext, tag: FetchId, item: SmallItem, expiry: Expiry) {
    driver::update(cx, tag, |_, _| Next::Deliver(Box::new(item), expiry));
}

pub(crate) fn refuse(cx: &mut FetchContext, tag: FetchId, refusal: Refusal) {
    driver::update(cx, tag, |cx, fetch| {
        if fetch.pieces.is_some() && fetch.scope == Scope::Anywhere {
            origin_refused_run(cx, fetch, refusal)
        } else {
            Next::Fail(Failure::Refused(refusal))
        }
    });
}

/// The origin did not give an application's run. Other routers may have it still.
fn origin_refused_run(cx: &mut FetchContext, fetch: &mut Fetch, refusal: Refusal) -> Next {
    let lookup = &mut fetch.lookup;
    // Where there is a server, its silence or its refusal says more.
    if refusal == Refusal::NotShareable || lookup.server.is_none() && lookup.refusal.is_none() {
        lookup.refusal = Some(refusal);
    }
    fetch.role = Some(Role::Requester);
    if fetch.lookup.plan.is_empty() && fetch.lookup.server.is_some() {
        return planner::give_up(cx.node, fetch);
    }
    fetch.lookup.extend_deadline(cx.node.now);
    Next::Advance
}

pub(crate) fn report_stall(node: &mut NodeContext, fetches: &Fetches, tag: FetchId) {
    if let Some(Fetch { stage: Stage::Pull(path), provenance, .. }) = fetches.get(tag)
        && path.from.addr == provenance.holder
    {
        node.block(provenance.holder, Offence::Stall);
    }
}

pub(crate) fn handle_transfer_error(cx: &mut FetchContext, tag: FetchId, error: TransferError) {
    driver::update(cx, tag, |cx, fetch| after_error(cx, fetch, error));
}

fn after_error(cx: &mut FetchContext, fetch: &mut Fetch, error: TransferError) -> Next {
    let Stage::Pull(path) = fetch.stage.clone() else {
        return Next::Wait;
    };
    let holder = fetch.provenance.holder;
    if fetch.begun.is_some() {
        cx.node.count(Counter::Resumed);
        fetch.flags |= Flags::OFFER_ONLY;
    }
    let gained = fetch.pieces.as_ref().is_some_and(|pieces| pieces.gained);
    let lost_run = fetch.pieces.is_some() && matches!(error, TransferError::Lost { .. });
    cx.node.add(Counter::Resumed, u64::from(gained || lost_run));
    match error {
        // It had only some of the run.
        TransferError::Refused(Refusal::NotHeld) if gained => {
            return look_again(cx.node, fetch);
        }
        // A relay verifies a piece before it sends the seal, so the fault is the sender's own.
        TransferError::Bad(error) if fetch.pieces.is_some() => {
            replies::reject(cx.node, fetch, path.from.addr, error);
            fetch.lookup.start_over(cx.node.now);
            if path.from.addr != holder {
                let flags = path.flags.without(Flags::RELAY);
                let direct =
                    PullPath { from: cx.node.peer(holder), chain: Vec::new(), flags, ..path };
                fetch.lookup.plan.push_front(Stage::Pull(direct));
            } else if fetch.lookup.server != Some(holder) {
                // It may have answered in place of a holder behind it, which comes before the server.
                return look_again(cx.node, fetch);
            }
        }
        TransferError::Refused(refusal @ (Refusal::NotShareable | Refusal::OriginFailed)) => {
            return replies::on_refusal(cx, fetch, refusal);
        }
        TransferError::Refused(refusal @ Refusal::Forbidden) if path.chain.is_empty() => {
            return replies::on_refusal(cx, fetch, refusal);
        }
        TransferError::Refused(refusal @ Refusal::Busy)
            if path.chain.is_empty() && fetch.provenance.via == Via::Server =>
        {
            return replies::on_refusal(cx, fetch, refusal);
        }
        TransferError::BadMixture => {
            cx.node.count_rejected(ItemError::WrongDigest);
            return Next::Fail(Failure::Refused(Refusal::NotHeld));
        }
        TransferError::Bad(error) => {
            replies::reject(cx.node, fetch, holder, error);
            // Readers have had some of it, and cannot be given another in its place.
            if fetch.begun.is_some() {
                return Next::Fail(Failure::Refused(Refusal::NotHeld));
            }
        }
        TransferError::Lost { progressed: true }
            if path.chain.is_empty() || path.flags.any(Flags::RELAY) =>
        {
            fetch.lookup.progressed = cx.node.now;
            fetch.lookup.plan.push_front(Stage::Pull(path));
        }
        // One of the routers between has failed, so go round them all.
        _ if !path.chain.is_empty() && path.from.addr != holder => {
            if error == (TransferError::Lost { progressed: true }) {
                fetch.lookup.progressed = cx.node.now;
            }
            let flags = path.flags.without(Flags::RELAY);
            let direct = PullPath { from: cx.node.peer(holder), chain: Vec::new(), flags, ..path };
            fetch.lookup.plan.push_front(Stage::Pull(direct));
        }
        _ if fetch.provenance.via == Via::Server => {
            let server = fetch.lookup.server.unwrap_or(holder);
            cx.node.shared.state.servers.set_silent(&server, true, cx.node.now);
            if matches!(error, TransferError::Lost { .. }) {
                checks::suspect_now(cx.node, server);
            }
            let unconnected = fetch.begun.is_none()
                && !cx.continues_download(fetch)
                && matches!(error, TransferError::Lost { .. });
            // Behind a firewall it would go on making offers that come to nothing.
            if !unconnected
                || fetch.lookup.last_error.replace(Failure::Unconnected(holder)).is_none()
            {
                fetch.lookup.start_over(cx.node.now);
            }
        }
        _ => {
            cx.contents.placement.forget_holder(cx.node, &fetch.id, &holder);
            if matches!(error, TransferError::Lost { .. }) {
                cx.contents.placement.forget_router(cx.node, &holder);
            }
            // The server may have been asked as a holder, and is still the last resort.
            if fetch.lookup.server != Some(holder) {
                fetch.lookup.exclude_peer(holder);
                // If only its daemon is frozen, its kernel goes on offering every segment.
                if lost_run {
                    cx.node.block(holder, Offence::Stall);
                }
            }
            fetch.lookup.start_over(cx.node.now);
        }
    }
    Next::Advance
}

/// Goes on from a holder that has sent some of the run, or that another pull has replaced.
fn look_again(node: &NodeContext, fetch: &mut Fetch) -> Next {
    (fetch.lookup.rounds, fetch.lookup.progressed) = (0, node.now);
    fetch.lookup.plan.clear();
    Next::Advance
}
