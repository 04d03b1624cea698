//! What a fetch does as it enters each stage.

use std::time::Duration;

use cache_common::wire::Flags;

use super::fetcher::Fetcher;
use super::record::{Fetch, Scope};
use super::stage::{Next, PullPath, Stage};
use super::{planner, send};
use crate::node::answer::Answer;
use crate::node::env::Env;
use crate::node::store::placement::Placement;
use crate::wire::stream::Pull;
use crate::wire::{PiecePull, RECIPES, Receiver, SEEDS};
use crate::{Action, Counter, Failure, FetchStep, PieceAction, Refusal};

/// The least time between rounds, for when every step fails at once.
const PAUSE: Duration = Duration::from_millis(250);

/// Goes on to the next stage, with a new plan if this one is spent.
pub(super) fn advance(fetcher: &mut Fetcher, fetch: &mut Fetch) -> Next {
    if fetch.lookup.plan.is_empty()
        && fetcher.timing.may_go_on(fetcher.env, fetch, fetcher.continues_download(fetch))
    {
        planner::plan(fetcher.env, &fetcher.store.placement, fetch);
    }
    match fetch.lookup.plan.pop_front() {
        Some(stage) => Next::Enter(stage),
        // For an item, the host tries the origin itself. A download that has begun cannot.
        None if fetch.may_try_origin() => Next::Enter(Stage::Origin),
        None => planner::give_up(fetcher.env, fetch),
    }
}

pub(super) fn enter(fetcher: &mut Fetcher, fetch: &mut Fetch, stage: Stage) -> Next {
    let now = fetcher.env.now;
    fetcher.timing.set_timer(fetcher.env, fetch, None);
    if fetch.stage.is_with_host() {
        fetcher.wake_readers_of(fetch, None);
    }
    (fetch.stage, fetch.lookup.tries, fetch.lookup.timed) = (stage.clone(), 0, None);
    match stage {
        Stage::Server => {
            fetch.record_step(now, FetchStep::Server(fetch.lookup.server.unwrap_or_default()));
            send::ask(fetcher.env, fetcher.timing, fetcher.paths, fetch);
        }
        Stage::Holder { addr, .. } => {
            fetcher.env.count(Counter::HolderRequests);
            fetch.record_step(now, FetchStep::Holder(addr));
            fetch.record_holder(addr);
            send::ask(fetcher.env, fetcher.timing, fetcher.paths, fetch);
        }
        Stage::Flood(flood) => {
            send::search(fetcher.env, fetch, flood);
            fetcher.timing.set_timer(fetcher.env, fetch, Some(flood.timer));
        }
        Stage::Pull(path) => pull(fetcher, fetch, path),
        // An origin would start the body afresh, under readers that have some of another.
        Stage::Origin if fetch.begun.is_some() => return Next::Advance,
        Stage::Origin if fetch.pieces.is_some() => {
            if !ask_origin_for_run(fetcher, fetch) {
                return Next::Advance;
            }
        }
        Stage::Origin => {
            let Some(key) = fetch.key.clone() else {
                return Next::Fail(Failure::Refused(Refusal::NotHeld));
            };
            fetch.go_to_origin(now);
            fetcher.env.count(Counter::OriginFetches);
            fetcher.env.act(Action::Origin { fetch: fetch.tag, key });
        }
        Stage::Pause => fetcher.timing.set_timer(fetcher.env, fetch, Some(PAUSE)),
    }
    Next::Wait
}

fn pull(fetcher: &mut Fetcher, fetch: &mut Fetch, path: PullPath) {
    fetch.record_step(fetcher.env.now, FetchStep::Pull(path.from.addr));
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
    let (from, redial) =
        (path.from, fetcher.timing.hedge_wait(fetcher.env, fetch, &path.from.addr));
    match piece_pull(fetcher.env, &mut fetcher.store.placement, fetch, &pull) {
        Some(pull) => {
            let action = PieceAction::Pull { fetch: fetch.tag, from, pull, redial };
            fetcher.env.act_on_pieces(action);
        }
        None => fetcher.env.act(Action::Pull { fetch: fetch.tag, from, pull, redial }),
    }
    // Those that wait can connect while this node does.
    let answer = fetch.offer(fetcher.env.now);
    fetcher.answer_waiters(fetch, &answer);
}

/// `pull` with the fetch's run, if that is what it is for.
fn piece_pull(
    env: &mut Env,
    placement: &mut Placement,
    fetch: &mut Fetch,
    pull: &Pull,
) -> Option<PiecePull> {
    let pieces = fetch.pieces.as_mut()?;
    (pieces.partial, pieces.gained, pieces.role) = (None, false, None);
    pieces.last_piece = None;
    let (run, mut receivers) = (pieces.run.clone(), pieces.receivers.clone());
    let keeps = run.bulk && fetch.role.is_some() && env.keeps_anything();
    let planned = keeps.then(|| placement.plan_for(env, &run.file, run.segment).planned);
    receivers.truncate(PiecePull::MAX_RECEIVERS - 1);
    receivers
        .push(Receiver { addr: env.addresses().primary(), planned: planned.unwrap_or_default() });
    let contended = run.bulk && env.is_contended();
    Some(PiecePull { pull: pull.clone(), run, receivers, contended })
}

/// Asks the host for the run, and returns false if that has been tried.
fn ask_origin_for_run(fetcher: &mut Fetcher, fetch: &mut Fetch) -> bool {
    let Some(pieces) = fetch.pieces.as_mut().filter(|it| !it.asked_origin) else {
        return false;
    };
    (pieces.asked_origin, pieces.partial, pieces.role) = (true, None, None);
    let (run, for_application) = (pieces.run.clone(), fetch.scope == Scope::Anywhere);
    fetch.go_to_origin(fetcher.env.now);
    let action = PieceAction::Origin { fetch: fetch.tag, run, for_application };
    fetcher.env.act_on_pieces(action);
    let answer = Answer::of_segment(fetcher.env.config().serves.anything());
    fetcher.answer_waiters(fetch, &answer);
    true
}
