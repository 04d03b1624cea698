//! Sending to batman-adv's direct neighbours.
//!
//! A multicast on the mesh interface would flood every router. batman-adv knows its neighbours, but
//! not their IP addresses. So the daemon makes the frames itself, and sends them on the hard
//! interfaces.

use std::io;
use std::net::IpAddr;
use std::os::fd::AsRawFd;

use cache_common::batman::ETHER_TYPE;
use cache_core::Time;
use log::debug;
use socket2::{Domain, Socket, Type};

use super::BatmanDevice;
use super::frame::Multicast;
use super::tables::{Mac, Neighbour, neighbours};
use crate::net::IfIndex;
use crate::sorted::SortedMap;
use crate::timers::NEIGHBOUR_TABLE_LIFE;

pub(crate) struct NeighbourSocket {
    socket: Socket,
    /// By batman-adv device, with the time at which it was read.
    tables: SortedMap<IfIndex, (Vec<Neighbour>, Time)>,
}

impl NeighbourSocket {
    /// It takes `CAP_NET_RAW`. The socket has no protocol, and so receives nothing.
    pub(crate) fn open() -> io::Result<Self> {
        let socket = Socket::new(Domain::from(libc::AF_PACKET), Type::DGRAM.nonblocking(), None)?;
        Ok(Self { socket, tables: SortedMap::new() })
    }

    /// Each neighbour receives `datagram` as a multicast from `source`. It tries all of them, and
    /// returns the last error. `None` if batman-adv does not tell its neighbours.
    pub(crate) fn send(
        &mut self,
        device: &BatmanDevice,
        (source, port): (IpAddr, u16),
        datagram: &[u8],
        now: Time,
    ) -> Option<io::Result<()>> {
        self.tables.retain(|_, (_, read)| now.since(*read) < NEIGHBOUR_TABLE_LIFE);
        if !self.tables.contains_key(&device.index) {
            let table = neighbours(device.index);
            let table = table.inspect_err(|error| debug!("no batman-adv neighbours: {error}"));
            self.tables.insert(device.index, (table.ok()?, now));
        }
        let multicast = Multicast::new(device.mesh_mac, source, port, datagram);
        let mut result = Ok(());
        for &Neighbour { hard_interface, mac, .. } in &self.tables[&device.index].0 {
            result = self
                .send_to(hard_interface, mac, ETHER_TYPE, &multicast.for_neighbour(mac))
                .and(result);
        }
        let (group, ether_type, packet) = multicast.unwrapped();
        for &port in &device.other_ports {
            // A bridge too says nothing of a port that cannot take its copy.
            let _ = self.send_to(port, group, ether_type, packet);
        }
        Some(result)
    }

    #[expect(unsafe_code, reason = "neither socket2 nor nix can make a link-layer address")]
    fn send_to(&self, link: IfIndex, mac: Mac, ether_type: u16, frame: &[u8]) -> io::Result<()> {
        let [a, b, c, d, e, f] = mac;
        let address = libc::sockaddr_ll {
            sll_family: libc::AF_PACKET as _,
            sll_protocol: ether_type,
            sll_ifindex: link.0 as _,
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
