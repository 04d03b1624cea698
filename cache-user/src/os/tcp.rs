//! What no library offers for a TCP socket.

use std::io;
use std::os::fd::AsRawFd;

use libc::c_int;
use nix::errno::Errno;

/// The bytes in its send queue, sent or not.
pub(crate) fn unacknowledged(socket: &impl AsRawFd) -> io::Result<usize> {
    let mut bytes: c_int = 0;
    // SAFETY: this request writes one int.
    Errno::result(unsafe { libc::ioctl(socket.as_raw_fd(), libc::TIOCOUTQ, &raw mut bytes) })?;
    Ok(bytes as usize)
}

/// It counts as readable only once it has so many bytes.
pub(crate) fn set_low_water(socket: &impl AsRawFd, bytes: u16) -> io::Result<()> {
    let (fd, bytes, len) = (socket.as_raw_fd(), c_int::from(bytes), size_of::<c_int>() as _);
    let value = (&raw const bytes).cast();
    // SAFETY: this option reads one int.
    Errno::result(unsafe {
        libc::setsockopt(fd, libc::SOL_SOCKET, libc::SO_RCVLOWAT, value, len)
    })?;
    Ok(())
}

/// Resets its connection now, whatever other descriptors it has.
pub(crate) fn reset(socket: &impl AsRawFd) {
    let nowhere = libc::sockaddr { sa_family: libc::AF_UNSPEC as _, sa_data: [0; _] };
    // SAFETY: the call reads one address of this length.
    unsafe { libc::connect(socket.as_raw_fd(), &raw const nowhere, size_of_val(&nowhere) as _) };
}
