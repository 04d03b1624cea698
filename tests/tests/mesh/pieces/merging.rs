//! Requests for the same bytes become one transfer at a relay.

use cache_lab::{Status, Topology, require_lab};

use super::{MB, assert_one_copy, host, start};
use crate::placement::{EVERY_RELAY, LARGE};

/// N3 fetches through N2, and router `second` asks while the origin holds back half of the body.
fn crosses_to_the_relay_once(len: u64, second: usize) {
    let mesh = start(Topology::graph(4, &[(1, 2), (2, 3), (2, 4)]), EVERY_RELAY);
    let file = host(&mesh, len);
    let item = file.item();
    let asked = |status: &Status| status.counter("fetches") + status.counter("collapsed");
    file.stall_at(len / 2);
    let traffic = mesh.traffic_during(|| {
        std::thread::scope(|scope| {
            scope.spawn(|| mesh.fetch(3, &item));
            mesh.daemon(2).wait_for_status("the start", |it| it.counter("reply_bytes") >= len / 4);
            let before = asked(&mesh.daemon(second).status());
            scope.spawn(|| mesh.fetch(second, &item));
            mesh.daemon(second).wait_for_status("the second request", |it| asked(it) > before);
            file.release();
        });
    });
    assert_one_copy("the link to the relay", traffic.link(1, 2), len);
    assert_one_copy("the origin", file.sent(), len);
}

#[test]
fn a_relays_own_client_joins_a_neighbours_pull_of_an_item() {
    require_lab!();
    crosses_to_the_relay_once(LARGE as u64, 2);
}

#[test]
fn a_relays_own_client_joins_a_neighbours_pull_of_pieces() {
    require_lab!();
    crosses_to_the_relay_once(MB, 2);
}

#[test]
fn two_neighbours_pulls_of_pieces_merge_at_their_relay() {
    require_lab!();
    crosses_to_the_relay_once(MB, 4);
}
