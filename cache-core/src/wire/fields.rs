//! Reading and writing the fields that several messages have.

use bytes::{Buf, BufMut, Bytes};
use cache_common::wire::{CacheList, Trailer};
use zerocopy::{FromBytes, IntoBytes};

/// Why a message or a record does not parse.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum WireError {
    /// Its magic byte or its version is not this protocol's.
    #[error("not this protocol, or another version of it")]
    Foreign,
    /// Its type is from a later version.
    #[error("a kind of message that this version does not know")]
    UnknownKind,
    /// It is shorter or longer than it says.
    #[error("the message is shorter or longer than it says")]
    Length,
    /// A field is out of range.
    #[error("a field holds a value that it may not")]
    Field,
}

impl From<bytes::TryGetError> for WireError {
    fn from(_: bytes::TryGetError) -> Self {
        Self::Length
    }
}

/// Reads a `T` off the front of `bytes`.
pub(crate) fn take<T: FromBytes>(bytes: &mut &[u8]) -> Result<T, WireError> {
    let (value, rest) = T::read_from_prefix(bytes).map_err(|_| WireError::Length)?;
    *bytes = rest;
    Ok(value)
}

/// The Cache_List at the end of a request or an offer.
pub(super) fn cache_list(tail: &Trailer, datagram: &[u8]) -> Result<CacheList, WireError> {
    if !tail.fills(datagram.len()) {
        return Err(WireError::Length);
    }
    let (mut list, entries) = (CacheList::default(), &datagram[tail.list_offset()..]);
    list.as_mut_bytes()[..entries.len()].copy_from_slice(entries);
    Ok(list)
}

/// A request's or an offer's `fixed` part, then its tail.
pub(super) fn with_tail(fixed: &[u8], tail: &Trailer, key: &[u8], list: &CacheList) -> Bytes {
    let mut out = Vec::with_capacity(tail.end());
    out.extend_from_slice(fixed);
    out.extend_from_slice(key);
    out.resize(tail.list_offset(), 0);
    out.extend_from_slice(list.0[..usize::from(tail.list_len)].as_bytes());
    out.into()
}

pub(super) fn take_many<T: FromBytes>(
    bytes: &mut &[u8],
    count: usize,
) -> Result<Vec<T>, WireError> {
    repeat(count, || take(bytes))
}

/// Reads so many entries. It is a loop, because collecting results takes far more code.
pub(crate) fn repeat<T>(
    count: usize,
    mut entry: impl FnMut() -> Result<T, WireError>,
) -> Result<Vec<T>, WireError> {
    let mut all = Vec::new();
    for _ in 0..count {
        all.push(entry()?);
    }
    Ok(all)
}

/// A count, and as many of `hosts` as fit a datagram of `room` bytes.
pub(crate) fn put_hosts(out: &mut Vec<u8>, hosts: &[String], room: usize) {
    let count = out.len();
    out.put_u8(0);
    for host in hosts.iter().take(255) {
        if host.len() <= 255 && out.len() + 1 + host.len() <= room {
            out.put_u8(host.len() as u8);
            out.put_slice(host.as_bytes());
            out[count] += 1;
        }
    }
}

pub(crate) fn take_hosts(bytes: &mut &[u8]) -> Result<Vec<String>, WireError> {
    repeat(bytes.try_get_u8()?.into(), || take_host(bytes))
}

fn take_host(bytes: &mut &[u8]) -> Result<String, WireError> {
    let len = bytes.try_get_u8()?;
    let name = bytes.split_off(..usize::from(len)).ok_or(WireError::Length)?;
    if !name.iter().all(u8::is_ascii_graphic) {
        return Err(WireError::Field);
    }
    Ok(name.iter().copied().map(char::from).collect())
}
