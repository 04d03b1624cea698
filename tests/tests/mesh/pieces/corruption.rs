//! With no signatures, a piece that is damaged on its way reaches no client, and only its sender
//! is avoided.

use cache_lab::{Node, Topology, require_lab};

use super::{MB, assert_one_copy, host, start, wait_for_all_pieces};
use crate::placement::{EVERY_RELAY, INTERCEPT};

/// Overwrites four bytes in each long TCP packet that `node` sends as a holder. A veth's receiver
/// checks no checksum.
fn damage_transfers_from(node: &Node) {
    node.nft(
        "table inet damage {
             chain leaving {
                 type filter hook output priority 0
                 tcp sport 7222 meta length > 1400 @th,8000,32 set 0x726f7421
             }
         }",
    );
}

#[test]
fn a_damaged_piece_never_reaches_the_client() {
    require_lab!();
    let mesh = start(Topology::chain(3), INTERCEPT);
    let file = host(&mesh, MB);
    mesh.fetch(2, &file.item());
    wait_for_all_pieces(mesh.daemon(2), &file);
    damage_transfers_from(mesh.node(2));
    mesh.fetch(3, &file.item());
    assert!(mesh.daemon(3).status().counter("corrupt") >= 1);
    // The gateway, which sent the manifest or the rest, is not blamed.
    assert!(mesh.fetch(3, &host(&mesh, 2 * MB).item()).is(mesh.node(1)));
}

#[test]
#[ignore = "slow: cargo xtask test --all"]
fn a_relay_takes_no_blame_for_the_damaged_pieces_that_it_was_sent() {
    require_lab!();
    let mesh = start(Topology::chain(4), EVERY_RELAY);
    let [damaged, sound] = [MB, MB + 1].map(|len| host(&mesh, len));
    mesh.fetch(2, &damaged.item());
    wait_for_all_pieces(mesh.daemon(2), &damaged);
    mesh.fetch(3, &sound.item());
    wait_for_all_pieces(mesh.daemon(3), &sound);
    damage_transfers_from(mesh.node(2));

    mesh.fetch(4, &damaged.item());
    assert!(mesh.daemon(3).status().counter("corrupt") >= 1);
    let traffic = mesh.traffic_during(|| assert!(mesh.fetch(4, &sound.item()).is(mesh.node(3))));
    assert!(traffic.link(2, 3) < MB / 4, "{traffic:?}");
    assert_one_copy("the link from the relay", traffic.link(3, 4), MB);
}
