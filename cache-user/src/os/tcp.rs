//! What no library offers for a TCP socket.

use std::io;
use std::os::fd::AsRawFd;
use std::time::Duration;

use libc::c_int;
use nix::errno::Errno;

/// The bytes in its send queue, sent or not.
pub(crate) fn unacknowledged(socket: &impl AsRawFd) -> io::Result<usize> {
    let mut bytes: c_int = 0;
    // SAFETY: this request writes one int.
    Errno::result(unsafe { libc::ioctl(socket.as_raw_fd(), libc::TIOCOUTQ, &raw mut bytes) })?;
    Ok(bytes as usize)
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
    let (fd, mut info, mut len) = (socket.as_raw_fd(), Info::default(), size_of::<Info>() as _);
    let value = (&raw mut info).cast();
    // SAFETY: this option writes at most `len` bytes.
    Errno::result(unsafe {
        libc::getsockopt(fd, libc::IPPROTO_TCP, libc::TCP_INFO, value, &raw mut len)
    })?;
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
