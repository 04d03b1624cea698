//! The default scheme's own mechanisms, on the eBPF datapath.

use cache_lab::{Mesh, Topology, require_lab, wait_until};

use crate::placement::{LARGE, SMALL};

/// Timers that outlast a busy test machine, and no copies at relays to hide the rest.
const ARGS: &str = "--datapath tc --set cache-list.copies=0 --set auto.timer=2s \
    --set retry.first=2s --set retry.floor=2s";

fn wait_for_summary(mesh: &Mesh, router: usize) {
    mesh.daemon(router).wait_for_status("a summary", |it| it.counter("index_updates") > 0);
}

#[test]
fn a_summary_leads_requests_and_the_kernel_to_a_copy_off_the_path() {
    require_lab!();
    for len in [SMALL, LARGE] {
        let edges = [(1, 2), (2, 3), (3, 4), (4, 5), (5, 6), (4, 7)];
        let mesh = Mesh::start(Topology::graph(7, &edges).build(), ARGS);
        let item = mesh.publish("/item", len, 3_600);
        mesh.fetch(6, &item);
        // Two hops from router 6, which router 7 is not.
        wait_for_summary(&mesh, 4);
        assert!(mesh.fetch(7, &item).is(mesh.node(6)));
        assert!(mesh.daemon(4).status().kernel("redirect") > 0);
        assert!(mesh.fetch(5, &item).is(mesh.node(6)));
        assert_eq!(mesh.daemon(5).status().counter("holder_requests"), 1);
        assert!(mesh.daemons().all(|daemon| daemon.status().counter("searches") == 0));
    }
}

#[test]
fn a_neighbour_that_has_lost_its_copy_sends_the_request_on() {
    require_lab!();
    let mut mesh = Mesh::start(Topology::testbed().build(), ARGS);
    let item = mesh.publish("/item", SMALL, 3_600);
    mesh.fetch(4, &item);
    wait_for_summary(&mesh, 3);
    mesh.daemon_mut(4).restart();
    assert!(mesh.fetch(3, &item).is(mesh.node(1)));
    wait_until("a failure notice", || mesh.daemon(3).status().counter("failure_notices") == 1);
}

#[test]
fn without_a_route_a_neighbours_copy_is_found_by_a_search() {
    require_lab!();
    let mesh = Mesh::start(Topology::testbed().build(), &format!("{ARGS} --set auto.overhead=0"));
    let item = mesh.publish("/item", SMALL, 3_600);
    mesh.fetch(3, &item);
    mesh.wait_for_neighbours();
    mesh.node(4).ip(&format!("route delete {}", mesh.node(1).addr()));
    assert!(mesh.fetch(4, &item).is(mesh.node(3)));
    assert!(mesh.daemon(4).status().counter("search_hits") > 0);
}

#[test]
fn a_scan_does_not_displace_what_is_popular() {
    require_lab!();
    let mesh = Mesh::start(Topology::chain(2).build(), &format!("{ARGS} --memory 2M"));
    let popular = mesh.publish("/popular", 200_000, 3_600);
    (0..4).for_each(|_| _ = mesh.fetch(2, &popular));
    for name in 0..15 {
        mesh.fetch(2, &mesh.publish(&format!("/{name}"), 200_000, 3_600));
    }
    assert!(mesh.daemon(2).status().counter("evicted") > 0);
    mesh.fetch(2, &popular).assert(mesh.node(2), "local");
}
