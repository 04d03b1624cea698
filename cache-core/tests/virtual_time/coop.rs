//! COOP's examples and its cocktail.

use cache_core::schemes::best_radius;
use cache_core::{Capacity, Counter, FetchRequest, FetchStep, Hops, SchemeName, Via};

use crate::mesh::{Mesh, addr, key, node_at};

/// Who has the primary copy, if `node`'s is secondary.
fn primary(mesh: &Mesh, node: usize, name: &str) -> Option<usize> {
    let entry = mesh.nodes[node].catalog().get(&key(name).id()).unwrap();
    entry.item.primary.map(|(holder, _)| node_at(holder))
}

fn steps(mesh: &mut Mesh, node: usize, name: &str) -> Vec<FetchStep> {
    let provenance = mesh.try_fetch(node, FetchRequest::new(key(name))).unwrap();
    provenance.steps.into_iter().map(|(_, tried)| tried).collect()
}

/// Nodes 1 to 5 in a row, and the server four hops before node 1.
const ROW: &[(usize, usize)] = &[(0, 6), (6, 7), (7, 8), (8, 1), (1, 2), (2, 3), (3, 4), (4, 5)];

#[test]
fn nodes_1_3_and_5_are_primary_secondary_and_primary() {
    let mut mesh = Mesh::new(SchemeName::Coop, ROW, "coop.radius=3");
    assert_eq!([1, 3, 5].map(|node| mesh.fetch(node, "D").0), [0, 1, 3]);
    assert_eq!([1, 3, 5].map(|node| primary(&mesh, node, "D")), [None, Some(1), None]);
}

#[test]
fn a_copy_of_a_secondary_copy_names_the_primarys_holder_while_that_is_in_the_zone() {
    let mut mesh = Mesh::new(SchemeName::Coop, ROW, "coop.radius=3");
    assert_eq!([1, 3, 4].map(|node| mesh.fetch(node, "D").0), [0, 1, 3]);
    assert_eq!(primary(&mesh, 4, "D"), Some(1));
}

#[test]
fn the_a1_to_a6_and_b1_to_b6_sequence() {
    let mut mesh = Mesh::with(SchemeName::Coop, ROW, "", |node, config| {
        config.capacity = Capacity::items(if node == 2 { 9 } else { 50 });
    });
    let names = |mesh: &Mesh| {
        let all = ["A1", "A2", "A3", "A4", "A5", "A6", "B1", "B2", "B3", "B4", "B5", "B6", "B7"];
        all.into_iter().filter(|name| mesh.holders(name).contains(&2)).collect::<Vec<_>>().join(" ")
    };
    let fetch = |mesh: &mut Mesh, names: &str| {
        for name in names.split(' ') {
            mesh.lifetime.0 = if name == "A1" { 100 } else { 10_000 };
            if name.starts_with('B') {
                mesh.fetch(3, name);
            }
            mesh.fetch(2, name);
        }
    };
    fetch(&mut mesh, "A1 A2 A3 A4 B1 B2 B3 B4 B5");
    assert_eq!(names(&mesh), "A1 A2 A3 A4 B1 B2 B3 B4 B5");
    fetch(&mut mesh, "B6");
    assert_eq!(names(&mesh), "A1 A2 A3 A4 B2 B3 B4 B5 B6");
    fetch(&mut mesh, "A5 A6");
    assert_eq!(names(&mesh), "A1 A2 A3 A4 A5 A6 B4 B5 B6");
    // Once A1 has expired its room is spare, even for a secondary copy.
    mesh.run_for(std::time::Duration::from_secs(100));
    fetch(&mut mesh, "B7");
    assert_eq!(names(&mesh), "A2 A3 A4 A5 A6 B4 B5 B6 B7");
}

#[test]
fn a_secondary_copy_never_displaces_a_primary_one() {
    let mut mesh =
        Mesh::with(SchemeName::Coop, ROW, "", |_, config| config.capacity = Capacity::items(1));
    mesh.fetch(2, "A");
    mesh.fetch(3, "B");
    assert_eq!(mesh.fetch(2, "B").0, 3);
    assert_eq!((mesh.holders("A"), mesh.holders("B")), (vec![2], vec![3]));
}

#[test]
fn the_best_flood_radii_are_the_papers() {
    let radii = [5, 7, 10, 20, 50, 100].map(|server| best_radius(Hops(server), 1.0, 0.1).0);
    assert_eq!(radii, [3, 3, 3, 3, 4, 4]);
}

#[test]
fn an_adaptive_radius_shrinks_where_copies_are_common() {
    let links = Mesh::chain(22);
    let mut mesh = Mesh::new(SchemeName::Coop, &links, "coop.radius=adaptive");
    mesh.fetch(20, "warm");
    // Three nodes to a hop and 20 hops to the server: radius 3 costs 4.16, and radius 4 costs 4.13.
    assert_eq!(steps(&mut mesh, 20, "rare")[0], FetchStep::Search(Hops(4)));
    for _ in 0..100 {
        mesh.fetch(21, "rare");
        mesh.evict(21, "rare");
        // Without its table's entry, node 21 floods each time.
        let config = mesh.nodes[21].config().clone();
        mesh.nodes[21] = cache_core::Node::new(cache_core::Config { seed: mesh.now.0, ..config });
    }
    assert_eq!(steps(&mut mesh, 20, "other")[0], FetchStep::Search(Hops(1)));
}

#[test]
fn the_cocktail_is_table_then_flood_then_server() {
    let mut mesh = Mesh::new(SchemeName::Coop, ROW, "");
    assert_eq!(steps(&mut mesh, 2, "D"), [FetchStep::Search(Hops(2)), FetchStep::Server(addr(0))]);
    assert_eq!(steps(&mut mesh, 3, "D"), [FetchStep::Holder(addr(2))]);
    assert_eq!(mesh.count(3, Counter::RecentRequestHits), 1);
    assert_eq!(steps(&mut mesh, 5, "D"), [FetchStep::Search(Hops(2))]);
}

#[test]
fn a_relay_redirects_to_a_requester_that_it_has_seen() {
    let links = [Mesh::chain(7), vec![(4, 7), (7, 8), (8, 9)]].concat();
    let mut mesh = Mesh::new(SchemeName::Coop, &links, "coop.radius=1");
    mesh.fetch(6, "D");
    assert_eq!(mesh.fetch(9, "D"), (6, Via::Redirect));
}

#[test]
fn a_holder_that_lost_its_copy_sends_a_failure_notice_and_the_request_goes_on() {
    let mut mesh = Mesh::new(SchemeName::Coop, ROW, "");
    mesh.fetch(2, "D");
    mesh.evict(2, "D");
    assert_eq!(mesh.fetch(3, "D"), (0, Via::Server));
    assert_eq!((mesh.count(3, Counter::FailureNotices), mesh.count(3, Counter::Retries)), (1, 0));
    assert_eq!(mesh.redirection(3, "D"), None);
}

#[test]
fn a_reload_is_not_intercepted() {
    let mut mesh = Mesh::new(SchemeName::Coop, ROW, "");
    mesh.fetch(1, "D");
    let provenance =
        mesh.try_fetch(2, FetchRequest { reload: true, ..FetchRequest::new(key("D")) }).unwrap();
    assert_eq!((provenance.via, mesh.count(0, Counter::OriginFetches)), (Via::Server, 2));
}
