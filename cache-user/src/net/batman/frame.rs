//! A datagram for the whole link, wrapped in a unicast frame that only one neighbour unwraps.

use std::net::{IpAddr, Ipv4Addr};

use cache_common::Sum;
use cache_common::batman::Unicast;
use cache_common::wire::INITIAL_TTL;
use zerocopy::{IntoBytes, transmute};

use super::tables::Mac;
use crate::net::datagrams::ALL_NODES;

const UDP: u8 = libc::IPPROTO_UDP as u8;

/// What a socket would multicast or broadcast from `source`, with its IP and UDP headers.
pub(super) struct Multicast {
    header: Unicast,
    packet: Vec<u8>,
}

impl Multicast {
    pub(super) fn new(mac: Mac, source: IpAddr, port: u16, datagram: &[u8]) -> Self {
        let udp_len = 8 + datagram.len() as u16;
        let (destination, ether_type, mut ip, addresses) = match source {
            IpAddr::V4(source) => {
                let [high, low] = (20 + udp_len).to_be_bytes();
                let fields = vec![0x45, 0, high, low, 0, 0, 0x40, 0, INITIAL_TTL, UDP, 0, 0];
                let addresses = [source.octets(), Ipv4Addr::BROADCAST.octets()].concat();
                ([0xff_u8; 6], libc::ETH_P_IP, fields, addresses)
            }
            IpAddr::V6(source) => {
                let [high, low] = udp_len.to_be_bytes();
                let fields = vec![0x60, 0, 0, 0, high, low, UDP, INITIAL_TTL];
                let addresses = [source.octets(), ALL_NODES.octets()].concat();
                ([0x33, 0x33, 0, 0, 0, 1], libc::ETH_P_IPV6, fields, addresses)
            }
        };
        ip.extend(&addresses);
        if source.is_ipv4() {
            let checksum = !Sum::of_bytes(&ip).fold();
            ip[10..12].copy_from_slice(checksum.as_bytes());
        }
        let mut udp = [port, port, udp_len, 0].map(u16::to_be);
        let covered = [&addresses, &[0, UDP][..], udp[2].as_bytes(), udp.as_bytes(), datagram];
        // Zero would mean that there is none.
        udp[3] = Some(!Sum::of_bytes(&covered.concat()).fold()).filter(|&it| it != 0).unwrap_or(!0);
        let header = Unicast {
            kind: Unicast::KIND,
            ttl: Unicast::INITIAL_TTL,
            // It is not looked at when the inner frame is a multicast.
            ttvn: 0,
            originator: [0; 3],
            destination: transmute!(destination),
            source: transmute!(mac),
            ether_type: (ether_type as u16).to_be(),
        };
        Self { header, packet: [&ip, udp.as_bytes(), datagram].concat() }
    }

    /// Its destination, EtherType and packet, for a link without batman-adv.
    pub(super) fn unwrapped(&self) -> (Mac, u16, &[u8]) {
        (transmute!(self.header.destination), self.header.ether_type, &self.packet)
    }

    /// All but the outer Ethernet header. batman-adv takes the address of any of its hard
    /// interfaces for its own, so the neighbour's will do as the originator.
    pub(super) fn for_neighbour(&self, neighbour: Mac) -> Vec<u8> {
        let header = Unicast { originator: transmute!(neighbour), ..self.header };
        [header.as_bytes(), &self.packet].concat()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    /// Whether the bytes hold their own right checksum.
    fn is_summed(bytes: &[u8]) -> bool {
        let weighted = bytes.iter().zip([256, 1].into_iter().cycle());
        weighted.map(|(&byte, weight)| u32::from(byte) * weight).sum::<u32>() % 0xffff == 0
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn a_frame_has_the_right_headers_and_checksums(source: IpAddr, datagram: Vec<u8>) {
            let frame = Multicast::new([2; 6], source, 7222, &datagram).for_neighbour([4; 6]);
            prop_assert_eq!(&frame[..10], [0x40, 15, 50, 0, 4, 4, 4, 4, 4, 4]);
            prop_assert_eq!(&frame[16..22], [2; 6]);
            let (ip, udp) = frame[24..].split_at(if source.is_ipv4() { 20 } else { 40 });
            let (addresses, ip_len) = match source {
                IpAddr::V4(_) => (&ip[12..], u16::from_be_bytes([ip[2], ip[3]]) - 20),
                IpAddr::V6(_) => (&ip[8..], u16::from_be_bytes([ip[4], ip[5]])),
            };
            prop_assert!(source.is_ipv6() || is_summed(ip));
            prop_assert_eq!((usize::from(ip_len), &udp[8..]), (udp.len(), &datagram[..]));
            prop_assert!(is_summed(&[addresses, &[0, 17], &ip_len.to_be_bytes(), udp].concat()));
        }
    }
}
