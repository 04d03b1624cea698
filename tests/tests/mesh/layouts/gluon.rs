//! Gluon, after the packages gluon-client-bridge, gluon-mesh-batman-adv and
//! gluon-ebtables-filter-multicast: one IPv6 link, on which `ff02::1` and IPv4 broadcast are dropped.

use cache_lab::require_lab;

use super::*;

fn address(router: usize) -> String {
    format!("fd01:67c::{router}:1")
}

/// The "next node" addresses, which every router has.
const NEXT_NODE: [&str; 2] = ["10.20.0.1", "fd01:67c::1"];

/// The router whose advertisements give the others their default route. It is not the server.
const DEFAULT_GATEWAY: usize = 2;

/// `bat0` must be there.
fn furnish(node: &Node) {
    let (number, [next_v4, next_v6]) = (node.number(), NEXT_NODE);
    node.ip(&format!(
        "link add name local-node address 16:41:95:40:f7:dc up type veth peer name local-port
         address add {next_v4}/16 dev local-node
         address add {next_v6}/128 dev local-node preferred_lft 0
         link add name br-client address 02:00:00:00:00:0{number} up type bridge mcast_snooping 0
         link set dev local-port master br-client up
         link set dev bat0 master br-client up
         address add {}/64 dev br-client
         address add 2001:db8::{number}:1/64 dev br-client",
        address(number)
    ));
    if number != DEFAULT_GATEWAY {
        node.ip(&format!("route add default via fe80::ff:fe00:{DEFAULT_GATEWAY} dev br-client"));
    }
    node.nft(&format!(
        "table bridge gluon {{
             chain to_mesh {{
                 ether saddr 16:41:95:40:f7:dc drop
                 ip6 saddr {next_v6} drop
                 ip6 daddr {{ ff02::1, {next_v6} }} drop
                 ether type ip ether daddr ff:ff:ff:ff:ff:ff drop
             }}
             chain output {{
                 type filter hook output priority 0
                 oifname bat0 jump to_mesh
             }}
             chain forward {{
                 type filter hook forward priority 0
                 iifname bat0 oifname local-port drop
                 oifname bat0 jump to_mesh
             }}
         }}"
    ));
    firewall(node, "br-client");
}

fn check(mesh: &Mesh) {
    mesh.daemons().for_each(|daemon| assert_interfaces(daemon, &["br-client"]));
    find_each_other_share_and_outlast_the_uplink(
        mesh,
        |router| vec![address(router)],
        DEFAULT_GATEWAY,
    );
    assert_eq!(mesh.daemon(2).status().drops("not_mesh_interface"), 0);
}

/// A switch stands in for batman-adv, so `bat0` must be named.
#[test]
fn with_a_switch_and_the_bridge_port_named() {
    require_lab!();
    let (lab, uplink) = routers(5, Devices::Veths);
    lab.node(5).ip("link add name switch up type bridge mcast_snooping 0");
    for node in &lab.nodes()[..4] {
        let port = format!("port{}", node.number());
        wire(&lab, (node.number(), "bat0"), (5, &port));
        lab.node(5).ip(&format!("link set dev {port} master switch"));
        furnish(node);
    }
    let mesh = start(lab, uplink, |_| "--interface bat0".into());
    assert!(mesh.daemon(3).log().contains("bat0 stands for br-client"));
    check(&mesh);
}

/// A triangle of 1, 2 and 3, with 4 on 3.
#[test]
#[ignore = "run by `cargo xtask vm`"]
fn real_batman_adv() {
    let (lab, uplink) = routers(4, Devices::Real);
    let edges = [(1, 2), (1, 3), (2, 3), (3, 4)];
    for (a, b) in edges {
        wire(&lab, (a, &format!("mesh{b}")), (b, &format!("mesh{a}")));
    }
    for node in lab.nodes() {
        let ends = edges.iter().flat_map(|&(a, b)| [(a, b), (b, a)]);
        let ports: Vec<_> =
            ends.filter(|it| it.0 == node.number()).map(|it| format!("mesh{}", it.1)).collect();
        node.start_batman(&ports);
        node.ip(&format!("link set dev bat0 address 02:00:00:00:00:0{}", node.number()));
        furnish(node);
    }
    (2..=4).for_each(|router| wait_for_ping(lab.node(router), &address(1)));
    check(&start(lab, uplink, |_| String::new()));
}
