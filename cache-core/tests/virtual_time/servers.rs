//! Servers that announce themselves.

use std::time::Duration;

use cache_core::{Counter, SchemeName, Via};

use crate::mesh::Mesh;

/// A chain with a gateway at each end, and no `--server` anywhere.
fn two_gateways() -> Mesh {
    Mesh::with(SchemeName::Simple, &Mesh::chain(6), "", |node, config| {
        (config.servers, config.discovery) = (Vec::new(), true);
        config.serves.gateway = node == 0 || node == 5;
    })
}

#[test]
fn a_node_uses_the_nearest_server_and_moves_on_when_it_dies() {
    let mut mesh = two_gateways();
    assert_eq!([2, 3].map(|node| mesh.fetch(node, "a")), [(0, Via::Server), (5, Via::Server)]);
    mesh.drops = Box::new(|sent| sent.from == 0);
    assert_eq!(mesh.fetch(2, "b"), (5, Via::Server));
    let retries = mesh.count(2, Counter::Retries);
    assert_eq!((mesh.fetch(2, "c").0, mesh.count(2, Counter::Retries)), (5, retries));

    mesh.drops = Box::new(|_| false);
    mesh.run_for(Duration::from_secs(31));
    assert_eq!(mesh.fetch(2, "d").0, 0);
}

#[test]
fn a_newcomer_hears_of_servers_from_its_neighbour_at_once() {
    let mut mesh = two_gateways();
    mesh.run_for(Duration::from_secs(100));
    mesh.nodes[2] =
        cache_core::Node::new(cache_core::Config { seed: 99, ..mesh.nodes[2].config().clone() });
    mesh.with_node(2, |cx| cx.start());
    mesh.run_for(Duration::from_millis(50));
    assert_eq!(mesh.nodes[2].servers(mesh.now).count(), 2);
}

#[test]
fn with_no_server_left_a_miss_goes_to_the_origin() {
    let mut mesh = two_gateways();
    mesh.drops = Box::new(|sent| sent.from == 0 || sent.from == 5);
    mesh.run_for(Duration::from_secs(101));
    assert_eq!(mesh.fetch(2, "a").1, Via::Origin);
}
