//! AREDN, after `node-setup`, `babeld_wrapper` and the hotplug scripts `09-linkaddr` and
//! `11-meshrouting`: babeld in table 20, over links that have only link-local addresses.

use cache_lab::require_lab;

use super::*;

fn address(router: usize) -> String {
    format!("10.54.{router}.7")
}

/// 1 - 2 by a tunnel, 2 - 3 by radio, and 3 - 4 by cable. Every LAN is in NAT mode.
fn aredn(devices: Devices) {
    let (lab, uplink) = routers(4, devices);
    for node in lab.nodes() {
        node.ip(&format!(
            "link add name br-lan up type bridge
             address add 172.27.0.1/24 dev br-lan
             link add name br-mesh up type bridge
             address add {}/32 dev br-mesh
             rule add pref 30220 lookup 20",
            address(node.number())
        ));
    }
    if devices == Devices::Real {
        wire(&lab, (1, "wan"), (2, "wan"));
        for (own, peer) in [(1, 2), (2, 1)] {
            lab.node(own).sh(&format!(
                "key() {{ printf \"%042dA=\\n\" $1$1$1$1$1$1; }}; key {own} >private
                 ip address add 192.168.1.{own}/24 dev wan
                 ip link add name wg0 type wireguard
                 wg set wg0 listen-port 5525 private-key private peer $(key {peer} | wg pubkey) \
                     endpoint 192.168.1.{peer}:5525 allowed-ips 0.0.0.0/0,::/0
                 ip address add fe80::{own}/64 dev wg0; ip link set dev wg0 up"
            ));
        }
    } else {
        wire(&lab, (1, "wg0"), (2, "wg0"));
    }
    wire(&lab, (2, "wlan0"), (3, "wlan0"));
    wire(&lab, (3, "eth0"), (4, "eth0"));
    for node in &lab.nodes()[2..] {
        let port = if devices == Devices::Real { "eth0.2" } else { "eth0" };
        if devices == Devices::Real {
            node.ip("link add link eth0 name eth0.2 up type vlan id 2");
        }
        node.ip(&format!(
            "link add name br-dtdlink up type bridge\nlink set dev {port} master br-dtdlink"
        ));
    }

    let links = [&["wg0"][..], &["wg0", "wlan0"], &["wlan0", "br-dtdlink"], &["br-dtdlink"]];
    let route = |(node, links): (&Node, &[&str])| {
        let mut config = "export-table 20\ndefault v4-via-v6 false\n".to_owned();
        for (serial, link) in links.iter().enumerate() {
            node.ip(&format!(
                "address add 169.254.{}.{}/16 dev {link} scope link",
                node.number(),
                serial + 1
            ));
            config += &format!("interface {link} type wired\n");
        }
        firewall(node, &links.join(", "));
        babeld(
            node,
            &(config
                + "redistribute local ip 10.54.0.0/16 allow\nredistribute local deny\nredistribute deny"),
        )
    };
    let _babelds: Vec<_> = lab.nodes().iter().zip(links).map(route).collect();
    wait_for_route(lab.node(4), &address(1));
    wait_for_route(lab.node(1), &address(4));

    let mesh = start(lab, uplink, |_| String::new());
    mesh.daemons().zip(links).for_each(|(daemon, links)| assert_interfaces(daemon, links));
    find_each_other_share_and_outlast_the_uplink(&mesh, |router| vec![address(router)], 4);
}

#[test]
fn with_veths() {
    require_lab!("babeld");
    aredn(Devices::Veths);
}

#[test]
#[ignore = "run by `cargo xtask vm`"]
fn real_wireguard_and_vlan() {
    aredn(Devices::Real);
}
