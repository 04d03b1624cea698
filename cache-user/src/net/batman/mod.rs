//! batman-adv under a mesh interface: which devices it has, and how to reach its neighbours alone.

mod frame;
pub(crate) mod neighbours;
mod tables;

use std::net::{IpAddr, Ipv6Addr};

use super::IfIndex;
use super::inventory::{Inventory, LinkKind};
use tables::Mac;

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
    /// The bridge's ports that do not lead into batman-adv.
    pub other_ports: Vec<IfIndex>,
}

impl BatmanDevice {
    /// Its translation table version at this moment.
    pub(crate) fn ttvn(&self) -> std::io::Result<u8> {
        tables::ttvn(self.index)
    }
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
        let devices =
            ports(mesh).chain([(&mesh, top)]).filter(|(_, it)| it.kind == LinkKind::Batman);
        let describe = |(&index, link): (&IfIndex, &super::inventory::Link)| BatmanDevice {
            index,
            mac: link.mac,
            mesh,
            mesh_mac: top.mac,
            link_local,
            other_ports: ports(mesh)
                .filter(|(_, port)| index != mesh && port.kind != LinkKind::Batman)
                .map(|(&index, _)| index)
                .collect(),
            hard_interfaces: ports(index).map(|(&index, _)| index).collect(),
        };
        devices.map(describe).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hard_interfaces_are_found_under_the_device_or_its_bridge_and_no_vlan() {
        let router = Inventory::describe(
            "mesh0 radio in=bat0 \n vpn in=bat0 \n bat0 batadv in=br \n lan in=br \n br
             wire in=bat1 \n bat1 batadv \n bat1.5 vlan=bat1",
        );
        let hard = |mesh| {
            let devices = router.batman_devices(router.index_of(mesh).unwrap());
            let hard = devices.iter().flat_map(|device| &device.hard_interfaces);
            hard.map(|index| &*router.links[index].name).collect::<Vec<_>>().join(" ")
        };
        assert_eq!(["br", "bat1", "bat1.5", "lan"].map(hard), ["mesh0 vpn", "wire", "", ""]);
    }

    #[test]
    fn a_next_hop_above_batman_adv_is_no_neighbour() {
        let mut router = Inventory::describe("bat0 batadv in=br \n br");
        let (bridge, gateway) = (IfIndex(1), IpAddr::from([10, 0, 0, 1]).into());
        router.links.get_mut(&bridge).unwrap().next_hops.push(gateway);
        let peers = router.peers(bridge);
        assert_eq!((peers.neighbours, peers.gateways), (vec![], vec![gateway]));
    }
}
