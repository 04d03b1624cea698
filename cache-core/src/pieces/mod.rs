//! Large files, which travel and are kept in pieces.
//!
//! The item under a large file's URL is its *manifest*: the origin's header fields, the length, and
//! a [`Generation`] that tells this version of the bytes from every other. From those, any router
//! can work out the id of each segment, and verify each [`Piece`] by itself.

mod file;
mod piece;
mod ranges;
mod run;
mod signature;

pub use cache_common::pieces::{
    EXTENT_SEGMENTS, PIECE_LEN, SEGMENT_LEN, SEGMENT_PIECES, SegmentSet,
};
pub use file::{File, FileId, Generation};
pub use piece::{Piece, PieceId, PieceSet};
pub use ranges::SegmentRanges;
pub use run::Run;
pub(crate) use signature::MerklePath;
pub use signature::SignatureCache;

/// The longest body that is always one item.
pub const MAX_WHOLE_BODY: u64 = SEGMENT_LEN;

/// The longest body of any kind: a terabyte is past any firmware image or map.
pub const MAX_BODY: u64 = 1 << 40;
