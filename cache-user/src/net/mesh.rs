//! Which interfaces are the mesh, and which other routers the routing table names on them.

use cache_core::{Addr, LinkPeers};

use super::IfIndex;
use super::inventory::{Inventory, Link, LinkKind};
use crate::sorted::SortedSet;

/// The kernel allows no deeper stack of devices.
const MAX_DEPTH: usize = 8;

pub(crate) const SOCKET_HOOK: &str = "socket";

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct MeshInterface {
    pub name: String,
    /// What sees passing requests there: "tcx", "xdp+tc", "socket" and so on.
    pub hook: String,
    /// Its addresses, which zone messages cannot leave before.
    pub addresses: Vec<Addr>,
    /// The devices that get a copy of its multicast.
    pub attached: Vec<IfIndex>,
}

impl Link {
    fn has_ip(&self) -> bool {
        !self.routable.is_empty() || !self.next_hops.is_empty()
    }

    /// Whether it is part of a mesh whatever the routes say.
    fn is_mesh_device(&self) -> bool {
        self.mesh_radio || self.kind == LinkKind::Batman
    }
}

impl Inventory {
    /// The devices that stand for those `named`, or with none named for those that look like a
    /// mesh. One that was the mesh stays so while it exists, because a partition takes its routes
    /// away just when it is needed.
    pub(crate) fn mesh(&self, named: &[String], before: &SortedSet<IfIndex>) -> SortedSet<IfIndex> {
        let mut mesh = SortedSet::new();
        for (&index, link) in &self.links {
            let (is_named, was_mesh) = (named.contains(&link.name), before.contains(&index));
            let is_routed = named.is_empty() && (link.mesh_routes || was_mesh);
            let is_found = named.is_empty() && link.is_mesh_device();
            if is_named || is_found || is_routed && link.master.is_some() {
                mesh.extend(self.climb(index, before, 0));
            } else if is_routed {
                mesh.insert(index);
            }
            // batman-adv takes only its own frames, so a hard interface can carry IP as well.
            let master = link.master.and_then(|it| self.links.get(&it));
            let carries_ip = link.mesh_routes || link.has_ip() || was_mesh && !link.mesh_radio;
            if master.is_some_and(|it| it.kind == LinkKind::Batman)
                && (is_named || is_routed)
                && carries_ip
            {
                mesh.insert(index);
            }
        }
        mesh
    }

    /// The devices on which IP sees the mesh traffic of `index`.
    pub(crate) fn ip_devices(&self, index: IfIndex) -> Vec<IfIndex> {
        self.climb(index, &SortedSet::new(), 0)
    }

    fn climb(&self, index: IfIndex, before: &SortedSet<IfIndex>, depth: usize) -> Vec<IfIndex> {
        let Some(link) = self.links.get(&index).filter(|_| depth < MAX_DEPTH) else {
            return Vec::new();
        };
        // A VRF leaves its members their own addresses and hooks.
        let master =
            link.master.filter(|it| self.links.get(it).is_some_and(|it| it.kind != LinkKind::Vrf));
        let mut devices = match master {
            Some(master) => self.climb(master, before, depth + 1),
            None => Vec::from_iter(link.has_ip().then_some(index)),
        };

        // The other VLANs of a wire or a bridge may well be the LAN and the uplink.
        let vlans: Vec<_> =
            self.vlans(index).flat_map(|it| self.climb(it, before, depth + 1)).collect();
        let is_only_way = depth == 0 && devices.is_empty() && vlans.len() == 1;
        let wanted = |it: &IfIndex| {
            let is_presumed = (link.mesh_radio || is_only_way) && !self.links[it].default_route;
            self.carries_mesh(*it)
                || is_presumed
                || before.contains(it) && !self.links[it].default_route
        };
        devices.extend(vlans.iter().copied().filter(wanted));
        // With only link-local addresses, it may yet get routes of its own.
        let unnumbered = is_only_way && !link.mesh_radio && !link.addresses.is_empty();
        if devices.is_empty() || unnumbered {
            devices.push(index);
        }
        devices
    }

    fn vlans(&self, parent: IfIndex) -> impl Iterator<Item = IfIndex> {
        let links = self.links.iter();
        links
            .filter(move |(_, it)| it.kind == LinkKind::Vlan && it.parent == Some(parent))
            .map(|it| *it.0)
    }

    fn carries_mesh(&self, index: IfIndex) -> bool {
        let (link, mut ports) = (&self.links[&index], self.links.values());
        link.mesh_routes
            || link.is_mesh_device()
            || ports.any(|port| port.master == Some(index) && port.is_mesh_device())
    }

    /// The macvlans on `index`, and the veths that are plugged into it. Firmwares put the address
    /// that every router shares on such a device.
    pub(crate) fn attached_to(&self, index: IfIndex) -> Vec<IfIndex> {
        let attached = self.links.iter().filter(|(_, link)| match (link.kind, link.parent) {
            (LinkKind::Macvlan, Some(parent)) => parent == index,
            (LinkKind::Veth, Some(peer)) => {
                self.links.get(&peer).is_some_and(|it| it.master == Some(index))
            }
            _ => false,
        });
        attached.map(|(index, _)| *index).collect()
    }

    /// The other routers on a mesh interface, as far as the routing layer knows them.
    pub(crate) fn peers(&self, index: IfIndex) -> LinkPeers {
        let mut peers = LinkPeers::default();
        peers
            .neighbours
            .extend(self.links.get(&index).into_iter().flat_map(|link| &link.next_hops));
        // Above batman-adv a next hop may be far away, and the next hop of a thousand routers.
        if !self.batman_devices(index).is_empty() {
            peers.gateways = std::mem::take(&mut peers.neighbours);
        }
        peers
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each line is a name, and then words that describe the link.
    impl Inventory {
        pub(in crate::net) fn describe(text: &str) -> Self {
            let lines: Vec<Vec<_>> =
                text.lines().map(|it| it.split_whitespace().collect()).collect();
            let index =
                |name| lines.iter().position(|it| it[0] == name).map(|it| IfIndex(it as u32));
            let mut inventory = Self::default();
            for words in &lines {
                let name = words[0];
                let mut link =
                    Link { name: name.into(), up: true, loopback: name == "lo", ..Link::default() };
                for word in &words[1..] {
                    match word.split_once('=').unwrap_or((word, "")) {
                        ("in", master) => link.master = index(master),
                        ("vlan", parent) => {
                            (link.kind, link.parent) = (LinkKind::Vlan, index(parent))
                        }
                        ("macvlan", parent) => {
                            (link.kind, link.parent) = (LinkKind::Macvlan, index(parent))
                        }
                        ("veth", peer) => (link.kind, link.parent) = (LinkKind::Veth, index(peer)),
                        ("batadv", _) => link.kind = LinkKind::Batman,
                        ("vrf", _) => link.kind = LinkKind::Vrf,
                        ("radio", _) => link.mesh_radio = true,
                        ("babel", _) => link.mesh_routes = true,
                        ("default", _) => link.default_route = true,
                        (net, _) => {
                            let net: ipnet::IpNet = net.parse().unwrap();
                            link.addresses.push(net);
                            link.routable.push(net.addr().into());
                        }
                    }
                }
                inventory.links.insert(index(name).unwrap(), link);
            }
            inventory
        }
    }

    fn mesh(router: &str, named: &str, before: &str) -> String {
        let router = Inventory::describe(router);
        let named: Vec<_> = named.split_whitespace().map(String::from).collect();
        let before = before.split_whitespace().filter_map(|it| router.index_of(it)).collect();
        let mesh = router.mesh(&named, &before);
        mesh.iter().map(|it| &*router.links[it].name).collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn a_link_stays_in_the_mesh_without_its_routes_and_the_uplink_never_joins() {
        let router = "wan 198.51.100.7/24 default \n wlan 44.1.2.3/24";
        assert_eq!(mesh(&format!("{router} babel"), "", ""), "wlan");
        assert_eq!((&*mesh(router, "", "wlan"), &*mesh(router, "", "")), ("wlan", ""));
    }

    #[test]
    fn a_radio_stands_for_what_is_stacked_on_it() {
        let libremesh = "wlan0 radio
            wlan0_17 vlan=wlan0 10.13.0.5/32
            wlan0_29 vlan=wlan0 in=bat0
            bat0 batadv in=br-lan
            br-lan 10.13.0.5/16
            anygw macvlan=br-lan 10.13.0.1/16";
        // At boot, the bare radio is there first.
        for (named, before) in [("", ""), ("wlan0", ""), ("", "wlan0")] {
            assert_eq!(mesh(libremesh, named, before), "wlan0_17 br-lan");
        }
        assert_eq!(mesh(libremesh, "bat0", ""), "br-lan");
    }

    #[test]
    fn a_hard_interface_that_carries_ip_stays_in_the_mesh() {
        let router = "bat0 batadv \n eth0 in=bat0 10.0.0.1/24";
        assert_eq!(mesh(&format!("{router} babel"), "", ""), "bat0 eth0");
        assert_eq!(mesh(router, "eth0", ""), "bat0 eth0");
        assert_eq!(mesh(router, "", ""), "bat0");
    }

    #[test]
    fn a_port_does_not_stand_for_the_uplink_or_the_lan_beside_the_mesh() {
        let switch = "lan1 in=br0 \n br0
            br0.1 vlan=br0 in=br-wan \n br-wan 192.168.1.2/24 default
            br0.3 vlan=br0 172.27.0.1/24
            br0.2 vlan=br0 in=br-dtdlink \n br-dtdlink";
        assert_eq!(mesh(&format!("{switch} babel"), "lan1", ""), "br-dtdlink");
        assert_eq!(mesh(switch, "lan1", "br-dtdlink"), "br-dtdlink");
        assert_eq!(mesh(switch, "lan1", ""), "br0");
        let no_lease = "bat0 batadv in=br0 \n br0 \n br0.1 vlan=br0 10.0.0.1/24 \n br0.2 vlan=br0";
        assert_eq!(mesh(no_lease, "", ""), "br0");
        assert_eq!(mesh("eth0 \n eth0.2 vlan=eth0 10.1.0.1/24", "eth0", ""), "eth0.2");
        assert_eq!(mesh("eth0 10.0.0.1/24 \n eth0.2 vlan=eth0 10.1.0.1/24", "eth0", ""), "eth0");
        assert_eq!(mesh("eth0 in=red 10.0.0.1/24 \n red vrf", "eth0", ""), "eth0");
    }
}
