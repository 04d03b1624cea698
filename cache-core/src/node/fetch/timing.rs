//! When a fetch retries, hedges and gives up.
//!
//! A retry waits until silence can hardly be anything else. A hedge goes as soon as the answer is
//! later than usual, as TCP's tail loss probe does. On a lossy link it is the request again. On a
//! broken route that is no use, so it is the scheme's search, whose reverse path needs no route.

use std::time::Duration;

use cache_common::{Addr, Hops};

use super::record::{Fetch, Scope};
use super::stage::{Hedging, Stage};
use crate::node::env::Env;
use crate::schemes::Flood;
use crate::state::Timer;
use crate::tables::{Loss, Losses};

/// The most hedges of one fetch. The wait doubles after every second one.
const MAX_HEDGES: u8 = 8;
/// A search costs a flood, so until one has helped, it comes only after so many repeats.
const REPEATS_FIRST: u8 = 2;
/// How much longer than the broken route a way round it may be.
const DETOUR: Hops = Hops(2);
/// A download that has begun waits so many times as long, because its silence is probably a queue.
const DOWNLOAD_PATIENCE: u32 = 3;

/// The longest timeout that a measurement gives. The server's answers include its origin's time.
const LONGEST_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Default)]
pub(crate) struct Timing {
    losses: Losses,
}

impl Timing {
    /// How long the present stage waits for its next datagram.
    pub(crate) fn reply_wait(&self, env: &Env, fetch: &Fetch) -> Duration {
        let (state, settings) = (&*env.cx.state, env.settings());
        let measured = state.peers.usual(&fetch.target());
        let timeout = measured.map_or(settings.retry_first.0, |it| {
            it.min(LONGEST_TIMEOUT).max(settings.retry_floor.0)
        });
        timeout.max(state.congestion.backoff()) * (2 + u32::from(fetch.lookup.tries.min(4))) / 2
    }

    pub(super) fn may_go_on(&self, env: &Env, fetch: &Fetch, continues_download: bool) -> bool {
        let mut patience = env.settings().retry_patience.0;
        if continues_download {
            patience *= DOWNLOAD_PATIENCE;
        }
        // While the server is known to be gone, applications should hear so quickly.
        if fetch.lookup.server.is_some_and(|server| env.cx.state.peers.is_lost(&server)) {
            patience /= 4;
        }
        match fetch.scope {
            Scope::Once => false,
            Scope::Nearby => fetch.lookup.rounds < 2,
            Scope::Anywhere | Scope::Relay => env.now.since(fetch.lookup.progressed) < patience,
        }
    }

    pub(super) fn is_congested(&self, env: &Env) -> bool {
        env.cx.state.congestion.is_on(env.settings())
    }

    /// Sets the fetch's timer, or with `None` stops it. Its next hedge follows from that.
    pub(crate) fn set_timer(&self, env: &mut Env, fetch: &mut Fetch, after: Option<Duration>) {
        let due = after.map(|after| env.now + after);
        env.cx.state.move_timer(Timer::Fetch(fetch.tag), &mut fetch.lookup.due, due);
        env.cx.state.move_timer(Timer::Hedge(fetch.tag), &mut fetch.lookup.hedging.due, None);
        if due.is_some() {
            self.arm_hedge(env, fetch);
        }
    }

    /// How long an answer from `peer` may take before it is hedged, if that is worth doing.
    pub(super) fn hedge_wait(&self, env: &Env, fetch: &Fetch, peer: &Addr) -> Option<Duration> {
        // A fetch that has begun to hedge goes on, or it might never get as far as its search.
        if fetch.lookup.hedging.sent == 0 {
            self.losses.likely()?;
        }
        let (least, trips) = (env.profile().hedge?, &env.cx.state.peers);
        let usual = trips.usual(peer).or_else(|| trips.usual(&fetch.lookup.server?))?;
        (!self.is_congested(env)).then_some(usual.max(least))
    }

    /// Sets the timer for the fetch's next hedge, unless its next retry comes first.
    fn arm_hedge(&self, env: &mut Env, fetch: &mut Fetch) {
        if fetch.scope != Scope::Anywhere
            || !fetch.stage.is_asking()
            || fetch.lookup.told_to_wait
            || fetch.lookup.hedging.sent >= MAX_HEDGES
        {
            return;
        }
        let Some(wait) = self.hedge_wait(env, fetch, &fetch.target()) else { return };
        let doublings = match self.losses.likely() {
            Some(Loss::BrokenRoute) => fetch.lookup.hedging.sent + 1,
            _ => fetch.lookup.hedging.sent / 2,
        };
        let due = env.now + wait * (1 << doublings);
        if fetch.lookup.due.is_some_and(|retry| due < retry) {
            env.cx.state.move_timer(
                Timer::Hedge(fetch.tag),
                &mut fetch.lookup.hedging.due,
                Some(due),
            );
        }
    }

    /// The search that the plan has in store for a silent server, if it is time to send that.
    pub(crate) fn early_search(&self, env: &mut Env, fetch: &Fetch) -> Option<Flood> {
        let (Stage::Server, Some(&Stage::Flood(flood))) = (&fetch.stage, fetch.lookup.plan.front())
        else {
            return None;
        };
        let (sent, silence) = (fetch.lookup.hedging.sent, env.now.since(fetch.lookup.progressed));
        let patience = env.profile().holder_timer.unwrap_or_default();
        let unanswered = sent + 1 == MAX_HEDGES || sent >= REPEATS_FIRST && silence >= patience;
        let broken = self.losses.likely() == Some(Loss::BrokenRoute);
        if fetch.lookup.hedging.search.is_some() || !broken && !unanswered {
            return None;
        }
        let reach =
            env.cx.distance(&fetch.lookup.server?).map_or(flood.radius, |hops| hops + DETOUR);
        Some(Flood { radius: flood.radius.min(reach), ..flood })
    }

    pub(crate) fn hedge_sent(&mut self, env: &mut Env, fetch: &mut Fetch) {
        fetch.lookup.hedging.sent += 1;
        self.losses.spend();
        self.arm_hedge(env, fetch);
    }

    /// The fetch's `attempt` has been answered.
    pub(crate) fn answered(&mut self, env: &mut Env, fetch: &mut Fetch, attempt: u8) {
        let (state, now) = (&mut *env.cx.state, env.now);
        if let Some(timed) = fetch.lookup.timed.take().filter(|timed| timed.attempt == attempt) {
            state.peers.time_reply(timed.target, now.since(timed.sent));
            state.congestion.answered(now.since(timed.sent));
        } else if fetch.lookup.retried && fetch.lookup.hedging.sent == 0 {
            // After a hedge, a second answer would say nothing about the retry.
            state.congestion.answered_after_retry(fetch.tag, now);
        }
        self.record_loss(fetch, attempt);
    }

    /// If an attempt before this one has not been answered, it was lost.
    fn record_loss(&mut self, fetch: &mut Fetch, attempt: u8) {
        let Hedging { sent, silent, search, .. } = &mut fetch.lookup.hedging;
        if silent.take().is_some_and(|silent| is_after(attempt, silent))
            && !fetch.lookup.told_to_wait
        {
            let cause = search.map(|search| match fetch.stage {
                Stage::Server => Loss::LossyLink,
                _ if is_after(search, attempt) => Loss::LossyLink,
                _ => Loss::BrokenRoute,
            });
            self.losses.record(*sent, cause);
        }
    }
}

/// Attempts wrap.
fn is_after(attempt: u8, other: u8) -> bool {
    attempt.wrapping_sub(other).cast_signed() > 0
}
