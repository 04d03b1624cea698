//! The mesh's UDP sockets, one for each family. Every datagram comes with its interface and TTL.

use std::cell::Cell;
use std::io::{self, IoSlice, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6};
use std::os::fd::AsRawFd;

use bytes::Bytes;
use cache_common::NeighbourKey;
use cache_common::wire::{INITIAL_TTL, MAX_DATAGRAM};
use cache_core::{Addr, Endpoint, Source};
use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, sendmsg, setsockopt,
    sockopt,
};
use socket2::{Domain, Socket, Type};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use super::IfIndex;
use super::streams::{is_scoped, socket_addr};

/// All nodes on the link, which needs no membership and passes every snooping switch.
pub(super) const ALL_NODES: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1);

/// Room for a burst of frames while the daemon is busy.
const RECEIVE_BUFFER: usize = 1 << 20;

/// Frames count against it until the device has sent them, and one that does not fit is lost.
const SEND_BUFFER: usize = 512 << 10;

pub(crate) struct Datagrams {
    port: u16,
    v4: AsyncFd<Socket>,
    /// `None` on a kernel without IPv6.
    v6: Option<AsyncFd<Socket>>,
    /// The kernel's count of what each socket had no room for, as last seen.
    overflows: [Cell<u32>; 2],
}

pub(crate) struct Received {
    pub source: Source,
    pub datagram: Bytes,
    /// It was sent to the whole link.
    pub multicast: bool,
    /// How many datagrams before it the socket had no room for.
    pub lost: u32,
}

fn bind(socket: Socket, addr: SocketAddr) -> io::Result<AsyncFd<Socket>> {
    // Only a privileged daemon may pass the system's limit.
    if setsockopt(&socket, sockopt::RcvBufForce, &RECEIVE_BUFFER).is_err() {
        socket.set_recv_buffer_size(RECEIVE_BUFFER)?;
    }
    if setsockopt(&socket, sockopt::SndBufForce, &SEND_BUFFER).is_err() {
        socket.set_send_buffer_size(SEND_BUFFER)?;
    }
    // It only feeds a counter, and QEMU's user mode lacks it.
    _ = setsockopt(&socket, sockopt::RxqOvfl, &1);
    socket.bind(&addr.into())?;
    super::watch(socket)
}

impl Datagrams {
    pub(crate) fn bind(port: u16) -> io::Result<Self> {
        let (kind, ttl) = (Type::DGRAM.nonblocking(), u32::from(INITIAL_TTL));
        let v4 = Socket::new(Domain::IPV4, kind, None)?;
        v4.set_ttl_v4(ttl)?;
        v4.set_broadcast(true)?;
        setsockopt(&v4, sockopt::Ipv4PacketInfo, &true)?;
        setsockopt(&v4, sockopt::Ipv4RecvTtl, &true)?;
        let v4 = bind(v4, (Ipv4Addr::UNSPECIFIED, port).into())?;

        let v6 = Socket::new(Domain::IPV6, kind, None).ok().map(|v6| {
            v6.set_only_v6(true)?;
            v6.set_unicast_hops_v6(ttl)?;
            v6.set_multicast_hops_v6(ttl)?;
            v6.set_multicast_loop_v6(false)?;
            setsockopt(&v6, sockopt::Ipv6RecvPacketInfo, &true)?;
            setsockopt(&v6, sockopt::Ipv6RecvHopLimit, &true)?;
            bind(v6, (Ipv6Addr::UNSPECIFIED, port).into())
        });
        Ok(Self { port, v4, v6: v6.transpose()?, overflows: Default::default() })
    }

    pub(crate) fn has_ipv6(&self) -> bool {
        self.v6.is_some()
    }

    pub(crate) async fn readable(&self) -> io::Result<()> {
        let v6 = self.v6.as_ref().unwrap_or(&self.v4);
        tokio::select! {
            ready = self.v4.readable() => ready.map(drop),
            ready = v6.readable() => ready.map(drop),
        }
    }

    /// A datagram that is waiting, if any is.
    pub(crate) fn receive(&self) -> Option<Received> {
        let mut sockets = [&self.v4].into_iter().chain(&self.v6).zip(&self.overflows);
        sockets.find_map(|(socket, overflows)| {
            socket.try_io(Interest::READABLE, |socket| receive(socket, overflows)).ok()
        })
    }

    /// Sends from `own` where that is of the right family, so that peers see one address.
    pub(crate) fn send(&self, to: &Endpoint, own: Addr, datagram: &[u8]) -> io::Result<()> {
        let usable = own.is_v4() == to.addr.is_v4() && !is_scoped(&to.addr);
        self.send_to(
            socket_addr(to),
            to.link.unwrap_or(0),
            if usable { own } else { Addr::NONE },
            datagram,
        )
    }

    /// Sends to every neighbour on a link: over IPv6, which needs no route and no address but its
    /// own link-local one, or else over IPv4.
    pub(crate) fn broadcast(
        &self,
        IfIndex(link): IfIndex,
        own_v4: Addr,
        datagram: &[u8],
    ) -> io::Result<()> {
        let group = SocketAddrV6::new(ALL_NODES, self.port, 0, link);
        self.send_to(group.into(), link, Addr::NONE, datagram).or_else(|error| match error.kind() {
            io::ErrorKind::PermissionDenied | io::ErrorKind::WouldBlock => Err(error),
            _ if own_v4.is_none() => Err(error),
            _ => self.send_to((Ipv4Addr::BROADCAST, self.port).into(), link, own_v4, datagram),
        })
    }

    fn send_to(&self, to: SocketAddr, link: u32, from: Addr, datagram: &[u8]) -> io::Result<()> {
        let v4_info = libc::in_pktinfo {
            ipi_ifindex: link as _,
            ipi_spec_dst: libc::in_addr { s_addr: from.0[3] },
            ipi_addr: libc::in_addr { s_addr: 0 },
        };
        let v6_info = libc::in6_pktinfo {
            ipi6_ifindex: link as _,
            ipi6_addr: libc::in6_addr { s6_addr: from.octets() },
        };
        let (socket, info) = match (to, &self.v6) {
            (SocketAddr::V4(_), _) => (&self.v4, ControlMessage::Ipv4PacketInfo(&v4_info)),
            (SocketAddr::V6(_), Some(v6)) => (v6, ControlMessage::Ipv6PacketInfo(&v6_info)),
            (SocketAddr::V6(_), None) => return Err(io::ErrorKind::NetworkUnreachable.into()),
        };
        let (to, parts) = (SockaddrStorage::from(to), [IoSlice::new(datagram)]);
        sendmsg(socket.as_raw_fd(), &parts, &[info], MsgFlags::empty(), Some(&to))?;
        Ok(())
    }
}

fn receive(socket: &Socket, overflows: &Cell<u32>) -> io::Result<Received> {
    // One byte more than is allowed, so that an oversized datagram shows as such.
    let mut buffer = [0; MAX_DATAGRAM + 1];
    let mut control = [0; 128];
    let mut parts = [IoSliceMut::new(&mut buffer)];
    let message = recvmsg::<SockaddrStorage>(
        socket.as_raw_fd(),
        &mut parts,
        Some(&mut control),
        MsgFlags::empty(),
    )?;

    let (mut link, mut ttl, mut multicast, mut lost) = (0, 0, false, 0);
    for control in message.cmsgs()? {
        match control {
            ControlMessageOwned::Ipv4PacketInfo(info) => {
                (link, multicast) = (info.ipi_ifindex as _, info.ipi_addr.s_addr == u32::MAX)
            }
            ControlMessageOwned::Ipv6PacketInfo(info) => {
                (link, multicast) = (info.ipi6_ifindex as _, info.ipi6_addr.s6_addr[0] == 0xff)
            }
            ControlMessageOwned::RxqOvfl(total) => {
                lost = total.wrapping_sub(overflows.replace(total))
            }
            ControlMessageOwned::Ipv4Ttl(left) | ControlMessageOwned::Ipv6HopLimit(left) => {
                ttl = left as u8
            }
            _ => {}
        }
    }
    let from = message.address.and_then(|from| {
        let v4 = from.as_sockaddr_in().map(|v4| (IpAddr::from(v4.ip()), v4.port()));
        v4.or_else(|| from.as_sockaddr_in6().map(|v6| (v6.ip().into(), v6.port())))
    });
    let (addr, port) =
        from.map(|(ip, port)| (Addr::from(ip), port)).ok_or(io::ErrorKind::InvalidData)?;
    // A socket sees no link-layer address. The last daemon to send it stands for the neighbour.
    let neighbour =
        NeighbourKey(addr.0.iter().fold(link, |key: u32, word| key.rotate_left(5) ^ word).max(1));
    let len = message.bytes;
    let (source, datagram) =
        (Source { addr, port, link, ttl, neighbour }, Bytes::copy_from_slice(&buffer[..len]));
    Ok(Received { source, datagram, multicast, lost })
}
