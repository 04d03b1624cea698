//! How a large file is divided, as far as the kernel must know it.
//!
//! A *piece* is verified by itself. A *segment* is the pieces that one request can ask for, and is
//! an item as far as the schemes know. An *extent* is the segments that share an index entry.

use crate::maps::IndexEntry;
use crate::wire::{Flags, Header};
use crate::{ItemId, Version};

/// The bytes in every piece of a file but the last.
pub const PIECE_LEN: usize = 32 << 10;

/// The pieces in a segment.
pub const SEGMENT_PIECES: u32 = u8::BITS;

/// The bytes in every segment of a file but the last.
pub const SEGMENT_LEN: u64 = PIECE_LEN as u64 * SEGMENT_PIECES as u64;

/// The segments in an extent.
pub const EXTENT_SEGMENTS: u32 = u64::BITS;

/// An extent and its segments have one id but for these bits of its first byte.
const POSITION: u8 = 0x7f;

/// The position that stands for the extent itself.
const EXTENT: u8 = EXTENT_SEGMENTS as u8;

impl ItemId {
    /// The id of the extent that this segment is in.
    #[inline(always)]
    pub const fn extent(mut self) -> Self {
        self.0[0] = self.0[0] & !POSITION | EXTENT;
        self
    }

    /// The id of the segment at `position` in this extent.
    #[inline(always)]
    pub const fn segment(mut self, position: usize) -> Self {
        self.0[0] = (self.0[0] & !POSITION) | (position as u8 % EXTENT);
        self
    }

    /// Where this segment is in its extent.
    #[inline(always)]
    pub const fn position(&self) -> usize {
        (self.0[0] % EXTENT) as usize
    }
}

/// Segments of one extent: bit `n` is the one at position `n`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SegmentSet(pub u64);

impl SegmentSet {
    /// Whether the segment at `position` is in the set.
    #[inline(always)]
    pub const fn contains(self, position: usize) -> bool {
        self.0 >> (position % EXTENT as usize) & 1 != 0
    }

    /// The positions in the set, in order.
    pub fn iter(self) -> impl Iterator<Item = usize> {
        (0..usize::from(EXTENT)).filter(move |&position| self.contains(position))
    }
}

impl FromIterator<usize> for SegmentSet {
    fn from_iter<I: IntoIterator<Item = usize>>(positions: I) -> Self {
        Self(positions.into_iter().fold(0, |set, position| set | 1 << position))
    }
}

impl Header {
    /// The key of the index entry that could answer this request.
    #[inline(always)]
    pub const fn index_key(&self) -> ItemId {
        if self.flags.any(Flags::PIECES) { self.id.extent() } else { self.id }
    }
}

impl IndexEntry {
    /// Makes this the entry of an extent, whose `version` and `len` are sets of segments: those
    /// that are here whole, and those of which any piece is.
    pub fn with_segments(self, whole: SegmentSet, begun: SegmentSet) -> Self {
        let version = Version(whole.0.to_ne_bytes());
        Self { version, len: begun.0, flags: self.flags | Flags::PIECES, ..self }
    }

    /// What this entry has for a request. A segment is `framed` if it is here whole. Of one that
    /// is not, only the daemon knows which pieces are here, and a retry does not wait for it.
    #[inline(always)]
    pub fn answering(mut self, request: &Header) -> Option<Self> {
        let pieces = request.flags.any(Flags::PIECES);
        if pieces != self.flags.any(Flags::PIECES) {
            return None;
        }
        if pieces {
            let position = request.id.position();
            let whole = SegmentSet(u64::from_ne_bytes(self.version.0)).contains(position);
            let begun = SegmentSet(self.len).contains(position);
            if !whole && (!begun || request.flags.any(Flags::NO_DETOURS)) {
                return None;
            }
            (self.len, self.version, self.framed) = (SEGMENT_LEN, Version::UNKNOWN, whole.into());
        }
        Some(self)
    }
}
