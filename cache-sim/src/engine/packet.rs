//! What crosses a link, and how large it is.

use std::net::{IpAddr, Ipv4Addr};

use bytes::Bytes;
use cache_common::wire::{INITIAL_TTL, Kind};
use cache_core::{Addr, Time};

use super::routing::Control;
use super::tcp::Segment;
use crate::NodeId;
use crate::metrics::Traffic;

/// 802.11's header and checksum, and LLC.
const LINK_HEADER: usize = 36;
const IP_AND_UDP: usize = 28;
/// With the timestamp option.
const IP_AND_TCP: usize = 52;

const FIRST_ADDRESS: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 1);

pub(crate) fn address(node: NodeId) -> Addr {
    IpAddr::from(Ipv4Addr::from_bits(FIRST_ADDRESS.to_bits() + node as u32)).into()
}

/// `None` for [`Addr::NONE`].
pub(crate) fn node_at(addr: &Addr) -> Option<NodeId> {
    u32::from_be(addr.0[3]).checked_sub(FIRST_ADDRESS.to_bits()).map(|node| node as NodeId)
}

#[derive(Clone)]
pub(crate) struct Packet {
    pub source: NodeId,
    pub destination: Destination,
    pub ttl: u8,
    /// Who first sent what it carries, when, and how many links before `source`.
    pub origin: Origin,
    /// Of a search that is also a route request: a server, and what its route must be newer than.
    pub seeks: Option<(NodeId, Time)>,
    pub payload: Payload,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Destination {
    Routed(NodeId),
    /// Sent on the link, whatever the routes say.
    Neighbour(NodeId),
    Everybody,
}

#[derive(Clone, Copy)]
pub(crate) struct Origin {
    pub node: NodeId,
    pub time: Time,
    pub hops: u8,
}

#[derive(Clone)]
pub(crate) enum Payload {
    Datagram(Bytes),
    Segment(Segment),
    Routing(Control),
}

impl Packet {
    pub(crate) fn new(
        source: NodeId,
        destination: Destination,
        now: Time,
        payload: Payload,
    ) -> Self {
        let origin = Origin { node: source, time: now, hops: 0 };
        Self { source, destination, ttl: INITIAL_TTL, origin, seeks: None, payload }
    }

    /// Bytes on the link.
    pub(crate) fn len(&self) -> usize {
        LINK_HEADER
            + match &self.payload {
                Payload::Datagram(datagram) => IP_AND_UDP + datagram.len(),
                Payload::Segment(segment) => IP_AND_TCP + segment.len(),
                Payload::Routing(control) => IP_AND_UDP + control.len(),
            }
    }

    pub(crate) fn traffic(&self) -> Traffic {
        match &self.payload {
            Payload::Routing(_) => Traffic::Routing,
            _ if self.destination == Destination::Everybody => Traffic::Broadcasts,
            Payload::Datagram(datagram) if kind(datagram) != Kind::FRAME => Traffic::Requests,
            _ => Traffic::Items,
        }
    }
}

/// The kind of a datagram that a node emitted.
pub(crate) fn kind(datagram: &[u8]) -> Kind {
    Kind(datagram[std::mem::offset_of!(cache_common::wire::Prefix, kind)])
}
