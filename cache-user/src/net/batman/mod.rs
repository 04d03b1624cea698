//! batman-adv under a mesh interface: which devices it has, and how to reach its neighbours alone.

mod frame;
mod neighbours;

use std::net::{IpAddr, Ipv6Addr};

pub(crate) use neighbours::NeighbourSocket;

use super::IfIndex;
use super::inventory::{Inventory, Kind};

pub(crate) type Mac = [u8; 6];

/// A batman-adv device that is a mesh interface, or a port of one.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct BatmanDevice {
    pub index: IfIndex,
    pub mac: Mac,
    /// The mesh interface.
    pub mesh: IfIndex,
    pub mesh_mac: Mac,
    /// The mesh interface's.
    pub link_local: Option<Ipv6Addr>,
    pub hard_interfaces: Vec<IfIndex>,
}

impl Inventory {
    /// Not those under a VLAN, whose frames are tagged inside batman-adv's.
    pub(crate) fn batman_devices(&self, mesh: IfIndex) -> Vec<BatmanDevice> {
        let Some(top) = self.links.get(&mesh) else { return Vec::new() };
        let link_local = top.addresses.iter().find_map(|net| match net.addr() {
            IpAddr::V6(v6) if v6.is_unicast_link_local() => Some(v6),
            _ => None,
        });
        let ports = |of| self.links.iter().filter(move |(_, link)| link.master == Some(of));
        let devices = ports(mesh).chain([(&mesh, top)]).filter(|(_, it)| it.kind == Kind::Batman);
        let describe = |(&index, link): (&IfIndex, &super::inventory::Link)| BatmanDevice {
            index,
            mac: link.mac,
            mesh,
            mesh_mac: top.mac,
            link_local,
            hard_interfaces: ports(index).map(|(&index, _)| index).collect(),
        };
        devices.map(describe).collect()
    }
}
