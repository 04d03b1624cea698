//! Which interfaces are radios in ad hoc or mesh-point mode, by nl80211.

use std::io;

use netlink_sys::protocols::NETLINK_GENERIC;

use super::IfIndex;
use super::netlink::{Message, Netlink};

const NL80211_CMD_GET_INTERFACE: u8 = 5;
const NL80211_ATTR_IFINDEX: u16 = 3;
const NL80211_ATTR_IFTYPE: u16 = 5;
const NL80211_IFTYPE_ADHOC: u32 = 1;
const NL80211_IFTYPE_MESH_POINT: u32 = 7;

/// Their indexes. It fails on a kernel without Wi-Fi.
pub(super) fn in_mesh_mode() -> io::Result<Vec<IfIndex>> {
    let mut netlink = Netlink::open(NETLINK_GENERIC)?;
    let family = netlink.family("nl80211")?;

    let mut radios = Vec::new();
    netlink.ask(
        Message::generic(family, NL80211_CMD_GET_INTERFACE, &[]),
        true,
        &mut |interface| {
            let mode = interface.number(NL80211_ATTR_IFTYPE);
            if matches!(mode, Some(NL80211_IFTYPE_ADHOC | NL80211_IFTYPE_MESH_POINT)) {
                radios.extend(interface.number(NL80211_ATTR_IFINDEX).map(IfIndex));
            }
        },
    )?;
    Ok(radios)
}
