//! Hedges: what a fetch does between its retries, where requests have been getting lost.
//!
//! A retry waits until silence can hardly be anything else. A hedge goes as soon as the answer is
//! later than usual, as TCP's tail loss probe does. On a lossy link it is the request again. On a
//! broken route that is no use, so it is the scheme's search, whose reverse path needs no route.

use std::time::Duration;

use cache_common::{Addr, Hops, Time};

use super::fetch::{Fetch, Scope};
use super::resolve::Stage;
use super::{EventContext, FetchId, Timer};
use crate::Counter;
use crate::schemes::Flood;
use crate::tables::Loss;

/// The most hedges of one fetch. The wait doubles after every second one.
const MOST_HEDGES: u8 = 8;

/// A search costs a flood, so until one has helped, it comes only after so many repeats.
const REPEATS_FIRST: u8 = 2;

/// How much longer than the broken route a way round it may be.
const DETOUR: Hops = Hops(2);

#[derive(Default)]
pub(super) struct Hedging {
    pub sent: u8,
    pub due: Option<Time>,
    /// The first attempt that was not answered in time.
    silent: Option<u8>,
    /// The attempt that was a search, sent while the server was still being asked.
    pub search: Option<u8>,
}

/// Attempts wrap.
fn is_after(attempt: u8, other: u8) -> bool {
    attempt.wrapping_sub(other).cast_signed() > 0
}

impl Fetch {
    /// Its last request has not been answered in time.
    pub fn note_silence(&mut self) {
        self.lookup.hedging.silent.get_or_insert(self.lookup.attempt.wrapping_sub(1));
    }
}

impl EventContext<'_> {
    /// How long an answer from `peer` may take before it is hedged, if that is worth doing.
    pub(super) fn hedge_wait(&self, fetch: &Fetch, peer: &Addr) -> Option<Duration> {
        // A fetch that has begun to hedge goes on, or it might never get as far as its search.
        if fetch.lookup.hedging.sent == 0 {
            self.traffic.losses.likely()?;
        }
        let (least, trips) = (self.scheme.profile(&self.cx).hedge?, &self.traffic.round_trips);
        let usual = trips.usual(peer).or_else(|| trips.usual(&fetch.lookup.server?))?;
        (!trips.is_congested(self.cx.settings())).then_some(usual.max(least))
    }

    /// Sets the timer for the fetch's next hedge, unless its next retry comes first.
    pub(super) fn arm_hedge(&mut self, fetch: &mut Fetch) {
        if fetch.scope != Scope::Anywhere
            || !fetch.stage.is_asking()
            || fetch.lookup.told_to_wait
            || fetch.lookup.hedging.sent >= MOST_HEDGES
        {
            return;
        }
        let Some(wait) = self.hedge_wait(fetch, &fetch.target()) else { return };
        let doublings = match self.traffic.losses.likely() {
            Some(Loss::BrokenRoute) => fetch.lookup.hedging.sent + 1,
            _ => fetch.lookup.hedging.sent / 2,
        };
        let due = self.cx.now + wait * (1 << doublings);
        if fetch.lookup.due.is_some_and(|retry| due < retry) {
            self.cx.state.move_timer(
                Timer::Hedge(fetch.tag),
                &mut fetch.lookup.hedging.due,
                Some(due),
            );
        }
    }

    pub(super) fn on_hedge_timer(&mut self, tag: FetchId) {
        let Some(mut fetch) = self.traffic.fetches.take(tag) else { return };
        self.cx.count(Counter::Hedges);
        fetch.note_silence();
        if let Some(flood) = self.early_search(&fetch) {
            fetch.lookup.hedging.search = Some(fetch.lookup.attempt);
            self.send_search(&mut fetch, flood);
        } else {
            // Not as a retry: the copies that its Cache_List leaves are worth most behind a bad link.
            self.send_request(&mut fetch, false);
        }
        fetch.lookup.hedging.sent += 1;
        self.traffic.losses.spend();
        self.arm_hedge(&mut fetch);
        self.park(fetch);
    }

    /// The search that the plan has in store for a silent server, if it is time to send that.
    fn early_search(&mut self, fetch: &Fetch) -> Option<Flood> {
        let (Stage::Server, Some(&Stage::Flood(flood))) = (&fetch.stage, fetch.lookup.plan.front())
        else {
            return None;
        };
        let (sent, silence) =
            (fetch.lookup.hedging.sent, self.cx.now.since(fetch.lookup.progressed));
        let patience = self.scheme.profile(&self.cx).holder_timer.unwrap_or_default();
        let in_vain = sent + 1 == MOST_HEDGES || sent >= REPEATS_FIRST && silence >= patience;
        let broken = self.traffic.losses.likely() == Some(Loss::BrokenRoute);
        if fetch.lookup.hedging.search.is_some() || !broken && !in_vain {
            return None;
        }
        let reach =
            self.cx.distance(&fetch.lookup.server?).map_or(flood.radius, |hops| hops + DETOUR);
        Some(Flood { radius: flood.radius.min(reach), ..flood })
    }

    /// The fetch's `attempt` has been answered. If an earlier one has not, that was lost.
    pub(super) fn note_loss(&mut self, fetch: &mut Fetch, attempt: u8) {
        let Hedging { sent, silent, search, .. } = &mut fetch.lookup.hedging;
        if silent.take().is_some_and(|silent| is_after(attempt, silent))
            && !fetch.lookup.told_to_wait
        {
            let cause = search.map(|search| match fetch.stage {
                Stage::Server => Loss::LossyLink,
                _ if is_after(search, attempt) => Loss::LossyLink,
                _ => Loss::BrokenRoute,
            });
            self.traffic.losses.record(*sent, cause);
        }
    }
}
