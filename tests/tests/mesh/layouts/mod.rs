//! The networks of real firmwares, rebuilt: bridges, VLANs, addresses, route tables and filters.
//!
//! Each has a version with veths in place of the devices that need a kernel module, and one for
//! the guests of `cargo xtask vm`, whose name starts with `real_`.

mod addresses;
mod aredn;
mod berlin;
mod gluon;
mod libremesh;

use std::process::Command;

use cache_lab::{
    Daemon, Family, Lab, Mesh, Node, Process, Program, Routing, StaticFile, Topology, Uplink,
    in_guest, wait_until,
};

use crate::placement::SMALL;

/// It is divided into several segments.
const IMAGE: u64 = 1_500_000;

/// What the links between routers are made of.
#[derive(Clone, Copy, PartialEq)]
enum Devices {
    Veths,
    /// The firmware's own kinds.
    Real,
}

/// Routers with no links yet. The first has an uplink, which is its first interface and has its
/// default route.
fn routers(count: usize, devices: Devices) -> (Lab, Uplink) {
    assert!(
        devices == Devices::Veths || in_guest(),
        "this test loads modules: use `cargo xtask vm`"
    );
    let lab = Topology::graph(count, &[]).family(Family::Both).routing(Routing::None).build();
    let uplink = Uplink::new(lab.node(1));
    lab.node(1).ip("route add default via 10.255.0.1");
    // Link-local addresses as the kernel makes them.
    lab.nodes().iter().for_each(|node| node.sysctl("ipv6/conf/default/addr_gen_mode", 0));
    (lab, uplink)
}

/// Joins two routers, each given with the name of its end.
fn wire(lab: &Lab, (a, near): (usize, &str), (b, far): (usize, &str)) {
    let netns = lab.node(b).netns();
    lab.node(a).ip(&format!("link add name {near} up type veth peer name {far} netns {netns}"));
    lab.node(b).ip(&format!("link set dev {far} up"));
}

/// Starts babeld with the firmware's `config`, but quicker to find its neighbours.
fn babeld(node: &Node, config: &str) -> Process {
    let common = "pid-file babeld.pid\nstate-file babeld.state\nrandom-id true
        skip-kernel-setup true\ndefault hello-interval 0.5 update-interval 4";
    node.write("babeld.conf", format!("{common}\n{config}\n"));
    node.spawn(Command::new("babeld").args(["-c", "babeld.conf"]))
}

/// A firewall zone that refuses input from `devices` but for ICMP and babel, with the rule that the
/// manual adds to it.
fn firewall(node: &Node, devices: &str) {
    node.nft(&format!(
        "table inet fw4 {{
             chain input {{
                 type filter hook input priority 0
                 ct state established,related accept
                 meta l4proto {{ 1, 58 }} accept
                 udp dport 6696 accept
                 udp dport 7222 accept
                 tcp dport 7222 accept
                 iifname {{ {devices} }} drop
             }}
         }}"
    ));
}

/// Waits until `from` has a route to `addr` other than by its uplink.
fn wait_for_route(from: &Node, addr: &str) {
    wait_until(&format!("N{}'s route to {addr}", from.number()), || {
        let route = from.sh(&format!("ip route get {addr} || true"));
        route.contains(" dev ") && !route.contains("uplink")
    });
}

/// Daemons on the first four routers, with no flag but `args`, and `--gateway` on the first.
fn start(lab: Lab, uplink: Uplink, args: impl Fn(usize) -> String) -> Mesh {
    Mesh::start_behind(uplink, lab, |node| {
        let role = if node.number() == 1 { Mesh::GATEWAY } else { "" };
        let args = || format!("{role} {}", args(node.number()));
        (node.number() <= 4).then(|| Daemon::start(node, Program::under_test(), &args()))
    })
}

#[track_caller]
fn wait_for_addresses(daemon: &Daemon, expected: &[String]) {
    daemon.wait_for_status(&format!("{expected:?}"), |status| status.list("addresses") == expected);
}

/// What every layout must do. `known_by` gives the addresses that a router should choose, and
/// router 3 must be a neighbour of router `beside`.
fn find_each_other_share_and_outlast_the_uplink(
    mesh: &Mesh,
    known_by: impl Fn(usize) -> Vec<String>,
    beside: usize,
) {
    let lists = |router: usize, list: &str, other: usize| {
        mesh.daemon(router).wait_for_status(&format!("N{other} among the {list}"), |status| {
            status.list(list).iter().any(|it| it["address"] == known_by(other)[0])
        });
    };
    (1..=4).for_each(|router| wait_for_addresses(mesh.daemon(router), &known_by(router)));
    (2..=4).for_each(|router| lists(router, "servers", 1));
    lists(beside, "neighbours", 3);
    lists(3, "neighbours", beside);

    let image = mesh.origin.host("/sysupgrade.bin", StaticFile::new(IMAGE));
    let items = [mesh.publish("/manifest", SMALL, 600), image.item()];
    for item in &items {
        let answerer = mesh.fetch(3, item);
        assert!(known_by(1).contains(&answerer.name), "{answerer:?}");
    }
    mesh.uplink().down();
    items.iter().for_each(|item| drop(mesh.fetch(4, item)));
    mesh.daemon(1).terminate().success();
    items.iter().for_each(|item| drop(mesh.fetch(2, item)));
    assert_eq!(mesh.origin.hits("/manifest"), 1);
    assert!(image.sent() < IMAGE + IMAGE / 4, "the origin sent {} bytes", image.sent());
}

#[track_caller]
fn assert_interfaces(daemon: &Daemon, expected: &[&str]) {
    daemon.wait_for_status(&format!("the interfaces {expected:?}"), |status| {
        let listed = status.list("interfaces").len();
        listed == expected.len() && expected.iter().all(|name| status.hook(name).is_some())
    });
}

fn wait_for_ping(from: &Node, addr: &str) {
    wait_until(&format!("N{} to reach {addr}", from.number()), || {
        from.sh(&format!("ping -c 1 -W 1 {addr} || true")).contains(" 0% packet loss")
    });
}
