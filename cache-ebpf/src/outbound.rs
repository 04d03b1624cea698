//! The headers that a program writes, and their checksums.
//!
//! A program cannot tell whether a packet's UDP checksum is finished, or is only the sum of the
//! pseudo-header that a device has yet to finish (`CHECKSUM_PARTIAL`, as veth hands over). So it
//! writes the field as if it were unfinished, and picks [`Header::balance`] such that the same
//! value is right as a finished one.
//!
//! [`Header::balance`]: cache_common::wire::Header::balance

use cache_common::maps::Policy;
use cache_common::wire::{FIXED_LEN, Flags, Reply, Request};
use cache_common::{Addr, Sum, Time, decision};
use zerocopy::{transmute, transmute_mut};

use crate::envelope::{Envelope, by_family};
use crate::headers::Udp;
use crate::inbound::Inbound;
use crate::opaque;
use crate::packet::Packet;
use crate::tables::Decision;

#[repr(C)]
pub(crate) struct Outbound {
    pub envelope: Envelope,
    fixed: [u32; FIXED_LEN / 4],
}

impl Outbound {
    #[inline(always)]
    pub(crate) fn request(&mut self) -> &mut Request {
        transmute_mut!(&mut self.fixed)
    }

    #[inline(always)]
    pub(crate) fn reply(&mut self) -> &mut Reply {
        transmute_mut!(&mut self.fixed)
    }

    /// Starts as the request that came in.
    #[inline(always)]
    pub(crate) fn copy_request(&mut self, inbound: &Inbound) {
        self.envelope = inbound.envelope;
        self.fixed = inbound.event.fixed;
    }

    /// Starts as this router's offer of what the decision found, addressed to the requester.
    #[inline(always)]
    pub(crate) fn start_reply(
        &mut self,
        policy: &Policy,
        inbound: &Inbound,
        decision: &Decision,
        now: Time,
    ) -> Option<()> {
        let (request, arrival) = (inbound.request(), &inbound.event.arrival);
        let held = decision.held.answering(&request.header)?;
        let own = policy.own_addr(&arrival.source);
        let distance = decision::distance(request, arrival);
        *self.reply() = Reply::offer(request, distance, decision.kept, *own, &held, now);
        self.reply().header.flags |= Flags::FROM_KERNEL;
        self.envelope.udp = Udp {
            source_port: policy.port.to_be(),
            destination_port: transmute!(request.header.port),
            len: 0,
            checksum: 0,
        };
        self.envelope.set_family_of(&inbound.envelope);
        self.address_reply(&request.header.requester, now.0 as u16);
        opaque::memory(self);
        Some(())
    }

    /// Gives a reply a new IP header. `ident` tells its fragments from those of others.
    #[inline(always)]
    pub(crate) fn address_reply(&mut self, to: &Addr, ident: u16) {
        let holder = self.reply().holder;
        self.envelope.address(&holder, to, ident);
    }

    /// Writes it over the headers of `inbound`, whose tail stays and has grown by `appended_len`
    /// bytes that sum to `appended`. A checksum that was wrong stays wrong.
    #[inline(always)]
    pub(crate) fn overwrite<P: Packet>(
        &mut self,
        packet: &P,
        inbound: &Inbound,
        appended_len: usize,
        appended: Sum,
    ) -> Option<()> {
        opaque::memory(self);
        self.envelope.set_payload_len(inbound.len() + appended_len);
        let old = &inbound.envelope;
        self.envelope.udp.checksum = old.udp.checksum;
        if old.udp.checksum != 0 {
            let pseudo = self.envelope.pseudo_header_sum() - old.pseudo_header_sum();
            self.envelope.udp.checksum = (pseudo + old.udp.checksum.into()).fold();
            let before = old.udp_header_sum() + Sum::of_words(&inbound.event.fixed);
            self.balance(pseudo + pseudo + appended - before);
        }
        self.store(packet)
    }

    /// Writes it in front of `len` new bytes that sum to `payload`.
    #[inline(always)]
    pub(crate) fn prepend<P: Packet>(
        &mut self,
        packet: &P,
        len: usize,
        payload: Sum,
    ) -> Option<()> {
        self.envelope.set_payload_len(FIXED_LEN + len);
        let pseudo = self.envelope.pseudo_header_sum();
        self.envelope.udp.checksum = pseudo.fold();
        self.balance(pseudo + pseudo + payload);
        self.store(packet)
    }

    /// Bytes from the start of the IP header to the end of the fixed part.
    #[inline(always)]
    pub(crate) fn len(&self) -> usize {
        self.envelope.ip_len() + size_of::<Udp>() + FIXED_LEN
    }

    #[inline(always)]
    fn store(&self, packet: &impl Packet) -> Option<()> {
        let offset = packet.link_len();
        by_family!(self.envelope, I => packet.store_from(offset, self, Envelope::offset_of::<I>()))
    }

    /// Makes the UDP header, the fixed part and `rest` sum to zero.
    #[inline(always)]
    fn balance(&mut self, rest: Sum) {
        self.request().header.balance.set(0);
        opaque::memory(self);
        let sum = rest + self.envelope.udp_header_sum() + Sum::of_words(&self.fixed);
        self.request().header.balance = transmute!(!sum.fold());
    }
}

/// Addresses the link's header back to the source of `inbound`.
#[inline(always)]
pub(crate) fn turn_around<P: Packet>(packet: &P, inbound: &Inbound) -> Option<()> {
    if P::ETHERNET { packet.store(0, &inbound.macs.reversed()) } else { Some(()) }
}

/// Turns the request in `packet` into an offer of the same length.
#[inline(always)]
pub(crate) fn offer<P: Packet>(
    packet: &P,
    inbound: &Inbound,
    outbound: &mut Outbound,
) -> Option<()> {
    outbound.overwrite(packet, inbound, 0, Sum::default())?;
    turn_around(packet, inbound)
}
