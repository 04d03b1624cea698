//! On the path under batman-adv, whose module only the guests of `cargo xtask vm` are sure to have.

use cache_lab::{Daemon, Family, Lab, Mesh, Program, Routing, StaticFile, Topology, wait_until};

use crate::placement::{EVERY_RELAY, INTERCEPT, LARGE, SMALL};

fn batman(topology: Topology, family: Family, bridged: bool) -> Lab {
    let lab = topology.family(family).routing(Routing::None).build();
    lab.run_batman(bridged);
    lab
}

/// The routers that `router` lists as neighbours, each with its hops.
fn zone(mesh: &Mesh, router: usize) -> Vec<(usize, u64)> {
    let status = mesh.daemon(router).status();
    let listed = |node: &cache_lab::Node| {
        let mut neighbours = status.list("neighbours").iter();
        let found = neighbours.find(|it| it["address"] == *node.addr().to_string())?;
        Some((node.number(), found["hops"].as_u64()?))
    };
    mesh.lab.nodes().iter().filter_map(listed).collect()
}

/// Nothing is configured but the gateway, and the addresses are IPv6 on a bridge, as in Gluon.
#[test]
#[ignore = "run by `cargo xtask vm`"]
fn on_five_radios_a_relay_with_its_daemon_stopped_answers() {
    let lab = Topology::graph(5, &[]).family(Family::V6).routing(Routing::None).build();
    lab.chain_radios();
    lab.run_batman(true);
    let mesh = Mesh::start_bare(lab, &[1], INTERCEPT);

    let items = [SMALL, LARGE].map(|len| {
        assert_eq!(mesh.fetch(5, &mesh.publish(&format!("/miss/{len}"), len, 600)).hops, Some(4));
        let item = mesh.publish(&format!("/hit/{len}"), len, 600);
        assert_eq!(mesh.fetch(3, &item).hops, Some(2));
        item
    });
    // Only the daemon can serve the pull that follows an offer.
    mesh.fetch(5, &items[1]).assert(mesh.node(3), "kernel");
    mesh.daemon(3).freeze();
    let answerer = mesh.fetch(5, &items[0]);
    mesh.daemon(3).thaw();
    answerer.assert(mesh.node(3), "kernel");
    assert_eq!(answerer.hops, Some(2));
}

/// Only N2 and N4 want a copy.
#[test]
#[ignore = "run by `cargo xtask vm`"]
fn a_reply_reaches_only_the_daemons_on_the_cache_list() {
    let mesh = Mesh::start_with(batman(Topology::chain(5), Family::V4, false), |n| {
        Some(if n == 3 { INTERCEPT } else { EVERY_RELAY }.to_owned())
    });
    let received = || [2, 3, 4].map(|n| mesh.daemon(n).status().counter("reply_bytes"));
    // So that no request is retried, and joins no list, while ARP is under way.
    for router in 2..=5 {
        mesh.fetch(router, &mesh.publish(&format!("/first/{router}"), 100, 600));
    }
    for (len, held) in [(SMALL, false), (LARGE, false), (SMALL + 1, true)] {
        let item = mesh.publish(&format!("/{len}"), len, 600);
        if held {
            mesh.fetch(1, &item);
        }
        let before = received();
        let answerer = mesh.fetch(5, &item);
        assert_eq!(answerer.hops, Some(4));
        if held {
            answerer.assert(mesh.node(1), "kernel");
        }
        let after = received();
        let bytes = [0, 1, 2].map(|relay| (after[relay] - before[relay]) as usize);
        assert!(bytes[0] >= len && bytes[1] == 0 && bytes[2] >= len, "{bytes:?} of {len}");
        for listed in [2, 4] {
            mesh.fetch(listed, &item).assert(mesh.node(listed), "local");
        }
    }
}

/// 1 - 2 - 3, with 4 and 5 both on 3.
#[test]
#[ignore = "run by `cargo xtask vm`"]
fn a_relay_with_its_daemon_stopped_redirects_to_a_nearer_holder() {
    let mesh = Mesh::start(batman(Topology::testbed(), Family::V6, true), "--scheme cache-path");
    for len in [SMALL, LARGE] {
        let item = mesh.publish(&format!("/{len}"), len, 600);
        let kept = mesh.daemon(3).status().counter("paths_kept");
        mesh.fetch(4, &item);
        mesh.daemon(3).wait_for_status("the path", |status| status.counter("paths_kept") > kept);
        mesh.daemon(3).freeze();
        let answerer = mesh.fetch(5, &item);
        mesh.daemon(3).thaw();
        answerer.assert(mesh.node(4), "kernel");
        assert_eq!(answerer.hops, Some(2));
    }
    assert!(mesh.daemon(3).status().kernel("redirect") >= 2);
}

/// N2 routes between batman-adv and N1, so a request for N1 is on its way to N2's originator already.
#[test]
#[ignore = "run by `cargo xtask vm`"]
fn a_relay_redirects_to_the_gateway_beyond_which_the_server_lies() {
    let lab = Topology::chain(4).routing(Routing::None).build();
    let [server, gateway] = [1, 2].map(|n| lab.node(n).addr());
    for (router, hard) in [(2, &["to-n3"][..]), (3, &["to-n2", "to-n4"]), (4, &["to-n3"])] {
        let node = lab.node(router);
        hard.iter().for_each(|device| drop(node.ip(&format!("address flush dev {device}"))));
        node.start_batman(&Vec::from_iter(hard.iter().map(ToString::to_string)));
        node.adopt("bat0");
        let way = if router == 2 { "dev to-n1".into() } else { format!("via {gateway}") };
        node.ip(&format!("route add 10.0.0.0/16 dev bat0\nroute add {server} {way}"));
    }
    lab.node(1).ip(&format!("route add 10.0.0.0/16 via {gateway} dev to-n2 onlink"));
    lab.wait_for_pings();
    let role = Mesh::roles(&lab);
    let mesh = Mesh::start_each(lab, |node| {
        let devices = ["to-n2", "to-n1 --interface bat0", "bat0", "bat0"][node.number() - 1];
        let args = format!(
            "--interface {devices} {} --scheme ixp --set ixp.radius=1 \
             --set retry.first=10s --set retry.floor=10s --set retry.patience=60s",
            role(node)
        );
        Some(Daemon::start(node, Program::under_test(), &args))
    });
    let [first, item] = ["/first", "/item"].map(|path| mesh.publish(path, SMALL, 600));
    for it in [&first, &item] {
        let heard = mesh.daemon(3).status().counter("index_updates");
        mesh.fetch(2, it);
        mesh.daemon(3).wait_for_status("N2's index", |it| it.counter("index_updates") > heard);
    }
    // This answer teaches N3's program the gateway's MAC address.
    mesh.fetch(3, &first).assert(mesh.node(2), "kernel");

    mesh.fetch(4, &item).assert(mesh.node(2), "kernel");
    assert_eq!(mesh.daemon(3).status().kernel("redirect"), 1);
    assert_eq!(mesh.daemon(4).status().counter("retries"), 0);
}

#[test]
#[ignore = "run by `cargo xtask vm`"]
fn zone_messages_go_from_neighbour_to_neighbour_and_servers_are_found_across_a_gap() {
    for (family, bridged) in [(Family::V4, false), (Family::V6, true)] {
        let lab = batman(Topology::chain(5), family, bridged);
        // N4 runs no daemon, so a flood would be the only way to N5.
        let mesh = Mesh::start_each(lab, |node| {
            let role = if node.number() == 1 { Mesh::GATEWAY } else { "" };
            (node.number() != 4)
                .then(|| node.daemon(&format!("{role} --scheme ixp --set ixp.radius=2")))
        });
        mesh.wait_for_servers(&[1]);
        wait_until("N3's zone", || zone(&mesh, 3) == [(1, 2), (2, 1)]);
        mesh.daemon(3)
            .wait_for_status("the server's hops", |it| it.list("servers")[0]["hops"] == 2);
        let item = mesh.publish("/item", SMALL, 600);
        assert_eq!(mesh.daemon(5).status().list("servers")[0]["hops"], 32, "as far as can be");
        assert_eq!(mesh.fetch(5, &item).hops, Some(4));
        assert_eq!(zone(&mesh, 5), []);
        assert!([1, 2, 3].iter().all(|&n| zone(&mesh, n).iter().all(|&(other, _)| other != 5)));
    }
}

#[test]
#[ignore = "run by `cargo xtask vm`"]
fn a_hard_interface_gets_its_program_when_it_joins_and_loses_it_when_it_leaves() {
    let mesh = Mesh::start(batman(Topology::chain(3), Family::V4, false), INTERCEPT);
    let (relay, item) = (mesh.daemon(2), mesh.publish("/item", SMALL, 600));
    mesh.fetch(2, &item);
    relay.node().ip("link set dev to-n3 nomaster");
    wait_until("N2 to notice", || relay.log().contains("to-n3 has left batman-adv"));
    assert_eq!(relay.node().sh("tc filter show dev to-n3 ingress"), "");
    relay.node().ip("link set dev to-n3 master bat0");
    let attached = || relay.log().matches("batman-adv interface to-n3").count();
    wait_until("N2 to attach again", || attached() == 2);
    mesh.lab.wait_for_pings();
    mesh.fetch(3, &item).assert(mesh.node(2), "kernel");
}

/// N3 runs no batman-adv, and is plugged into N2's bridge.
#[test]
#[ignore = "run by `cargo xtask vm`"]
fn a_router_on_another_port_of_the_bridge_hears_zone_messages() {
    let lab = Topology::chain(3).routing(Routing::None).build();
    lab.node(2).start_batman(&["to-n1".into()]);
    lab.node(2).ip("link add name br0 type bridge
         link set dev bat0 master br0
         address flush dev to-n1
         address flush dev to-n3
         link set dev to-n3 master br0");
    lab.node(2).adopt("br0");
    for (router, device) in [(2, "br0"), (3, "to-n2")] {
        lab.node(router).ip(&format!("route add 10.0.0.0/16 dev {device}"));
    }
    let mesh = Mesh::start_each(lab, |node| {
        let device = [None, Some("br0"), Some("to-n2")][node.number() - 1]?;
        Some(Daemon::start(node, Program::under_test(), &format!("--interface {device}")))
    });
    wait_until("N2's hello", || zone(&mesh, 3) == [(2, 1)]);
}

/// Copies of an image that cross a link while each router fetches it. No
/// router has room for all of it. Headers and the routing protocol's own messages count.
fn link_crossings(lab: Lab) -> f64 {
    const IMAGE: u64 = 2_200_000;
    lab.links().for_each(|link| link.send_single_packets());
    let mesh = Mesh::start_with_uplink(lab, "--memory 2M");
    wait_until("hellos", || [1, 2, 3, 4, 5].map(|n| zone(&mesh, n).len()) == [1, 2, 2, 2, 1]);
    let image = mesh.origin.host("/image", StaticFile::new(IMAGE)).item();
    let traffic = mesh.traffic_during(|| {
        for router in [5, 2, 4, 3] {
            mesh.fetch(router, &image);
        }
    });
    traffic.mesh() as f64 / IMAGE as f64
}

#[test]
#[ignore = "run by `cargo xtask vm`"]
fn firmware_crosses_hardly_more_links_than_under_babeld() {
    let routed =
        link_crossings(Topology::chain(5).family(Family::V6).routing(Routing::Babel).build());
    let bridged = link_crossings(batman(Topology::chain(5), Family::V6, true));
    // Not `println!`, which the test harness would swallow.
    let figures = format!("link crossings: {routed:.2} by babeld, {bridged:.2} by batman-adv\n");
    std::io::Write::write_all(&mut std::io::stderr(), figures.as_bytes()).unwrap();
    assert!(bridged <= 1.2 * routed, "{figures}");
}
