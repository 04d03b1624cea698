//! XDP, TC, sockets and routers with no daemon, alone and on one path.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use cache_lab::{Daemon, Family, Mesh, Program, Reply, Topology, content, require_lab};

use crate::placement::{INTERCEPT, LARGE, SMALL};

/// N1 gateway - N2 no daemon - N3 sockets - N4 XDP - N5 no daemon - N6 TC.
fn share_a_path(family: Family, offload: bool) {
    let lab = Topology::chain(6).family(family).build();
    for link in lab.links() {
        link.checksum_offload(offload);
        link.receive_xdp();
    }
    let mesh = Mesh::start_with(lab, |n| {
        let datapath = [Some("tc"), None, Some("socket"), Some("xdp"), None, Some("tc")][n - 1];
        datapath.map(|datapath| format!("{INTERCEPT} --datapath {datapath}"))
    });
    for len in [0, 1, SMALL, LARGE] {
        let at_server = mesh.publish(&format!("/server/{len}"), len, 600);
        assert_eq!(mesh.fetch(6, &at_server).hops, Some(5));

        let at_xdp = mesh.publish(&format!("/xdp/{len}"), len, 600);
        mesh.fetch(4, &at_xdp);
        let answerer = mesh.fetch(6, &at_xdp);
        answerer.assert(mesh.node(4), "kernel");
        assert_eq!(answerer.hops, Some(2));
    }
    let xdp = mesh.daemon(4).status();
    assert!(xdp.kernel("xdp_offer") >= 1 && xdp.kernel("item") >= 3, "{xdp:?}");
    for node in mesh.lab.nodes() {
        let errors = node.sh("nstat --ignore --noupdate '*InCsumErrors'");
        assert!(!errors.contains("Csum"), "N{}: {errors}", node.number());
    }
}

#[test]
#[ignore = "slow: cargo xtask test --all"]
fn mixed_routers_share_an_ipv4_path() {
    require_lab!();
    share_a_path(Family::V4, true);
    share_a_path(Family::V4, false);
}

#[test]
fn mixed_routers_share_an_ipv6_path() {
    require_lab!();
    share_a_path(Family::V6, true);
    share_a_path(Family::V6, false);
}

#[test]
fn routers_on_sockets_answer_for_each_other() {
    require_lab!();
    for family in [Family::V4, Family::V6] {
        let lab = Topology::chain(4).family(family).build();
        let mesh = Mesh::start(lab, &format!("{INTERCEPT} --datapath socket"));
        mesh.wait_for_neighbours();
        for len in [SMALL, LARGE] {
            let item = mesh.publish(&format!("/{len}"), len, 600);
            mesh.fetch(2, &item);
            let answerer = mesh.fetch(4, &item);
            answerer.assert(mesh.node(2), "path");
            assert_eq!(answerer.hops, Some(2));
        }
    }
}

#[test]
fn auto_answers_on_a_veth_that_would_drop_what_xdp_sends() {
    require_lab!();
    let mesh = Mesh::start(Topology::chain(3).build(), INTERCEPT);
    let item = mesh.publish("/large", LARGE, 600);
    mesh.fetch(2, &item);
    mesh.fetch(3, &item).assert(mesh.node(2), "kernel");
    assert_eq!(mesh.daemon(2).status().kernel("xdp_offer"), 0);
}

#[test]
fn auto_falls_back_to_sockets_and_says_why() {
    require_lab!("setpriv");
    let lab = Topology::chain(2).build();
    let powerless = Program::under_test().behind("setpriv --bounding-set=-all --inh-caps=-all");
    let mesh = Mesh::start_each(lab, |node| {
        Some(match node.number() {
            1 => node.daemon(Mesh::GATEWAY),
            _ => Daemon::start(node, &powerless, "--interface to-n1 --server 10.0.1.1"),
        })
    });
    mesh.fetch(2, &mesh.publish("/item", SMALL, 600));
    assert_eq!(mesh.daemon(2).status().0["datapath"], "socket");
    let log = mesh.daemon(2).log();
    let says_why = |line: &str| ["WARN", "socket", "root"].iter().all(|word| line.contains(word));
    assert!(log.lines().any(says_why), "{log}");
}

/// N2 reloads an item over and over, and the origin never sends the same one twice. N3 keeps
/// nothing, and the loss makes it ask for single frames, so a new version often comes between.
#[test]
fn an_item_replaced_while_it_is_requested_never_arrives_mixed() {
    require_lab!();
    let mesh = Mesh::start_with(Topology::chain(3).build(), |n| {
        Some(if n == 3 { "--scheme none" } else { INTERCEPT }.to_owned())
    });
    mesh.lab.link(2, 3).drop_matching("meta l4proto udp numgen inc mod 23 0");
    for len in [7_000, 100_000] {
        let path = format!("/{len}");
        let (url, versions) = (mesh.origin.url(&path), Arc::new(AtomicUsize::new(0)));
        mesh.origin.handle(&path, move |_| {
            let version = versions.fetch_add(1, Ordering::Relaxed).to_string();
            Reply::fresh(content(&version, len), 600).header("X-Version", &version)
        });
        let reload = mesh.daemon(2).request(&url).header("Cache-Control", "no-cache");
        reload.send().unwrap();

        let mut seen = std::collections::HashSet::new();
        std::thread::scope(|scope| {
            let writer = scope.spawn(|| (0..150).for_each(|_| drop(reload.send().unwrap())));
            while !writer.is_finished() || seen.len() < 2 {
                let response = mesh.daemon(3).get(&url);
                let version =
                    response.header("x-version").unwrap_or_else(|| panic!("{response:?}"));
                assert!(response.body == content(&version, len), "version {version} is mixed");
                seen.insert(version);
            }
        });
    }
    assert!(mesh.daemon(2).status().kernel("item") > 0);
    assert!(mesh.daemon(3).status().counter("frames_asked_again") > 0);
}
