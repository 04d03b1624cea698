//! Which segments of a file this router keeps, so that neighbours keep different ones.
//!
//! A router ranks the segments of an extent: first those that the routers near it lack, and among
//! equals by a hash of its own address. It means to keep as many from the top as it has room for,
//! and says so in its pulls and its announcements.

use cache_common::maps::Hint;
use cache_common::pieces::{EXTENT_SEGMENTS, SegmentSet};
use cache_common::{Addr, Fingerprint, Hops, ItemId, Score, Time};
use zerocopy::IntoBytes;

use super::holders::{SegmentHolder, SegmentHolders};
use crate::catalog::Priority;
use crate::context::NodeContext;
use crate::host::{Action, Counter};
use crate::pieces::{File, FileId, SegmentRanges, padded};
use crate::schemes::Holder;
use crate::tables::{LruMap, sort_short};
use crate::timers::{self, Timer};
use crate::wire::{HeldSegments, PiecePull, Zone};

/// A relay that joins a Cache_List with this score needs the segment, and is never trimmed.
pub(crate) const NEEDED: Score = Score(u8::MAX);
/// The extents for which plans are remembered.
const PLANS: usize = 16;
/// How far announcements go.
pub(crate) const ANNOUNCE_RADIUS: Hops = Hops(2);

#[derive(Clone, Copy)]
pub(crate) struct PlacementPlan {
    extent: ItemId,
    pub priorities: [Priority; EXTENT_SEGMENTS as usize],
    pub planned: SegmentSet,
    used: Time,
}

#[derive(Default)]
pub(crate) struct Placement {
    /// What other routers hold.
    holders: SegmentHolders,
    /// By the fingerprint of their extent.
    plans: LruMap<Fingerprint, PlacementPlan>,
    pub announcer: Announcer,
}

impl Placement {
    /// The plan for the extent of `file` that the segment with this number is in.
    pub(crate) fn plan_for(
        &mut self,
        node: &mut NodeContext,
        file: &File,
        segment: u32,
    ) -> PlacementPlan {
        let (extent, now) = (file.id().extent(segment / EXTENT_SEGMENTS), node.now);
        match self.plans.touch(&extent.fingerprint()) {
            Some(plan) if plan.extent == extent && now.since(plan.used) < timers::OWN_PLAN_LIFE => {
                plan.used = now;
                *plan
            }
            _ => self.make_plan(node, file, segment),
        }
    }

    pub(crate) fn make_plan(
        &mut self,
        node: &mut NodeContext,
        file: &File,
        segment: u32,
    ) -> PlacementPlan {
        let (number, now) = (segment / EXTENT_SEGMENTS, node.now);
        let (extent, own) = (file.id().extent(number), node.addresses().primary());
        let (catalog, first) = (node.catalog(), number * EXTENT_SEGMENTS);
        let total = file.segments().unwrap_or(first + EXTENT_SEGMENTS).max(segment + 1);
        let (held, others) = (catalog.files.whole(&extent), self.holders.of_extent(&extent));

        let mut order: Vec<_> = (0..(total - first).min(EXTENT_SEGMENTS) as usize).collect();
        let ranks = Vec::from_iter(order.iter().map(|&position| {
            // A copy that is here is given up only for one that exists.
            let covers = |other: &&SegmentHolder| match held.contains(position) {
                true => other.keeps(now).contains(position),
                false => other.covers(now).contains(position),
            };
            let others = others.iter().filter(covers);
            let redundancy: u32 = others.map(|other| redundancy(other.hops)).sum();
            // Others count on what is here already.
            (
                redundancy + 2 * u32::from(!held.contains(position)),
                rank(&own, &extent.segment(position)),
            )
        }));
        sort_short(&mut order, |&position| ranks[position]);
        let quota = catalog.segment_quota(&file.key().id()).saturating_mul(order.len() as u64);
        let quota = usize::try_from(quota / u64::from(total)).unwrap_or(usize::MAX);
        let planned = order.iter().copied().take(quota).collect();
        let mut plan = PlacementPlan { extent, priorities: [Priority(0); _], planned, used: now };
        let top = usize::from(Priority::BULK.0);
        for (place, &position) in order.iter().enumerate() {
            plan.priorities[position] = Priority((top - place * top / order.len()) as u8);
        }

        node.shared.state.catalog.files.reorder(&extent, &plan.priorities);
        let plans = &mut self.plans;
        let replaced = plans.insert(extent.fingerprint(), plan);
        let oldest =
            plans.oldest().filter(|_| plans.len() > PLANS).and_then(|it| plans.remove(&it));
        for plan in [Some(plan), replaced, oldest].into_iter().flatten() {
            plan.planned
                .iter()
                .for_each(|at| node.shared.hint_changed(plan.extent.segment(at).fingerprint()));
        }
        self.announcer.extent_changed(node, extent);
        plan
    }

    /// Tells the routers nearby what this one holds, and its plans for the extents that are
    /// still being read.
    pub(crate) fn announce(
        &mut self,
        node: &mut NodeContext,
        is_being_read: impl Fn(&ItemId) -> bool,
    ) {
        self.announcer.broadcast(node, |extent| {
            let plan = self.plans.get(&extent.fingerprint()).filter(|_| is_being_read(extent));
            plan.map_or(SegmentSet(0), |plan| plan.planned)
        });
    }

    /// A router `hops` away has said what it holds.
    pub(crate) fn hear_held_segments(
        &mut self,
        node: &mut NodeContext,
        origin: Addr,
        hops: Hops,
        extents: &[HeldSegments],
    ) {
        for segments in extents {
            self.holders.hear(origin, hops, segments, false, node.now);
        }
        self.holders_changed(node);
    }

    /// A router `hops` away has reported these pinned segments. Only the first extents are noted.
    pub(crate) fn hear_pinned(
        &mut self,
        node: &mut NodeContext,
        (addr, hops): (Addr, Hops),
        file: FileId,
        held: &SegmentRanges,
    ) {
        for number in held.extents().take(PLANS) {
            let (extent, held) = (file.extent(number), held.in_extent(number));
            let segments = HeldSegments { extent, held, planned: SegmentSet(0) };
            self.holders.hear(addr, hops, &segments, true, node.now);
        }
        self.holders_changed(node);
    }

    /// Whether the router at `addr` has reported segment `id` as pinned.
    pub(crate) fn pins(&self, id: &ItemId, addr: &Addr) -> bool {
        self.holders.of_segment(id).any(|holder| holder.addr == *addr && holder.pinned)
    }

    /// Records what the routers that a pull's pieces will reach mean to keep.
    pub(crate) fn hear_receivers(&mut self, node: &mut NodeContext, pull: &PiecePull) {
        for (between, receiver) in pull.receivers.iter().rev().enumerate() {
            if receiver.planned.0 != 0 && node.addresses().allows(&receiver.addr) {
                let hops = node.shared.distance(&receiver.addr).unwrap_or(Hops(between as u8 + 1));
                let (holders, now) = (&mut self.holders, node.now);
                holders.hear_pull(receiver.addr, hops, &pull.pull.id, receiver.planned, now);
            }
        }
        self.holders_changed(node);
    }

    /// The router has fallen silent, or has started afresh.
    pub(crate) fn forget_router(&mut self, node: &mut NodeContext, addr: &Addr) {
        self.holders.forget_router(addr);
        self.holders_changed(node);
    }

    /// `holder` turned out not to have item or segment `id`, or not to answer.
    pub(crate) fn forget_holder(&mut self, node: &mut NodeContext, id: &ItemId, holder: &Addr) {
        node.scheme.forget(&mut node.shared, id.fingerprint(), holder);
        self.holders.forget_segment(id, holder);
        self.holders_changed(node);
    }

    fn holders_changed(&mut self, node: &mut NodeContext) {
        for segment in self.holders.take_changed() {
            node.shared.hint_changed(segment.fingerprint());
        }
    }

    /// All that are known to have or to plan any of the extent that segment `id` is in.
    pub(crate) fn extent_holders(&self, id: &ItemId) -> &[SegmentHolder] {
        self.holders.of_extent(id)
    }

    /// The routers that are believed to have segment `id` and can be asked, the nearest first.
    pub(crate) fn segment_holders(&self, node: &mut NodeContext, id: &ItemId) -> Vec<Holder> {
        let mut holders = Vec::new();
        let shares = node.announces_segments();
        for holder in self.holders.of_segment(id).filter(|holder| shares || holder.pinned) {
            if let Some(route) = node.shared.host.route(&holder.addr) {
                let hops = route.hops.unwrap_or(holder.hops);
                holders.push(Holder { addr: holder.addr, hops, expires: Time::NEVER });
            }
        }
        holders.retain(|holder| !node.is_blocked(&holder.addr));
        // A download draws on all that are equally near.
        let segment = padded(&id.fingerprint());
        let cost = |holder: &Holder| {
            let timed = node.shared.state.peers.cost(&holder.addr, node.now);
            // Everybody needs the link of a server. One that has not been timed comes first, so that there is something to compare.
            let is_server = node.shared.state.servers.contains(&holder.addr);
            (holder.hops.max(timed.unwrap_or_default()), is_server, timed.is_some())
        };
        let with_key = |holder: Holder| ((cost(&holder), rank(&holder.addr, &segment)), holder);
        let mut ranked = Vec::from_iter(holders.into_iter().map(with_key));
        sort_short(&mut ranked, |&(key, _)| key);
        ranked.into_iter().map(|(_, holder)| holder).collect()
    }

    /// What the plans and the known holders say of a passing request for segment `id`.
    pub(crate) fn hint(&self, node: &mut NodeContext, id: &ItemId) -> Option<Hint> {
        let plan = self.plans.get(&id.extent().fingerprint());
        let planned = plan.is_some_and(|plan| plan.planned.contains(id.position()));
        // Where two routers read a file, their requests may meet here.
        let others = self.holders.of_extent(id).iter();
        let planned = planned || others.filter(|it| it.is_reading(node.now)).count() > 1;
        let plain = Hint { expires: Time::NEVER, ..Hint::default() };
        let needed =
            (planned && node.announces_segments()).then_some(Hint { score: NEEDED, ..plain });
        let nearest = self.segment_holders(node, id).first().map(Holder::hint);
        nearest.map(|hint| Hint { score: needed.unwrap_or(plain).score, ..hint }).or(needed)
    }
}

/// How little it is worth to keep a segment that a router so far away keeps too.
fn redundancy(hops: Hops) -> u32 {
    match hops.0 {
        ..=1 => 8,
        2 => 3,
        _ => 2,
    }
}

fn rank(addr: &Addr, segment: &ItemId) -> [u8; 4] {
    let hash = blake3::Hasher::new().update(addr.as_bytes()).update(&segment.0).finalize();
    Fingerprint::from_hash(hash.as_bytes()).0
}

/// Tells the routers nearby which segments this one holds.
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
    pub(crate) fn extent_changed(&mut self, node: &mut NodeContext, extent: ItemId) {
        if !node.announces_segments() {
            return;
        }
        // A repeat that was due is needless now.
        let pending = self.due.filter(|_| self.has_changes());
        if !self.changed.contains(&extent) && self.changed.len() < HeldSegments::CAPACITY {
            self.changed.push(extent);
        }
        let gap = node.now.since(*self.since.get_or_insert(node.now)) / 2;
        let gap = gap.clamp(timers::SEGMENTS_FIRST_GAP, timers::SEGMENTS_LONGEST_GAP);
        let due = node.now + if node.is_contended() { timers::SEGMENTS_CONTENDED_GAP } else { gap };
        let due = due.min(pending.unwrap_or(Time::NEVER));
        node.shared.state.timers.reset(Timer::HeldSegments, &mut self.due, Some(due));
    }

    /// For a neighbour that has just come up.
    pub(crate) fn repeat_latest(&mut self, node: &mut NodeContext) {
        let files = &node.catalog().files;
        let older = files.extent_count().saturating_sub(HeldSegments::CAPACITY);
        for extent in files.extents().skip(older).collect::<Vec<_>>() {
            self.extent_changed(node, extent);
        }
    }

    pub(crate) fn has_changes(&self) -> bool {
        !self.changed.is_empty()
    }

    /// Sends the changes, or else the last announcement again.
    pub(super) fn broadcast(
        &mut self,
        node: &mut NodeContext,
        planned: impl Fn(&ItemId) -> SegmentSet,
    ) {
        let changed = std::mem::take(&mut self.changed);
        let repeat = (!changed.is_empty()).then(|| node.now + timers::SEGMENTS_REPEAT);
        node.shared.state.timers.reset(Timer::HeldSegments, &mut self.due, repeat);
        let told = std::mem::replace(&mut self.told, changed.clone());
        self.since = self.since.filter(|_| repeat.is_some());

        let files = &node.catalog().files;
        let segments = |extent: &ItemId| HeldSegments {
            extent: *extent,
            held: files.worth_asking_for(extent),
            planned: planned(extent),
        };
        let extents = if repeat.is_some() { changed } else { told };
        let extents: Vec<_> = extents.iter().map(segments).collect();
        if let Some(zone) = node.shared.next_zone(ANNOUNCE_RADIUS, Zone::EMPTY_INDEX) {
            node.count(Counter::IndexPushes);
            node.act(Action::Broadcast(zone.emit_with_held_segments(&extents)));
        }
    }
}
