//! The default scheme's summaries, its budget, and what it keeps.

use std::time::Duration;

use cache_core::wire::{Message, ZoneBody};
use cache_core::{Capacity, Counter, FetchRequest, FetchStep, SchemeName, Via};

use crate::mesh::{Mesh, addr, key};

/// A trunk of three hops, and off its end a branch of two and a branch of one.
const FORK: &[(usize, usize)] = &[(0, 1), (1, 2), (2, 3), (3, 4), (4, 5), (3, 6)];

const NO_RELAY_COPIES: &str = "cache-list.copies=0";

fn holding(items: usize, settings: &str) -> Mesh {
    Mesh::with(SchemeName::Auto, FORK, settings, |node, config| {
        config.capacity = Capacity::items(if node == 0 { 1000 } else { items });
    })
}

/// Fetches, and gives the summary time to go out.
fn fetch(mesh: &mut Mesh, node: usize, name: &str) -> (usize, Via) {
    let answerer = mesh.fetch(node, name);
    mesh.run_for(Duration::from_secs(1));
    answerer
}

#[test]
fn a_copy_off_the_path_is_found_without_a_search() {
    let mut mesh = holding(10, NO_RELAY_COPIES);
    fetch(&mut mesh, 5, "x");
    assert_eq!([3, 4, 6].map(|node| mesh.redirection(node, "x")), [Some(5), Some(5), None]);
    assert_eq!(fetch(&mut mesh, 6, "x"), (5, Via::Redirect));
    assert_eq!(fetch(&mut mesh, 4, "x"), (5, Via::Neighbour));
    assert_eq!(mesh.total(Counter::Searches), 0);
}

#[test]
fn a_listing_ends_with_the_items_life() {
    let mut mesh = holding(10, NO_RELAY_COPIES);
    mesh.lifetime.0 = 60;
    fetch(&mut mesh, 5, "x");
    mesh.run_for(Duration::from_secs(45));
    assert_eq!(mesh.redirection(4, "x"), Some(5));
    mesh.run_for(Duration::from_secs(15));
    assert_eq!(mesh.redirection(4, "x"), None);
}

#[test]
fn summaries_keep_to_their_budget_and_stop_with_the_traffic() {
    let mut mesh = holding(1000, "cache-list.copies=0 auto.overhead=2");
    mesh.body_len = 1000;
    (0..100).for_each(|name| _ = fetch(&mut mesh, 5, &name.to_string()));
    let spent = |mesh: &Mesh| -> usize {
        let indexes = mesh.sent.iter().filter(|sent| {
            matches!(&sent.message, Message::Zone(zone) if matches!(zone.body, ZoneBody::Index(_)))
        });
        indexes.map(|sent| sent.message.emit().len()).sum()
    };
    let busy = spent(&mesh);
    assert!((1..=100 * 1000 * 5 * 2 / 100).contains(&busy), "{busy}");
    mesh.run_for(Duration::from_secs(3600));
    assert_eq!(spent(&mesh), busy);
}

#[test]
fn a_router_beside_the_server_tells_nobody_of_its_copies() {
    let mut mesh = holding(10, NO_RELAY_COPIES);
    mesh.body_len = 8000;
    assert_eq!(fetch(&mut mesh, 1, "x"), (0, Via::Server));
    assert_eq!(mesh.total(Counter::IndexPushes), 0);
}

#[test]
fn a_stale_listing_costs_no_wait_when_the_server_is_out_of_reach() {
    let mut mesh = holding(10, NO_RELAY_COPIES);
    fetch(&mut mesh, 5, "x");
    mesh.drops = Box::new(|sent| matches!(sent.message, Message::Zone(_)));
    fetch(&mut mesh, 6, "x");
    mesh.evict(5, "x");
    mesh.cut(1, 2);
    let found = mesh.try_fetch(4, FetchRequest::new(key("x"))).unwrap();
    let [(_, FetchStep::Holder(_)), (after, FetchStep::Search(_)), ..] = found.steps[..] else {
        panic!("{found:?}")
    };
    assert!(after < Duration::from_millis(10) && found.holder == addr(6), "{found:?}");
}

#[test]
fn without_a_route_the_neighbours_are_asked_before_the_whole_mesh() {
    let mut mesh = holding(10, "cache-list.copies=0 auto.overhead=0");
    fetch(&mut mesh, 6, "x");
    mesh.cut(1, 2);
    let mut radii = |node| -> Vec<_> {
        let steps = mesh.try_fetch(node, FetchRequest::new(key("x"))).unwrap().steps.into_iter();
        steps
            .filter_map(
                |(_, step)| if let FetchStep::Search(it) = step { Some(it.0) } else { None },
            )
            .collect()
    };
    assert_eq!((radii(3), radii(5)), (vec![1], vec![1, 16]));
}

#[test]
fn a_scan_does_not_displace_what_is_popular() {
    let mut mesh = holding(3, NO_RELAY_COPIES);
    (0..4).for_each(|_| _ = fetch(&mut mesh, 5, "popular"));
    (0..10).for_each(|name| _ = fetch(&mut mesh, 5, &name.to_string()));
    assert!(mesh.holders("popular").contains(&5));
}

#[test]
fn what_a_neighbour_has_too_goes_first() {
    let mut mesh = holding(3, NO_RELAY_COPIES);
    for (node, name) in [(4, "shared"), (5, "old"), (5, "shared"), (5, "newer"), (5, "newest")] {
        fetch(&mut mesh, node, name);
    }
    assert_eq!((mesh.holders("shared"), mesh.holders("old")), (vec![4], vec![5]));
}

#[test]
fn a_silent_neighbour_gets_one_chance() {
    let mut mesh = holding(10, NO_RELAY_COPIES);
    fetch(&mut mesh, 5, "x");
    mesh.drops = Box::new(|sent| sent.from == 5);
    fetch(&mut mesh, 4, "x");
    assert_eq!(mesh.count(4, Counter::HolderRequests), 1);
    assert!(mesh.holders("x").contains(&4));
}

#[test]
fn the_directory_keeps_to_its_bound() {
    let mut mesh = holding(1000, "cache-list.copies=0 auto.listings=16");
    let names: Vec<_> = (0..60).map(|name| name.to_string()).collect();
    names.iter().for_each(|name| _ = fetch(&mut mesh, 5, name));
    assert_eq!(names.iter().filter(|name| mesh.redirection(4, name).is_some()).count(), 16);
}

#[test]
fn a_copy_behind_a_lossy_link_counts_as_farther() {
    let mut mesh = holding(100, NO_RELAY_COPIES);
    let mut summaries = 0;
    mesh.drops = Box::new(move |sent| {
        let summary = sent.from == 6 && matches!(sent.message, Message::Zone(_));
        summaries += u32::from(summary);
        summary && summaries % 5 != 1
    });
    (0..=30).for_each(|name| _ = fetch(&mut mesh, 6, &name.to_string()));
    assert_eq!(mesh.redirection(3, "30"), Some(6));
    assert_eq!(mesh.fetch(3, "30"), (0, Via::Server));
}
