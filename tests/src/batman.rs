//! batman-adv on lab routers. Only the guests of `cargo xtask vm` are sure to have its module.

use crate::{Lab, Node, in_guest, wait_until};

impl Node {
    /// Makes `bat0` on top of `hard_interfaces`, and brings them all up. It gets no address.
    pub fn start_batman(&self, hard_interfaces: &[String]) {
        assert!(in_guest(), "batman-adv is a module: run this test by `cargo xtask vm`");
        // Room for its header where the device allows it, so that nothing is fragmented.
        let add = |device| {
            format!(
                "ip link set dev {device} mtu 1532 || true
                 ip link set dev {device} master bat0 up\n"
            )
        };
        self.sh(&format!(
            "ip link add name bat0 address 02:ba:00:00:00:{:02x} type batadv
             batctl meshif bat0 orig_interval 500
             {}ip link set dev bat0 up",
            self.number(),
            hard_interfaces.iter().map(add).collect::<String>()
        ));
    }
}

impl Lab {
    /// Turns the mesh interfaces of a lab without routes into batman-adv's hard interfaces, and
    /// returns once all routers reach each other. A router's addresses move to `bat0`, or with
    /// `bridged` to a bridge `br-mesh` that has `bat0` as its port. No router forwards IP.
    pub fn run_batman(&self, bridged: bool) {
        let device = if bridged { "br-mesh" } else { "bat0" };
        for node in self.nodes() {
            node.start_batman(&node.release_interfaces());
            node.sysctl("ipv4/ip_forward", 0);
            node.sysctl("ipv6/conf/all/forwarding", 0);
            if bridged {
                node.ip(&format!(
                    "link add name {device} address 02:bb:00:00:00:{:02x} type bridge
                     link set dev bat0 master {device}",
                    node.number()
                ));
            }
            node.adopt(device);
            let prefix = |addr: &std::net::IpAddr| match addr.is_ipv4() {
                true => format!("route add 10.0.0.0/16 dev {device}\n"),
                false => format!("route add fd00::/16 dev {device}\n"),
            };
            node.ip(&node.addrs().iter().map(prefix).collect::<String>());
        }
        self.wait_for_pings();
    }

    /// Waits until every router answers the pings of every other.
    pub fn wait_for_pings(&self) {
        for node in self.nodes() {
            for addr in self.nodes()[node.number()..].iter().flat_map(Node::addrs) {
                let ping = format!("ping -c 1 -W 1 {addr} || true");
                wait_until(&format!("N{} to reach {addr}", node.number()), || {
                    node.sh(&ping).contains(" 0% packet loss")
                });
            }
        }
    }
}
