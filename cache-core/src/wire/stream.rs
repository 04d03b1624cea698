//! The records of a TCP connection between two daemons.
//!
//! The puller sends a [`Pull`]. It gets a refusal, or a start, data and an end, with keep-alives
//! anywhere among them. Then the connection is free for the next pull.

use bytes::{Buf, BufMut, Bytes};
use cache_common::wire::{CacheList, Flags, MAGIC, VERSION};
use cache_common::{Addr, Hops, ItemId, Version};
use zerocopy::IntoBytes;

use super::fields::{WireError, take, take_many};
use super::notice::Refusal;
use crate::item::{BodyHash, Head, Key, Remaining, Seal};

pub use crate::timers::IDLE_LIFE;

/// A record opens with its type and a 24-bit length.
pub const RECORD_HEADER: usize = 4;

/// The longest payload of a record.
pub const MAX_RECORD: usize = 1 << 17;

const _: () = assert!(Head::MAX_LEN + Seal::MAX_LEN + 64 <= MAX_RECORD);

pub(crate) const PULL: u8 = 1;
const START: u8 = 2;
/// The type of a record whose payload is the next bytes of the body.
pub const DATA: u8 = 3;
const END: u8 = 4;
const REFUSED: u8 = 5;
const KEEP_ALIVE: u8 = 6;
pub(crate) const PIECE: u8 = 7;
pub(crate) const CONTENTION: u8 = 8;
pub(crate) const RECIPE: u8 = 9;

/// Asks for an item over TCP.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Pull {
    /// The item, or the segment.
    pub id: ItemId,
    /// Lets a server fetch an item whose key was too long for the request.
    pub key: Option<Key>,
    /// `RELOAD` and `STALE_OK` as in a request. With `RELAY`, follow a search's reverse path.
    pub flags: Flags,
    /// The version offered, or [`Version::UNKNOWN`] for an item that was still arriving.
    pub version: Version,
    /// The first byte of the body to send.
    pub offset: u64,
    /// A body that the puller has already, and need not get again.
    pub have: Option<BodyHash>,
    /// The routers to pull through after the one this is sent to: Cache_List nodes, the nearest
    /// first, and last the holder. Empty if it is sent to the holder.
    pub chain: Vec<Addr>,
    /// Daemons it has passed.
    pub relays: u8,
}

/// The record that comes before an item's body.
#[derive(Clone, Debug, PartialEq)]
pub struct Start {
    /// All of the item but its body.
    pub head: Head,
    /// How long it stays fresh.
    pub remaining: Remaining,
    /// `None` while an origin that did not say is still sending.
    pub body_len: Option<u64>,
    /// The body is the one in [`Pull::have`], and no data follows.
    pub unchanged: bool,
    /// If the item is whole already. With them the head is checked before any byte is passed on.
    pub sealed: Option<(Seal, BodyHash)>,
}

impl Start {
    const UNCHANGED: u8 = 1;
    const SEALED: u8 = 2;

    fn parse(mut bytes: Bytes) -> Result<Self, WireError> {
        let remaining = Remaining(bytes.try_get_i64()?);
        let body_len = Some(bytes.try_get_u64()?).filter(|&len| len != u64::MAX);
        let flags = bytes.try_get_u8()?;
        let mut sealed = None;
        if flags & Self::SEALED != 0 {
            let mut body_hash = BodyHash([0; 32]);
            let seal = Seal::parse(&mut bytes).map_err(|_| WireError::Field)?;
            bytes.try_copy_to_slice(&mut body_hash.0)?;
            sealed = Some((seal, body_hash));
        }
        // A copy of just its own bytes, or a stored head would pin the whole record.
        let copy = |head: Head| Head::parse(&mut Bytes::copy_from_slice(head.encoded()));
        let head = Head::parse(&mut bytes).and_then(copy).map_err(|_| WireError::Field)?;
        Ok(Self { head, remaining, body_len, unchanged: flags & Self::UNCHANGED != 0, sealed })
    }

    fn emit(&self, out: &mut Vec<u8>) {
        out.put_i64(self.remaining.0);
        out.put_u64(self.body_len.unwrap_or(u64::MAX));
        let sealed = u8::from(self.sealed.is_some()) * Self::SEALED;
        out.put_u8((u8::from(self.unchanged) * Self::UNCHANGED) | sealed);
        if let Some((seal, body_hash)) = &self.sealed {
            seal.emit(out);
            out.put_slice(&body_hash.0);
        }
        out.put_slice(self.head.encoded());
    }
}

/// One record of an item's transfer.
#[derive(Clone, Debug, PartialEq)]
pub enum Record {
    /// Opens a transfer.
    Pull(Pull),
    /// The body follows.
    Start(Start),
    /// The next bytes of the body.
    Data(Bytes),
    /// The body is complete, and this seal covers it.
    End(Seal),
    /// No item follows, or no more of it.
    Refused(Refusal),
    /// The number changes as the sender gets more of the item from its own source.
    KeepAlive(u32),
}

/// The type and payload length in a record's header.
pub fn parse_header(header: [u8; RECORD_HEADER]) -> Result<(u8, usize), WireError> {
    let len = (u32::from_be_bytes(header) & 0xff_ffff) as usize;
    if len > MAX_RECORD { Err(WireError::Length) } else { Ok((header[0], len)) }
}

/// The header of a record whose payload is `len` bytes.
pub fn emit_header(kind: u8, len: usize) -> [u8; RECORD_HEADER] {
    (u32::from(kind) << 24 | len as u32).to_be_bytes()
}

impl Pull {
    /// Takes a pull off the front of `bytes`.
    pub(crate) fn parse(bytes: &mut &[u8]) -> Result<Self, WireError> {
        if take::<[u8; 2]>(bytes)? != [MAGIC, VERSION] {
            return Err(WireError::Foreign);
        }
        let (flags, id, version) = (take(bytes)?, take::<ItemId>(bytes)?, take(bytes)?);
        let offset = bytes.try_get_u64()?;
        let have = Some(BodyHash(take(bytes)?)).filter(|hash| hash.0 != [0; 32]);
        let (relays, chain_len) = (bytes.try_get_u8()?, usize::from(bytes.try_get_u8()?));
        let key_len = usize::from(bytes.try_get_u16()?);
        if chain_len > CacheList::CAPACITY {
            return Err(WireError::Field);
        }
        let chain = take_many(bytes, chain_len)?;
        let key = match bytes.split_off(..key_len).ok_or(WireError::Length)? {
            [] => None,
            key => Some(Key::parse(key).ok().filter(|key| key.id() == id).ok_or(WireError::Field)?),
        };
        Ok(Self { id, key, flags, version, offset, have, chain, relays })
    }

    pub(super) fn emit(&self, out: &mut Vec<u8>) {
        let key = self.key.as_ref().map_or(&[][..], Key::as_bytes);
        out.put_slice(&[MAGIC, VERSION]);
        out.put_slice(self.flags.as_bytes());
        out.put_slice(&self.id.0);
        out.put_slice(&self.version.0);
        out.put_u64(self.offset);
        out.put_slice(&self.have.map_or([0; 32], |hash| hash.0));
        out.put_slice(&[self.relays, self.chain.len() as u8]);
        out.put_u16(key.len() as u16);
        out.put_slice(self.chain.as_bytes());
        out.put_slice(key);
    }

    /// Room for the longest key, the longest chain, a run, and what later versions add.
    pub const MAX_LEN: usize = Key::MAX_LEN + 1024;

    /// A pull that has passed more daemons than this is going in circles.
    pub(crate) const MAX_RELAYS: Hops = Hops(32);
}

impl Record {
    /// `None` for a type from a later version, which a reader skips.
    pub fn parse(kind: u8, mut payload: Bytes) -> Result<Option<Self>, WireError> {
        Ok(Some(match kind {
            PULL => Self::Pull(Pull::parse(&mut &payload[..])?),
            START => Self::Start(Start::parse(payload)?),
            DATA => Self::Data(payload),
            END => Self::End(Seal::parse_with_path(&mut payload).map_err(|_| WireError::Field)?),
            REFUSED => Self::Refused(Refusal::from_code(payload.try_get_u8()?)),
            KEEP_ALIVE => Self::KeepAlive(payload.try_get_u32()?),
            _ => return Ok(None),
        }))
    }

    /// Appends the record with its header.
    pub fn emit(&self, out: &mut Vec<u8>) {
        emit_record(out, |out| match self {
            Self::Pull(pull) => {
                pull.emit(out);
                PULL
            }
            Self::Start(start) => {
                start.emit(out);
                START
            }
            Self::Data(data) => {
                out.put_slice(data);
                DATA
            }
            Self::End(seal) => {
                seal.emit_with_path(out);
                END
            }
            Self::Refused(refusal) => {
                out.put_u8(*refusal as u8);
                REFUSED
            }
            Self::KeepAlive(progress) => {
                out.put_u32(*progress);
                KEEP_ALIVE
            }
        });
    }
}

/// Appends a record, whose `payload` appends itself and returns its type.
pub(crate) fn emit_record(out: &mut Vec<u8>, payload: impl FnOnce(&mut Vec<u8>) -> u8) {
    let start = out.len();
    out.put_bytes(0, RECORD_HEADER);
    let kind = payload(out);
    let header = emit_header(kind, out.len() - start - RECORD_HEADER);
    out[start..][..RECORD_HEADER].copy_from_slice(&header);
}
