//! Which segments of recent files other routers hold, or mean to keep.

use cache_common::pieces::SegmentSet;
use cache_common::{Addr, Fingerprint, Hops, ItemId, Time};

use crate::tables::LruMap;
use crate::timers;
use crate::wire::HeldSegments;

/// A gigabyte of files.
const EXTENTS: usize = 64;
/// Routers for each extent. The farthest makes way.
const HOLDERS: usize = 16;

#[derive(Clone, Copy, Debug)]
pub(crate) struct SegmentHolder {
    pub addr: Addr,
    pub hops: Hops,
    pub held: SegmentSet,
    /// It has reported a pinned copy.
    pub pinned: bool,
    planned: SegmentSet,
    /// `held` is the router's own word, and not a guess from the pulls that it made.
    announced: bool,
    heard: Time,
}

impl SegmentHolder {
    /// The segments that it has, and is not about to trade for others.
    pub(crate) fn keeps(&self, now: Time) -> SegmentSet {
        SegmentSet(if self.announced { self.held.0 & self.covers(now).0 } else { 0 })
    }

    /// The segments that it is expected to have in the end.
    pub(crate) fn covers(&self, now: Time) -> SegmentSet {
        let held = if self.announced { self.held.0 } else { 0 };
        // With a plan, it will trade what it holds beyond that.
        if self.is_reading(now) { self.planned } else { SegmentSet(held) }
    }

    /// Whether it is in the middle of a long download.
    pub(crate) fn is_reading(&self, now: Time) -> bool {
        self.planned.0 != 0 && now.since(self.heard) < timers::PEER_PLAN_LIFE
    }
}

#[derive(Debug, Default)]
pub(crate) struct SegmentHolders {
    /// By fingerprint, which is all that a hint is asked for by.
    extents: LruMap<Fingerprint, (ItemId, Vec<SegmentHolder>)>,
    /// Segments whose holders have changed.
    changed: Vec<(ItemId, SegmentSet)>,
}

impl SegmentHolders {
    /// All that are known to have any of the extent that segment `id` is in.
    pub(crate) fn of_extent(&self, id: &ItemId) -> &[SegmentHolder] {
        self.extents.get(&id.extent().fingerprint()).map_or(&[], |(_, holders)| holders)
    }

    /// Those that are believed to have segment `id`, the one heard last first.
    pub(crate) fn of_segment(&self, id: &ItemId) -> impl Iterator<Item = &SegmentHolder> {
        let position = id.position();
        self.of_extent(id).iter().rev().filter(move |holder| holder.held.contains(position))
    }

    /// A router has said what it holds, and perhaps that this is `pinned`.
    pub(crate) fn hear(
        &mut self,
        addr: Addr,
        hops: Hops,
        segments: &HeldSegments,
        pinned: bool,
        now: Time,
    ) {
        let HeldSegments { extent, held, planned } = *segments;
        let (announced, heard) = (true, now);
        self.put(extent, SegmentHolder { addr, hops, held, pinned, planned, announced, heard });
    }

    /// A router that means to keep `planned` is pulling segment `id`.
    pub(crate) fn hear_pull(
        &mut self,
        addr: Addr,
        hops: Hops,
        id: &ItemId,
        planned: SegmentSet,
        now: Time,
    ) {
        let known = self.of_extent(id).iter().find(|holder| holder.addr == addr).copied();
        let new = SegmentHolder {
            addr,
            hops,
            held: SegmentSet(0),
            pinned: false,
            planned,
            announced: false,
            heard: now,
        };
        let mut holder = SegmentHolder { planned, heard: now, ..known.unwrap_or(new) };
        if !holder.announced {
            holder.held.0 |= planned.0 & 1 << id.position();
        }
        self.put(id.extent(), holder);
    }

    fn put(&mut self, extent: ItemId, new: SegmentHolder) {
        let mut holders = self.extents.remove(&extent.fingerprint()).unwrap_or_default().1;
        let old = holders.iter().position(|holder| holder.addr == new.addr);
        let old = old.map(|at| holders.remove(at));
        let mut changed = old.map_or(0, |old| old.held.0) ^ new.held.0;
        if old.is_some_and(|old| old.is_reading(new.heard)) != new.is_reading(new.heard) {
            changed = u64::MAX;
        }
        holders.push(new);
        if holders.len() > HOLDERS
            && let Some(farthest) = (0..HOLDERS).rev().max_by_key(|&at| holders[at].hops)
        {
            changed |= holders.remove(farthest).held.0;
        }
        self.changed.push((extent, SegmentSet(changed)));
        self.extents.insert(extent.fingerprint(), (extent, holders));
        if self.extents.len() > EXTENTS
            && let Some((oldest, _)) = self.extents.oldest().and_then(|it| self.extents.remove(&it))
        {
            self.changed.push((oldest, SegmentSet(u64::MAX)));
        }
    }

    /// The router turned out not to have segment `id`.
    pub(crate) fn forget_segment(&mut self, id: &ItemId, addr: &Addr) {
        let Some((_, holders)) = self.extents.get_mut(&id.extent().fingerprint()) else { return };
        for holder in holders.iter_mut().filter(|holder| holder.addr == *addr) {
            holder.held.0 &= !(1 << id.position());
            self.changed.push((id.extent(), SegmentSet(1 << id.position())));
        }
    }

    /// The router has fallen silent, or has started afresh.
    pub(crate) fn forget_router(&mut self, addr: &Addr) {
        for fingerprint in self.extents.by_age().collect::<Vec<_>>() {
            let Some((extent, holders)) = self.extents.get_mut(&fingerprint) else { continue };
            if let Some(at) = holders.iter().position(|holder| holder.addr == *addr) {
                self.changed.push((*extent, holders.remove(at).held));
            }
        }
    }

    /// The segments whose holders have changed since the last call.
    pub(crate) fn take_changed(&mut self) -> impl Iterator<Item = ItemId> + use<> {
        let changed = std::mem::take(&mut self.changed).into_iter();
        changed.flat_map(|(extent, segments)| segments.iter().map(move |at| extent.segment(at)))
    }
}
