//! Pieces under every scheme and every delivery.

use cache_core::schemes::SchemeName;
use cache_lab::{Family, Mesh, Topology, require_lab};

use super::{SEGMENT, host, start, wait_for_all_pieces};
use crate::placement::{EVERY_RELAY, INTERCEPT};

/// Ends in a part of a segment, and that in a part of a piece.
const LEN: u64 = 2 * SEGMENT + 100_000;

#[test]
#[ignore = "slow: cargo xtask test --all"]
fn every_scheme_moves_a_range_alone_and_then_the_whole_file() {
    require_lab!();
    let families = [Family::V4, Family::V6].into_iter().cycle();
    let stores = ["", "", "--store store", "--store store"].into_iter().cycle();
    for ((scheme, family), store) in SchemeName::LABELS.iter().zip(families).zip(stores) {
        let args = format!("--scheme {scheme} {store}");
        println!("{args} over {family:?}");
        let mesh = start(Topology::chain(4).family(family), &args);
        let file = host(&mesh, LEN);
        let traffic = mesh.traffic_during(|| {
            mesh.daemon(3).fetch_range(&file, SEGMENT - 10..SEGMENT + 10);
        });
        assert!(traffic.busiest_link() < LEN / 2, "{traffic:?}");
        for router in [4, 2, 3] {
            mesh.fetch(router, &file.item());
        }
    }
}

#[test]
#[ignore = "slow: cargo xtask test --all"]
fn every_delivery_takes_pieces_through_the_daemons_that_it_should() {
    require_lab!();
    for delivery in ["cut-through", "asymmetric", "symmetric"] {
        for family in [Family::V4, Family::V6] {
            // Of the relays, only N3 wants a copy.
            let mesh = Mesh::start_with(Topology::chain(4).family(family).build(), |n| {
                let placement = if n == 2 { INTERCEPT } else { EVERY_RELAY };
                Some(format!("{placement} --delivery {delivery}"))
            });
            let file = host(&mesh, LEN);
            assert_eq!(mesh.fetch(4, &file.item()).hops, Some(3));
            wait_for_all_pieces(mesh.daemon(3), &file);
            mesh.fetch(3, &file.item()).assert(mesh.node(3), "local");
            let relayed = mesh.daemon(2).status().counter("reply_bytes");
            let right = if delivery == "symmetric" { relayed >= LEN } else { relayed == 0 };
            assert!(right, "N2 got {relayed} bytes under {delivery}");
        }
    }
}

#[test]
fn routers_on_sockets_answer_for_each_others_pieces() {
    require_lab!();
    let mesh = start(Topology::chain(3), &format!("{INTERCEPT} --datapath socket"));
    mesh.wait_for_neighbours();
    let file = host(&mesh, LEN);
    mesh.fetch(2, &file.item());
    wait_for_all_pieces(mesh.daemon(2), &file);
    let traffic = mesh.traffic_during(|| mesh.fetch(3, &file.item()).assert(mesh.node(2), "path"));
    assert!(traffic.link(1, 2) < LEN / 4, "{traffic:?}");
}
