//! Sending to batman-adv's direct neighbours.
//!
//! A multicast on the mesh interface would flood every router. batman-adv knows its neighbours, but
//! not their IP addresses. So the daemon makes the frames itself, and sends them on the hard
//! interfaces.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::io;
use std::net::IpAddr;
use std::os::fd::AsRawFd;
use std::time::Duration;

use cache_common::batman::ETHER_TYPE;
use cache_core::Time;
use netlink_packet_core::DefaultNla;
use netlink_sys::protocols::NETLINK_GENERIC;
use socket2::{Domain, Socket, Type};

use super::frame::Multicast;
use super::{BatmanDevice, Mac};
use crate::net::IfIndex;
use crate::net::netlink::{Message, Netlink};

const BATADV_CMD_GET_NEIGHBORS: u8 = 9;
const BATADV_ATTR_MESH_IFINDEX: u16 = 3;
const BATADV_ATTR_HARD_IFINDEX: u16 = 6;
const BATADV_ATTR_LAST_SEEN_MSECS: u16 = 23;
const BATADV_ATTR_NEIGH_ADDRESS: u16 = 24;

/// Each costs a copy of every zone message, and a VPN server may have hundreds.
const MAX_NEIGHBOURS: usize = 32;
/// batman-adv lists a lost neighbour for 200 s, and a radio would retry each frame to it.
const MAX_SILENCE_MS: u32 = 30_000;
/// The kernel sends no word of a new neighbour.
const TABLE_LIFE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
struct Neighbour {
    silent_ms: u32,
    hard_interface: IfIndex,
    mac: Mac,
}

pub(crate) struct NeighbourSocket {
    socket: Socket,
    /// By batman-adv device, with the time at which it was read.
    tables: BTreeMap<IfIndex, (Vec<Neighbour>, Time)>,
}

impl NeighbourSocket {
    /// It takes `CAP_NET_RAW`. The socket has no protocol, and so receives nothing.
    pub(crate) fn open() -> io::Result<Self> {
        let socket = Socket::new(Domain::from(libc::AF_PACKET), Type::DGRAM.nonblocking(), None)?;
        Ok(Self { socket, tables: BTreeMap::new() })
    }

    /// Each neighbour receives `datagram` as a multicast from `source`. It tries all of them, and
    /// returns the last error.
    pub(crate) fn send(
        &mut self,
        device: &BatmanDevice,
        (source, port): (IpAddr, u16),
        datagram: &[u8],
        now: Time,
    ) -> io::Result<()> {
        self.tables.retain(|_, (_, read)| now.since(*read) < TABLE_LIFE);
        if let Entry::Vacant(entry) = self.tables.entry(device.index) {
            entry.insert((neighbours(device.index)?, now));
        }
        let multicast = Multicast::new(device.mesh_mac, source, port, datagram);
        let mut result = Ok(());
        for neighbour in &self.tables[&device.index].0 {
            result = self.send_to(neighbour, &multicast.for_neighbour(neighbour.mac)).and(result);
        }
        result
    }

    #[expect(unsafe_code, reason = "neither socket2 nor nix can make a link-layer address")]
    fn send_to(&self, to: &Neighbour, frame: &[u8]) -> io::Result<()> {
        let [a, b, c, d, e, f] = to.mac;
        let address = libc::sockaddr_ll {
            sll_family: libc::AF_PACKET as _,
            sll_protocol: ETHER_TYPE,
            sll_ifindex: to.hard_interface.0 as _,
            sll_hatype: 0,
            sll_pkttype: 0,
            sll_halen: size_of::<Mac>() as _,
            sll_addr: [a, b, c, d, e, f, 0, 0],
        };
        let (socket, bytes) = (self.socket.as_raw_fd(), frame.as_ptr().cast());
        let (address, len) = ((&raw const address).cast(), size_of_val(&address) as _);
        // SAFETY: each pointer is to as many bytes as are given with it.
        match unsafe { libc::sendto(socket, bytes, frame.len(), 0, address, len) } {
            -1 => Err(io::Error::last_os_error()),
            _ => Ok(()),
        }
    }
}

/// Those heard last come first. It takes `CAP_NET_ADMIN`.
fn neighbours(device: IfIndex) -> io::Result<Vec<Neighbour>> {
    let mut netlink = Netlink::open(NETLINK_GENERIC)?;
    let family = netlink.family("batadv")?;
    let device = DefaultNla::new(BATADV_ATTR_MESH_IFINDEX, device.0.to_ne_bytes().to_vec());
    let parse = |row: &Message<4>| {
        Some(Neighbour {
            silent_ms: row.number(BATADV_ATTR_LAST_SEEN_MSECS).filter(|&it| it < MAX_SILENCE_MS)?,
            hard_interface: IfIndex(row.number(BATADV_ATTR_HARD_IFINDEX)?),
            mac: row.fixed(BATADV_ATTR_NEIGH_ADDRESS)?,
        })
    };
    let mut found: Vec<Neighbour> = Vec::new();
    let question = Message::generic(family, BATADV_CMD_GET_NEIGHBORS, &[device]);
    netlink.ask(question, true, &mut |row| {
        if let Some(new) = parse(&row) {
            found.insert(found.partition_point(|it| it.silent_ms <= new.silent_ms), new);
            found.truncate(MAX_NEIGHBOURS);
        }
    })?;
    Ok(found)
}
