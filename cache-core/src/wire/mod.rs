//! Whole messages between daemons. `docs/protocol.md` is their specification, and
//! `cache_common::wire` has the parts that the kernel reads too.

mod notice;
mod pieces;
mod probe;
mod recipe;
mod reply;
mod request;
mod search;
pub mod stream;
mod uplink;
mod zone;

use bytes::Bytes;
use cache_common::wire::{CacheList, Kind, MAX_DATAGRAM, Prefix, Trailer};
use zerocopy::{FromBytes, IntoBytes};

pub use notice::{Notice, NoticeBody, Refusal};
pub use pieces::{Holding, PiecePull, Receiver};
pub use probe::{EchoResult, Probe, ProbeKind};
pub use recipe::Recipe;
pub(crate) use recipe::{Part, RECIPES, SEEDS, Seed};
pub use reply::{Frame, Offer, Reassembly, frames};
pub use request::Query;
pub use search::Search;
pub use uplink::UplinkReport;
pub use zone::{Announcement, CompactTtl, Gossip, Hello, Index, Zone, ZoneBody};
pub(crate) use zone::{STOCK, put_hosts, take_hosts};

#[allow(deprecated, reason = "the first release had these names here")]
pub use crate::compat::{Assembly, Life, News};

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

/// Any datagram between daemons.
#[derive(Clone, Debug, PartialEq)]
pub enum Message {
    /// Asks for an item.
    Request(Query),
    /// Carries part of a small item.
    Frame(Frame),
    /// Says where an item can be pulled from.
    Offer(Offer),
    /// CLIR: a redirected request, sent back by a router that has no copy.
    RedirectionError(Query),
    /// Tells a requester to wait, or why it gets no item.
    Notice(Notice),
    /// A flooded request.
    Search(Search),
    /// What a router broadcasts about itself.
    Zone(Zone),
}

impl Message {
    /// Reads a UDP payload.
    pub fn parse(datagram: &Bytes) -> Result<Self, WireError> {
        let prefix: Prefix = take(&mut &datagram[..])?;
        if !prefix.is_ours() {
            return Err(WireError::Foreign);
        }
        if datagram.len() > MAX_DATAGRAM {
            return Err(WireError::Length);
        }
        match prefix.kind {
            Kind::REQUEST => Query::parse(datagram).map(Self::Request),
            Kind::FRAME => Frame::parse(datagram).map(Self::Frame),
            Kind::OFFER => Offer::parse(datagram).map(Self::Offer),
            Kind::REDIRECTION_ERROR => Query::parse(datagram).map(Self::RedirectionError),
            Kind::NOTICE => Notice::parse(datagram).map(Self::Notice),
            Kind::SEARCH => Search::parse(datagram).map(Self::Search),
            Kind::INDEX | Kind::HELLO | Kind::SERVER => Zone::parse(datagram).map(Self::Zone),
            _ => Err(WireError::UnknownKind),
        }
    }

    /// Its UDP payload.
    pub fn emit(&self) -> Bytes {
        match self {
            Self::Request(query) => query.emit(Kind::REQUEST),
            Self::Frame(frame) => frame.emit(),
            Self::Offer(offer) => offer.emit(),
            Self::RedirectionError(query) => query.emit(Kind::REDIRECTION_ERROR),
            Self::Notice(notice) => notice.emit(),
            Self::Search(search) => search.emit(),
            Self::Zone(zone) => zone.emit(),
        }
    }
}

/// Reads a `T` off the front of `bytes`.
pub(crate) fn take<T: FromBytes>(bytes: &mut &[u8]) -> Result<T, WireError> {
    let (value, rest) = T::read_from_prefix(bytes).map_err(|_| WireError::Length)?;
    *bytes = rest;
    Ok(value)
}

/// The Cache_List at the end of a request or an offer.
fn cache_list(tail: &Trailer, datagram: &[u8]) -> Result<CacheList, WireError> {
    if !tail.fills(datagram.len()) {
        return Err(WireError::Length);
    }
    let (mut list, entries) = (CacheList::default(), &datagram[tail.list_offset()..]);
    list.as_mut_bytes()[..entries.len()].copy_from_slice(entries);
    Ok(list)
}

/// A request's or an offer's `fixed` part, then its tail.
fn with_tail(fixed: &[u8], tail: &Trailer, key: &[u8], list: &CacheList) -> Bytes {
    let mut out = Vec::with_capacity(tail.end());
    out.extend_from_slice(fixed);
    out.extend_from_slice(key);
    out.resize(tail.list_offset(), 0);
    out.extend_from_slice(list.0[..usize::from(tail.list_len)].as_bytes());
    out.into()
}
