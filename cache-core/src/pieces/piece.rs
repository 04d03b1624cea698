//! A piece, its name, and sets of pieces.

use std::ops::{BitAnd, BitOr, Range, Sub};

use bytes::Bytes;
use cache_common::ItemId;

use super::signature::{self, Leaves, MerkleTree, SignatureCache};
use super::{EXTENT_SEGMENTS, FileId, SEGMENT_PIECES};
use crate::{ItemError, Seal, Signer, Trust};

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
    fn digest(&self, data: &[u8]) -> [u8; 32] {
        let mut name = *b"................piece 1.........";
        name[..16].copy_from_slice(&self.file.0.0);
        name[28..].copy_from_slice(&self.index.to_be_bytes());
        blake3::keyed_hash(&name, data).into()
    }
}

/// A piece's bytes, with the seal that its server gave them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Piece {
    /// At most [`PIECE_LEN`](super::PIECE_LEN) bytes.
    pub data: Bytes,
    /// Covers the bytes and the [`PieceId`].
    pub seal: Seal,
}

impl Piece {
    /// Seals `data`, as a server does.
    pub fn new(id: &PieceId, data: Bytes, signer: Option<&Signer>) -> Self {
        let mut alone = [(id.index, Self { seal: Seal::unsigned(id.digest(&data)), data })];
        if let Some(signer) = signer {
            Self::sign_together(id.file, &mut alone, signer);
        }
        let [(_, piece)] = alone;
        piece
    }

    /// Gives pieces of `file`, in order and with their indexes, one signature for each segment.
    pub fn sign_together(file: FileId, pieces: &mut [(u32, Self)], signer: &Signer) {
        for pieces in pieces.chunk_by_mut(|a, b| a.0 / SEGMENT_PIECES == b.0 / SEGMENT_PIECES) {
            let mut leaves = Leaves::default();
            for &(index, ref piece) in &*pieces {
                leaves[signature::position(&PieceId { file, index })] = *piece.seal.digest();
            }
            let (tree, mut shared) = (MerkleTree::new(leaves), None);
            for (index, Self { seal, .. }) in pieces {
                let id = PieceId { file, index: *index };
                let path = tree.path(&id);
                let sign = || signer.sign(&signature::signed_text(&id, seal.digest(), &path));
                let signature = *shared.get_or_insert_with(sign);
                seal.share_signature(signature, path);
            }
        }
    }

    /// Checks that it is piece `id`, whole and trusted.
    pub fn verify(
        &self,
        id: &PieceId,
        trust: &Trust,
        cache: &mut SignatureCache,
    ) -> Result<(), ItemError> {
        let digest = self.seal.digest();
        if id.digest(&self.data) != *digest {
            return Err(ItemError::WrongDigest);
        }
        let trusted = trust.0.is_empty()
            || self.seal.shared_signature().is_some_and(|(signature, path)| {
                cache.verifies(trust, &signature::signed_text(id, digest, path), signature)
            });
        trusted.then_some(()).ok_or(ItemError::Untrusted)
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
