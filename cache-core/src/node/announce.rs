//! Telling the routers nearby which segments this one holds.

use std::time::Duration;

use cache_common::{Addr, Hops, ItemId, Time};

use super::{Action, EventContext, Timer};
use crate::Counter;
use crate::pieces::SegmentSet;
use crate::wire::{Holding, Zone};

/// How far announcements go.
pub(super) const RADIUS: Hops = Hops(2);

/// The first change is told after this long. The gap then grows with the time for which changes
/// have kept coming, so a download costs a few dozen announcements however long it takes.
const SHORTEST_GAP: Duration = Duration::from_millis(10);
const LONGEST_GAP: Duration = Duration::from_secs(5);

/// Broadcasts get lost, so the last one is repeated after this long.
const REPEAT: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(super) struct Announcer {
    /// The extents that have changed since the last announcement, and those that were in it.
    changed: Vec<ItemId>,
    told: Vec<ItemId>,
    /// When the present spell of changes began.
    since: Option<Time>,
    due: Option<Time>,
}

impl EventContext<'_> {
    /// What this router holds of `extent`, or means to keep, has changed.
    pub(super) fn announce_soon(&mut self, extent: ItemId) {
        if !self.shares_holdings() {
            return;
        }
        let (announcer, now) = (&mut self.traffic.announcer, self.cx.now);
        if !announcer.changed.contains(&extent) && announcer.changed.len() < Holding::CAPACITY {
            announcer.changed.push(extent);
        }
        let gap = now.since(*announcer.since.get_or_insert(now)) / 2;
        let due =
            (now + gap.clamp(SHORTEST_GAP, LONGEST_GAP)).min(announcer.due.unwrap_or(Time::NEVER));
        self.cx.state.move_timer(Timer::Holdings, &mut announcer.due, Some(due));
    }

    /// For a neighbour that has just come up.
    pub(super) fn announce_latest(&mut self) {
        let files = &self.cx.catalog().files;
        let older = files.extent_count().saturating_sub(Holding::CAPACITY);
        for extent in files.extents().skip(older).collect::<Vec<_>>() {
            self.announce_soon(extent);
        }
    }

    /// A download has ended, and the next router's may begin at once.
    pub(super) fn announce_now(&mut self) {
        if !self.traffic.announcer.changed.is_empty() {
            self.on_holdings_timer();
        }
    }

    pub(super) fn on_holdings_timer(&mut self) {
        let (announcer, now) = (&mut self.traffic.announcer, self.cx.now);
        let changed = std::mem::take(&mut announcer.changed);
        let repeat = (!changed.is_empty()).then(|| now + REPEAT);
        self.cx.state.move_timer(Timer::Holdings, &mut announcer.due, repeat);
        let told = std::mem::replace(&mut announcer.told, changed.clone());
        announcer.since = announcer.since.filter(|_| repeat.is_some());

        let holding = |extent: &ItemId| {
            let held = self.cx.catalog().files.whole(extent);
            // A plan says nothing once no more pieces are coming.
            let fetching =
                !self.traffic.fetches.select_runs(|it, _| it.id.extent() == *extent).is_empty();
            let plan = self.traffic.plans.get(&extent.fingerprint());
            let planned = plan.filter(|_| fetching || self.traffic.readers.watch_extent(extent));
            Holding {
                extent: *extent,
                held,
                planned: planned.map_or(SegmentSet(0), |plan| plan.planned),
            }
        };
        let holdings: Vec<_> =
            if repeat.is_some() { changed } else { told }.iter().map(holding).collect();
        if let Some(zone) = self.cx.next_zone(RADIUS, Zone::EMPTY_INDEX) {
            self.cx.count(Counter::IndexPushes);
            self.act(Action::Broadcast(zone.emit_with_holdings(&holdings)));
        }
    }

    /// A router `hops` away has said what it holds.
    pub(super) fn hear_holdings(&mut self, origin: Addr, hops: Hops, holdings: &[Holding]) {
        for holding in holdings {
            self.traffic.holdings.hear(origin, hops, holding, self.cx.now);
        }
        self.holdings_changed();
    }
}
