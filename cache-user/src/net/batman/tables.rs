//! What batman-adv tells of its tables, over generic netlink.

use std::io;

use netlink_packet_core::DefaultNla;
use netlink_sys::protocols::NETLINK_GENERIC;

use crate::net::IfIndex;
use crate::net::netlink::{Message, Netlink};

const BATADV_CMD_GET_MESH: u8 = 1;
const BATADV_CMD_GET_NEIGHBORS: u8 = 9;
const BATADV_ATTR_MESH_IFINDEX: u16 = 3;
const BATADV_ATTR_HARD_IFINDEX: u16 = 6;
const BATADV_ATTR_TT_TTVN: u16 = 17;
const BATADV_ATTR_LAST_SEEN_MSECS: u16 = 23;
const BATADV_ATTR_NEIGH_ADDRESS: u16 = 24;

/// Each costs a copy of every zone message, and a VPN server may have hundreds.
const MAX_NEIGHBOURS: usize = 32;
/// batman-adv lists a lost neighbour for 200 s, and a radio would retry each frame to it.
const MAX_SILENCE_MS: u32 = 30_000;

#[derive(Clone, Copy)]
pub(super) struct Neighbour {
    silent_ms: u32,
    pub hard_interface: IfIndex,
    pub mac: Mac,
}

/// Those heard last come first. It takes `CAP_NET_ADMIN`.
pub(super) fn neighbours(device: IfIndex) -> io::Result<Vec<Neighbour>> {
    let parse = |row: &Message<4>| {
        Some(Neighbour {
            silent_ms: row.number(BATADV_ATTR_LAST_SEEN_MSECS).filter(|&it| it < MAX_SILENCE_MS)?,
            hard_interface: IfIndex(row.number(BATADV_ATTR_HARD_IFINDEX)?),
            mac: row.fixed(BATADV_ATTR_NEIGH_ADDRESS)?,
        })
    };
    let mut found: Vec<Neighbour> = Vec::new();
    ask(device, BATADV_CMD_GET_NEIGHBORS, true, &mut |row| {
        if let Some(new) = parse(&row) {
            found.insert(found.partition_point(|it| it.silent_ms <= new.silent_ms), new);
            found.truncate(MAX_NEIGHBOURS);
        }
    })?;
    Ok(found)
}

/// The translation table version: it counts the changes to the device's own list of clients.
pub(super) fn ttvn(device: IfIndex) -> io::Result<u8> {
    let mut ttvn = None;
    ask(device, BATADV_CMD_GET_MESH, false, &mut |mesh| ttvn = mesh.fixed(BATADV_ATTR_TT_TTVN))?;
    Ok(u8::from_ne_bytes(ttvn.ok_or(io::ErrorKind::NotFound)?))
}

fn ask(
    device: IfIndex,
    command: u8,
    dump: bool,
    each: &mut dyn FnMut(Message<4>),
) -> io::Result<()> {
    let mut netlink = Netlink::open(NETLINK_GENERIC)?;
    let family = netlink.family("batadv")?;
    let device = DefaultNla::new(BATADV_ATTR_MESH_IFINDEX, device.0.to_ne_bytes().to_vec());
    netlink.ask(Message::generic(family, command, &[device]), dump, each)
}

pub(crate) type Mac = [u8; 6];
