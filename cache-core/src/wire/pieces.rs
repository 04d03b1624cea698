//! What routers tell each other of the pieces that they keep, the pull of a run, and how files,
//! runs and ranges of segments travel.

use bytes::{Buf, BufMut, Bytes};
use cache_common::pieces::{SEGMENT_LEN, SegmentSet};
use cache_common::wire::MAX_DATAGRAM;
use cache_common::{Addr, ItemId};
use zerocopy::IntoBytes;

use super::fields::{WireError, repeat, take};
use super::recipe::SEEDS;
use super::stream::Pull;
use super::zone::{EMPTY_INDEX_LEN, HELD_SEGMENTS, Zone};
use crate::item::Key;
use crate::pieces::{File, MAX_BODY, MAX_SEGMENTS, PieceSet, Run, SegmentRanges, parse_version};

/// What one router has of one extent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct HeldSegments {
    /// The extent's id.
    pub extent: ItemId,
    /// The segments that it has whole, or has read a short range of.
    pub held: SegmentSet,
    /// Those that it means to keep, as they arrive.
    pub planned: SegmentSet,
}

impl HeldSegments {
    const LEN: usize = size_of::<ItemId>() + 2 * size_of::<u64>();

    /// How many fit one datagram.
    pub(crate) const CAPACITY: usize = (MAX_DATAGRAM - EMPTY_INDEX_LEN - 1) / Self::LEN;

    pub(super) fn parse_all(mut bytes: &[u8]) -> Result<Vec<Self>, WireError> {
        let count = bytes.try_get_u8()?;
        let parse = || {
            let extent = take::<ItemId>(&mut bytes)?.extent();
            let (held, planned) = (bytes.try_get_u64()?, bytes.try_get_u64()?);
            Ok(Self { extent, held: SegmentSet(held), planned: SegmentSet(planned) })
        };
        repeat(count.into(), parse)
    }

    pub(super) fn emit_all(extents: &[Self], out: &mut Vec<u8>) {
        out.put_u8(extents.len() as u8);
        for Self { extent, held, planned } in extents {
            out.put_slice(&extent.0);
            out.put_u64(held.0);
            out.put_u64(planned.0);
        }
    }
}

/// A router that pulled pieces will reach, and the segments of their extent that it means to keep.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Receiver {
    /// The address that its zone messages carry.
    pub addr: Addr,
    /// Empty if it only passes the pieces on, or reads a short range.
    pub planned: SegmentSet,
}

/// A pull of pieces. It is a [`Pull`] with more behind it, so a daemon that knows no pieces
/// refuses it at once, as it would any item that it lacks.
#[derive(Clone, Debug, PartialEq)]
pub struct PiecePull {
    /// The segment's id, and the way to its holder.
    pub pull: Pull,
    /// The pieces to send.
    pub run: Run,
    /// The requester first, and the sender of this pull last.
    pub receivers: Vec<Receiver>,
    /// Several routers are downloading at once, so both hosts should go easy on the channel.
    pub contended: bool,
}

impl PiecePull {
    /// Whether other pieces are to be made of these.
    pub fn is_for_seeds(&self) -> bool {
        self.pull.flags.any(SEEDS)
    }

    pub(crate) const MAX_RECEIVERS: usize = 12;
    const CONTENDED: u8 = 1;

    /// `bytes` are those that follow `pull`.
    pub(crate) fn parse(pull: Pull, mut bytes: &[u8]) -> Result<Self, WireError> {
        let run = Run::parse(&mut bytes, &pull.id)?;
        let count = usize::from(bytes.try_get_u8()?);
        if count > Self::MAX_RECEIVERS {
            return Err(WireError::Field);
        }
        let receiver =
            || Ok(Receiver { addr: take(&mut bytes)?, planned: SegmentSet(bytes.try_get_u64()?) });
        let receivers = repeat(count, receiver)?;
        let contended = bytes.try_get_u8()? & Self::CONTENDED != 0;
        Ok(Self { pull, run, receivers, contended })
    }

    pub(crate) fn emit(&self, out: &mut Vec<u8>) {
        self.pull.emit(out);
        self.run.emit(out);
        out.put_u8(self.receivers.len() as u8);
        for Receiver { addr, planned } in &self.receivers {
            out.put_slice(addr.as_bytes());
            out.put_u64(planned.0);
        }
        out.put_u8(u8::from(self.contended) * Self::CONTENDED);
    }
}

impl Zone {
    /// The held segments in the datagram that this was parsed from, if it has any.
    pub fn held_segments(&self, datagram: &[u8]) -> Option<Result<Vec<HeldSegments>, WireError>> {
        self.extension(datagram, HELD_SEGMENTS).map(HeldSegments::parse_all)
    }

    /// It is an empty index.
    pub(crate) fn emit_with_held_segments(&self, extents: &[HeldSegments]) -> Bytes {
        let mut out = self.emit_extended(HELD_SEGMENTS);
        HeldSegments::emit_all(extents, &mut out);
        out.into()
    }
}

impl File {
    /// Appends its version and its key.
    pub(crate) fn emit(&self, out: &mut Vec<u8>) {
        self.emit_version(out);
        out.put_u16(self.key().as_bytes().len() as u16);
        out.put_slice(self.key().as_bytes());
    }

    /// Takes those off the front of `bytes`.
    pub(crate) fn parse(bytes: &mut &[u8]) -> Result<Self, WireError> {
        let (len, generation) = parse_version(bytes).map_err(|_| WireError::Field)?;
        let key_len = usize::from(bytes.try_get_u16()?);
        let key = bytes.split_off(..key_len).ok_or(WireError::Length)?;
        Ok(Self::new(Key::parse(key).map_err(|_| WireError::Field)?, len, generation))
    }
}

const BULK: u8 = 1;

impl Run {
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

impl SegmentRanges {
    /// A count of bytes, and then for each range the gap before it and its length, in LEB128.
    pub(crate) fn emit(&self, out: &mut Vec<u8>) {
        let (mut encoded, mut end) = (Vec::new(), 0);
        for range in self.ranges() {
            if encoded.len() + 8 > Self::MAX_LEN - 2 {
                break;
            }
            for mut number in [range.start - end, range.end - range.start] {
                while number >= 0x80 {
                    encoded.put_u8(number as u8 | 0x80);
                    number >>= 7;
                }
                encoded.put_u8(number as u8);
            }
            end = range.end;
        }
        out.put_u16(encoded.len() as u16);
        out.put_slice(&encoded);
    }

    pub(crate) fn parse(bytes: &mut &[u8]) -> Result<Self, WireError> {
        let len = bytes.try_get_u16()?;
        let encoded = &mut bytes.split_off(..usize::from(len)).ok_or(WireError::Length)?;
        let (mut set, mut end) = (Self::default(), 0);
        while !encoded.is_empty() {
            let start = end + take_number(encoded)?;
            end = start + take_number(encoded)?;
            if end > MAX_SEGMENTS {
                return Err(WireError::Field);
            }
            set.insert(start..end);
        }
        Ok(set)
    }
}

fn take_number(bytes: &mut &[u8]) -> Result<u32, WireError> {
    let mut number = 0;
    for shift in [0, 7, 14, 21] {
        let byte = bytes.try_get_u8()?;
        number |= u32::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Ok(number);
        }
    }
    Err(WireError::Field)
}
