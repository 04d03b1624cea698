//! What kind of link an interface is, which decides the programs that it gets.

use std::os::fd::AsRawFd;
use std::os::unix::net::UnixDatagram;
use std::{io, mem};

use crate::net::{IfIndex, Ingress};

const ETHTOOL_GDRVINFO: u32 = 3;

pub(super) struct Device {
    /// Its own address, if its frames have an Ethernet header.
    pub mac: Option<[u8; 6]>,
    /// Whether an answer from the driver's own XDP hook would reach the neighbour.
    pub native_answers_arrive: bool,
}

impl Device {
    pub(super) fn inspect(name: &str) -> io::Result<Self> {
        let filled = ask(name, libc::SIOCGIFHWADDR as _, std::ptr::null_mut())?;
        // SAFETY: that request fills in this member.
        let address = unsafe { filled.ifr_ifru.ifru_hwaddr };
        let ethernet = matches!(address.sa_family, libc::ARPHRD_ETHER | libc::ARPHRD_LOOPBACK);
        Ok(Self {
            mac: ethernet.then(|| std::array::from_fn(|i| address.sa_data[i].to_ne_bytes()[0])),
            // veth drops them unless its peer has XDP or GRO. And a device may strip a VLAN's tag
            // before XDP sees the frame, so that the answer would leave without one.
            native_answers_arrive: !is_veth(name) && !carries_vlans(name)?,
        })
    }
}

fn is_veth(name: &str) -> bool {
    /// `struct ethtool_drvinfo`.
    #[repr(C)]
    struct DriverInfo {
        command: u32,
        driver: [u8; 32],
        rest: [u8; 160],
    }
    let mut info = DriverInfo { command: ETHTOOL_GDRVINFO, driver: [0; 32], rest: [0; 160] };
    ask(name, libc::SIOCETHTOOL as _, (&raw mut info).cast()).is_ok()
        && info.driver.starts_with(b"veth\0")
}

/// Asked over netlink, since OpenWrt may strip `/proc/net/vlan`.
fn carries_vlans(name: &str) -> io::Result<bool> {
    Ingress(IfIndex(nix::net::if_::if_nametoindex(name)?)).carries_vlans()
}

/// An interface ioctl, whose argument is `data` if it takes one.
fn ask(name: &str, request: libc::Ioctl, data: *mut libc::c_char) -> io::Result<libc::ifreq> {
    if name.len() >= libc::IFNAMSIZ {
        return Err(io::Error::from_raw_os_error(libc::ENODEV));
    }
    // SAFETY: all zeros are a valid `ifreq`.
    let mut ifreq: libc::ifreq = unsafe { mem::zeroed() };
    for (to, byte) in ifreq.ifr_name.iter_mut().zip(name.bytes()) {
        *to = libc::c_char::from_ne_bytes([byte]);
    }
    ifreq.ifr_ifru.ifru_data = data;
    let socket = UnixDatagram::unbound()?;
    // SAFETY: both callers' requests take an `ifreq`, and `data` is what theirs points to.
    match unsafe { libc::ioctl(socket.as_raw_fd(), request, &raw mut ifreq) } {
        0 => Ok(ifreq),
        _ => Err(io::Error::last_os_error()),
    }
}
