//! What no library offers for a TCP socket.

use std::io;
use std::os::fd::AsRawFd;
use std::time::Duration;

use libc::c_int;
use nix::errno::Errno;

/// The bytes in its send queue, sent or not.
pub(crate) fn unacknowledged(socket: &impl AsRawFd) -> io::Result<usize> {
    count(socket, libc::TIOCOUTQ)
}

/// Those of them that have not been sent.
pub(crate) fn unsent(socket: &impl AsRawFd) -> io::Result<usize> {
    const SIOCOUTQNSD: libc::Ioctl = 0x894b;
    count(socket, SIOCOUTQNSD)
}

fn count(socket: &impl AsRawFd, request: libc::Ioctl) -> io::Result<usize> {
    let mut bytes: c_int = 0;
    // SAFETY: both requests write one int.
    Errno::result(unsafe { libc::ioctl(socket.as_raw_fd(), request, &raw mut bytes) })?;
    Ok(bytes as usize)
}

/// The memory of its packets that wait in a qdisc or a driver of this machine.
pub(crate) fn in_device_queue(socket: &impl AsRawFd) -> usize {
    const SO_MEMINFO: c_int = 55;
    // SAFETY: any bytes are three numbers.
    let memory = unsafe { option::<[u32; 3]>(socket, libc::SOL_SOCKET, SO_MEMINFO) };
    memory.map_or(0, |[_, _, wmem_alloc]| wmem_alloc as usize)
}

/// # Safety
/// Any bytes must be a `T`.
unsafe fn option<T: Default>(socket: &impl AsRawFd, level: c_int, name: c_int) -> io::Result<T> {
    let (fd, mut value, mut len) = (socket.as_raw_fd(), T::default(), size_of::<T>() as _);
    // SAFETY: the call writes at most `len` bytes.
    Errno::result(unsafe {
        libc::getsockopt(fd, level, name, (&raw mut value).cast(), &raw mut len)
    })?;
    Ok(value)
}

/// How long a connection has heard nothing.
pub(crate) struct Silence {
    pub of_data: Duration,
    /// Acknowledgements count too.
    pub of_packets: Duration,
    /// Data or a keep-alive is unacknowledged.
    pub awaits_answer: bool,
}

pub(crate) fn silence(socket: &impl AsRawFd) -> io::Result<Silence> {
    /// The start of the kernel's `tcp_info`, which is the same on every architecture.
    #[derive(Default)]
    #[repr(C)]
    struct Info {
        _state: [u8; 3],
        probes: u8,
        _earlier: [u32; 12],
        last_data_recv: u32,
        last_ack_recv: u32,
    }
    // SAFETY: it has only numbers.
    let info: Info = unsafe { option(socket, libc::IPPROTO_TCP, libc::TCP_INFO) }?;
    let [of_data, of_acks] =
        [info.last_data_recv, info.last_ack_recv].map(|it| Duration::from_millis(it.into()));
    let awaits_answer = info.probes > 0 || unacknowledged(socket)? > 0;
    Ok(Silence { of_data, of_packets: of_data.min(of_acks), awaits_answer })
}

/// It counts as readable only once it has so many bytes.
pub(crate) fn set_low_water(socket: &impl AsRawFd, bytes: u16) -> io::Result<()> {
    set_option(socket, libc::SO_RCVLOWAT, bytes.into())
}

/// Lets the kernel size its buffers again. Before Linux 5.15 they stay as they were set.
pub(crate) fn unlock_buffers(socket: &impl AsRawFd) {
    const SO_BUF_LOCK: c_int = 72;
    _ = set_option(socket, SO_BUF_LOCK, 0);
}

fn set_option(socket: &impl AsRawFd, option: c_int, value: c_int) -> io::Result<()> {
    let (fd, value, len) = (socket.as_raw_fd(), (&raw const value).cast(), size_of::<c_int>() as _);
    // SAFETY: the call reads one int.
    Errno::result(unsafe { libc::setsockopt(fd, libc::SOL_SOCKET, option, value, len) })?;
    Ok(())
}

/// Whether its send queue is short now. If not, epoll tells when it is.
pub(crate) fn is_writable(socket: &impl AsRawFd) -> bool {
    let mut entry = libc::pollfd { fd: socket.as_raw_fd(), events: libc::POLLOUT, revents: 0 };
    // SAFETY: the call writes only to the one entry.
    unsafe { libc::poll(&raw mut entry, 1, 0) != 0 }
}

/// Resets its connection now, whatever other descriptors it has.
pub(crate) fn reset(socket: &impl AsRawFd) {
    let nowhere = libc::sockaddr { sa_family: libc::AF_UNSPEC as _, sa_data: [0; _] };
    // SAFETY: the call reads one address of this length.
    unsafe { libc::connect(socket.as_raw_fd(), &raw const nowhere, size_of_val(&nowhere) as _) };
}
