//! Large files, which travel and are kept in pieces.
//!
//! The item under a large file's URL is its *manifest*: the origin's header fields, the length, and
//! a [`Generation`] that tells this version of the bytes from every other. From those, any router
//! can work out the id of each segment, and verify each [`Piece`] by itself.

mod file;
mod ids;
mod piece;
mod ranges;

pub use cache_common::pieces::{
    EXTENT_SEGMENTS, PIECE_LEN, SEGMENT_LEN, SEGMENT_PIECES, SegmentSet,
};
pub(crate) use file::parse_version;
pub use file::{File, Generation, Run};
pub(crate) use ids::padded;
pub use ids::{FileId, MAX_BODY, MAX_WHOLE_BODY, PieceId, PieceSet};
pub use piece::{Piece, SignatureCache};
pub(crate) use ranges::MAX_SEGMENTS;
pub use ranges::SegmentRanges;
