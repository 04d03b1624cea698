//! The one loop that moves a fetch: what it does as it enters each stage, and the ways in which it
//! ends.
//!
//! Only this code takes a fetch out of the table. Each way in puts it back or ends it.

use std::time::Duration;

use cache_common::Time;
use cache_common::wire::Flags;

use super::readers::Readers;
use super::record::{Fetch, Next, PullPath, Scope, Stage, Waiter};
use super::send::Timing;
use super::table::Fetches;
use super::{planner, record, send};
use crate::context::NodeContext;
use crate::delivery::{Observer, Responder, responder};
use crate::discovery::ReversePaths;
use crate::host::{Action, Counter, Failure, FetchId, FetchStep, PieceAction};
use crate::item::{Expiry, SmallItem};
use crate::placement::{Answer, Contents, Placement};
use crate::timers;
use crate::wire::stream::Pull;
use crate::wire::{NoticeBody, PiecePull, RECIPES, Receiver, Refusal, SEEDS};

/// The fetches, borrowed for one event together with the parts below them.
pub(crate) struct FetchContext<'a, 'e> {
    pub node: &'a mut NodeContext<'e>,
    pub fetches: &'a mut Fetches,
    pub timing: &'a mut Timing,
    pub contents: &'a mut Contents,
    pub readers: &'a mut Readers,
    pub responder: &'a mut Responder,
    pub observer: &'a mut Observer,
    pub paths: &'a ReversePaths,
}

impl FetchContext<'_, '_> {
    /// Whether giving up on `fetch` would break off a download that has been getting pieces.
    pub(crate) fn continues_download(&self, fetch: &Fetch) -> bool {
        fetch.pieces.as_ref().is_some_and(|pieces| self.readers.is_under_way(&pieces.run))
    }

    /// Answers those that waited for `fetch`.
    pub(crate) fn answer_waiters(&mut self, fetch: &mut Fetch, answer: &Answer) {
        for Waiter { source, query } in std::mem::take(&mut fetch.waiters) {
            self.node.count(Counter::Answered);
            self.responder.answer(self.node, source, &query, answer);
            self.observer.observe_relayed(self.node, source, &query, answer);
            if answer.bytes.is_some() {
                self.responder.remember_sent(self.node, query.header(), answer);
            }
        }
    }

    /// Ends a run whose pull may still bring bytes. Its readers ask again, under a new tag.
    pub(crate) fn start_afresh(&mut self, fetch: &Fetch) -> Next {
        self.wake_readers_of(fetch, None);
        Next::End
    }

    /// A fetch has ended, or is looking for another holder: those that awaited it must look again.
    pub(super) fn wake_readers_of(&mut self, fetch: &Fetch, failure: Option<(Failure, Time)>) {
        let Some(run) = fetch.pieces.as_ref().map(|pieces| &pieces.run) else { return };
        for (id, reader) in self.readers.awaiting(run) {
            // An application that relied on another router's pull has not tried for itself yet.
            if let Some((failure, now)) = failure
                && (fetch.scope == Scope::Anywhere || !reader.is_local())
                && reader.failed.is_none_or(|(segment, ..)| run.segment < segment)
            {
                reader.failed = Some((run.segment, failure, now));
            }
            self.node.act_on_pieces(PieceAction::Wake(id));
        }
    }
}

/// Starts a new fetch with `next`.
pub(crate) fn start(cx: &mut FetchContext, fetch: Box<Fetch>, next: Next) -> FetchId {
    let tag = fetch.tag;
    cx.fetches.list(&fetch);
    drive(cx, fetch, next);
    tag
}

/// Lends the fetch to `event`, if it is still under way, and does what that answers.
pub(crate) fn update(
    cx: &mut FetchContext,
    tag: FetchId,
    event: impl FnOnce(&mut FetchContext, &mut Fetch) -> Next,
) {
    if let Some(mut fetch) = cx.fetches.take(tag) {
        let next = event(cx, &mut fetch);
        drive(cx, fetch, next);
    }
}

/// Lends the fetch to `change`, if it is still under way. It stays at its stage.
pub(crate) fn edit<R>(
    cx: &mut FetchContext,
    tag: FetchId,
    change: impl FnOnce(&mut FetchContext, &mut Fetch) -> R,
) -> Option<R> {
    let mut fetch = cx.fetches.take(tag)?;
    let result = change(cx, &mut fetch);
    cx.fetches.put_back(cx.node, fetch);
    Some(result)
}

/// Ends the fetch with no action, and returns what is left of it.
pub(crate) fn finish(cx: &mut FetchContext, tag: FetchId) -> Option<Box<Fetch>> {
    let mut fetch = cx.fetches.take(tag)?;
    end(cx, &mut fetch);
    Some(fetch)
}

fn drive(cx: &mut FetchContext, mut fetch: Box<Fetch>, mut next: Next) {
    loop {
        next = match next {
            Next::Advance => advance(cx, &mut fetch),
            Next::Enter(stage) => enter(cx, &mut fetch, stage),
            Next::Wait => return cx.fetches.put_back(cx.node, fetch),
            Next::Deliver(item, expiry) => return deliver(cx, *fetch, *item, expiry),
            Next::Fail(failure) => return fail(cx, &mut fetch, failure),
            Next::End => return end(cx, &mut fetch),
        };
    }
}

/// Goes on to the next stage, with a new plan if this one is spent.
fn advance(cx: &mut FetchContext, fetch: &mut Fetch) -> Next {
    if fetch.lookup.plan.is_empty()
        && cx.timing.may_go_on(cx.node, fetch, cx.continues_download(fetch))
    {
        planner::plan(cx.node, &cx.contents.placement, fetch);
    }
    match fetch.lookup.plan.pop_front() {
        Some(stage) => Next::Enter(stage),
        // For an item, the host tries the origin itself. A download that has begun cannot.
        None if fetch.may_try_origin() => Next::Enter(Stage::Origin),
        None => planner::give_up(cx.node, fetch),
    }
}

fn enter(cx: &mut FetchContext, fetch: &mut Fetch, stage: Stage) -> Next {
    let now = cx.node.now;
    cx.timing.set_timer(cx.node, fetch, None);
    if fetch.stage.is_with_host() {
        cx.wake_readers_of(fetch, None);
    }
    (fetch.stage, fetch.lookup.tries, fetch.lookup.timed) = (stage.clone(), 0, None);
    match stage {
        Stage::Server => {
            fetch.record_step(now, FetchStep::Server(fetch.lookup.server.unwrap_or_default()));
            send::ask(cx.node, cx.timing, cx.paths, fetch);
        }
        Stage::Holder { addr, .. } => {
            cx.node.count(Counter::HolderRequests);
            fetch.record_step(now, FetchStep::Holder(addr));
            fetch.record_holder(addr);
            send::ask(cx.node, cx.timing, cx.paths, fetch);
        }
        Stage::Flood(flood) => {
            send::search(cx.node, fetch, flood);
            cx.timing.set_timer(cx.node, fetch, Some(flood.timer));
        }
        Stage::Pull(path) => pull(cx, fetch, path),
        // An origin would start the body afresh, under readers that have some of another.
        Stage::Origin if fetch.begun.is_some() => return Next::Advance,
        Stage::Origin if fetch.pieces.is_some() => {
            if !ask_origin_for_run(cx, fetch) {
                return Next::Advance;
            }
        }
        Stage::Origin => {
            let Some(key) = fetch.key.clone() else {
                return Next::Fail(Failure::Refused(Refusal::NotHeld));
            };
            fetch.go_to_origin(now);
            cx.node.count(Counter::OriginFetches);
            cx.node.act(Action::Origin { fetch: fetch.tag, key });
        }
        Stage::Pause => cx.timing.set_timer(cx.node, fetch, Some(timers::ROUND_GAP)),
    }
    Next::Wait
}

fn pull(cx: &mut FetchContext, fetch: &mut Fetch, path: PullPath) {
    fetch.record_step(cx.node.now, FetchStep::Pull(path.from.addr));
    // It has gone past the caches, and would only be sent back to them.
    let recipes = RECIPES.when(!fetch.flags.any(Flags::NO_INTERCEPT));
    let seeds = SEEDS.when(fetch.seed_fallback().is_some());
    let pull = Pull {
        id: fetch.id,
        key: fetch.key.clone(),
        flags: path.flags | seeds | fetch.flags & (Flags::STALE_OK | Flags::PIECES | recipes),
        version: path.version,
        chain: path.chain,
        relays: path.relays,
        ..Pull::default()
    };
    let (from, redial) = (path.from, cx.timing.hedge_wait(cx.node, fetch, &path.from.addr));
    match piece_pull(cx.node, &mut cx.contents.placement, fetch, &pull) {
        Some(pull) => {
            let action = PieceAction::Pull { fetch: fetch.tag, from, pull, redial };
            cx.node.act_on_pieces(action);
        }
        None => cx.node.act(Action::Pull { fetch: fetch.tag, from, pull, redial }),
    }
    // Those that wait can connect while this node does.
    let answer = fetch.offer(cx.node.now);
    cx.answer_waiters(fetch, &answer);
}

/// `pull` with the fetch's run, if that is what it is for.
fn piece_pull(
    node: &mut NodeContext,
    placement: &mut Placement,
    fetch: &mut Fetch,
    pull: &Pull,
) -> Option<PiecePull> {
    let pieces = fetch.pieces.as_mut()?;
    (pieces.partial, pieces.gained, pieces.role) = (None, false, None);
    pieces.last_piece = None;
    let (run, mut receivers) = (pieces.run.clone(), pieces.receivers.clone());
    let keeps = run.bulk && fetch.role.is_some() && node.keeps_anything();
    let planned = keeps.then(|| placement.plan_for(node, &run.file, run.segment).planned);
    receivers.truncate(PiecePull::MAX_RECEIVERS - 1);
    receivers
        .push(Receiver { addr: node.addresses().primary(), planned: planned.unwrap_or_default() });
    let contended = run.bulk && node.is_contended();
    Some(PiecePull { pull: pull.clone(), run, receivers, contended })
}

/// Asks the host for the run, and returns false if that has been tried.
fn ask_origin_for_run(cx: &mut FetchContext, fetch: &mut Fetch) -> bool {
    let Some(pieces) = fetch.pieces.as_mut().filter(|it| !it.asked_origin) else {
        return false;
    };
    (pieces.asked_origin, pieces.partial, pieces.role) = (true, None, None);
    let (run, for_application) = (pieces.run.clone(), fetch.scope == Scope::Anywhere);
    fetch.go_to_origin(cx.node.now);
    let action = PieceAction::Origin { fetch: fetch.tag, run, for_application };
    cx.node.act_on_pieces(action);
    let answer = Answer::of_segment(cx.node.config().serves.anything());
    cx.answer_waiters(fetch, &answer);
    true
}

/// Ends a fetch with a verified small item.
fn deliver(cx: &mut FetchContext, mut fetch: Fetch, item: SmallItem, expiry: Expiry) {
    end(cx, &mut fetch);
    let expiry = expiry.within(item.head.lifetime(), cx.node.now);
    let descriptor = item.descriptor(expiry);
    let answer = Answer { bytes: Some(item.encoded().clone()), ..Answer::of(&descriptor, false) };
    let answer = fetch.pass_on(answer);
    cx.answer_waiters(&mut fetch, &answer);
    fetch.provenance.stored =
        record::role_for(cx.node, &fetch, Some(descriptor.len)).is_some_and(|role| {
            cx.contents.keep(cx.node, fetch.id, descriptor, role, &fetch.provenance, fetch.primary)
        });
    let Fetch { tag, provenance, .. } = fetch;
    cx.node.act(Action::Arrived { fetch: Some(tag), item, expiry, provenance });
}

fn fail(cx: &mut FetchContext, fetch: &mut Fetch, failure: Failure) {
    end(cx, fetch);
    let vague = matches!(failure, Failure::Unreachable | Failure::Refused(Refusal::NotHeld));
    let failure = fetch.lookup.last_error.filter(|_| vague).unwrap_or(failure);
    for Waiter { source, query } in &fetch.waiters {
        responder::notify(cx.node, *source, query.header(), NoticeBody::Refused(failure.refusal()));
    }
    if fetch.pieces.is_some() {
        return cx.wake_readers_of(fetch, Some((failure, cx.node.now)));
    }
    if matches!(fetch.scope, Scope::Anywhere | Scope::Nearby) {
        cx.node.count(Counter::Failures);
    }
    cx.node.act(Action::Failed { fetch: fetch.tag, failure });
}

/// Gives back all that a fetch held.
fn end(cx: &mut FetchContext, fetch: &mut Fetch) {
    cx.timing.set_timer(cx.node, fetch, None);
    cx.node.shared.state.catalog.unreserve(fetch.reserved.take().unwrap_or_default());
    cx.fetches.forget(cx.node, fetch);
    cx.readers.rebuilds.look_within(cx.node, Duration::ZERO);
}
