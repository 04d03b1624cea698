//! Builds and takes apart UDP datagrams, sharing no code with the programs.

use std::net::{IpAddr, SocketAddr};

pub const ROUTER_MAC: [u8; 6] = [2, 0, 0, 0, 0, 1];
pub const NEIGHBOUR_MAC: [u8; 6] = [2, 0, 0, 0, 0, 2];
pub const ETHERNET_LEN: usize = 14;

/// The state of the UDP checksum.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Checksum {
    Finished,
    /// The pseudo-header's sum, left for a device to finish.
    Partial,
    Absent,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Datagram {
    /// Destination and source.
    pub macs: [[u8; 6]; 2],
    pub from: SocketAddr,
    pub to: SocketAddr,
    pub ttl: u8,
    pub payload: Vec<u8>,
}

impl Datagram {
    pub fn frame(&self, checksum: Checksum) -> Vec<u8> {
        let udp_len = (self.payload.len() as u16 + 8).to_be_bytes();
        let ports = [self.from.port().to_be_bytes(), self.to.port().to_be_bytes()].concat();
        let mut udp = [&ports[..], &udp_len, &[0, 0], &self.payload].concat();
        let field = match (checksum, !sum(&[self.pseudo_header(), udp.clone()].concat())) {
            (Checksum::Finished, 0) => u16::MAX,
            (Checksum::Finished, finished) => finished,
            (Checksum::Partial, _) => sum(&self.pseudo_header()),
            (Checksum::Absent, _) => 0,
        };
        udp[6..8].copy_from_slice(&field.to_be_bytes());
        let (ether_type, ip) = if self.from.is_ipv4() {
            let len = (udp.len() as u16 + 20).to_be_bytes();
            let start = [0x45, 0, len[0], len[1], 0, 7, 0x40, 0, self.ttl, 17, 0, 0];
            let mut ip = [&start[..], &self.addresses()].concat();
            seal_ipv4(&mut ip);
            ([0x08, 0x00], ip)
        } else {
            let start = [0x60, 0, 0, 9, udp_len[0], udp_len[1], 17, self.ttl];
            ([0x86, 0xdd], [&start[..], &self.addresses()].concat())
        };
        [self.macs.as_flattened(), &ether_type, &ip, &udp].concat()
    }

    /// Panics unless every length is right, and the checksum is right for each of `states`.
    pub fn parse(frame: &[u8], states: &[Checksum]) -> Self {
        let ip = &frame[ETHERNET_LEN..];
        let word = |bytes: &[u8], at: usize| u16::from_be_bytes([bytes[at], bytes[at + 1]]);
        let (from, to, ttl, udp): (IpAddr, IpAddr, _, _) = if word(frame, 12) == 0x0800 {
            assert_eq!((ip[0], ip[9], word(ip, 6) & 0x3fff), (0x45, 17, 0));
            assert_eq!((usize::from(word(ip, 2)), sum(&ip[..20])), (ip.len(), u16::MAX));
            (array::<4>(&ip[12..]).into(), array::<4>(&ip[16..]).into(), ip[8], &ip[20..])
        } else {
            assert_eq!((word(frame, 12), ip[0] >> 4, ip[6]), (0x86dd, 6, 17));
            assert_eq!(usize::from(word(ip, 4)), ip.len() - 40);
            (array::<16>(&ip[8..]).into(), array::<16>(&ip[24..]).into(), ip[7], &ip[40..])
        };
        assert_eq!(usize::from(word(udp, 4)), udp.len());
        let datagram = Self {
            macs: [array(frame), array(&frame[6..])],
            from: (from, word(udp, 0)).into(),
            to: (to, word(udp, 2)).into(),
            ttl,
            payload: udp[8..].to_vec(),
        };
        let pseudo = datagram.pseudo_header();
        for state in states {
            let right = match (state, word(udp, 6)) {
                (Checksum::Absent, field) => field == 0,
                (Checksum::Partial, field) => field == sum(&pseudo),
                (Checksum::Finished, field) => field != 0 && !sum(&[&pseudo, udp].concat()) == 0,
            };
            assert!(right, "the checksum is not right as {state:?}: {datagram:?}");
        }
        datagram
    }

    fn addresses(&self) -> Vec<u8> {
        let octets = |addr: SocketAddr| match addr.ip() {
            IpAddr::V4(v4) => v4.octets().to_vec(),
            IpAddr::V6(v6) => v6.octets().to_vec(),
        };
        [octets(self.from), octets(self.to)].concat()
    }

    fn pseudo_header(&self) -> Vec<u8> {
        [&self.addresses()[..], &[0, 17], &(self.payload.len() as u16 + 8).to_be_bytes()].concat()
    }
}

/// Sets the checksum of the IPv4 header that `ip` starts with.
pub fn seal_ipv4(ip: &mut [u8]) {
    ip[10..12].fill(0);
    let checksum = !sum(&ip[..20]);
    ip[10..12].copy_from_slice(&checksum.to_be_bytes());
}

fn sum(bytes: &[u8]) -> u16 {
    bytes.chunks(2).fold(0, |sum: u16, pair| {
        let (sum, carry) =
            sum.overflowing_add(u16::from_be_bytes([pair[0], *pair.get(1).unwrap_or(&0)]));
        sum + u16::from(carry)
    })
}

fn array<const N: usize>(bytes: &[u8]) -> [u8; N] {
    bytes[..N].try_into().unwrap()
}
