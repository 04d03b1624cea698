//! The Ethernet, IP and UDP headers, as they lie in a packet.

use cache_common::wire::INITIAL_TTL;
use cache_common::{Addr, NeighbourKey, Sum};
use zerocopy::{FromBytes, Immutable, IntoBytes, transmute_ref};

pub(crate) const UDP: u8 = 17;

/// The addresses that open an Ethernet header. All zero on a link that has none.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(crate) struct Macs {
    pub destination: [u16; 3],
    pub source: [u16; 3],
}

impl Macs {
    /// With the EtherType.
    pub(crate) const HEADER_LEN: usize = 14;

    #[inline(always)]
    pub(crate) fn reversed(&self) -> Self {
        Self { destination: self.source, source: self.destination }
    }

    #[inline(always)]
    pub(crate) fn neighbour(&self, ifindex: u32) -> NeighbourKey {
        const GOLDEN_RATIO: u32 = 0x9e37_79b1;
        let mut hash = ifindex.wrapping_mul(GOLDEN_RATIO);
        for half in self.source {
            hash = (hash ^ u32::from(half)).wrapping_mul(GOLDEN_RATIO);
        }
        NeighbourKey(hash | 1)
    }
}

/// What the programs need of either IP header.
pub(crate) trait Ip: Copy + FromBytes {
    const ETHER_TYPE: u16;
    const PROTOCOL_OFFSET: usize;
    /// Whether a zero UDP checksum means that there is none.
    const OPTIONAL_CHECKSUM: bool;

    /// The header of a new UDP datagram. [`Ip::finish`] completes it.
    fn new(source: &Addr, destination: &Addr, ident: u16) -> Self;
    /// The length of its payload, if it is sound and all of a UDP datagram follows at once.
    fn udp_len(&self) -> Option<usize>;
    fn source(&self) -> Addr;
    fn destination(&self) -> Addr;
    fn ttl(&self) -> u8;
    fn set_ttl(&mut self, ttl: u8);
    fn set_destination(&mut self, destination: &Addr);
    /// Sets the length of its payload, and its checksum if it has one.
    fn finish(&mut self, udp_len: u16);
    fn sum_of_addresses(&self) -> Sum;
}

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(crate) struct Ipv4 {
    version_and_words: u8,
    service: u8,
    len: u16,
    ident: u16,
    fragment: u16,
    ttl: u8,
    protocol: u8,
    checksum: u16,
    source: u32,
    destination: u32,
}

impl Ipv4 {
    const WITHOUT_OPTIONS: u8 = 0x45;
    /// "More fragments", and the offset.
    const FRAGMENTED: u16 = 0x3fff_u16.to_be();

    #[inline(always)]
    fn sum(&self) -> u16 {
        Sum::of_words::<5>(transmute_ref!(self)).fold()
    }
}

impl Ip for Ipv4 {
    const ETHER_TYPE: u16 = 0x0800_u16.to_be();
    const PROTOCOL_OFFSET: usize = core::mem::offset_of!(Self, protocol);
    const OPTIONAL_CHECKSUM: bool = true;

    #[inline(always)]
    fn new(source: &Addr, destination: &Addr, ident: u16) -> Self {
        Self {
            version_and_words: Self::WITHOUT_OPTIONS,
            service: 0,
            len: 0,
            ident,
            // No socket would hear that the path is narrower, so routers may fragment it.
            fragment: 0,
            ttl: INITIAL_TTL,
            protocol: UDP,
            checksum: 0,
            source: source.0[3],
            destination: destination.0[3],
        }
    }

    #[inline(always)]
    fn udp_len(&self) -> Option<usize> {
        let plain = self.version_and_words == Self::WITHOUT_OPTIONS
            && self.protocol == UDP
            && self.fragment & Self::FRAGMENTED == 0
            && self.sum() == u16::MAX;
        if plain {
            usize::from(u16::from_be(self.len)).checked_sub(size_of::<Self>())
        } else {
            None
        }
    }

    #[inline(always)]
    fn source(&self) -> Addr {
        Addr::from_v4_word(self.source)
    }

    #[inline(always)]
    fn destination(&self) -> Addr {
        Addr::from_v4_word(self.destination)
    }

    #[inline(always)]
    fn ttl(&self) -> u8 {
        self.ttl
    }

    #[inline(always)]
    fn set_ttl(&mut self, ttl: u8) {
        self.ttl = ttl;
    }

    #[inline(always)]
    fn set_destination(&mut self, destination: &Addr) {
        self.destination = destination.0[3];
    }

    #[inline(always)]
    fn finish(&mut self, udp_len: u16) {
        self.len = (udp_len + size_of::<Self>() as u16).to_be();
        self.checksum = 0;
        self.checksum = !self.sum();
    }

    #[inline(always)]
    fn sum_of_addresses(&self) -> Sum {
        Sum::of_word(self.source) + Sum::of_word(self.destination)
    }
}

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(crate) struct Ipv6 {
    version_and_flow: u32,
    payload_len: u16,
    next_header: u8,
    hop_limit: u8,
    source: Addr,
    destination: Addr,
}

impl Ipv6 {
    const VERSION: u32 = 0x6000_0000_u32.to_be();
    const VERSION_MASK: u32 = 0xf000_0000_u32.to_be();
}

impl Ip for Ipv6 {
    const ETHER_TYPE: u16 = 0x86dd_u16.to_be();
    const PROTOCOL_OFFSET: usize = core::mem::offset_of!(Self, next_header);
    const OPTIONAL_CHECKSUM: bool = false;

    #[inline(always)]
    fn new(source: &Addr, destination: &Addr, _: u16) -> Self {
        Self {
            version_and_flow: Self::VERSION,
            payload_len: 0,
            next_header: UDP,
            hop_limit: INITIAL_TTL,
            source: *source,
            destination: *destination,
        }
    }

    #[inline(always)]
    fn udp_len(&self) -> Option<usize> {
        // A mapped source would borrow the access of an IPv4 address.
        let plain = self.version_and_flow & Self::VERSION_MASK == Self::VERSION
            && self.next_header == UDP
            && !self.source.is_v4();
        if plain { Some(u16::from_be(self.payload_len).into()) } else { None }
    }

    #[inline(always)]
    fn source(&self) -> Addr {
        self.source
    }

    #[inline(always)]
    fn destination(&self) -> Addr {
        self.destination
    }

    #[inline(always)]
    fn ttl(&self) -> u8 {
        self.hop_limit
    }

    #[inline(always)]
    fn set_ttl(&mut self, ttl: u8) {
        self.hop_limit = ttl;
    }

    #[inline(always)]
    fn set_destination(&mut self, destination: &Addr) {
        self.destination = *destination;
    }

    #[inline(always)]
    fn finish(&mut self, udp_len: u16) {
        self.payload_len = udp_len.to_be();
    }

    #[inline(always)]
    fn sum_of_addresses(&self) -> Sum {
        Sum::of_words(&self.source.0) + Sum::of_words(&self.destination.0)
    }
}

/// In network order.
#[derive(Clone, Copy, FromBytes)]
#[repr(C)]
pub(crate) struct Udp {
    pub source_port: u16,
    pub destination_port: u16,
    pub len: u16,
    pub checksum: u16,
}
