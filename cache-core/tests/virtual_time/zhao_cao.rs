//! Zhao and Cao's Figure 1: the server N0, then N5, N4 and N3. N1 and N2 hang off N3, N6 and N7
//! off N5.

use cache_core::{Counter, Lifetime, SchemeName, Via};

use crate::mesh::Mesh;

const FIGURE_1: &[(usize, usize)] = &[(0, 5), (5, 4), (4, 3), (3, 1), (3, 2), (5, 6), (5, 7)];

#[test]
fn cache_path_sends_n2_to_n1_and_only_n3_keeps_the_path() {
    let mut mesh = Mesh::new(SchemeName::CachePath, FIGURE_1, "");
    assert_eq!(mesh.fetch(1, "d"), (0, Via::Server));
    assert_eq!([3, 4, 5].map(|node| mesh.redirection(node, "d")), [Some(1), None, None]);
    assert_eq!(mesh.fetch(2, "d"), (1, Via::Redirect));
    assert_eq!(mesh.holders("d"), [1, 2]);
}

#[test]
fn cache_path_keeps_no_path_that_saves_less_than_its_threshold() {
    let mut mesh = Mesh::new(SchemeName::CachePath, FIGURE_1, "cache-path.hops=3");
    mesh.fetch(1, "d");
    assert_eq!(mesh.fetch(2, "d"), (0, Via::Server));
}

#[test]
fn cache_data_keeps_at_n5_what_n6_and_n7_ask_for() {
    let mut mesh = Mesh::new(SchemeName::CacheData, FIGURE_1, "");
    mesh.fetch(6, "d");
    assert_eq!(mesh.holders("d"), [6]);
    mesh.fetch(7, "d");
    assert_eq!(mesh.holders("d"), [5, 6, 7]);
    assert_eq!(mesh.fetch(4, "d"), (5, Via::Path));
}

#[test]
fn cache_data_keeps_nothing_where_all_requests_come_from_one_neighbour() {
    let mut mesh = Mesh::new(SchemeName::CacheData, FIGURE_1, "");
    for _ in 0..3 {
        mesh.fetch(1, "d");
        mesh.evict(1, "d");
    }
    assert_eq!(mesh.total(Counter::Joined), 0);
    mesh.fetch(2, "d");
    assert_eq!(mesh.holders("d"), [2, 3]);
    mesh.fetch(6, "d");
    assert_eq!(mesh.holders("d"), [2, 3, 5, 6]);
}

#[test]
fn the_server_trims_away_a_copy_next_to_a_better_one() {
    let links = [(0, 1), (1, 2), (2, 3), (2, 4), (1, 5)];
    let mut mesh =
        Mesh::with(SchemeName::CacheData, &links, "cache-data.requests=3", |node, config| {
            config.capacity.items *= usize::from(node != 0);
        });
    for asker in [5, 3, 3, 4] {
        mesh.fetch(asker, "d");
        [1, 3].into_iter().for_each(|node| mesh.evict(node, "d"));
    }
    // Both relays joined the last request, and node 1 had seen more of them.
    assert_eq!((mesh.count(2, Counter::Joined), mesh.count(2, Counter::ListCopies)), (1, 0));
    assert_eq!(mesh.count(0, Counter::Trimmed), 1);
}

#[test]
fn hybrid_keeps_data_or_a_path_by_size_lifetime_and_hops_saved() {
    let links = [Mesh::chain(6), vec![(4, 6), (4, 7)]].concat();
    for (body_len, lifetime, hops, answers) in [
        (100, 10_000, 2, [(0, Via::Server), (4, Via::Path)]),
        (3000, 10_000, 2, [(5, Via::Redirect), (6, Via::Redirect)]),
        (3000, 1000, 2, [(0, Via::Server); 2]),
        (3000, 10_000, 3, [(0, Via::Server); 2]),
    ] {
        let mut mesh = Mesh::new(SchemeName::Hybrid, &links, &format!("hybrid.hops={hops}"));
        (mesh.body_len, mesh.lifetime) = (body_len, Lifetime(lifetime));
        mesh.fetch(5, "d");
        assert_eq!([6, 7].map(|node| mesh.fetch(node, "d")), answers, "{body_len} B, {lifetime} s");
    }
}

#[test]
fn each_baseline_adds_one_thing() {
    for (scheme, holders, answer) in [
        (SchemeName::None, vec![], (0, Via::Server)),
        (SchemeName::Simple, vec![3], (0, Via::Server)),
        (SchemeName::HopByHop, vec![3], (3, Via::Path)),
    ] {
        let mut mesh = Mesh::new(scheme, FIGURE_1, "");
        mesh.fetch(3, "d");
        assert_eq!(mesh.holders("d"), holders);
        assert_eq!(mesh.fetch(1, "d"), answer);
    }
}
