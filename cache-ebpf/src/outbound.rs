//! The headers that a program writes, and their checksums.
//!
//! A program cannot tell whether a packet's UDP checksum is finished, or is only the sum of the
//! pseudo-header that a device has yet to finish (`CHECKSUM_PARTIAL`, as veth hands over). So it
//! writes the field as if it were unfinished, and picks [`Header::balance`] such that the same
//! value is right as a finished one.
//!
//! [`Header::balance`]: cache_common::wire::Header::balance

use cache_common::maps::IndexEntry;
use cache_common::wire::{CacheListMask, FIXED_LEN, Flags, Reply, Request};
use cache_common::{Addr, Sum, Time, decision};
use zerocopy::{FromBytes, transmute, transmute_mut};

use crate::headers::{Envelope, Ip, Udp};
use crate::inbound::Inbound;
use crate::opaque;
use crate::packet::Packet;

#[derive(FromBytes)]
#[repr(C)]
pub(crate) struct Outbound<I> {
    pub envelope: Envelope<I>,
    fixed: [u32; FIXED_LEN / 4],
}

impl<I: Ip> Outbound<I> {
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
    pub(crate) fn copy_request(&mut self, inbound: &Inbound<I>) {
        self.envelope = *inbound.envelope;
        self.fixed = inbound.event.fixed;
    }

    /// Starts as this router's offer of `held`, addressed to the requester.
    #[inline(always)]
    pub(crate) fn start_reply(
        &mut self,
        inbound: &Inbound<I>,
        held: &IndexEntry,
        kept: CacheListMask,
        now: Time,
    ) {
        let (request, arrival) = (inbound.request(), &inbound.event.arrival);
        let own = inbound.policy.own_addr(&arrival.source);
        let distance = decision::distance(request, arrival);
        *self.reply() = Reply::offer(request, distance, kept, *own, held, now);
        self.reply().header.flags |= Flags::FROM_KERNEL;
        self.envelope.udp = Udp {
            source_port: inbound.policy.port.to_be(),
            destination_port: transmute!(request.header.port),
            len: 0,
            checksum: 0,
        };
        self.address_reply(&request.header.requester, now.0 as u16);
    }

    /// Gives a reply a new IP header. `ident` tells its fragments from those of others.
    #[inline(always)]
    pub(crate) fn address_reply(&mut self, to: &Addr, ident: u16) {
        let holder = self.reply().holder;
        self.envelope.ip = I::new(&holder, to, ident);
    }

    /// Writes it over the headers of `inbound`, whose tail stays and has grown by `appended_len`
    /// bytes that sum to `appended`. A checksum that was wrong stays wrong.
    #[inline(always)]
    pub(crate) fn overwrite<P: Packet>(
        &mut self,
        packet: &P,
        inbound: &Inbound<I>,
        appended_len: usize,
        appended: Sum,
    ) -> Option<()> {
        opaque::memory(self);
        self.envelope.set_payload_len(inbound.len() + appended_len);
        let old = inbound.envelope;
        self.envelope.udp.checksum = old.udp.checksum;
        if old.udp.checksum != 0 {
            let pseudo = self.envelope.pseudo_header_sum() - old.pseudo_header_sum();
            self.envelope.udp.checksum = (pseudo + old.udp.checksum.into()).fold();
            let before = old.udp_header_sum() + Sum::of_words(&inbound.event.fixed);
            self.balance(pseudo + pseudo + appended - before);
        }
        packet.store(packet.link_len(), self)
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
        packet.store(packet.link_len(), self)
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
pub(crate) fn turn_around<I: Ip, P: Packet>(packet: &P, inbound: &Inbound<I>) -> Option<()> {
    if P::ETHERNET { packet.store(0, &inbound.macs.reversed()) } else { Some(()) }
}

/// Turns the request in `packet` into an offer of the same length.
#[inline(always)]
pub(crate) fn offer<I: Ip, P: Packet>(
    packet: &P,
    inbound: &Inbound<I>,
    outbound: &mut Outbound<I>,
) -> Option<()> {
    outbound.overwrite(packet, inbound, 0, Sum::default())?;
    turn_around(packet, inbound)
}
