//! The pieces that one request asks for.

use bytes::{Buf, BufMut};
use cache_common::ItemId;

use super::{File, MAX_BODY, PieceSet, SEGMENT_LEN, SEGMENT_PIECES};
use crate::wire::WireError;

const BULK: u8 = 1;

/// Some or all of the pieces of one segment.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Run {
    /// The file that they are of.
    pub file: File,
    /// The segment's number, counted from the start of the file.
    pub segment: u32,
    /// Which of its pieces.
    pub pieces: PieceSet,
    /// It is part of a long download, and not a short range that someone picked out.
    pub bulk: bool,
    /// The piece before which its reader will stop. A server asks the origin for nothing beyond.
    pub until: u32,
}

impl Run {
    /// Just the piece at `index`.
    pub(crate) fn of_piece(file: &File, index: u32, bulk: bool) -> Self {
        let (segment, pieces) = (index / SEGMENT_PIECES, PieceSet::only(index));
        Self { file: file.clone(), segment, pieces, bulk, until: index + 1 }
    }

    /// The id by which its segment is asked for.
    pub fn id(&self) -> ItemId {
        self.file.piece(self.segment * SEGMENT_PIECES).segment_id()
    }

    /// The indexes of its pieces, in order.
    pub fn indexes(&self) -> impl DoubleEndedIterator<Item = u32> + use<> {
        self.pieces.indexes(self.segment)
    }

    /// Whether the piece at `index` of `file` is one of them.
    pub(crate) fn has(&self, file: &File, index: u32) -> bool {
        self.file.id() == file.id()
            && self.segment == index / SEGMENT_PIECES
            && self.pieces.contains(index)
    }

    pub(crate) fn emit(&self, out: &mut Vec<u8>) {
        out.put_u32(self.segment);
        out.put_slice(&[self.pieces.0, u8::from(self.bulk) * BULK]);
        out.put_u32(self.until);
        self.file.emit(out);
    }

    /// Takes a run off the front of `bytes`, if it is a run of segment `id`.
    pub(crate) fn parse(bytes: &mut &[u8], id: &ItemId) -> Result<Self, WireError> {
        let (segment, pieces) = (bytes.try_get_u32()?, PieceSet(bytes.try_get_u8()?));
        let (bulk, until) = (bytes.try_get_u8()? & BULK != 0, bytes.try_get_u32()?);
        let file = File::parse(bytes)?;
        if u64::from(segment) >= MAX_BODY / SEGMENT_LEN {
            return Err(WireError::Field);
        }
        let run = Self { pieces: pieces & file.pieces_in(segment), file, segment, bulk, until };
        (!run.pieces.is_empty() && run.id() == *id).then_some(run).ok_or(WireError::Field)
    }
}
