//! CLIR's Figure 1: the server, then 1 and 2, and a ring of 2, 3, 6, 5 and 4.

use std::time::Duration;

use cache_core::{Capacity, Counter, SchemeName, Via};

use crate::mesh::Mesh;

const FIGURE_1: &[(usize, usize)] = &[(0, 1), (1, 2), (2, 3), (2, 4), (3, 6), (4, 5), (5, 6)];

fn figure_1() -> Mesh {
    Mesh::new(SchemeName::Clir, FIGURE_1, "")
}

#[test]
fn node_2_intercepts_node_3s_request_for_a() {
    let mut mesh = figure_1();
    mesh.fetch(2, "A");
    assert_eq!(mesh.fetch(3, "A"), (2, Via::Path));
}

#[test]
fn with_the_server_out_of_reach_node_4_finds_a_at_node_2() {
    let mut mesh = figure_1();
    mesh.fetch(2, "A");
    mesh.cut(0, 1);
    assert_eq!(mesh.fetch(4, "A"), (2, Via::Neighbour));
    assert_eq!(mesh.count(4, Counter::SearchHits), 1);
}

#[test]
fn the_item_comes_back_along_the_search_where_there_is_no_route() {
    for body_len in [500, 5000, 50_000] {
        let mut mesh = Mesh::new(SchemeName::Clir, &Mesh::chain(6), "");
        mesh.body_len = body_len;
        mesh.fetch(1, "A");
        mesh.routing.neighbours_only = true;
        assert_eq!(mesh.fetch(5, "A"), (1, Via::Neighbour));
        assert_eq!([2, 3, 4].map(|node| mesh.count(node, Counter::ReverseOffers)), [1; 3]);
    }
}

#[test]
fn node_2_redirects_node_4s_request_for_b_to_node_3() {
    let mut mesh = figure_1();
    mesh.fetch(3, "B");
    assert_eq!(mesh.fetch(4, "B"), (3, Via::Redirect));
}

#[test]
fn node_1_does_not_redirect_to_a_holder_farther_than_the_server() {
    let mut mesh = Mesh::new(SchemeName::Clir, &[FIGURE_1, &[(1, 7)]].concat(), "");
    mesh.fetch(3, "B");
    assert_eq!(mesh.redirection(1, "B"), Some(3));
    assert_eq!(mesh.fetch(7, "B"), (0, Via::Server));
}

#[test]
fn nodes_4_and_5_learn_nothing_from_a_request_whose_reply_returns_another_way() {
    let mut mesh = Mesh::new(SchemeName::Clir, FIGURE_1, "clir.middle=9");
    mesh.routing.detours.extend([((6, 0), 5), ((5, 0), 4)]);
    assert_eq!(mesh.fetch(6, "C"), (0, Via::Server));
    assert_eq!([4, 5].map(|node| mesh.count(node, Counter::Joined)), [1, 1]);
    assert_eq!(
        [2, 3, 4, 5].map(|node| mesh.redirection(node, "C")),
        [Some(6), Some(6), None, None]
    );
}

#[test]
fn the_resp_half_names_a_router_that_answered() {
    let links = [Mesh::chain(8), vec![(5, 8)]].concat();
    let mut mesh = Mesh::new(SchemeName::Clir, &links, "clir.middle=9");
    mesh.fetch(4, "B");
    assert_eq!(mesh.fetch(7, "B"), (4, Via::Path));
    assert_eq!([5, 6].map(|node| mesh.redirection(node, "B")), [Some(4), Some(7)]);
}

#[test]
fn a_redirection_error_clears_the_entry_and_the_request_goes_on_to_the_server() {
    let mut mesh = figure_1();
    mesh.fetch(3, "B");
    mesh.evict(3, "B");
    assert_eq!(mesh.fetch(4, "B"), (0, Via::Server));
    assert_eq!(
        (mesh.count(2, Counter::RedirectionErrors), mesh.count(4, Counter::Retries)),
        (1, 0)
    );
    assert_eq!(mesh.redirection(2, "B"), Some(4));
}

#[test]
fn without_a_route_to_the_holder_only_a_server_past_two_hops_is_worth_avoiding() {
    let mut mesh = figure_1();
    mesh.fetch(3, "B");
    let beyond = |mesh: &mut Mesh| {
        mesh.with_node(2, |cx| cx.hint(&crate::mesh::key("B").id().fingerprint())).unwrap().beyond.0
    };
    assert_eq!(beyond(&mut mesh), 1);
    [2, 6].into_iter().for_each(|node| mesh.cut(node, 3));
    assert_eq!(beyond(&mut mesh), 2);
}

#[test]
fn an_entry_lasts_no_longer_than_items_stay_in_the_cache() {
    let mut mesh = Mesh::with(SchemeName::Clir, FIGURE_1, "", |_, config| {
        config.capacity = Capacity::items(1)
    });
    mesh.fetch(2, "first");
    mesh.run_for(Duration::from_secs(60));
    mesh.fetch(2, "second");
    mesh.fetch(3, "B");
    mesh.run_for(Duration::from_secs(50));
    assert_eq!(mesh.redirection(2, "B"), Some(3));
    mesh.run_for(Duration::from_secs(20));
    assert_eq!(mesh.redirection(2, "B"), None);
}

#[test]
fn entries_of_unknown_lifetime_go_first() {
    let mut mesh = Mesh::new(SchemeName::Clir, FIGURE_1, "clir.entries=2 clir.middle=9");
    mesh.fetch(5, "known");
    mesh.routing.detours.extend([((6, 0), 5), ((5, 0), 4)]);
    ["x", "y", "z"].into_iter().for_each(|name| _ = mesh.fetch(6, name));
    assert_eq!(mesh.redirection(4, "known"), Some(5));
    ["a", "b"].into_iter().for_each(|name| _ = mesh.fetch(5, name));
    assert_eq!(mesh.redirection(4, "known"), None);
}

#[test]
fn a_route_of_four_hops_or_more_gets_a_copy_in_its_middle() {
    let mut mesh = Mesh::new(SchemeName::Clir, &Mesh::chain(5), "");
    mesh.fetch(3, "near");
    mesh.fetch(4, "far");
    assert_eq!((mesh.holders("near"), mesh.holders("far")), (vec![3], vec![2, 4]));
}

#[test]
fn each_relay_learns_of_the_nearest_of_sender_middle_and_requester() {
    for body_len in [500, 50_000] {
        let mut mesh = Mesh::new(SchemeName::Clir, &Mesh::chain(12), "");
        mesh.body_len = body_len;
        mesh.fetch(1, "d");
        assert_eq!(mesh.fetch(11, "d"), (1, Via::Path));
        assert_eq!(mesh.holders("d"), [1, 6, 11]);
        let learnt = [2, 3, 4, 5, 7, 8, 9, 10].map(|node| mesh.redirection(node, "d").unwrap());
        assert_eq!(learnt, [1, 1, 6, 6, 6, 6, 11, 11]);
    }
}
