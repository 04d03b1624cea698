//! Links and clocks that only the guests of `cargo xtask vm` are sure to have.

use cache_common::wire::Kind;
use cache_lab::{Family, Lab, Mesh, RADIO, Routing, Topology, in_guest, on_machine};
use nix::sys::socket::{setsockopt, sockopt};

use crate::peer::Peer;
use crate::placement::{INTERCEPT, LARGE, SMALL};

/// Three routers with no links yet.
fn routers(family: Family) -> Lab {
    assert!(in_guest(), "this test loads modules or sets the clock: run it by `cargo xtask vm`");
    Topology::graph(3, &[]).family(family).routing(Routing::None).build()
}

/// Routes 1 - 2 - 3, where `device(a, b)` is a's interface to b.
fn route_chain(lab: &Lab, device: impl Fn(usize, usize) -> String) {
    for (from, to, via) in [(1, 2, 2), (1, 3, 2), (2, 1, 1), (2, 3, 3), (3, 2, 2), (3, 1, 2)] {
        lab.node(from).adopt(&device(from, via));
        lab.node(from).route([(lab.node(to), lab.node(via), device(from, via))]);
    }
}

/// A chain whose mesh interfaces are called `upN`. A script makes each on top of the veth `$DEV`,
/// knowing `$UP`, and the routers' numbers `$SELF` and `$PEER`.
fn stacked_chain(family: Family, script: &str) -> Lab {
    let lab = routers(family);
    for (a, b) in [(1, 2), (2, 3)] {
        let (peer, netns) = (lab.node(b), lab.node(b).netns());
        lab.node(a).ip(&format!("link add name low{b} type veth peer name low{a} netns {netns}"));
        for (node, peer) in [(lab.node(a), b), (peer, a)] {
            let names = format!("DEV=low{peer} UP=up{peer} SELF={} PEER={peer}", node.number());
            node.sh(&format!("{names}; ip link set dev $DEV up\n{script}"));
        }
    }
    route_chain(&lab, |_, peer| format!("up{peer}"));
    lab
}

/// N2's programs let misses pass, and answer N3 with frames and with offers.
fn relay_answers(mesh: &Mesh) {
    for len in [SMALL, LARGE] {
        assert_eq!(mesh.fetch(3, &mesh.publish(&format!("/miss/{len}"), len, 600)).hops, Some(2));
        let item = mesh.publish(&format!("/hit/{len}"), len, 600);
        mesh.fetch(2, &item);
        mesh.fetch(3, &item).assert(mesh.node(2), "kernel");
    }
}

#[test]
#[ignore = "run by `cargo xtask vm`"]
fn a_relay_forwards_and_answers_on_one_ad_hoc_radio() {
    let lab = routers(Family::V4);
    lab.chain_radios();
    route_chain(&lab, |_, _| RADIO.to_owned());

    // No flag names the radio or the server.
    let mesh = Mesh::start_bare(lab, &[1], INTERCEPT);
    relay_answers(&mesh);
}

#[test]
#[ignore = "run by `cargo xtask vm`"]
fn wireguard_has_no_ethernet_header() {
    let tunnel = "key() { printf \"%042dA=\\n\" $1$1$1$1$1$1; }
        key $SELF >private
        ip address add 172.16.$((SELF + PEER)).$SELF/24 dev $DEV
        ip link add name $UP type wireguard
        wg set $UP listen-port 500$PEER private-key private peer $(key $PEER | wg pubkey) \
            endpoint 172.16.$((SELF + PEER)).$PEER:500$SELF allowed-ips 0.0.0.0/0,::/0";
    for family in [Family::V4, Family::V6] {
        relay_answers(&Mesh::start(stacked_chain(family, tunnel), INTERCEPT));
    }
}

#[test]
#[ignore = "run by `cargo xtask vm`"]
fn a_vlan() {
    let lab = stacked_chain(Family::V4, "ip link add link $DEV name $UP type vlan id 17");
    relay_answers(&Mesh::start(lab, INTERCEPT));
}

#[test]
#[ignore = "run by `cargo xtask vm`"]
fn a_bridge() {
    let bridge = "ip link add name $UP type bridge; ip link set dev $DEV master $UP";
    relay_answers(&Mesh::start(stacked_chain(Family::V4, bridge), INTERCEPT));
}

#[test]
#[ignore = "run by `cargo xtask vm`"]
fn a_gre_tunnel() {
    let tunnel = "NET=172.16.$((SELF + PEER)); ip address add $NET.$SELF/24 dev $DEV
        ip link add name $UP type gre local $NET.$SELF remote $NET.$PEER ttl 64";
    relay_answers(&Mesh::start(stacked_chain(Family::V4, tunnel), INTERCEPT));
}

/// There TC sees the outer headers.
#[test]
#[ignore = "run by `cargo xtask vm`"]
fn a_multipoint_gre_tunnel_gets_the_socket_datapath() {
    let tunnel = "NET=172.16.$((SELF + PEER)); ip address add $NET.$SELF/24 dev $DEV
        ip link add name $UP up type gre local $NET.$SELF ttl 64
        ip neighbour add 10.0.$PEER.1 lladdr $NET.$PEER dev $UP nud permanent";
    let mesh = Mesh::start(stacked_chain(Family::V4, tunnel), INTERCEPT);
    assert_eq!(mesh.daemon(2).status().hook("up3"), Some("socket"));
    // It carries no multicast either.
    mesh.wait_for_neighbours();
    let item = mesh.publish("/item", SMALL, 600);
    mesh.fetch(2, &item);
    mesh.fetch(3, &item).assert(mesh.node(2), "path");
}

/// OpenWrt merges the datagrams of a flow before TC sees them.
#[test]
fn merged_udp_packets_pass_the_programs_whole() {
    cache_lab::require_lab!();
    let lab = Topology::chain(3).build();
    for link in lab.links() {
        link.sh("ethtool --offload $DEV gro on rx-gro-list on rx-udp-gro-forwarding on");
    }
    let mesh = Mesh::start(lab, INTERCEPT);
    relay_answers(&mesh);

    // Three requests in one packet. N2 holds the item, but must leave them to the server.
    mesh.daemon(3).kill();
    let (item, peer) = (mesh.publish("/item", 100, 600), Peer::on(mesh.node(3)));
    mesh.fetch(2, &item);
    let requests = [(); 3].map(|()| peer.query(&item.url, mesh.node(1)).emit(Kind::REQUEST));
    setsockopt(&peer.socket, sockopt::UdpGsoSegment, &(requests[0].len() as i32)).unwrap();
    peer.send(&requests.concat(), mesh.node(1).addr().into());
    for _ in &requests {
        assert_eq!(peer.next_frame().reply.holder.ip(), mesh.node(1).addr());
    }
}

#[test]
fn a_1280_byte_mtu_needs_no_fragments() {
    cache_lab::require_lab!();
    let lab = Topology::chain(3).family(Family::V6).build();
    lab.links().for_each(|link| link.mtu(1280));
    lab.links().for_each(|link| link.drop_matching("exthdr frag exists"));
    relay_answers(&Mesh::start(lab, INTERCEPT));
}

#[test]
#[ignore = "run by `cargo xtask vm`"]
fn delay_reordering_duplication_and_corruption_change_no_byte() {
    let lab = Topology::chain(3).build();
    for link in lab.links() {
        // With offload on, a veth's receiver would trust a corrupted packet.
        link.checksum_offload(false);
        link.sh(
            "tc qdisc add dev $DEV root netem delay 10ms 8ms reorder 25% duplicate 3% corrupt 3%",
        );
    }
    let mesh = Mesh::start(lab, crate::placement::EVERY_RELAY);
    for n in 0..16 {
        let item = mesh.publish(&format!("/{n}"), [7_000, 7_000, 500, 60_000][n % 4], 600);
        if n % 3 == 0 {
            mesh.fetch(2, &item);
        }
        mesh.fetch(3, &item);
    }
}

#[test]
#[ignore = "run by `cargo xtask vm`"]
fn over_batman_adv_neighbours_share_items() {
    let lab = Topology::chain(3).routing(Routing::None).build();
    lab.run_batman(false);
    // N2 would otherwise keep its own copy of what passes.
    let mesh = Mesh::start(lab, "--set cache-list.copies=0");
    let items = [mesh.publish("/small", SMALL, 600), mesh.publish("/large", LARGE, 600)];
    for item in &items {
        assert_eq!(mesh.fetch(3, item).hops, Some(2));
    }
    let holder = mesh.node(3).addr().to_string();
    mesh.daemon(2).wait_for_status("the holder's broadcasts", |status| {
        status.list("neighbours").iter().any(|it| it["address"] == *holder)
    });
    mesh.daemon(1).terminate().success();
    items.iter().for_each(|item| assert!(mesh.fetch(2, item).is(mesh.node(3))));
}

#[test]
#[ignore = "run by `cargo xtask vm`"]
fn the_clock_may_step_by_years_either_way() {
    let mesh = Mesh::start(Topology::chain(3).build(), INTERCEPT);
    for year in [2041, 1971] {
        let lasting = mesh.publish(&format!("/lasting/{year}"), SMALL, 600);
        let brief = mesh.publish(&format!("/brief/{year}"), SMALL, 2);
        mesh.fetch(2, &lasting);
        mesh.fetch(2, &brief);
        on_machine(&format!("date -s {year}-06-01 >/dev/null; sleep 2"));

        let answerer = mesh.fetch(3, &lasting);
        answerer.assert(mesh.node(2), "kernel");
        assert!((480..600).contains(&answerer.ttl.unwrap()), "{answerer:?}");
        mesh.fetch(3, &brief);
        assert_eq!(mesh.origin.hits(&format!("/brief/{year}")), 2);
    }
}
