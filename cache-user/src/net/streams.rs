//! TCP between daemons.

use std::io;
use std::net::{SocketAddr, SocketAddrV6};
use std::num::NonZeroU32;
use std::time::Duration;

use cache_core::sources::Fault;
use cache_core::{Addr, Endpoint, MAX_CONNECT_RETRIES};
use socket2::{Domain, SockRef, Socket, Type};
use tokio::net::{TcpListener, TcpSocket, TcpStream};

use super::race::{OnFailure, race};

const BACKLOG: i32 = 4096;

/// Whether `addr` means nothing without an interface.
pub(super) fn is_scoped(addr: &Addr) -> bool {
    matches!(addr.ip(), std::net::IpAddr::V6(v6) if v6.is_unicast_link_local())
}

pub(super) fn socket_addr(peer: &Endpoint) -> SocketAddr {
    match peer.addr.ip() {
        std::net::IpAddr::V6(v6) if is_scoped(&peer.addr) => {
            SocketAddrV6::new(v6, peer.port, 0, peer.link.unwrap_or(0)).into()
        }
        ip => SocketAddr::new(ip, peer.port),
    }
}

/// What the error of a connection attempt says of the way there.
pub(crate) fn fault_of(error: &io::Error) -> Fault {
    use io::ErrorKind::{
        HostUnreachable, NetworkDown, NetworkUnreachable, PermissionDenied, TimedOut,
    };
    match error.kind() {
        TimedOut => Fault::Silent,
        HostUnreachable | NetworkDown | NetworkUnreachable | PermissionDenied => Fault::NoRoute,
        _ if error.raw_os_error() == Some(libc::ECONNREFUSED) => Fault::Refused,
        // This router is short of ports, memory or descriptors.
        _ => Fault::Barred,
    }
}

/// Binds without listening. `[::]` takes IPv4 too.
pub(crate) fn reserve(addr: SocketAddr) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(addr), Type::STREAM.nonblocking(), None)?;
    socket.set_reuse_address(true)?;
    if addr.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    socket.bind(&addr.into())?;
    Ok(socket)
}

pub(crate) fn listen(addr: SocketAddr) -> io::Result<TcpListener> {
    let socket = reserve(addr)?;
    socket.listen(BACKLOG)?;
    TcpListener::from_std(socket.into())
}

/// Connects from `own`, so that the handshake proves the address that requests carry.
///
/// TCP waits a second before it repeats a lost SYN. With `retry`, further attempts start at that
/// interval, and the first to connect wins.
pub(crate) async fn connect(
    peer: &Endpoint,
    own: Addr,
    retry: Option<Duration>,
    receive_buffer: Option<u32>,
) -> io::Result<TcpStream> {
    let Some(interval) = retry else { return connect_once(peer, own, receive_buffer).await };
    let attempts = (0..=MAX_CONNECT_RETRIES).map(|_| connect_once(peer, own, receive_buffer));
    race(attempts, interval, OnFailure::FirstDecides).await
}

async fn connect_once(
    peer: &Endpoint,
    own: Addr,
    receive_buffer: Option<u32>,
) -> io::Result<TcpStream> {
    let socket = if peer.addr.is_v4() { TcpSocket::new_v4()? } else { TcpSocket::new_v6()? };
    if let Some(size) = receive_buffer {
        socket.set_recv_buffer_size(size)?;
    }
    if peer.addr.is_v4() && peer.link.is_some() {
        SockRef::from(&socket).bind_device_by_index_v4(peer.link.and_then(NonZeroU32::new))?;
    }
    if !own.is_none() && own.is_v4() == peer.addr.is_v4() && !is_scoped(&peer.addr) {
        socket.bind(SocketAddr::new(own.ip(), 0))?;
    }
    socket.connect(socket_addr(peer)).await
}
