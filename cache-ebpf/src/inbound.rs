//! Picks the cache's datagrams out of all that arrives, and reads their fixed part.

use cache_common::batman::Unicast;
use cache_common::maps::{Event, PacketInfo, Policy};
use cache_common::wire::{FIXED_LEN, Request};
use zerocopy::transmute_ref;

use crate::headers::{Envelope, Ip, Macs, UDP, Udp};
use crate::maps::policy;
use crate::maps::scratch::{self, Scratch};
use crate::outbound::Outbound;
use crate::packet::Packet;

/// A UDP datagram to or from the cache's port, as it arrived.
pub(crate) struct Inbound<I: 'static> {
    pub policy: &'static Policy,
    pub macs: &'static mut Macs,
    /// Undefined unless the packet is wrapped.
    pub unicast: &'static mut Unicast,
    pub envelope: &'static Envelope<I>,
    /// Kept in this form so that telling the daemon is one copy. Past the end of a short datagram
    /// it holds what an earlier one left.
    pub event: &'static mut Event,
}

impl<I: Ip> Inbound<I> {
    /// The datagram, and room to build another. `None` for any other traffic.
    #[inline(always)]
    pub(crate) fn read<P: Packet>(packet: &P) -> Option<(Self, &'static mut Outbound<I>)> {
        let policy = screen::<I, P>(packet)?;
        let Scratch { event, macs, unicast, envelope, outbound } = scratch::take::<I>()?;

        packet.load(packet.link_len(), envelope)?;
        let udp_len = envelope.ip.udp_len()?;
        let udp = &envelope.udp;
        let sound = udp_len == usize::from(u16::from_be(udp.len))
            && packet.link_len() + size_of::<I>() + udp_len <= packet.len()
            && (I::OPTIONAL_CHECKSUM || udp.checksum != 0);
        if !sound || !concerns(policy, udp.source_port, udp.destination_port) {
            return None;
        }
        let len = udp_len.checked_sub(size_of::<Udp>())?;
        packet.load_part(Self::payload_offset(packet), &mut event.fixed, len.min(FIXED_LEN))?;
        if !P::ETHERNET {
            *macs = Macs::default();
        } else {
            packet.load(0, macs)?;
        }

        let ifindex = packet.ifindex();
        event.arrival = PacketInfo {
            source: envelope.ip.source(),
            neighbour: macs.neighbour(ifindex),
            ifindex,
            len: len as u16,
            source_port: u16::from_be(udp.source_port),
            ttl: envelope.ip.ttl(),
            outcome: 0,
            reserved: [0; 2],
        };
        Some((Self { policy, macs, unicast, envelope, event }, outbound))
    }

    #[inline(always)]
    pub(crate) fn payload_offset(packet: &impl Packet) -> usize {
        packet.link_len() + size_of::<Envelope<I>>()
    }

    /// Bytes of UDP payload.
    #[inline(always)]
    pub(crate) fn len(&self) -> usize {
        self.event.arrival.len.into()
    }

    #[inline(always)]
    pub(crate) fn is_to_our_port(&self) -> bool {
        self.envelope.udp.destination_port == self.policy.port.to_be()
    }

    #[inline(always)]
    pub(crate) fn is_request(&self) -> bool {
        self.is_to_our_port() && self.request().is_valid(self.len())
    }

    #[inline(always)]
    pub(crate) fn request(&self) -> &Request {
        transmute_ref!(&self.event.fixed)
    }
}

/// Turns away nearly all other traffic without calling a helper. It reads no more than two bytes
/// at a time, because the header's alignment differs from link to link.
#[inline(always)]
fn screen<I: Ip, P: Packet>(packet: &P) -> Option<&'static Policy> {
    let (start, end) = packet.linear();
    let ip = start + packet.link_len();
    let udp = ip + size_of::<I>();
    if udp + size_of::<Udp>() > end {
        return policy::get();
    }
    // SAFETY: both headers end before `end`.
    if unsafe { *((ip + I::PROTOCOL_OFFSET) as *const u8) } != UDP {
        return None;
    }
    // SAFETY: as above, and headers start at even addresses.
    let Udp { source_port, destination_port, .. } = unsafe { &*(udp as *const Udp) };
    let policy = policy::get()?;
    if concerns(policy, *source_port, *destination_port) { Some(policy) } else { None }
}

/// Requests go to the port, and replies come from it.
#[inline(always)]
fn concerns(policy: &Policy, source_port: u16, destination_port: u16) -> bool {
    let port = policy.port.to_be();
    destination_port == port || source_port == port
}
