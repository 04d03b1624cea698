//! Hedges: what a fetch does between its retries, where requests have been getting lost.
//!
//! A retry waits until silence can hardly be anything else. A hedge goes as soon as the answer is
//! later than usual, as TCP's tail loss probe does. On a lossy link it is the request again. On a
//! broken route that is no use, so it is the scheme's search, whose reverse path needs no route.

use std::time::Duration;

use cache_common::{Addr, Hops};

use super::fetch::{Aim, Fetch};
use super::resolve::Stage;
use super::{FetchId, Timer, Turn};
use crate::Counter;
use crate::schemes::Flood;
use crate::tables::Loss;

/// The most hedges of one fetch. The wait doubles after every second one.
const MOST_HEDGES: u8 = 8;

/// A search costs a flood, so until one has helped, it comes only after so many repeats.
const REPEATS_FIRST: u8 = 2;

/// How much longer than the broken route a way round it may be.
const DETOUR: Hops = Hops(2);

impl Turn<'_> {
    /// How long an answer from `peer` may take before it is hedged, if that is worth doing.
    pub(super) fn hedge_wait(&self, fetch: &Fetch, peer: &Addr) -> Option<Duration> {
        self.traffic.losses.likely()?;
        let (least, trips) = (self.scheme.profile(&self.cx).hedge?, &self.traffic.round_trips);
        Some(trips.usual(peer).or_else(|| trips.usual(&fetch.server?))?.max(least))
    }

    /// Sets the timer for the fetch's next hedge, unless its next retry comes first.
    pub(super) fn arm_hedge(&mut self, fetch: &mut Fetch) {
        if fetch.aim != Aim::Anywhere
            || !fetch.stage.is_asking()
            || fetch.told_to_wait
            || fetch.hedges >= MOST_HEDGES
        {
            return;
        }
        let Some(wait) = self.hedge_wait(fetch, &fetch.target()) else { return };
        let doublings = match self.traffic.losses.likely() {
            Some(Loss::BrokenRoute) => fetch.hedges + 1,
            _ => fetch.hedges / 2,
        };
        let due = self.cx.now + wait * (1 << doublings);
        if fetch.due.is_some_and(|retry| due < retry) {
            self.cx.state.move_timer(Timer::Hedge(fetch.tag), &mut fetch.hedge_due, Some(due));
        }
    }

    pub(super) fn on_hedge_timer(&mut self, tag: FetchId) {
        let Some(mut fetch) = self.traffic.fetches.take(tag) else { return };
        self.cx.count(Counter::Hedges);
        if let Some(flood) = self.early_search(&fetch) {
            fetch.searched_early = true;
            self.send_search(&mut fetch, flood);
        } else {
            // Not as a retry: the copies that its Cache_List leaves are worth most behind a bad link.
            self.send_request(&mut fetch, false);
        }
        (fetch.hedges, fetch.timed) = (fetch.hedges + 1, None);
        self.arm_hedge(&mut fetch);
        self.park(fetch);
    }

    /// The search that the plan has in store for a silent server, if it is time to send that.
    fn early_search(&mut self, fetch: &Fetch) -> Option<Flood> {
        let (Stage::Server, Some(&Stage::Flood(flood))) = (&fetch.stage, fetch.plan.front()) else {
            return None;
        };
        let in_vain = fetch.hedges >= REPEATS_FIRST
            && self.cx.now.since(fetch.progressed) >= self.cx.settings().auto_timer.0;
        let broken = self.traffic.losses.likely() == Some(Loss::BrokenRoute);
        if fetch.searched_early || !broken && !in_vain {
            return None;
        }
        let reach = self.cx.distance(&fetch.server?).map_or(flood.radius, |hops| hops + DETOUR);
        Some(Flood { radius: flood.radius.min(reach), ..flood })
    }

    /// Learns from a fetch that has just been answered whether it had lost a request, and how.
    pub(super) fn note_loss(&mut self, fetch: &Fetch) {
        if fetch.told_to_wait || !fetch.retried && fetch.hedges == 0 {
            return;
        }
        // Only where both were tried is it clear which helps.
        let cause = fetch.searched_early.then_some(match fetch.stage {
            Stage::Server => Loss::LossyLink,
            _ => Loss::BrokenRoute,
        });
        self.traffic.losses.suspect(fetch.tag.0, cause);
    }
}
