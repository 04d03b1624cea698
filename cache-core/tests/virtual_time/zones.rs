//! IXP, DPIP, MobEye and SimpleSearch, and the flooding that they share.

use std::time::Duration;

use cache_core::wire::{Message, ZoneBody};
use cache_core::{Capacity, Counter, FetchRequest, SchemeName, Via};

use crate::mesh::{Mesh, key};

/// A trunk of four hops, and off its end two branches of two.
const TREE: &[(usize, usize)] = &[(0, 1), (1, 2), (2, 3), (3, 4), (4, 5), (5, 6), (4, 7), (7, 8)];

fn one_item_each(scheme: SchemeName) -> Mesh {
    Mesh::with(scheme, TREE, "", |_, config| config.capacity = Capacity::items(1))
}

#[test]
fn an_index_push_names_the_cached_and_the_evicted_item() {
    let mut mesh = one_item_each(SchemeName::Ixp);
    mesh.fetch(5, "x");
    assert_eq!([4, 6, 7].map(|node| mesh.redirection(node, "x")), [Some(5), Some(5), None]);
    mesh.fetch(5, "y");
    let pushed = mesh.sent.iter().rev().find_map(|sent| match &sent.message {
        Message::Zone(zone) if sent.from == 5 => match &zone.body {
            ZoneBody::Index(index) => Some((index.cached.clone(), index.evicted.clone())),
            _ => None,
        },
        _ => None,
    });
    let [x, y] = ["x", "y"].map(|name| vec![key(name).id().fingerprint()]);
    assert_eq!(pushed, Some((y, x)));
    assert_eq!(mesh.redirection(4, "x"), None);
}

#[test]
fn ixp_asks_a_buddy_and_a_relay_redirects_to_its_own() {
    let mut mesh = Mesh::new(SchemeName::Ixp, TREE, "");
    mesh.fetch(5, "x");
    assert_eq!(mesh.fetch(8, "x"), (5, Via::Redirect));
    assert_eq!(mesh.fetch(7, "x"), (8, Via::Neighbour));
}

#[test]
fn a_wider_zone_hears_more() {
    let mut mesh = Mesh::new(SchemeName::Ixp, TREE, "ixp.radius=2");
    mesh.fetch(5, "x");
    assert_eq!([7, 8].map(|node| mesh.redirection(node, "x")), [Some(5), None]);
}

#[test]
fn a_buddy_that_falls_silent_expires() {
    let mut mesh = Mesh::new(SchemeName::Ixp, TREE, "");
    mesh.fetch(6, "x");
    mesh.run_for(Duration::from_secs(100));
    assert_eq!(mesh.redirection(5, "x"), Some(6));
    mesh.cut(5, 6);
    mesh.run_for(Duration::from_secs(40));
    assert_eq!(mesh.redirection(5, "x"), None);
}

#[test]
fn count_drops_what_the_zone_has_most_of() {
    for scheme in [SchemeName::Ixp, SchemeName::Dpip] {
        let mut mesh =
            Mesh::with(scheme, TREE, "", |_, config| config.capacity = Capacity::items(2));
        for (node, name) in [(4, "old"), (4, "shared"), (5, "shared"), (4, "new")] {
            mesh.fetch(node, name);
        }
        assert_eq!((mesh.holders("old"), mesh.holders("shared")), (vec![4], vec![5]), "{scheme}");
    }
}

#[test]
fn a_pull_broadcast_is_an_index_push_too() {
    let mut mesh = one_item_each(SchemeName::Dpip);
    mesh.fetch(5, "x");
    assert_eq!(mesh.redirection(4, "x"), Some(5));
    mesh.fetch(5, "y");
    assert_eq!(["x", "y"].map(|name| mesh.redirection(4, name)), [None, Some(5)]);
    assert_eq!(mesh.total(Counter::IndexPushes), 0);
}

#[test]
fn dpip_waits_for_its_timer_before_it_asks_the_server() {
    let mut mesh = Mesh::new(SchemeName::Dpip, TREE, "");
    let provenance = mesh.try_fetch(5, FetchRequest::new(key("x"))).unwrap();
    assert_eq!(provenance.steps[1].0, Duration::from_millis(150));
}

#[test]
fn only_peripheral_nodes_send_location_replies() {
    let mut mesh = Mesh::new(SchemeName::Dpip, TREE, "ixp.radius=2");
    mesh.fetch(5, "x");
    // Node 7 knows of the copy too, but is inside node 8's zone; node 4 is on its rim.
    assert_eq!(mesh.redirection(7, "x"), Some(5));
    assert_eq!(mesh.fetch(8, "x"), (5, Via::Neighbour));
    assert_eq!([4, 7].map(|node| mesh.count(node, Counter::LocationReplies)), [1, 0]);
}

/// Node 1 with three neighbours, and the server far beyond them.
const STAR: &[(usize, usize)] =
    &[(1, 2), (1, 3), (1, 4), (4, 5), (5, 6), (6, 7), (7, 8), (8, 9), (9, 0)];

/// Nodes 2, 3 and 4 hold an item, node 1 knows of none, and fetches it.
fn fetch_among_holders(scheme: SchemeName, body_len: usize) -> Mesh {
    let mut mesh = Mesh::new(scheme, STAR, "simple-search.admit=0");
    mesh.body_len = body_len;
    [4, 3, 2].into_iter().for_each(|node| _ = mesh.fetch(node, "x"));
    mesh.nodes[1] = cache_core::Node::new(mesh.nodes[1].config().clone());
    mesh.cut(0, 9);
    (mesh.sent, mesh.pulls) = Default::default();
    assert_eq!(mesh.fetch(1, "x").1, Via::Neighbour, "{scheme}");
    mesh
}

#[test]
fn a_large_item_is_sent_once_however_many_hold_it() {
    use SchemeName::*;
    for scheme in [Coop, Dpip, Clir, MobEye, SimpleSearch, Auto] {
        assert_eq!(fetch_among_holders(scheme, 50_000).pulls.len(), 1, "{scheme}");
    }
}

#[test]
fn a_small_item_is_sent_several_times_only_where_the_paper_says_so() {
    use SchemeName::*;
    for (scheme, times) in
        [(Coop, 3), (Dpip, 3), (Clir, 1), (MobEye, 1), (SimpleSearch, 1), (Auto, 1)]
    {
        let sent = fetch_among_holders(scheme, 500).sent;
        assert_eq!(
            sent.iter().filter(|it| matches!(it.message, Message::Frame(_))).count(),
            times,
            "{scheme}"
        );
    }
}

#[test]
fn a_flood_is_sent_on_once_by_each_node() {
    let complete: Vec<_> =
        (1..6).flat_map(|a| (1..a).map(move |b| (a, b))).chain([(0, 1)]).collect();
    let mut mesh = Mesh::new(SchemeName::MobEye, &complete, "");
    assert_eq!(mesh.fetch(5, "x"), (0, Via::Server));
    assert_eq!(mesh.sent.iter().filter(|it| matches!(it.message, Message::Search(_))).count(), 5);
    assert!(mesh.total(Counter::Duplicates) > 0);
}

#[test]
fn simple_search_floods_only_without_a_route_and_keeps_only_what_came_far() {
    let mut mesh = Mesh::new(SchemeName::SimpleSearch, TREE, "");
    [4, 5].into_iter().for_each(|node| _ = mesh.fetch(node, "x"));
    assert_eq!((mesh.holders("x"), mesh.total(Counter::Searches)), (vec![5], 0));
    mesh.cut(0, 1);
    assert_eq!(mesh.fetch(8, "x"), (5, Via::Neighbour));
}
