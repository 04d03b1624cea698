//! Who may ask the proxy, and which addresses it may connect to for them.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;

/// Whether any of `networks` holds `address`, however a dual-stack socket spells it.
pub(crate) fn is_within(networks: &[IpNet], address: IpAddr) -> bool {
    networks.iter().any(|network| network.contains(&address.to_canonical()))
}

/// Which addresses one request may reach.
#[derive(Clone, Copy)]
pub(crate) enum Reach<'a> {
    /// The operator named its target as a mirror.
    Anywhere,
    /// Public addresses, and those of `--allow-origin`.
    PublicAnd(&'a [IpNet]),
}

impl Reach<'_> {
    pub(crate) fn permits(self, address: IpAddr) -> bool {
        match self {
            Self::Anywhere => true,
            Self::PublicAnd(allowed) => is_public(address) || is_within(allowed, address),
        }
    }
}

const fn v4(a: u8, b: u8, c: u8, len: u8) -> IpNet {
    IpNet::new_assert(IpAddr::V4(Ipv4Addr::new(a, b, c, 0)), len)
}

const fn v6(a: u16, b: u16, len: u8) -> IpNet {
    IpNet::new_assert(IpAddr::V6(Ipv6Addr::new(a, b, 0, 0, 0, 0, 0, 0)), len)
}

/// By IANA's registries of special-purpose addresses.
#[rustfmt::skip]
pub(crate) const NOT_PUBLIC: [IpNet; 19] = [
    v4(0, 0, 0, 8), v4(10, 0, 0, 8), v4(100, 64, 0, 10), v4(127, 0, 0, 8), v4(169, 254, 0, 16),
    v4(172, 16, 0, 12), v4(192, 0, 0, 24), v4(192, 0, 2, 24), v4(192, 168, 0, 16),
    v4(198, 18, 0, 15), v4(198, 51, 100, 24), v4(203, 0, 113, 24), v4(224, 0, 0, 3),
    v6(0, 0, 3), v6(0x2001, 0, 23), v6(0x2001, 0xdb8, 32), v6(0x3fff, 0, 20), v6(0x4000, 0, 2),
    v6(0x8000, 0, 1),
];

/// It lies within one of those, but is as public as the IPv4 address inside.
pub(crate) const NAT64: IpNet = v6(0x64, 0xff9b, 96);

fn is_public(address: IpAddr) -> bool {
    let reached = match address {
        IpAddr::V6(v6) => match v6.segments() {
            // NAT64 and 6to4 lead to the IPv4 address inside.
            [0x64, 0xff9b, 0, 0, 0, 0, high, low] | [0x2002, high, low, ..] => {
                Ipv4Addr::from(u32::from(high) << 16 | u32::from(low)).into()
            }
            _ => address,
        },
        IpAddr::V4(_) => address,
    };
    !is_within(&NOT_PUBLIC, reached)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn permits(allowed: &[&str], address: &str) -> bool {
        let allowed: Vec<_> = allowed.iter().map(|network| network.parse().unwrap()).collect();
        Reach::PublicAnd(&allowed).permits(address.parse().unwrap())
    }

    #[test]
    fn only_public_addresses_are_dialled_by_default() {
        let special = "0.0.0.0 10.1.2.3 100.64.0.1 127.8.8.8 169.254.1.1 172.31.0.1 192.0.0.8 \
            192.168.1.1 198.19.0.1 203.0.113.1 224.0.0.1 255.255.255.255 :: ::1 ::127.0.0.1 \
            ::ffff:10.0.0.1 64:ff9b::10.0.0.1 2002:7f00:1:: 2001::1 2001:db8::1 fd00::1 fe80::1 ff02::1";
        for address in special.split_whitespace() {
            assert!(!permits(&[], address), "{address}");
        }
        for address in
            ["100.128.0.1", "172.32.0.1", "::ffff:11.0.0.1", "64:ff9b::11.0.0.1", "2a00::1"]
        {
            assert!(permits(&[], address), "{address}");
        }
    }

    #[test]
    fn allow_origin_opens_just_what_it_names() {
        assert!(
            permits(&["10.1.0.0/16"], "10.1.2.3") && permits(&["10.1.0.0/16"], "::ffff:10.1.2.3")
        );
        assert!(!permits(&["10.1.0.0/16"], "10.2.0.1"));
    }
}
