//! Picks the cache's datagrams out of all that arrives, and reads their fixed part.

use cache_common::batman::Unicast;
use cache_common::maps::{Event, PacketInfo, Policy};
use cache_common::wire::{FIXED_LEN, Request};
use zerocopy::transmute_ref;

use crate::envelope::{Envelope, Headers};
use crate::headers::{Ip, Ipv4, Ipv6, Macs, UDP, Udp};
use crate::maps::policy;
use crate::opaque;
use crate::packet::Packet;

/// A UDP datagram to or from the cache's port, as it arrived.
#[repr(C)]
pub(crate) struct Inbound {
    /// Kept in this form so that telling the daemon is one copy. Past the end of a short datagram
    /// it holds what an earlier one left.
    pub event: Event,
    pub envelope: Envelope,
    pub macs: Macs,
    /// Undefined unless the packet is wrapped.
    pub unicast: Unicast,
    udp_offset: u16,
}

impl Inbound {
    /// Reads a packet that has passed [`screen`]. `None` for any other traffic than the cache's.
    #[inline(always)]
    pub(crate) fn read<P: Packet>(
        &mut self,
        packet: &P,
        ether_type: u16,
        policy: &Policy,
    ) -> Option<()> {
        let udp_len = match ether_type {
            Ipv4::ETHER_TYPE => self.read_envelope::<Ipv4>(packet),
            _ => self.read_envelope::<Ipv6>(packet),
        }?;
        opaque::memory(self);
        let udp = self.envelope.udp;
        let sound = udp_len == usize::from(u16::from_be(udp.len))
            && usize::from(self.udp_offset) + udp_len <= packet.len();
        if !sound || !concerns(policy, udp.source_port, udp.destination_port) {
            return None;
        }
        let len = udp_len.checked_sub(size_of::<Udp>())?;
        let arrival = &mut self.event.arrival;
        (arrival.len, arrival.source_port) = (len as u16, u16::from_be(udp.source_port));
        packet.load_part(self.payload_offset(), &mut self.event.fixed, len.min(FIXED_LEN))?;
        self.macs = if P::ETHERNET { packet.macs()? } else { Macs::default() };

        let ifindex = packet.ifindex();
        let (arrival, neighbour) = (&mut self.event.arrival, self.macs.neighbour(ifindex));
        *arrival = PacketInfo { neighbour, ifindex, outcome: 0, reserved: [0; 2], ..*arrival };
        opaque::memory(self);
        Some(())
    }

    /// Returns the length of the IP payload.
    #[inline(always)]
    fn read_envelope<I: Ip>(&mut self, packet: &impl Packet) -> Option<usize> {
        let offset = packet.link_len();
        self.udp_offset = (offset + size_of::<I>()) as u16;
        self.envelope.set_family::<I>();
        packet.load(offset, self.envelope.headers::<I>())?;
        let Headers { ip, udp } = self.envelope.headers::<I>();
        let udp_len = ip.udp_len().filter(|_| I::OPTIONAL_CHECKSUM || udp.checksum != 0)?;
        (self.event.arrival.source, self.event.arrival.ttl) = (ip.source(), ip.ttl());
        Some(udp_len)
    }

    #[inline(always)]
    pub(crate) fn payload_offset(&self) -> usize {
        usize::from(self.udp_offset) + size_of::<Udp>()
    }

    /// Bytes of UDP payload.
    #[inline(always)]
    pub(crate) fn len(&self) -> usize {
        self.event.arrival.len.into()
    }

    #[inline(always)]
    pub(crate) fn is_to_our_port(&self, policy: &Policy) -> bool {
        self.envelope.udp.destination_port == policy.port.to_be()
    }

    #[inline(always)]
    pub(crate) fn is_request(&self, policy: &Policy) -> bool {
        self.is_to_our_port(policy) && self.request().is_valid(self.len())
    }

    #[inline(always)]
    pub(crate) fn request(&self) -> &Request {
        transmute_ref!(&self.event.fixed)
    }
}

/// Turns away nearly all other traffic without calling a helper.
#[inline(always)]
pub(crate) fn screen(packet: &impl Packet, ether_type: u16) -> Option<&'static Policy> {
    match ether_type {
        Ipv4::ETHER_TYPE => screen_family::<Ipv4>(packet),
        Ipv6::ETHER_TYPE => screen_family::<Ipv6>(packet),
        _ => None,
    }
}

/// It reads no more than two bytes at a time, because the header's alignment differs from link to link.
#[inline(always)]
fn screen_family<I: Ip>(packet: &impl Packet) -> Option<&'static Policy> {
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
