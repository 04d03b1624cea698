//! What `auto` does between retries, once it has seen requests get lost.

use std::time::Duration;

use cache_core::wire::Message;
use cache_core::{Counter, Provenance, SchemeName, Tried, Want};

use crate::mesh::{Mesh, key};

const SETTINGS: &str = "cache-list.copies=0 auto.overhead=0 retry.first=1s retry.floor=1s";
const RETRY: Duration = Duration::from_secs(1);

/// Two ways from the server to node 3: the route through node 1, and a longer one.
const RING: &[(usize, usize)] = &[(0, 1), (1, 3), (0, 2), (2, 4), (4, 3)];
const ASKER: usize = 3;

/// A ring whose asker has measured a round trip.
fn ring(scheme: SchemeName, settings: &str) -> Mesh {
    let mut mesh = Mesh::new(scheme, RING, &format!("{SETTINGS} {settings}"));
    mesh.fetch(ASKER, "first");
    mesh
}

fn timed(mesh: &mut Mesh, name: &str) -> (Duration, Provenance) {
    let (start, fetch) = (mesh.now, mesh.start(ASKER, Want::new(key(name))));
    mesh.run_for(20 * RETRY);
    let ended = &mesh.ended[&(ASKER, fetch)][0];
    (ended.at.since(start), ended.outcome.clone().unwrap().0)
}

/// How long a fetch takes whose first request is lost.
fn with_a_loss(mesh: &mut Mesh, name: &str) -> Duration {
    let mut due = true;
    mesh.drops = Box::new(move |sent| {
        matches!(sent.message, Message::Request(_)) && std::mem::take(&mut due)
    });
    timed(mesh, name).0
}

#[test]
fn only_the_first_loss_waits_for_the_retry() {
    let mut mesh = ring(SchemeName::Auto, "");
    assert!(with_a_loss(&mut mesh, "a") > RETRY);
    assert!(with_a_loss(&mut mesh, "b") < RETRY / 20);
    let counts = [Counter::Retries, Counter::Hedges, Counter::Searches].map(|it| mesh.total(it));
    assert_eq!(counts, [1, 1, 0]);
}

#[test]
fn nothing_is_hedged_where_that_is_not_wanted() {
    for mut mesh in [ring(SchemeName::Auto, "auto.hedge=0"), ring(SchemeName::Clir, "")] {
        assert!(["a", "b"].iter().all(|name| with_a_loss(&mut mesh, name) > RETRY));
        assert_eq!(mesh.total(Counter::Hedges), 0);
    }
}

#[test]
fn a_slow_mesh_that_loses_nothing_is_not_hedged() {
    let mut mesh = ring(SchemeName::Auto, "");
    mesh.queue = RETRY / 10;
    timed(&mut mesh, "a");
    assert_eq!(mesh.total(Counter::Hedges), 0);
}

#[test]
fn needless_hedges_end_the_hedging() {
    let mut mesh = ring(SchemeName::Auto, "");
    with_a_loss(&mut mesh, "a");
    mesh.queue = Duration::from_millis(10);
    (0..3).for_each(|name| _ = timed(&mut mesh, &name.to_string()));
    let wasted = mesh.total(Counter::Hedges);
    timed(&mut mesh, "b");
    assert!(wasted >= 3 && mesh.total(Counter::Hedges) == wasted);
}

#[test]
fn a_search_goes_round_a_broken_route_and_then_comes_first() {
    let mut mesh = ring(SchemeName::Auto, "");
    with_a_loss(&mut mesh, "a");
    // The route stays, as it does until the routing daemon notices.
    mesh.drops = Box::new(|sent| sent.from == 1);
    let searched_after = |mesh: &mut Mesh, name| {
        let (took, found) = timed(mesh, name);
        assert!(took < RETRY / 2, "{found:?}");
        found.steps.iter().find(|(_, step)| matches!(step, Tried::Search(_))).unwrap().0
    };
    let (first, second) = (searched_after(&mut mesh, "b"), searched_after(&mut mesh, "c"));
    assert!(second < first / 4, "{first:?} and {second:?}");
    assert_eq!(mesh.total(Counter::Retries), 1);
}
