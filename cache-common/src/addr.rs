//! A router's address, as frames and maps hold it.

use core::cmp::Ordering;
use core::fmt;
use core::hash::{Hash, Hasher};
use core::net::{IpAddr, Ipv6Addr};

use zerocopy::{FromBytes, Immutable, IntoBytes, transmute};

use crate::verifier::forget;

const V4_PREFIX: u32 = 0xffff_u32.to_be();

/// Sixteen bytes in network order; IPv4 is mapped to `::ffff:a.b.c.d`.
///
/// Words rather than bytes, so that eBPF copies and compares it in four steps.
#[derive(Clone, Copy, Default, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(transparent)]
pub struct Addr(pub [u32; 4]);

impl Addr {
    /// `::`, which stands for "nobody" in every field.
    pub const NONE: Self = Self([0; 4]);

    /// From an IPv4 address as it lies in a packet.
    #[inline(always)]
    pub const fn from_v4_word(word: u32) -> Self {
        Self([0, 0, V4_PREFIX, word])
    }

    /// Whether it is [`Addr::NONE`].
    #[inline(always)]
    pub const fn is_none(&self) -> bool {
        self.0[0] | self.0[1] | self.0[2] | self.0[3] == 0
    }

    /// Whether it is a mapped IPv4 address.
    #[inline(always)]
    pub const fn is_v4(&self) -> bool {
        self.0[0] | self.0[1] | (self.0[2] ^ V4_PREFIX) == 0
    }

    /// `None` for [`Addr::NONE`].
    pub fn some(self) -> Option<Self> {
        (!self.is_none()).then_some(self)
    }

    /// In network order.
    pub fn octets(self) -> [u8; 16] {
        transmute!(self)
    }

    /// As the standard library's type, with IPv4 no longer mapped.
    pub fn ip(self) -> IpAddr {
        Ipv6Addr::from(self.octets()).to_canonical()
    }
}

impl From<IpAddr> for Addr {
    fn from(ip: IpAddr) -> Self {
        let v6 = match ip {
            IpAddr::V4(v4) => v4.to_ipv6_mapped(),
            IpAddr::V6(v6) => v6,
        };
        transmute!(v6.octets())
    }
}

impl PartialEq for Addr {
    // The derived one is a call to `memcmp`.
    #[inline(always)]
    fn eq(&self, other: &Self) -> bool {
        let (a, b) = (&self.0, &other.0);
        let difference = (a[0] ^ b[0]) | (a[1] ^ b[1]) | (a[2] ^ b[2]) | (a[3] ^ b[3]);
        // The compiler would make a branch of each word.
        if cfg!(target_arch = "bpf") { forget(difference) == 0 } else { difference == 0 }
    }
}

impl Hash for Addr {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u128(u128::from_ne_bytes(self.octets()));
    }
}

impl Ord for Addr {
    fn cmp(&self, other: &Self) -> Ordering {
        self.octets().cmp(&other.octets())
    }
}

impl PartialOrd for Addr {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl fmt::Display for Addr {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(&self.ip(), f)
    }
}

impl fmt::Debug for Addr {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
