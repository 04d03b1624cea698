//! What `auto` does between retries, once it has seen requests get lost.

use std::time::Duration;

use cache_core::wire::Message;
use cache_core::{Counter, FetchRequest, FetchStep, Provenance, SchemeName};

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
    let (start, fetch) = (mesh.now, mesh.start(ASKER, FetchRequest::new(key(name))));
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
fn needless_hedges_end_the_hedging_even_if_a_relay_hides_their_answers() {
    let mut mesh = ring(SchemeName::Auto, "cache-list.copies=2");
    with_a_loss(&mut mesh, "a");
    // Ever slower, so that the estimate stays behind.
    let mut hedges = Vec::new();
    for millis in [2, 4, 8, 16, 32, 64, 128] {
        mesh.queue = Duration::from_millis(millis);
        timed(&mut mesh, &millis.to_string());
        hedges.push(mesh.total(Counter::Hedges));
    }
    assert!(hedges[4] >= 4 && hedges[4] == hedges[6], "{hedges:?}");
    assert_eq!(mesh.holders("128"), [1, ASKER]);
}

#[test]
fn a_dead_server_is_not_hedged_for_long() {
    let mut mesh = ring(SchemeName::Auto, "");
    with_a_loss(&mut mesh, "a");
    mesh.drops = Box::new(|sent| sent.from == 0);
    assert!(
        (0..5)
            .all(|name| mesh.try_fetch(ASKER, FetchRequest::new(key(&name.to_string()))).is_err())
    );
    assert_eq!(mesh.total(Counter::Hedges), 8, "those of the first fetch alone");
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
        found.steps.iter().find(|(_, step)| matches!(step, FetchStep::Search(_))).unwrap().0
    };
    let (first, second) = (searched_after(&mut mesh, "b"), searched_after(&mut mesh, "c"));
    assert!(second < first / 4, "{first:?} and {second:?}");
    assert_eq!(mesh.total(Counter::Retries), 1);
}
