//! What routers tell each other of the pieces that they keep, and the pull of a run.

use bytes::{Buf, BufMut};
use cache_common::wire::MAX_DATAGRAM;
use cache_common::{Addr, ItemId};
use zerocopy::IntoBytes;

use super::stream::Pull;
use super::zone::EMPTY_INDEX_LEN;
use super::{WireError, take};
use crate::pieces::{Run, SegmentSet};

/// What one router has of one extent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Holding {
    /// The extent's id.
    pub extent: ItemId,
    /// The segments that it has whole, or has read a short range of.
    pub held: SegmentSet,
    /// Those that it means to keep, as they arrive.
    pub planned: SegmentSet,
}

impl Holding {
    const LEN: usize = size_of::<ItemId>() + 2 * size_of::<u64>();

    /// How many fit one datagram.
    pub(crate) const CAPACITY: usize = (MAX_DATAGRAM - EMPTY_INDEX_LEN - 1) / Self::LEN;

    pub(super) fn parse_all(mut bytes: &[u8]) -> Result<Vec<Self>, WireError> {
        let count = bytes.try_get_u8()?;
        let mut parse = || {
            let extent = take::<ItemId>(&mut bytes)?.extent();
            let (held, planned) = (bytes.try_get_u64()?, bytes.try_get_u64()?);
            Ok(Self { extent, held: SegmentSet(held), planned: SegmentSet(planned) })
        };
        (0..count).map(|_| parse()).collect()
    }

    pub(super) fn emit_all(holdings: &[Self], out: &mut Vec<u8>) {
        out.put_u8(holdings.len() as u8);
        for Self { extent, held, planned } in holdings {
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
        self.pull.flags.any(super::SEEDS)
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
        let mut receiver =
            || Ok(Receiver { addr: take(&mut bytes)?, planned: SegmentSet(bytes.try_get_u64()?) });
        let receivers = (0..count).map(|_| receiver()).collect::<Result<_, WireError>>()?;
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
