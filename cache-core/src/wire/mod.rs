//! Whole messages between daemons. `docs/internals/protocol.md` specifies them, and
//! `cache_common::wire` has the parts that the kernel reads too.

mod fields;
mod notice;
mod pieces;
mod probe;
mod recipe;
mod reply;
mod request;
mod search;
pub mod stream;
pub(crate) mod uplink;
pub(crate) mod zone;

use bytes::Bytes;
use cache_common::wire::{Kind, MAX_DATAGRAM, Prefix};

pub use fields::WireError;
pub(crate) use fields::{put_hosts, repeat, take, take_hosts};
pub use notice::{Notice, NoticeBody, Refusal};
pub use pieces::{HeldSegments, PiecePull, Receiver};
pub use probe::{EchoResult, Probe, ProbeKind};
pub use recipe::Recipe;
pub(crate) use recipe::{Part, RECIPES, SEEDS, Seed};
pub use reply::{Frame, Offer, Reassembly, frames};
pub use request::Query;
pub use search::Search;
pub(crate) use uplink::Condition;
pub use uplink::UplinkReport;
pub use zone::{Announcement, CompactTtl, Gossip, Hello, Index, Zone, ZoneBody};
pub(crate) use zone::{REPLICATION, ServedHosts};

#[allow(deprecated, reason = "releases had these names here")]
pub use crate::compat::{Assembly, Holding, Life, News};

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
