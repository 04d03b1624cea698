//! Which segments of a file this router keeps, so that neighbours keep different ones.
//!
//! A router ranks the segments of an extent: first those that the routers near it lack, and among
//! equals by a hash of its own address. It means to keep as many from the top as it has room for,
//! and says so in its pulls and its announcements.

use std::time::Duration;

use cache_common::maps::Hint;
use cache_common::{Addr, Fingerprint, Hops, ItemId, Score, Time};
use zerocopy::IntoBytes;

use super::announcer::Announcer;
use crate::LruMap;
use crate::catalog::Priority;
use crate::node::env::Env;
use crate::pieces::{EXTENT_SEGMENTS, File, FileId, SegmentRanges, SegmentSet};
use crate::schemes::Holder;
use crate::tables::{Holdings, SegmentHolder, padded};
use crate::wire::{Holding, PiecePull};

/// A relay that joins a Cache_List with this score needs the segment, and is never trimmed.
pub(crate) const NEEDED: Score = Score(u8::MAX);
/// The extents for which plans are remembered.
const PLANS: usize = 16;
/// A plan is made anew once its extent has been left alone for this long.
const PLAN_LIFE: Duration = Duration::from_secs(10);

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
    holdings: Holdings,
    /// By the fingerprint of their extent.
    plans: LruMap<Fingerprint, PlacementPlan>,
    pub announcer: Announcer,
}

impl Placement {
    /// The plan for the extent of `file` that the segment with this number is in.
    pub(crate) fn plan_for(&mut self, env: &mut Env, file: &File, segment: u32) -> PlacementPlan {
        let (extent, now) = (file.id().extent(segment / EXTENT_SEGMENTS), env.now);
        match self.plans.touch(&extent.fingerprint()) {
            Some(plan) if plan.extent == extent && now.since(plan.used) < PLAN_LIFE => {
                plan.used = now;
                *plan
            }
            _ => self.make_plan(env, file, segment),
        }
    }

    pub(crate) fn make_plan(&mut self, env: &mut Env, file: &File, segment: u32) -> PlacementPlan {
        let (number, now) = (segment / EXTENT_SEGMENTS, env.now);
        let (extent, own) = (file.id().extent(number), env.addresses().primary());
        let (catalog, first) = (env.catalog(), number * EXTENT_SEGMENTS);
        let total = file.segments().unwrap_or(first + EXTENT_SEGMENTS).max(segment + 1);
        let (held, others) = (catalog.files.whole(&extent), self.holdings.of_extent(&extent));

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
        let mut plan = PlacementPlan { extent, priorities: [Priority(0); _], planned, used: now };
        let top = usize::from(Priority::BULK.0);
        for (place, &position) in order.iter().enumerate() {
            plan.priorities[position] = Priority((top - place * top / order.len()) as u8);
        }

        env.cx.state.catalog.files.reorder(&extent, &plan.priorities);
        let plans = &mut self.plans;
        let replaced = plans.insert(extent.fingerprint(), plan);
        let oldest =
            plans.oldest().filter(|_| plans.len() > PLANS).and_then(|it| plans.remove(&it));
        for plan in [Some(plan), replaced, oldest].into_iter().flatten() {
            plan.planned
                .iter()
                .for_each(|at| env.cx.hint_changed(plan.extent.segment(at).fingerprint()));
        }
        self.announcer.extent_changed(env, extent);
        plan
    }

    /// Tells the routers nearby what this one holds, and its plans for the extents that are
    /// still being read.
    pub(crate) fn announce(&mut self, env: &mut Env, is_being_read: impl Fn(&ItemId) -> bool) {
        self.announcer.broadcast(env, |extent| {
            let plan = self.plans.get(&extent.fingerprint()).filter(|_| is_being_read(extent));
            plan.map_or(SegmentSet(0), |plan| plan.planned)
        });
    }

    /// A router `hops` away has said what it holds.
    pub(crate) fn hear_holdings(
        &mut self,
        env: &mut Env,
        origin: Addr,
        hops: Hops,
        holdings: &[Holding],
    ) {
        for holding in holdings {
            self.holdings.hear(origin, hops, holding, false, env.now);
        }
        self.holdings_changed(env);
    }

    /// A router `hops` away has reported these pinned segments. Only the first extents are noted.
    pub(crate) fn hear_pinned(
        &mut self,
        env: &mut Env,
        (addr, hops): (Addr, Hops),
        file: FileId,
        held: &SegmentRanges,
    ) {
        for number in held.extents().take(PLANS) {
            let (extent, held) = (file.extent(number), held.in_extent(number));
            let holding = Holding { extent, held, planned: SegmentSet(0) };
            self.holdings.hear(addr, hops, &holding, true, env.now);
        }
        self.holdings_changed(env);
    }

    /// Whether the router at `addr` has reported segment `id` as pinned.
    pub(crate) fn pins(&self, id: &ItemId, addr: &Addr) -> bool {
        self.holdings.of_segment(id).any(|holder| holder.addr == *addr && holder.pinned)
    }

    /// Records what the routers that a pull's pieces will reach mean to keep.
    pub(crate) fn hear_receivers(&mut self, env: &mut Env, pull: &PiecePull) {
        for (between, receiver) in pull.receivers.iter().rev().enumerate() {
            if receiver.planned.0 != 0 && env.addresses().allows(&receiver.addr) {
                let hops = env.cx.distance(&receiver.addr).unwrap_or(Hops(between as u8 + 1));
                let (holdings, now) = (&mut self.holdings, env.now);
                holdings.hear_pull(receiver.addr, hops, &pull.pull.id, receiver.planned, now);
            }
        }
        self.holdings_changed(env);
    }

    /// The router has fallen silent, or has started afresh.
    pub(crate) fn forget_router(&mut self, env: &mut Env, addr: &Addr) {
        self.holdings.forget_router(addr);
        self.holdings_changed(env);
    }

    /// `holder` turned out not to have item or segment `id`, or not to answer.
    pub(crate) fn forget_holder(&mut self, env: &mut Env, id: &ItemId, holder: &Addr) {
        env.scheme.forget(&mut env.cx, id.fingerprint(), holder);
        self.holdings.forget_segment(id, holder);
        self.holdings_changed(env);
    }

    fn holdings_changed(&mut self, env: &mut Env) {
        for segment in self.holdings.take_changed() {
            env.cx.hint_changed(segment.fingerprint());
        }
    }

    /// All that are known to have or to plan any of the extent that segment `id` is in.
    pub(crate) fn extent_holders(&self, id: &ItemId) -> &[SegmentHolder] {
        self.holdings.of_extent(id)
    }

    /// The routers that are believed to have segment `id` and can be asked, the nearest first.
    pub(crate) fn segment_holders(&self, env: &mut Env, id: &ItemId) -> Vec<Holder> {
        let mut holders = Vec::new();
        let shares = env.shares_holdings();
        for holder in self.holdings.of_segment(id).filter(|holder| shares || holder.pinned) {
            if let Some(route) = env.cx.host.route(&holder.addr) {
                let hops = route.hops.unwrap_or(holder.hops);
                holders.push(Holder { addr: holder.addr, hops, expires: Time::NEVER });
            }
        }
        holders.retain(|holder| !env.is_blocked(&holder.addr));
        // A download draws on all that are equally near.
        let segment = padded(&id.fingerprint());
        let cost = |holder: &Holder| {
            let timed = env.cx.state.peers.cost(&holder.addr, env.now);
            // Everybody needs the link of a server. One that has not been timed comes first, so that there is something to compare.
            let is_server = env.cx.state.servers.contains(&holder.addr);
            (holder.hops.max(timed.unwrap_or_default()), is_server, timed.is_some())
        };
        holders.sort_by_cached_key(|holder| (cost(holder), rank(&holder.addr, &segment)));
        holders
    }

    /// What the plans and the known holders say of a passing request for segment `id`.
    pub(crate) fn hint(&self, env: &mut Env, id: &ItemId) -> Option<Hint> {
        let plan = self.plans.get(&id.extent().fingerprint());
        let planned = plan.is_some_and(|plan| plan.planned.contains(id.position()));
        // Where two routers read a file, their requests may meet here.
        let others = self.holdings.of_extent(id).iter();
        let planned = planned || others.filter(|it| it.is_reading(env.now)).count() > 1;
        let plain = Hint { expires: Time::NEVER, ..Hint::default() };
        let needed = (planned && env.shares_holdings()).then_some(Hint { score: NEEDED, ..plain });
        let nearest = self.segment_holders(env, id).first().map(Holder::hint);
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
