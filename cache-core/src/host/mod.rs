//! What passes between a node and whatever runs it: the daemon, or the simulator.
//!
//! The node asks the [`Host`] what it must know at once. All else that it wants done is an action.

mod actions;
mod counters;

use std::fmt;
use std::net::SocketAddr;

use bytes::Bytes;
use cache_common::maps::PacketInfo;
use cache_common::wire::INITIAL_TTL;
use cache_common::{Addr, Hops, ItemId, NeighbourKey};

pub(crate) use actions::Outbox;
pub use actions::{
    Action, Failure, FetchId, FetchOptions, FetchRequest, FetchStep, MAX_CONNECT_RETRIES,
    PieceAction, Provenance, PullAnswer, Read, ReaderId, ReceivedPiece, TransferError, Via,
};
pub use counters::{Counter, Counters, DropCause, Drops};

/// What a node must know at once, in the middle of an event.
pub trait Host {
    /// The routing table's answer, or `None` if it has none. Asking must not start a discovery.
    fn route(&mut self, to: &Addr) -> Option<Route>;

    /// The seal, head and body of a small item in the catalog. `None` if it cannot be read.
    fn small_item(&mut self, id: &ItemId) -> Option<Bytes>;

    /// Whether an item that could not be read is gone for good, so that the node should forget it.
    fn has_lost(&mut self, _id: &ItemId) -> bool {
        true
    }
}

/// The way to another router.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Route {
    /// The gateway, or the destination itself if it is on the link.
    pub next_hop: Addr,
    /// Only where the routing protocol counts hops. A Linux route's metric does not.
    pub hops: Option<Hops>,
}

/// Where a datagram or a connection goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Endpoint {
    /// The router.
    pub addr: Addr,
    /// Its UDP or TCP port.
    pub port: u16,
    /// The interface on which a neighbour is reached without asking for a route.
    pub link: Option<u32>,
}

impl Endpoint {
    /// One that is reached by the routing table.
    pub const fn routed(addr: Addr, port: u16) -> Self {
        Self { addr, port, link: None }
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        SocketAddr::new(self.addr.ip(), self.port).fmt(f)
    }
}

/// How a datagram arrived.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Source {
    /// The IP source.
    pub addr: Addr,
    /// The UDP source port.
    pub port: u16,
    /// The interface it came in on.
    pub link: u32,
    /// What is left of the IP TTL.
    pub ttl: u8,
    /// The last router it passed.
    pub neighbour: NeighbourKey,
}

impl Source {
    pub(crate) fn is_adjacent(&self) -> bool {
        self.ttl >= INITIAL_TTL
    }

    /// The way back to the sender.
    pub(crate) fn endpoint(&self) -> Endpoint {
        Endpoint { addr: self.addr, port: self.port, link: self.is_adjacent().then_some(self.link) }
    }

    /// The links crossed by a message that had crossed `before` when it was sent.
    pub(crate) fn hops(&self, before: Hops) -> Hops {
        before + Hops::from_ttl(self.ttl)
    }

    pub(crate) fn arrival(&self) -> PacketInfo {
        PacketInfo {
            source: self.addr,
            source_port: self.port,
            ifindex: self.link,
            ttl: self.ttl,
            neighbour: self.neighbour,
            ..PacketInfo::default()
        }
    }
}

impl From<&PacketInfo> for Source {
    fn from(arrival: &PacketInfo) -> Self {
        Self {
            addr: arrival.source,
            port: arrival.source_port,
            link: arrival.ifindex,
            ttl: arrival.ttl,
            neighbour: arrival.neighbour,
        }
    }
}
