//! The IP and UDP headers of a datagram of either family.
//!
//! The family is a field, and not a type, so that a program has one copy of all other code. The
//! verifier keeps several kilobytes for every few branches that it walks.

use cache_common::{Addr, Sum};

use crate::headers::{Ip, Ipv6, UDP, Udp};

/// All that lies between the link's header and a message.
#[derive(Clone, Copy)]
#[repr(C)]
pub(crate) struct Envelope {
    ip_len: u32,
    /// The header lies at the end of this, next to `udp` as in a packet.
    ip: [u32; size_of::<Ipv6>() / 4],
    pub udp: Udp,
}

/// Evaluates `$body` with `$I` as the type of the envelope's IP header.
macro_rules! by_family {
    ($envelope:expr, $I:ident => $body:expr) => {
        if $envelope.ip_len() == size_of::<$crate::headers::Ipv4>() {
            type $I = $crate::headers::Ipv4;
            $body
        } else {
            type $I = $crate::headers::Ipv6;
            $body
        }
    };
}
pub(crate) use by_family;

impl Envelope {
    /// It is read anew each time, so the verifier's two paths become one again after each branch.
    #[inline(always)]
    pub(crate) fn ip_len(&self) -> usize {
        // SAFETY: it comes from a reference.
        unsafe { (&raw const self.ip_len).read_volatile() as usize }
    }

    #[inline(always)]
    pub(crate) fn set_family<I: Ip>(&mut self) {
        self.ip_len = size_of::<I>() as u32;
    }

    #[inline(always)]
    pub(crate) fn set_family_of(&mut self, other: &Self) {
        self.ip_len = other.ip_len;
    }

    /// Where a header of this type starts.
    #[inline(always)]
    pub(crate) const fn offset_of<I: Ip>() -> usize {
        const { assert!(size_of::<I>() <= size_of::<Ipv6>() && align_of::<I>() <= 4) };
        core::mem::offset_of!(Self, udp) - size_of::<I>()
    }

    #[inline(always)]
    pub(crate) fn ip<I: Ip>(&self) -> &I {
        // SAFETY: it lies within `self.ip`, and any bytes are valid.
        unsafe { &*core::ptr::from_ref(self).byte_add(Self::offset_of::<I>()).cast() }
    }

    #[inline(always)]
    pub(crate) fn ip_mut<I: Ip>(&mut self) -> &mut I {
        &mut self.headers::<I>().ip
    }

    /// As they lie in a packet.
    #[inline(always)]
    pub(crate) fn headers<I: Ip>(&mut self) -> &mut Headers<I> {
        // SAFETY: they end where `self` does, any bytes are valid, and they have no padding.
        unsafe { &mut *core::ptr::from_mut(self).byte_add(Self::offset_of::<I>()).cast() }
    }

    #[inline(always)]
    pub(crate) fn destination(&self) -> Addr {
        by_family!(self, I => self.ip::<I>().destination())
    }

    #[inline(always)]
    pub(crate) fn set_destination(&mut self, to: &Addr) {
        by_family!(self, I => self.ip_mut::<I>().set_destination(to));
    }

    /// Gives it a new IP header of the same family.
    #[inline(always)]
    pub(crate) fn address(&mut self, from: &Addr, to: &Addr, ident: u16) {
        by_family!(self, I => *self.ip_mut() = I::new(from, to, ident));
    }

    #[inline(always)]
    pub(crate) fn set_payload_len(&mut self, len: usize) {
        let udp_len = (len + size_of::<Udp>()) as u16;
        self.udp.len = udp_len.to_be();
        by_family!(self, I => self.ip_mut::<I>().finish(udp_len));
    }

    #[inline(always)]
    pub(crate) fn pseudo_header_sum(&self) -> Sum {
        let addresses = by_family!(self, I => self.ip::<I>().sum_of_addresses());
        addresses + u16::from(UDP).to_be().into() + self.udp.len.into()
    }

    /// Without the checksum field.
    #[inline(always)]
    pub(crate) fn udp_header_sum(&self) -> Sum {
        let udp = &self.udp;
        Sum::from(udp.source_port) + udp.destination_port.into() + udp.len.into()
    }
}

#[derive(zerocopy::FromBytes)]
#[repr(C)]
pub(crate) struct Headers<I> {
    pub ip: I,
    pub udp: Udp,
}
