//! LibreMesh, after lime-proto-babeld, lime-proto-batadv and lime-proto-anygw: batman-adv within
//! each "cloud" and babeld between them, each on its own VLAN of the radio.

use cache_lab::{RADIO, require_lab};

use super::*;

/// Routers 1 and 2 are one cloud, and 3 and 4 another.
fn cloud(router: usize) -> usize {
    if router <= 2 { 13 } else { 14 }
}

fn addresses(router: usize) -> Vec<String> {
    let cloud = cloud(router);
    vec![format!("10.{cloud}.7.{router}"), format!("fd{cloud}::7:{router}")]
}

/// `bat0` and the links for babeld must be there.
fn furnish(node: &Node, babel_links: &[String]) -> Process {
    let (cloud, own) = (cloud(node.number()), addresses(node.number()));
    node.ip(&format!(
        "link add name br-lan up type bridge mcast_snooping 0
         link set dev bat0 master br-lan up
         link add link br-lan name anygw address aa:aa:aa:0d:fe:aa up type macvlan
         address add 10.{cloud}.0.1/16 dev anygw metric 2147483647
         address add fd{cloud}::1/64 dev anygw metric 2147483647
         address add {}/16 dev br-lan
         address add {}/64 dev br-lan",
        own[0], own[1]
    ));
    node.nft(
        "table bridge anygw {
        chain postrouting {
            type filter hook postrouting priority 0
            oifname bat0 ether saddr aa:aa:aa:0d:fe:aa drop
        }
    }",
    );
    let mut config = String::new();
    for link in babel_links {
        node.ip(&format!("address add {}/32 dev {link}", own[0]));
        config += &format!("interface {link} type wireless\n");
    }
    config += "redistribute ip 10.255.0.0/24 deny\nredistribute ip fc00::/7 allow
        redistribute ip 10.0.0.0/8 allow\nredistribute local deny\nredistribute deny";
    babeld(node, &config)
}

fn check(lab: Lab, uplink: Uplink, args: impl Fn(usize) -> String, interfaces: &[&str]) {
    for (from, to) in [(1, 4), (2, 3), (3, 2), (4, 1)] {
        addresses(to).iter().for_each(|addr| wait_for_route(lab.node(from), addr));
    }
    let mesh = start(lab, uplink, args);
    assert_interfaces(mesh.daemon(3), interfaces);
    find_each_other_share_and_outlast_the_uplink(&mesh, addresses, 4);
    assert_eq!(mesh.daemon(3).status().drops("not_mesh_interface"), 0);
}

#[test]
#[ignore = "slow: cargo xtask test --all"]
fn with_veths_and_the_bridge_port_named() {
    require_lab!("babeld");
    let (lab, uplink) = routers(4, Devices::Veths);
    for a in 1..4 {
        wire(&lab, (a, &format!("babel{}", a + 1)), (a + 1, &format!("babel{a}")));
    }
    [1, 3].into_iter().for_each(|a| wire(&lab, (a, "bat0"), (a + 1, "bat0")));
    let links = |router: usize| -> Vec<_> {
        let peers = [router - 1, router + 1].into_iter().filter(|peer| (1..=4).contains(peer));
        peers.map(|peer| format!("babel{peer}")).collect()
    };
    let _babelds: Vec<_> =
        lab.nodes().iter().map(|node| furnish(node, &links(node.number()))).collect();
    let args =
        |router| format!("--interface bat0 --interface {}", links(router).join(" --interface "));
    check(lab, uplink, args, &["babel2", "babel4", "br-lan"]);
}

/// A chain of mesh-point radios.
#[test]
#[ignore = "run by `cargo xtask vm`"]
fn real_radios_vlans_and_batman_adv() {
    let (lab, uplink) = routers(4, Devices::Real);
    lab.chain_radios();
    let furnish = |node: &Node| {
        let vlan = 16 + cloud(node.number());
        node.sh(&format!(
            "ip link set dev {RADIO} down; ip address flush dev {RADIO}
             ip link set dev {RADIO} name wlan0-mesh
             iw dev wlan0-mesh set type mp; ip link set dev wlan0-mesh mtu 1560 up
             iw dev wlan0-mesh mesh join LiMe freq 2412 mesh_fwding=0
             ip link add link wlan0-mesh name wlan0-mesh_17 mtu 1500 up type vlan proto 802.1ad id 17
             ip link add link wlan0-mesh name wlan0-mesh_{vlan} mtu 1532 type vlan proto 802.1ad id {vlan}"
        ));
        node.start_batman(&[format!("wlan0-mesh_{vlan}")]);
        furnish(node, &["wlan0-mesh_17".into()])
    };
    let _babelds: Vec<_> = lab.nodes().iter().map(furnish).collect();
    wait_for_ping(lab.node(4), &addresses(1)[0]);
    check(lab, uplink, |_| String::new(), &["wlan0-mesh_17", "br-lan"]);
}
