//! Freifunk Berlin, after the templates of bbb-configs: BIRD's babel, with IPv4 in table 10, public
//! IPv6 prefixes, and GRE tunnels between the gateways that carry only IPv6.

use cache_lab::require_lab;

use super::*;

/// Gateways 1 and 2 both have a radio link to 3, and 4 is behind 3.
const EDGES: [(usize, usize); 3] = [(1, 3), (2, 3), (3, 4)];

fn peers(router: usize) -> impl Iterator<Item = usize> {
    let ends = EDGES.into_iter().flat_map(|(a, b)| [(a, b), (b, a)]);
    ends.filter(move |it| it.0 == router).map(|it| it.1)
}

/// Each mesh link has an address of its own.
fn address(router: usize, peer: usize) -> String {
    format!("10.31.{router}.{peer}")
}

fn bird(node: &Node) -> Process {
    let number = node.number();
    let config = format!(
        "log stderr {{ warning, error, fatal }};
         router id 10.31.{number}.0;
         ipv6 sadr table v6_main;
         protocol device {{ scan time 1; }}
         protocol direct {{ ipv4; }}
         protocol static {{
             ipv6 sadr {{ table v6_main; }};
             route 2001:db8:0:{number}00::/56 from ::/0 unreachable;
         }}
         protocol kernel {{ kernel table 10; ipv4 {{ export where source = RTS_BABEL; }}; }}
         protocol kernel {{ ipv6 sadr {{ table v6_main; export all; }}; }}
         protocol babel {{
             ipv6 sadr {{ table v6_main; import where net.len = 56; export all; }};
             ipv4 {{
                 import where ifname !~ \"gre4-*\";
                 export where source = RTS_BABEL || net ~ [ 10.31.0.0/16+ ];
             }};
             interface \"mesh*\", \"gre4-*\" {{ type wired; hello interval 500 ms; }};
         }}"
    );
    node.write("bird.conf", config);
    node.spawn(Command::new("bird").args(["-f", "-c", "bird.conf", "-s", "bird.ctl"]))
}

fn berlin(devices: Devices) {
    let (lab, uplink) = routers(4, devices);
    for (a, b) in EDGES {
        wire(&lab, (a, &format!("mesh{b}")), (b, &format!("mesh{a}")));
    }
    if devices == Devices::Real {
        wire(&lab, (1, "wan"), (2, "wan"));
        for (own, peer) in [(1, 2), (2, 1)] {
            lab.node(own).ip(&format!(
                "address add 198.51.100.{own}/24 dev wan
                 link add name gre4-gw mtu 1476 type gre local 198.51.100.{own} remote 198.51.100.{peer} ttl 64
                 link set dev gre4-gw addrgenmode none
                 link set dev gre4-gw multicast on up
                 address add fe80::{own}/64 dev gre4-gw"
            ));
        }
    } else {
        wire(&lab, (1, "gre4-gw"), (2, "gre4-gw"));
    }
    for node in lab.nodes() {
        let number = node.number();
        node.ip(&format!(
            "rule add pref 100 lookup 10\naddress add 2001:db8:0:{number}00::1/128 dev lo"
        ));
        for peer in peers(number) {
            node.ip(&format!("address add {}/32 dev mesh{peer}", address(number, peer)));
        }
    }
    let _birds: Vec<_> = lab.nodes().iter().map(bird).collect();
    for (from, to) in [(1, 2), (1, 4), (2, 1), (2, 4), (4, 1), (4, 2)] {
        wait_for_route(lab.node(from), &address(to, 3));
    }

    let mesh = start(lab, uplink, |_| String::new());
    assert_interfaces(mesh.daemon(2), &["mesh3", "gre4-gw"]);
    assert!(mesh.daemon(2).status().hook("gre4-gw").unwrap().starts_with("tc"));
    // The public IPv6 addresses are outside the default `--allow`, so they are given up.
    let known_by = |router| peers(router).take(1).map(|peer| address(router, peer)).collect();
    find_each_other_share_and_outlast_the_uplink(&mesh, known_by, 4);
}

#[test]
#[ignore = "slow: cargo xtask test --all"]
fn with_veths() {
    require_lab!("bird");
    berlin(Devices::Veths);
}

#[test]
#[ignore = "run by `cargo xtask vm`"]
fn real_gre() {
    berlin(Devices::Real);
}
