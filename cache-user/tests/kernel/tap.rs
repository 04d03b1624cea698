//! A tun or tap device, through which a test plays the neighbour.

#![expect(unsafe_code, reason = "the ioctl that makes the device")]

use std::fs::File;
use std::io::{ErrorKind, IoSlice, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;

pub struct Tap(File);

impl Tap {
    pub fn create(name: &str, flags: libc::c_int) -> Self {
        let mut options = File::options();
        let file = options.read(true).write(true).custom_flags(libc::O_NONBLOCK);
        let file = file.open("/dev/net/tun").expect("the tun module is loaded");
        // SAFETY: all zeros are a valid `ifreq`.
        let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
        for (to, byte) in request.ifr_name.iter_mut().zip(name.bytes()) {
            *to = libc::c_char::from_ne_bytes([byte]);
        }
        request.ifr_ifru.ifru_flags = (flags | libc::IFF_NO_PI) as libc::c_short;
        // SAFETY: the request takes an `ifreq`.
        let status = unsafe { libc::ioctl(file.as_raw_fd(), libc::TUNSETIFF, &raw mut request) };
        assert_eq!(status, 0, "{}", std::io::Error::last_os_error());
        Self(file)
    }

    /// Delivers one frame. Under `IFF_NAPI_FRAGS` each piece but the first is a page of its own.
    pub fn send(&self, pieces: &[&[u8]]) {
        let pieces: Vec<_> = pieces.iter().map(|piece| IoSlice::new(piece)).collect();
        assert_ne!((&self.0).write_vectored(&pieces).unwrap(), 0);
    }

    /// The next frame that the router has sent, if there is one.
    pub fn try_receive(&self) -> Option<Vec<u8>> {
        let mut frame = [0; 2048];
        match (&self.0).read(&mut frame) {
            Ok(len) => Some(frame[..len].to_vec()),
            Err(error) if error.kind() == ErrorKind::WouldBlock => None,
            Err(error) => panic!("{error}"),
        }
    }

    pub fn receive(&self) -> Vec<u8> {
        cache_lab::wait_for("a frame from the router", || self.try_receive())
    }
}
