//! Any set of a file's segments, as ranges.

use std::ops::Range;

use cache_common::pieces::{EXTENT_SEGMENTS, SEGMENT_LEN, SegmentSet};

use super::ids::MAX_BODY;

pub(crate) const MAX_SEGMENTS: u32 = (MAX_BODY / SEGMENT_LEN) as u32;

/// Segments by their numbers. The ranges are in order, and have gaps between them.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct SegmentRanges(Vec<Range<u32>>);

impl SegmentRanges {
    /// The most bytes of a set on the wire. Ranges that do not fit are left out.
    pub(crate) const MAX_LEN: usize = 560;
    /// So many ranges always fit.
    pub(crate) const SURE_RANGES: usize = (Self::MAX_LEN - 2) / 8;

    /// All that a body of `len` bytes has. A whole item counts as one segment.
    pub fn all_of(len: u64) -> Self {
        Self::from(0..len.div_ceil(SEGMENT_LEN).clamp(1, MAX_SEGMENTS.into()) as u32)
    }

    /// Its ranges, in order.
    pub fn ranges(&self) -> &[Range<u32>] {
        &self.0
    }

    /// Its segments, in order.
    pub fn iter(&self) -> impl Iterator<Item = u32> {
        self.0.iter().cloned().flatten()
    }

    /// How many segments it has.
    pub fn len(&self) -> u32 {
        self.0.iter().map(|range| range.end - range.start).sum()
    }

    /// Whether it has none.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether it has `segment`.
    pub fn contains(&self, segment: u32) -> bool {
        let at = self.0.partition_point(|range| range.end <= segment);
        self.0.get(at).is_some_and(|range| range.start <= segment)
    }

    /// Adds the segments of `new`.
    pub fn insert(&mut self, new: Range<u32>) {
        if !new.is_empty() {
            let first = self.0.partition_point(|range| range.end < new.start);
            let end = self.0.partition_point(|range| range.start <= new.end);
            let join =
                |all: Range<u32>, it: &Range<u32>| all.start.min(it.start)..all.end.max(it.end);
            let joined = self.0[first..end].iter().fold(new, join);
            self.0.splice(first..end, [joined]);
        }
    }

    /// Those that are in either.
    pub fn union(mut self, other: &Self) -> Self {
        other.0.iter().for_each(|range| self.insert(range.clone()));
        self
    }

    /// Those that are not in `other`.
    pub fn without(&self, other: &Self) -> Self {
        let mut rest = Self::default();
        for Range { mut start, end } in self.0.iter().cloned() {
            for hole in other.0.iter().take_while(|hole| hole.start < end) {
                rest.insert(start..hole.start);
                start = start.max(hole.end);
            }
            rest.insert(start..end);
        }
        rest
    }

    /// Those that are in both.
    pub fn intersection(&self, other: &Self) -> Self {
        self.without(&self.without(other))
    }

    /// The numbers of the extents that it has any segment of, in order.
    pub(crate) fn extents(&self) -> impl Iterator<Item = u32> + use<> {
        let mut extents = Self::default();
        for range in &self.0 {
            extents.insert(range.start / EXTENT_SEGMENTS..range.end.div_ceil(EXTENT_SEGMENTS));
        }
        extents.0.into_iter().flatten()
    }

    /// Those that are in the extent with this number.
    pub(crate) fn in_extent(&self, number: u32) -> SegmentSet {
        let positions = 0..EXTENT_SEGMENTS as usize;
        positions.filter(|&at| self.contains(number * EXTENT_SEGMENTS + at as u32)).collect()
    }
}

impl From<Range<u32>> for SegmentRanges {
    fn from(range: Range<u32>) -> Self {
        Self(Vec::from_iter((!range.is_empty()).then_some(range)))
    }
}

impl FromIterator<u32> for SegmentRanges {
    fn from_iter<I: IntoIterator<Item = u32>>(segments: I) -> Self {
        let mut set = Self::default();
        segments.into_iter().for_each(|segment| set.insert(segment..segment + 1));
        set
    }
}
