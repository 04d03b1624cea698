//! One version of a large file, as its manifest describes it, and the run of its pieces that one
//! request asks for.

use std::ops::Range;
use std::sync::Arc;

use bytes::{Buf, BufMut};
use cache_common::ItemId;
use cache_common::pieces::{PIECE_LEN, SEGMENT_PIECES};

use super::ids::{FileId, MAX_BODY, PieceId, PieceSet};
use crate::item::{Head, ItemError, Key};

/// The first byte of a manifest's body.
const FORMAT: u8 = 1;
const UNKNOWN_LEN: u64 = u64::MAX;

/// What tells one version of a file's bytes from another.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Generation {
    /// The origin's strong validator, as `If-Range` takes it. Every response that bears it has the
    /// same bytes, whichever gateway asked.
    Validator(Box<[u8]>),
    /// A random number for one response, from an origin that gave no strong validator.
    Response([u8; 16]),
}

impl Generation {
    /// `None` if `validator` is empty, or too long to travel in requests.
    pub fn of_validator(validator: &[u8]) -> Option<Self> {
        (1..=u8::MAX.into()).contains(&validator.len()).then(|| Self::Validator(validator.into()))
    }
}

/// One version of a large file. It is cheap to clone.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct File {
    identity: Arc<Identity>,
    len: Option<u64>,
}

/// All that the id covers.
#[derive(Debug, PartialEq, Eq)]
struct Identity {
    id: FileId,
    key: Key,
    announced_len: Option<u64>,
    generation: Generation,
}

impl File {
    /// The status of a manifest, which no final response has.
    pub const MANIFEST_STATUS: u16 = 100;

    /// `key` is the manifest's, and `len` is the length that the origin announced, if it did.
    pub fn new(key: Key, len: Option<u64>, generation: Generation) -> Self {
        let mut version = Vec::new();
        emit_version(len, &generation, &mut version);
        let mut hasher = blake3::Hasher::new_derive_key("mesh-cache file 1");
        let hash = hasher.update(&version).update(key.as_bytes()).finalize();
        let id = FileId(ItemId::from_hash(hash.as_bytes()));
        Self { identity: Arc::new(Identity { id, key, announced_len: len, generation }), len }
    }

    /// The same file, whose length is known now that its end has been seen.
    pub fn measured(&self, len: u64) -> Self {
        Self { len: self.len.or(Some(len)), ..self.clone() }
    }

    /// Reads the body of the manifest under `key`.
    pub fn from_manifest(key: Key, mut body: &[u8]) -> Result<Self, ItemError> {
        if body.try_get_u8() != Ok(FORMAT) {
            return Err(ItemError::Malformed);
        }
        let (announced_len, generation) = parse_version(&mut body)?;
        let file = Self::new(key, announced_len, generation);
        Ok(parse_len(&mut body)?.map_or(file.clone(), |len| file.measured(len)))
    }

    /// The file that an item is the manifest of, if it is one of a format that this version knows.
    pub fn of_item(head: &Head, body: &[u8]) -> Option<Self> {
        let is_manifest = head.status() == Self::MANIFEST_STATUS;
        is_manifest.then(|| Self::from_manifest(head.key().clone(), body).ok())?
    }

    /// The body of its manifest.
    pub fn manifest(&self) -> Vec<u8> {
        let mut body = vec![FORMAT];
        self.emit_version(&mut body);
        body.put_u64(self.len.unwrap_or(UNKNOWN_LEN));
        body
    }

    /// Its id.
    pub fn id(&self) -> FileId {
        self.identity.id
    }

    /// The key of its manifest.
    pub fn key(&self) -> &Key {
        &self.identity.key
    }

    /// Which version of the bytes it is.
    pub fn generation(&self) -> &Generation {
        &self.identity.generation
    }

    /// Whether any router can ask the origin for any part of this version.
    pub fn has_validator(&self) -> bool {
        matches!(self.generation(), Generation::Validator(_))
    }

    /// `None` if the origin did not say, and the end has not been seen.
    pub fn body_len(&self) -> Option<u64> {
        self.len
    }

    /// The length that the origin announced, if it did.
    pub fn announced_len(&self) -> Option<u64> {
        self.identity.announced_len
    }

    /// The name of the piece at `index`.
    pub fn piece(&self, index: u32) -> PieceId {
        PieceId { file: self.id(), index }
    }

    /// The pieces that hold any of `bytes`.
    pub fn pieces_of(&self, bytes: Range<u64>) -> Range<u32> {
        let end = bytes.end.min(self.len.unwrap_or(MAX_BODY));
        let (first, end) =
            (bytes.start.min(end) / PIECE_LEN as u64, end.div_ceil(PIECE_LEN as u64));
        first as u32..end as u32
    }

    /// How long the piece at `index` is, or without an announced length, how long at most.
    pub fn piece_len(&self, index: u32) -> usize {
        let left = self.announced_len().unwrap_or(MAX_BODY).saturating_sub(offset(index));
        left.min(PIECE_LEN as u64) as usize
    }

    /// The file's length, if a piece of `len` bytes at `index` is its last. Without an announced
    /// length, the last piece is the one that is short, and it may be empty.
    pub fn ends_with(&self, index: u32, len: usize) -> Option<u64> {
        let end = offset(index) + len as u64;
        (len < PIECE_LEN || Some(end) == self.announced_len()).then_some(end)
    }

    /// The pieces that the segment with this number can have.
    pub(crate) fn pieces_in(&self, segment: u32) -> PieceSet {
        let count = self.announced_len().unwrap_or(MAX_BODY).div_ceil(PIECE_LEN as u64) as u32;
        PieceSet::within(segment, 0..count)
    }

    /// How many segments it has, if that is known.
    pub(crate) fn segments(&self) -> Option<u32> {
        self.len.map(|len| self.pieces_of(0..len).end.div_ceil(SEGMENT_PIECES))
    }

    pub(crate) fn emit_version(&self, out: &mut Vec<u8>) {
        emit_version(self.announced_len(), self.generation(), out);
    }
}

fn offset(index: u32) -> u64 {
    u64::from(index) * PIECE_LEN as u64
}

/// A validator follows its length. A length of zero stands for a response's number.
fn emit_version(len: Option<u64>, generation: &Generation, out: &mut Vec<u8>) {
    out.put_u64(len.unwrap_or(UNKNOWN_LEN));
    match generation {
        Generation::Validator(validator) => {
            out.put_u8(validator.len() as u8);
            out.put_slice(validator);
        }
        Generation::Response(number) => {
            out.put_u8(0);
            out.put_slice(number);
        }
    }
}

pub(crate) fn parse_version(bytes: &mut &[u8]) -> Result<(Option<u64>, Generation), ItemError> {
    let len = parse_len(bytes)?;
    let generation = match bytes.try_get_u8().map_err(|_| ItemError::Malformed)? {
        0 => bytes.try_get_u128().ok().map(|number| Generation::Response(number.to_be_bytes())),
        len => bytes.split_off(..usize::from(len)).and_then(Generation::of_validator),
    };
    Ok((len, generation.ok_or(ItemError::Malformed)?))
}

fn parse_len(bytes: &mut &[u8]) -> Result<Option<u64>, ItemError> {
    match bytes.try_get_u64().map_err(|_| ItemError::Malformed)? {
        UNKNOWN_LEN => Ok(None),
        len if len > MAX_BODY => Err(ItemError::TooLong),
        len => Ok(Some(len)),
    }
}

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
}
