//! How files, extents, segments and pieces are named, and how long a file can be.

use std::fmt;
use std::ops::{BitAnd, BitOr, Range, Sub};

use cache_common::pieces::{EXTENT_SEGMENTS, SEGMENT_LEN, SEGMENT_PIECES};
use cache_common::{Fingerprint, ItemId};

/// The longest body that is always one item.
pub const MAX_WHOLE_BODY: u64 = SEGMENT_LEN;
/// The longest body of any kind: a terabyte is past any firmware image or map.
pub const MAX_BODY: u64 = 1 << 40;

/// Names one version of one file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct FileId(pub ItemId);

impl FileId {
    /// The id of the file's extent with this number.
    pub fn extent(&self, number: u32) -> ItemId {
        // No hash: it is worked out for every packet, and the file's id is one already.
        let mut id = self.0;
        id.0[1..].iter_mut().zip(number.to_le_bytes()).for_each(|(byte, mask)| *byte ^= mask);
        id.extent()
    }
}

impl fmt::Display for FileId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Names one piece of one version of a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct PieceId {
    /// The file that it is of.
    pub file: FileId,
    /// Counted from the start of the file.
    pub index: u32,
}

impl PieceId {
    /// The number of its segment, counted from the start of the file.
    pub const fn segment(&self) -> u32 {
        self.index / SEGMENT_PIECES
    }

    /// The number of its extent.
    pub const fn extent(&self) -> u32 {
        self.segment() / EXTENT_SEGMENTS
    }

    /// The id by which its segment is asked for.
    pub fn segment_id(&self) -> ItemId {
        self.file.extent(self.extent()).segment(self.segment() as usize)
    }

    /// The key keeps it from fitting any other place in any other file.
    pub(super) fn digest(&self, data: &[u8]) -> [u8; 32] {
        let mut name = *b"................piece 1.........";
        name[..16].copy_from_slice(&self.file.0.0);
        name[28..].copy_from_slice(&self.index.to_be_bytes());
        blake3::keyed_hash(&name, data).into()
    }
}

/// Pieces of one segment. A piece's bit is its index, modulo the pieces in a segment.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PieceSet(pub u8);

impl PieceSet {
    /// Every piece of a full segment.
    pub const ALL: Self = Self(u8::MAX);

    /// Just the piece at `index`.
    pub const fn only(index: u32) -> Self {
        Self(1 << (index % SEGMENT_PIECES))
    }

    /// The piece at `index`, and those before it in its segment.
    pub const fn up_to(index: u32) -> Self {
        Self(u8::MAX >> (SEGMENT_PIECES - 1 - index % SEGMENT_PIECES))
    }

    /// Those of `pieces` that are in the segment with this number.
    pub fn within(segment: u32, pieces: Range<u32>) -> Self {
        Self::ALL.filter(segment, |index| pieces.contains(&index))
    }

    /// Whether the piece at `index` is in the set.
    pub const fn contains(self, index: u32) -> bool {
        self.0 & Self::only(index).0 != 0
    }

    /// Whether it has no piece.
    pub const fn is_empty(self) -> bool {
        self.0 == 0
    }

    /// How many pieces it has.
    pub const fn len(self) -> u32 {
        self.0.count_ones()
    }

    /// The pieces' indexes in order, if the set is of the segment with this number.
    pub fn indexes(self, segment: u32) -> impl DoubleEndedIterator<Item = u32> {
        let first = segment * SEGMENT_PIECES;
        (first..first + SEGMENT_PIECES).filter(move |&index| self.contains(index))
    }

    /// Those whose index passes `test`.
    pub(crate) fn filter(self, segment: u32, test: impl Fn(u32) -> bool) -> Self {
        let passed = self.indexes(segment).filter(|&index| test(index));
        passed.fold(Self::default(), |set, index| set | Self::only(index))
    }

    /// Just its first piece.
    pub(crate) const fn first(self) -> Self {
        Self(self.0 & self.0.wrapping_neg())
    }

    pub(crate) const fn meets(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }
}

impl BitOr for PieceSet {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitAnd for PieceSet {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl Sub for PieceSet {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }
}

/// An id that has this fingerprint, so that its extent and its position can be worked out.
pub(crate) fn padded(fingerprint: &Fingerprint) -> ItemId {
    let mut id = ItemId::default();
    id.0[..fingerprint.0.len()].copy_from_slice(&fingerprint.0);
    id
}
