//! Telling the routers nearby which segments this one holds.

use std::time::Duration;

use cache_common::{Hops, ItemId, Time};

use crate::node::env::Env;
use crate::pieces::SegmentSet;
use crate::state::Timer;
use crate::wire::{Holding, Zone};
use crate::{Action, Counter};

/// How far announcements go.
pub(crate) const ANNOUNCE_RADIUS: Hops = Hops(2);
/// The first change is told after this long. The gap then grows with the time for which changes
/// have kept coming, so a download costs a few dozen announcements however long it takes.
const SHORTEST_GAP: Duration = Duration::from_millis(10);
const LONGEST_GAP: Duration = Duration::from_secs(5);
/// Each one is passed on by every neighbour, at the slowest rate of the radio.
const CONTENDED_GAP: Duration = Duration::from_secs(20);
/// Broadcasts get lost, so the last one is repeated after this long.
const REPEAT: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(crate) struct Announcer {
    /// The extents that have changed since the last announcement, and those that were in it.
    changed: Vec<ItemId>,
    told: Vec<ItemId>,
    /// When the present spell of changes began.
    since: Option<Time>,
    due: Option<Time>,
}

impl Announcer {
    /// What this router holds of `extent`, or means to keep, has changed.
    pub(crate) fn extent_changed(&mut self, env: &mut Env, extent: ItemId) {
        if !env.shares_holdings() {
            return;
        }
        // A repeat that was due is needless now.
        let pending = self.due.filter(|_| self.has_changes());
        if !self.changed.contains(&extent) && self.changed.len() < Holding::CAPACITY {
            self.changed.push(extent);
        }
        let gap = env.now.since(*self.since.get_or_insert(env.now)) / 2;
        let gap = gap.clamp(SHORTEST_GAP, LONGEST_GAP);
        let due = env.now + if env.is_contended() { CONTENDED_GAP } else { gap };
        let due = due.min(pending.unwrap_or(Time::NEVER));
        env.cx.state.move_timer(Timer::Holdings, &mut self.due, Some(due));
    }

    /// For a neighbour that has just come up.
    pub(crate) fn repeat_latest(&mut self, env: &mut Env) {
        let files = &env.catalog().files;
        let older = files.extent_count().saturating_sub(Holding::CAPACITY);
        for extent in files.extents().skip(older).collect::<Vec<_>>() {
            self.extent_changed(env, extent);
        }
    }

    pub(crate) fn has_changes(&self) -> bool {
        !self.changed.is_empty()
    }

    /// Sends the changes, or else the last announcement again.
    pub(super) fn broadcast(&mut self, env: &mut Env, planned: impl Fn(&ItemId) -> SegmentSet) {
        let changed = std::mem::take(&mut self.changed);
        let repeat = (!changed.is_empty()).then(|| env.now + REPEAT);
        env.cx.state.move_timer(Timer::Holdings, &mut self.due, repeat);
        let told = std::mem::replace(&mut self.told, changed.clone());
        self.since = self.since.filter(|_| repeat.is_some());

        let files = &env.catalog().files;
        let holding = |extent: &ItemId| Holding {
            extent: *extent,
            held: files.worth_asking_for(extent),
            planned: planned(extent),
        };
        let extents = if repeat.is_some() { changed } else { told };
        let holdings: Vec<_> = extents.iter().map(holding).collect();
        if let Some(zone) = env.cx.next_zone(ANNOUNCE_RADIUS, Zone::EMPTY_INDEX) {
            env.count(Counter::IndexPushes);
            env.act(Action::Broadcast(zone.emit_with_holdings(&holdings)));
        }
    }
}
