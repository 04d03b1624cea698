//! The default scheme's hedges. Once a round trip is measured, retries here come too late to help.

use cache_lab::{Mesh, Node, Topology, require_lab};

use crate::placement::{LARGE, SMALL};

const ARGS: &str = "--datapath tc --set cache-list.copies=0 \
    --set retry.first=2s --set retry.floor=300s";

const REQUEST: &str = "udp dport 7222 @th,80,8 1";
const FIRST: &str = "numgen inc mod 1000 == 0";

/// Router 3 reaches the server through router 2, and could through 4 and 5. It has lost one
/// request, and measured one round trip.
fn ring_with_a_loss() -> Mesh {
    let edges = [(1, 2), (2, 3), (1, 4), (4, 5), (5, 3)];
    let mesh = Mesh::start(Topology::graph(5, &edges).build(), ARGS);
    mesh.wait_for_neighbours();
    mesh.lab.link(2, 3).drop_matching(&format!("{REQUEST} {FIRST}"));
    for path in ["/lost", "/measured"] {
        mesh.fetch(3, &mesh.publish(path, SMALL, 3_600));
    }
    assert_eq!(counts(&mesh), (1, false, 0));
    mesh
}

/// Router 3's retries, whether it has hedged, and its searches.
fn counts(mesh: &Mesh) -> (u64, bool, u64) {
    let status = mesh.daemon(3).status();
    (status.counter("retries"), status.counter("hedges") > 0, status.counter("searches"))
}

#[test]
fn a_lost_request_is_repeated_without_a_timeout() {
    require_lab!();
    let mesh = ring_with_a_loss();
    mesh.lab.link(2, 3).drop_matching(&format!("{REQUEST} {FIRST}"));
    mesh.fetch(3, &mesh.publish("/item", SMALL, 3_600));
    assert!(matches!(counts(&mesh), (1, true, _)));
}

#[test]
fn a_search_goes_round_a_route_that_is_broken_but_still_there() {
    require_lab!();
    let mesh = ring_with_a_loss();
    mesh.lab.link(1, 2).lose(100);
    for (searches, len) in [(1, SMALL), (2, LARGE)] {
        assert!(mesh.fetch(3, &mesh.publish(&format!("/{len}"), len, 3_600)).is(mesh.node(1)));
        assert_eq!(counts(&mesh), (1, true, searches));
    }
}

/// The TCP connections that have been dialled from a router.
fn dials(node: &Node) -> u64 {
    node.sh("awk '/^Tcp: [0-9]/ { print $6 }' /proc/net/snmp").trim().parse().unwrap()
}

#[test]
fn a_lost_syn_is_raced_by_another_dial() {
    require_lab!();
    let mesh = ring_with_a_loss();
    mesh.lab.link(2, 3).drop_matching(&format!("tcp dport 7222 {FIRST}"));
    let before = dials(mesh.node(3));
    mesh.fetch(3, &mesh.publish("/item", LARGE, 3_600));
    // One is the client's, to the proxy.
    assert!(dials(mesh.node(3)) - before >= 3);
}
