//! A piece, and its signature.
//!
//! Checking a signature costs a MIPS router as much as relaying four pieces. So a server signs the
//! root of a Merkle tree over the pieces that it has at hand, and each piece carries its path to
//! that root. A piece can still be verified alone, and the others then cost three hashes each.

use std::collections::VecDeque;

use bytes::Bytes;
use cache_common::pieces::SEGMENT_PIECES;

use super::ids::{FileId, PieceId};
use crate::item::{ItemError, MerklePath, Seal, Signer, Trust};

const CONTEXT: &[u8] = b"mesh-cache pieces 1";
const NODE_KEY: &[u8; 32] = b"mesh-cache tree 1...............";
const DEPTH: usize = SEGMENT_PIECES.ilog2() as usize;
/// The signatures that are remembered: one for each segment that is being read at the moment.
const CACHED: usize = 16;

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
                leaves[position(&PieceId { file, index })] = *piece.seal.digest();
            }
            let (tree, mut shared) = (MerkleTree::new(leaves), None);
            for (index, Self { seal, .. }) in pieces {
                let id = PieceId { file, index: *index };
                let path = tree.path(&id);
                let sign = || signer.sign(&signed_text(&id, seal.digest(), &path));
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
                cache.verifies(trust, &signed_text(id, digest, path), signature)
            });
        trusted.then_some(()).ok_or(ItemError::Untrusted)
    }
}

type Hash = [u8; 32];

/// The digests of a segment's pieces, and zeros for those that are not signed with them.
pub(super) type Leaves = [Hash; SEGMENT_PIECES as usize];

fn parent(left: &Hash, right: &Hash) -> Hash {
    blake3::Hasher::new_keyed(NODE_KEY).update(left).update(right).finalize().into()
}

fn position(id: &PieceId) -> usize {
    (id.index % SEGMENT_PIECES) as usize
}

/// Every level of the tree below its root.
pub(super) struct MerkleTree([Leaves; DEPTH]);

impl MerkleTree {
    pub(super) fn new(leaves: Leaves) -> Self {
        let mut levels = [leaves; DEPTH];
        for level in 1..DEPTH {
            for at in 0..leaves.len() >> level {
                levels[level][at] =
                    parent(&levels[level - 1][2 * at], &levels[level - 1][2 * at + 1]);
            }
        }
        Self(levels)
    }

    pub(super) fn path(&self, id: &PieceId) -> MerklePath {
        std::array::from_fn(|level| self.0[level][(position(id) >> level) ^ 1])
    }
}

/// What is signed, as a piece with this digest and path has it.
fn signed_text(id: &PieceId, digest: &Hash, path: &MerklePath) -> Vec<u8> {
    let root = path.iter().enumerate().fold(*digest, |hash, (level, sibling)| {
        if position(id) >> level & 1 == 0 { parent(&hash, sibling) } else { parent(sibling, &hash) }
    });
    [CONTEXT, &id.file.0.0, &id.segment().to_be_bytes(), &root].concat()
}

/// The signatures of pieces that were found good last.
#[derive(Debug, Default)]
pub struct SignatureCache(VecDeque<blake3::Hash>);

impl SignatureCache {
    /// Whether a key in `trust` made `signature`.
    pub(super) fn verifies(&mut self, trust: &Trust, text: &[u8], signature: &[u8; 64]) -> bool {
        // With the keys, so that nothing counts once they change.
        let mut hasher = blake3::Hasher::new();
        trust.0.iter().for_each(|key| _ = hasher.update(key.as_bytes()));
        let entry = hasher.update(text).update(signature).finalize();
        if !self.0.contains(&entry) {
            if !trust.verifies(text, signature) {
                return false;
            }
            self.0.truncate(CACHED - 1);
            self.0.push_front(entry);
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use cache_common::ItemId;
    use ed25519_dalek::SigningKey;

    use super::*;
    use crate::pieces::{FileId, Piece};
    use crate::{ItemError, Seal, Signer};

    fn id(index: u32) -> PieceId {
        PieceId { file: FileId(ItemId([1; 16])), index }
    }

    fn keys(seed: u8) -> (Signer, Trust) {
        let key = SigningKey::from_bytes(&[seed; 32]);
        (Signer(key.clone()), Trust(vec![key.verifying_key()]))
    }

    fn signed(indexes: std::ops::Range<u32>) -> Vec<(u32, Piece)> {
        let piece = |index| (index, Piece::new(&id(index), vec![index as u8; 9].into(), None));
        let mut pieces: Vec<_> = indexes.map(piece).collect();
        Piece::sign_together(id(0).file, &mut pieces, &keys(7).0);
        pieces
    }

    #[test]
    fn any_run_takes_one_signature_for_each_segment() {
        for (start, end) in (0..8).flat_map(|start| (start + 1..=17).map(move |end| (start, end))) {
            let mut cache = SignatureCache::default();
            for (index, piece) in signed(start..end) {
                assert_eq!(piece.verify(&id(index), &keys(7).1, &mut cache), Ok(()));
            }
            assert_eq!(cache.0.len() as u32, end.div_ceil(SEGMENT_PIECES));
        }
    }

    /// A relay that took such a piece would pass it on, and be blamed for it.
    #[test]
    fn a_known_signature_does_not_excuse_a_changed_seal_or_other_keys() {
        let (pieces, mut cache) = (signed(0..8), SignatureCache::default());
        let (trust, piece) = (keys(7).1, &pieces[5].1);
        pieces[0].1.verify(&id(0), &trust, &mut cache).unwrap();
        let mut encoded = Vec::new();
        piece.seal.emit_with_path(&mut encoded);
        for at in 0..encoded.len() {
            let mut changed = encoded.clone();
            changed[at] ^= 1;
            let seal = Seal::parse_with_path(&mut changed.into()).unwrap();
            let verdict = Piece { seal, ..piece.clone() }.verify(&id(5), &trust, &mut cache);
            assert!(verdict.is_err(), "byte {at}");
        }
        assert_eq!(piece.verify(&id(5), &keys(8).1, &mut cache), Err(ItemError::Untrusted));
    }
}
