//! The addresses that names stand for while DNS is gone. They lead to the cache, and to no origin.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

/// The dummy address of RFC 7600, and one of the discard prefix of RFC 6666. No host has them,
/// clients send them to their default router, and they are not private, which a resolver that
/// guards against rebinding would drop.
pub(crate) const PLACEHOLDERS: [IpAddr; 2] = [
    IpAddr::V4(Ipv4Addr::new(192, 0, 0, 8)),
    IpAddr::V6(Ipv6Addr::new(0x100, 0, 0, 0, 0, 0, 0, 1)),
];

pub(crate) fn is_placeholder(address: IpAddr) -> bool {
    PLACEHOLDERS.contains(&address.to_canonical())
}
