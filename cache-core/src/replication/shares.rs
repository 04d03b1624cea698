//! Dividing a file among routers, so that each segment is kept twice.

use cache_common::Hops;
use cache_common::pieces::{PIECE_LEN, SEGMENT_PIECES};

use crate::catalog::PIECE_COST;
use crate::pieces::SegmentRanges;

/// How many routers keep each segment of a spread file.
pub const COPIES: u8 = 2;

/// A router that offers to keep a share.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Member {
    /// How far it is.
    pub hops: Hops,
    /// How many more segments it would keep.
    pub room: u32,
    /// Those that it keeps now.
    pub share: SegmentRanges,
}

impl Member {
    /// The bytes that one segment of a file of `len` takes of a router's room.
    pub fn segment_cost(len: u64) -> u64 {
        (len / PIECE_LEN as u64 + 1).min(SEGMENT_PIECES.into()) * PIECE_COST
    }

    fn can_take(&self, segment: u32) -> bool {
        !self.share.contains(segment) && self.share.ranges().len() < SegmentRanges::SURE_RANGES - 1
    }
}

/// Adds to the members' shares until each of the file's `segments` is in [`COPIES`] of them, as far
/// as their room goes. Returns how many copies the rarest segment then has, up to that number.
///
/// Nothing moves that need not. Shares grow in runs, evenly, and at the nearest routers.
pub fn assign(segments: u32, members: &mut [Member]) -> u8 {
    let (mut copies, all) = (vec![0_u8; segments as usize], SegmentRanges::from(0..segments));
    for member in &mut *members {
        member.share = member.share.intersection(&all);
        member.room = member.room.min(segments - member.share.len());
        member
            .share
            .iter()
            .for_each(|at| copies[at as usize] = copies[at as usize].saturating_add(1));
    }
    let needed = copies.iter().map(|&count| u64::from(COPIES.saturating_sub(count))).sum();
    let mut quotas = quotas(members, needed, segments);
    let mut by_distance: Vec<_> = (0..members.len()).collect();
    by_distance.sort_by_key(|&at| members[at].hops);

    // Every segment gets its first copy before any gets its second.
    for (copy, segment) in (0..COPIES).flat_map(|copy| (0..segments).map(move |it| (copy, it))) {
        if copies[segment as usize] > copy {
            continue;
        }
        let able = || by_distance.iter().copied().filter(|&at| members[at].can_take(segment));
        let with_room = || able().filter(|&at| members[at].room > 0);
        let chosen = with_room().find(|&at| quotas[at] > 0).or_else(|| with_room().next());
        let surplus = |at: usize| members[at].share.iter().find(|&it| copies[it as usize] > COPIES);
        if let Some(at) = chosen {
            (members[at].room, quotas[at]) = (members[at].room - 1, quotas[at].saturating_sub(1));
            members[at].share.insert(segment..segment + 1);
        } else if let Some((at, spare)) = able().find_map(|at| Some((at, surplus(at)?))) {
            // A router that has come back has left a third copy of its share.
            members[at].share = members[at].share.without(&(spare..spare + 1).into());
            members[at].share.insert(segment..segment + 1);
            copies[spare as usize] -= 1;
        } else {
            continue;
        }
        copies[segment as usize] += 1;
    }
    copies.into_iter().fold(COPIES, u8::min)
}

/// How many of the `needed` segments each member should take.
fn quotas(members: &[Member], needed: u64, segments: u32) -> Vec<u32> {
    // The nearest routers that would have room even if one of them were lost.
    let suffices = |radius: &Hops| {
        let rooms = members.iter().filter(|it| it.hops <= *radius).map(|it| u64::from(it.room));
        rooms.clone().sum::<u64>() - rooms.max().unwrap_or(0) >= needed
    };
    let radius = members.iter().map(|it| it.hops).filter(suffices).min();
    let up_to = |level: u32| {
        members.iter().map(move |it| match radius {
            Some(radius) if it.hops > radius => 0,
            _ => level.saturating_sub(it.share.len()).min(it.room),
        })
    };
    let (mut low, mut high) = (0, segments);
    while low < high {
        let level = low.midpoint(high);
        if up_to(level).map(u64::from).sum::<u64>() >= needed {
            high = level
        } else {
            low = level + 1
        }
    }
    up_to(low).collect()
}
