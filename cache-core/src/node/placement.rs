//! Which segments of a file this router keeps, so that neighbours keep different ones.
//!
//! A router ranks the segments of an extent: first those that the routers near it lack, and among
//! equals by a hash of its own address. It means to keep as many from the top as it has room for,
//! and says so in its pulls and its announcements.

use std::time::Duration;

use cache_common::maps::{Features, Hint};
use cache_common::{Addr, Fingerprint, Hops, ItemId, Score, Time};
use zerocopy::IntoBytes;

use super::EventContext;
use crate::catalog::Priority;
use crate::pieces::{EXTENT_SEGMENTS, File, SegmentSet};
use crate::schemes::Holder;
use crate::tables::{SegmentHolder, padded};
use crate::wire::PiecePull;

/// A relay that joins a Cache_List with this score needs the segment, and is never trimmed.
pub(super) const NEEDED: Score = Score(u8::MAX);

/// The extents for which plans are remembered.
const PLANS: usize = 16;

/// A plan is made anew once its extent has been left alone for this long.
const PLAN_LIFE: Duration = Duration::from_secs(10);

#[derive(Clone, Copy)]
pub(super) struct Plan {
    extent: ItemId,
    pub priorities: [Priority; EXTENT_SEGMENTS as usize],
    pub planned: SegmentSet,
    used: Time,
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

impl EventContext<'_> {
    /// The plan for the extent of `file` that the segment with this number is in.
    pub(super) fn plan_for(&mut self, file: &File, segment: u32) -> Plan {
        let (extent, now) = (file.id().extent(segment / EXTENT_SEGMENTS), self.cx.now);
        match self.traffic.plans.touch(&extent.fingerprint()) {
            Some(plan) if plan.extent == extent && now.since(plan.used) < PLAN_LIFE => {
                plan.used = now;
                *plan
            }
            _ => self.make_plan(file, segment),
        }
    }

    pub(super) fn make_plan(&mut self, file: &File, segment: u32) -> Plan {
        let (number, now) = (segment / EXTENT_SEGMENTS, self.cx.now);
        let (extent, own) = (file.id().extent(number), self.addresses().primary());
        let (catalog, first) = (self.cx.catalog(), number * EXTENT_SEGMENTS);
        let total = file.segments().unwrap_or(first + EXTENT_SEGMENTS).max(segment + 1);
        let (held, others) =
            (catalog.files.whole(&extent), self.traffic.holdings.of_extent(&extent));

        let mut order: Vec<_> = (0..(total - first).min(EXTENT_SEGMENTS) as usize).collect();
        order.sort_by_cached_key(|&position| {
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
        });
        let quota = catalog.segment_quota(&file.key().id()).saturating_mul(order.len() as u64);
        let quota = usize::try_from(quota / u64::from(total)).unwrap_or(usize::MAX);
        let planned = order.iter().copied().take(quota).collect();
        let mut plan = Plan { extent, priorities: [Priority(0); _], planned, used: now };
        let top = usize::from(Priority::BULK.0);
        for (place, &position) in order.iter().enumerate() {
            plan.priorities[position] = Priority((top - place * top / order.len()) as u8);
        }

        self.cx.state.catalog.files.reorder(&extent, &plan.priorities);
        let plans = &mut self.traffic.plans;
        let replaced = plans.insert(extent.fingerprint(), plan);
        let oldest =
            plans.oldest().filter(|_| plans.len() > PLANS).and_then(|it| plans.remove(&it));
        for plan in [Some(plan), replaced, oldest].into_iter().flatten() {
            plan.planned
                .iter()
                .for_each(|at| self.cx.hint_changed(plan.extent.segment(at).fingerprint()));
        }
        self.announce_soon(extent);
        plan
    }

    /// Notes what the routers that a pull's pieces will reach mean to keep.
    pub(super) fn hear_receivers(&mut self, pull: &PiecePull) {
        for (between, receiver) in pull.receivers.iter().rev().enumerate() {
            if receiver.planned.0 != 0 && self.addresses().allows(&receiver.addr) {
                let hops = self.cx.distance(&receiver.addr).unwrap_or(Hops(between as u8 + 1));
                let (holdings, now) = (&mut self.traffic.holdings, self.cx.now);
                holdings.hear_pull(receiver.addr, hops, &pull.pull.id, receiver.planned, now);
            }
        }
        self.holdings_changed();
    }

    pub(super) fn holdings_changed(&mut self) {
        for segment in self.traffic.holdings.take_changed() {
            self.cx.hint_changed(segment.fingerprint());
        }
    }

    /// Whether the scheme finds segments by what routers say that they hold.
    pub(super) fn shares_holdings(&self) -> bool {
        self.scheme.profile(&self.cx).shares_holdings
    }

    /// The routers that are believed to have segment `id` and can be asked, the nearest first.
    pub(super) fn segment_holders(&mut self, id: &ItemId) -> Vec<Holder> {
        let mut holders = Vec::new();
        for holder in self.traffic.holdings.of_segment(id) {
            if let Some(route) = self.cx.host.route(&holder.addr) {
                let hops = route.hops.unwrap_or(holder.hops);
                holders.push(Holder { addr: holder.addr, hops, expires: Time::NEVER });
            }
        }
        holders.retain(|holder| self.shares_holdings() && !self.is_distrusted(&holder.addr));
        // A download draws on all that are equally near.
        let segment = padded(&id.fingerprint());
        holders.sort_by_cached_key(|holder| (holder.hops, rank(&holder.addr, &segment)));
        holders
    }

    /// What the kernel should do with a passing request for the segment with this fingerprint.
    /// With `may_wait`, the daemon would like to see it if it has the pieces on their way.
    pub(super) fn segment_hint(&mut self, item: &Fingerprint, may_wait: bool) -> Option<Hint> {
        let (id, plain) = (padded(item), Hint { expires: Time::NEVER, ..Hint::default() });
        if id.segment(id.position()) != id {
            return None;
        }
        let expected = self.traffic.readers.watch(item);
        if expected || may_wait && self.traffic.recent.has_segment(item) {
            let intercepts = self.scheme.profile(&self.cx).duties.any(Features::INTERCEPT);
            let score = if expected { NEEDED } else { Score(0) };
            return intercepts.then_some(Hint { ask_daemon: may_wait.into(), score, ..plain });
        }
        let plan = self.traffic.plans.get(&id.extent().fingerprint());
        let planned = plan.is_some_and(|plan| plan.planned.contains(id.position()));
        // Where two routers read a file, their requests may meet here.
        let others = self.traffic.holdings.of_extent(&id).iter();
        let planned = planned || others.filter(|it| it.is_reading(self.cx.now)).count() > 1;
        let needed = (planned && self.shares_holdings()).then_some(Hint { score: NEEDED, ..plain });
        let nearest = self.segment_holders(&id).first().map(Holder::hint);
        nearest.map(|hint| Hint { score: needed.unwrap_or(plain).score, ..hint }).or(needed)
    }
}
