//! Which interfaces are radios in ad hoc or mesh-point mode, by nl80211.

use std::io;

use netlink_packet_core::DefaultNla;
use netlink_sys::protocols::NETLINK_GENERIC;

use super::IfIndex;
use super::netlink::{Message, Netlink};

const NL80211_CMD_GET_INTERFACE: u8 = 5;
const NL80211_ATTR_IFINDEX: u16 = 3;
const NL80211_ATTR_IFTYPE: u16 = 5;
const NL80211_IFTYPE_ADHOC: u32 = 1;
const NL80211_IFTYPE_MESH_POINT: u32 = 7;

/// A generic netlink message opens with a command, a version and two bytes of padding.
fn generic(family: u16, command: u8, attributes: &[DefaultNla]) -> Message<4> {
    Message::new(family, [command, 1, 0, 0], attributes)
}

/// Their indexes. It fails on a kernel without Wi-Fi.
pub(super) fn in_mesh_mode() -> io::Result<Vec<IfIndex>> {
    let mut netlink = Netlink::open(NETLINK_GENERIC)?;
    let name = DefaultNla::new(libc::CTRL_ATTR_FAMILY_NAME as u16, b"nl80211\0".to_vec());
    let question = generic(libc::GENL_ID_CTRL as u16, libc::CTRL_CMD_GETFAMILY as u8, &[name]);
    let mut family = None;
    netlink.ask(question, false, &mut |answer| {
        family = answer.fixed(libc::CTRL_ATTR_FAMILY_ID as u16)
    })?;
    let family = u16::from_ne_bytes(family.ok_or(io::ErrorKind::NotFound)?);

    let mut radios = Vec::new();
    netlink.ask(generic(family, NL80211_CMD_GET_INTERFACE, &[]), true, &mut |interface| {
        let mode = interface.number(NL80211_ATTR_IFTYPE);
        if matches!(mode, Some(NL80211_IFTYPE_ADHOC | NL80211_IFTYPE_MESH_POINT)) {
            radios.extend(interface.number(NL80211_ATTR_IFINDEX).map(IfIndex));
        }
    })?;
    Ok(radios)
}
