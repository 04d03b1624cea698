//! The little of `ip` that a guest needs. The layouts are those of `linux/rtnetlink.h`.

use std::fs;
use std::net::IpAddr;
use std::os::fd::AsRawFd;

use anyhow::{Context, Result};
use nix::errno::Errno;
use nix::libc;
use nix::net::if_::if_nametoindex;
use nix::sys::socket::{self, AddressFamily, MsgFlags, SockFlag, SockProtocol, SockType};

const IFA_F_NODAD: u8 = 2;
const RTNH_F_ONLINK: u32 = 4;

/// Names the interface that has `mac`, and brings it up.
pub(crate) fn bring_up(mac: &str, name: &str) -> Result<()> {
    let has_mac = |entry: &fs::DirEntry| {
        fs::read_to_string(entry.path().join("address")).is_ok_and(|text| text.trim() == mac)
    };
    let found = fs::read_dir("/sys/class/net")?.flatten().find(has_mac);
    let index = if_nametoindex(&*found.with_context(|| format!("no card has {mac}"))?.file_name())?;
    let up = libc::IFF_UP as u32;
    let link = [0, index, up, up].map(u32::to_ne_bytes).concat();
    request(libc::RTM_SETLINK, &link, &[(libc::IFLA_IFNAME, format!("{name}\0").into_bytes())])
}

pub(crate) fn add_address(device: &str, addr: IpAddr, prefix_len: u8) -> Result<()> {
    let link_local = matches!(addr, IpAddr::V4(addr) if addr.is_link_local());
    let scope = if link_local { libc::RT_SCOPE_LINK } else { libc::RT_SCOPE_UNIVERSE };
    let head =
        [[family(addr), prefix_len, IFA_F_NODAD, scope], if_nametoindex(device)?.to_ne_bytes()];
    request(libc::RTM_NEWADDR, &head.concat(), &[(libc::IFA_LOCAL, octets(addr))])
}

/// A route to one host, through a neighbour that needs no route of its own.
pub(crate) fn add_route(to: IpAddr, via: IpAddr, device: &str) -> Result<()> {
    let head = [
        [family(to), 8 * octets(to).len() as u8, 0, 0],
        [libc::RT_TABLE_MAIN, libc::RTPROT_BOOT, libc::RT_SCOPE_UNIVERSE, libc::RTN_UNICAST],
        if to.is_ipv4() { RTNH_F_ONLINK } else { 0 }.to_ne_bytes(),
    ];
    let attributes = [
        (libc::RTA_DST, octets(to)),
        (libc::RTA_GATEWAY, octets(via)),
        (libc::RTA_OIF, if_nametoindex(device)?.to_ne_bytes().to_vec()),
    ];
    request(libc::RTM_NEWROUTE, &head.concat(), &attributes)
}

fn family(addr: IpAddr) -> u8 {
    (if addr.is_ipv4() { libc::AF_INET } else { libc::AF_INET6 }) as u8
}

fn octets(addr: IpAddr) -> Vec<u8> {
    match addr {
        IpAddr::V4(addr) => addr.octets().to_vec(),
        IpAddr::V6(addr) => addr.octets().to_vec(),
    }
}

fn request(kind: u16, head: &[u8], attributes: &[(u16, Vec<u8>)]) -> Result<()> {
    const HEADER_LEN: usize = 16;
    let mut body = head.to_vec();
    for (kind, value) in attributes {
        body.extend([4 + value.len() as u16, *kind].map(u16::to_ne_bytes).concat());
        body.extend(value);
        body.resize(body.len().next_multiple_of(4), 0);
    }
    let flags = (libc::NLM_F_REQUEST | libc::NLM_F_ACK | libc::NLM_F_CREATE) as u16;
    let len = ((HEADER_LEN + body.len()) as u32).to_ne_bytes();
    let message = [&len[..], &kind.to_ne_bytes(), &flags.to_ne_bytes(), &[0; 8], &body].concat();

    let (family, protocol) = (AddressFamily::Netlink, SockProtocol::NetlinkRoute);
    let socket = socket::socket(family, SockType::Raw, SockFlag::SOCK_CLOEXEC, protocol)?;
    socket::send(socket.as_raw_fd(), &message, MsgFlags::empty())?;
    let mut reply = [0; HEADER_LEN + 4];
    socket::recv(socket.as_raw_fd(), &mut reply, MsgFlags::empty())?;
    match i32::from_ne_bytes(reply[HEADER_LEN..].try_into()?) {
        0 => Ok(()),
        error => Err(Errno::from_raw(-error).into()),
    }
}
