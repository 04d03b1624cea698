//! A UDP socket that sends a burst of requests, and reads the answers, in few system calls.

use std::io::{self, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use cache_common::wire::INITIAL_TTL;
use nix::sys::socket::{MsgFlags, MultiHeaders, recvmmsg, setsockopt, sockopt};
use socket2::SockRef;

/// What the kernel's segmentation takes at once.
pub(super) const MAX_BURST: usize = 64;

const BUFFER_LEN: usize = 1500;

pub(super) struct DatagramTransport {
    socket: UdpSocket,
    to: SocketAddr,
    segment_len: usize,
    headers: MultiHeaders<()>,
    buffers: Vec<[u8; BUFFER_LEN]>,
}

impl DatagramTransport {
    pub(super) fn new(to: SocketAddr, burst: usize, timeout: Duration) -> io::Result<Self> {
        // Not connected itself, because any router on the way may answer.
        let any: IpAddr =
            if to.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
        let route = UdpSocket::bind((any, 0))?;
        route.connect(to)?;
        let socket = UdpSocket::bind((route.local_addr()?.ip(), 0))?;
        socket.set_read_timeout(Some(timeout))?;
        let options = SockRef::from(&socket);
        options.set_recv_buffer_size(4 << 20)?;
        if to.is_ipv4() {
            options.set_ttl_v4(INITIAL_TTL.into())?;
        } else {
            options.set_unicast_hops_v6(INITIAL_TTL.into())?;
        }
        let count = (4 * burst).min(MAX_BURST);
        let headers = MultiHeaders::preallocate(count, None);
        Ok(Self { socket, to, segment_len: 0, headers, buffers: vec![[0; BUFFER_LEN]; count] })
    }

    pub(super) fn local_addr(&self) -> io::Result<SocketAddr> {
        self.socket.local_addr()
    }

    /// Sends `bytes` as `count` datagrams of equal length, and says when.
    pub(super) fn send(&mut self, bytes: &[u8], count: usize) -> io::Result<Instant> {
        let segment_len = if count > 1 { bytes.len() / count } else { 0 };
        if segment_len != self.segment_len {
            setsockopt(&self.socket, sockopt::UdpGsoSegment, &(segment_len as i32))?;
            self.segment_len = segment_len;
        }
        let now = Instant::now();
        self.socket.send_to(bytes, self.to).map(|_| now)
    }

    /// Waits for a datagram, and gives `each` all that have come, with the time they were read.
    pub(super) fn receive(&mut self, mut each: impl FnMut(&[u8], Instant)) -> io::Result<()> {
        let mut slices: Vec<_> = self.buffers.iter_mut().map(|it| [IoSliceMut::new(it)]).collect();
        let (fd, flags) = (self.socket.as_raw_fd(), MsgFlags::MSG_WAITFORONE);
        let received = recvmmsg(fd, &mut self.headers, &mut slices, flags, None)?;
        let now = Instant::now();
        for message in received {
            message.iovs().for_each(|bytes| each(bytes, now));
        }
        Ok(())
    }
}
