//! Which interfaces are radios in ad hoc or mesh-point mode, by nl80211.

use std::io;

use netlink_packet_core::{
    DefaultNla, Emitable, NetlinkDeserializable, NetlinkHeader, NetlinkSerializable, NlasIterator,
};
use netlink_sys::protocols::NETLINK_GENERIC;

use super::netlink::Netlink;

const NL80211_CMD_GET_INTERFACE: u8 = 5;
const NL80211_ATTR_IFINDEX: u16 = 3;
const NL80211_ATTR_IFTYPE: u16 = 5;
const NL80211_IFTYPE_ADHOC: u32 = 1;
const NL80211_IFTYPE_MESH_POINT: u32 = 7;

/// A generic netlink message: a command, a version and two bytes of padding, then attributes.
struct Generic {
    family: u16,
    payload: Vec<u8>,
}

impl Generic {
    fn new(family: u16, command: u8, attributes: &[DefaultNla]) -> Self {
        let mut payload = vec![0; 4 + attributes.buffer_len()];
        payload[..2].copy_from_slice(&[command, 1]);
        attributes.emit(&mut payload[4..]);
        Self { family, payload }
    }

    fn attribute<const N: usize>(&self, kind: u16) -> Option<[u8; N]> {
        let mut attributes = NlasIterator::new(self.payload.get(4..)?).map_while(Result::ok);
        attributes.find(|attribute| attribute.kind() == kind)?.value().try_into().ok()
    }
}

impl NetlinkSerializable for Generic {
    fn message_type(&self) -> u16 {
        self.family
    }

    fn buffer_len(&self) -> usize {
        self.payload.len()
    }

    fn serialize(&self, buffer: &mut [u8]) {
        buffer.copy_from_slice(&self.payload);
    }
}

impl NetlinkDeserializable for Generic {
    type Error = std::convert::Infallible;

    fn deserialize(header: &NetlinkHeader, payload: &[u8]) -> Result<Self, Self::Error> {
        Ok(Self { family: header.message_type, payload: payload.to_vec() })
    }
}

/// Their indexes. It fails on a kernel without Wi-Fi.
pub(super) fn in_mesh_mode() -> io::Result<Vec<u32>> {
    let mut netlink = Netlink::open(NETLINK_GENERIC)?;
    let name = DefaultNla::new(libc::CTRL_ATTR_FAMILY_NAME as u16, b"nl80211\0".to_vec());
    let question = Generic::new(libc::GENL_ID_CTRL as u16, libc::CTRL_CMD_GETFAMILY as u8, &[name]);
    let mut family = None;
    netlink.ask(question, false, |answer| {
        family = answer.attribute(libc::CTRL_ATTR_FAMILY_ID as u16)
    })?;
    let family = u16::from_ne_bytes(family.ok_or(io::ErrorKind::NotFound)?);

    let mut radios = Vec::new();
    netlink.ask(Generic::new(family, NL80211_CMD_GET_INTERFACE, &[]), true, |interface| {
        let mode = interface.attribute(NL80211_ATTR_IFTYPE).map(u32::from_ne_bytes);
        if matches!(mode, Some(NL80211_IFTYPE_ADHOC | NL80211_IFTYPE_MESH_POINT)) {
            radios.extend(interface.attribute(NL80211_ATTR_IFINDEX).map(u32::from_ne_bytes));
        }
    })?;
    Ok(radios)
}
