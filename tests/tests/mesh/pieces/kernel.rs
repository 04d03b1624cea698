//! The eBPF programs take the first decision on a request for pieces. A file's manifest is a small
//! item, so it is never offered, and accounts for one redirection or join at most.

use cache_lab::{Family, Mesh, Topology, require_lab};

use super::{MB, PIECE, SEGMENT, fork, host, start, wait_for_all_pieces};
use crate::placement::{EVERY_RELAY, INTERCEPT};

/// 1 - 2 - 3, where N3 keeps nothing.
fn relay_and_leaf(family: Family, datapath: &str) -> Mesh {
    let lab = Topology::chain(3).family(family).build();
    lab.links().for_each(|link| link.receive_xdp());
    Mesh::start_with(lab, |n| {
        let scheme = if n == 3 { "--scheme none" } else { INTERCEPT };
        Some(format!("{scheme} --datapath {datapath}"))
    })
}

#[test]
fn a_relays_kernel_offers_the_pieces_that_it_has() {
    require_lab!();
    for family in [Family::V4, Family::V6] {
        for (datapath, counter) in [("tc", "offer"), ("xdp", "xdp_offer")] {
            let mesh = relay_and_leaf(family, datapath);
            let file = host(&mesh, MB);
            mesh.fetch(2, &file.item());
            wait_for_all_pieces(mesh.daemon(2), &file);
            mesh.daemon(1).kill();
            mesh.fetch(3, &file.item()).assert(mesh.node(2), "kernel");
            assert!(mesh.daemon(2).status().kernel(counter) >= 1);
        }
    }
}

#[test]
fn a_relays_kernel_never_offers_a_piece_that_it_lacks() {
    require_lab!();
    let mesh = relay_and_leaf(Family::V4, "tc");
    let file = host(&mesh, 4 * MB);
    let piece = |number: u64| number * PIECE..(number + 1) * PIECE;
    let segment = 4 * SEGMENT..5 * SEGMENT;
    let offers = || mesh.daemon(2).status().kernel("offer");
    mesh.daemon(2).fetch_range(&file, piece(1));
    mesh.daemon(2).fetch_range(&file, segment.clone());
    mesh.daemon(2).wait_for_status("the pieces", |status| status.pieces() == 1 + SEGMENT / PIECE);

    // The piece's neighbours, the same place in the next segment, and the segment's neighbours.
    for lacking in [0, 2, 9, 31, 40] {
        assert!(mesh.daemon(3).fetch_range(&file, piece(lacking)).is(mesh.node(1)), "{lacking}");
    }
    assert_eq!(offers(), 0);
    // Of a segment that is held in part, only the daemon knows the pieces.
    assert!(mesh.daemon(3).fetch_range(&file, piece(1)).is(mesh.node(2)));
    mesh.daemon(3).fetch_range(&file, segment.clone()).assert(mesh.node(2), "kernel");

    let before = offers();
    assert!(before >= 1);
    mesh.node(2).cache_user(&format!("purge {}", file.url)).success();
    assert!(mesh.daemon(3).fetch_range(&file, segment).is(mesh.node(1)));
    assert_eq!(offers(), before);
}

#[test]
fn a_relays_kernel_redirects_to_a_nearer_holder_of_pieces() {
    require_lab!();
    let patient = "--set retry.first=1s --set retry.floor=1s";
    let mesh = start(fork(), &format!("--scheme cache-path --datapath tc {patient}"));
    let file = host(&mesh, MB);
    mesh.fetch(5, &file.item());
    wait_for_all_pieces(mesh.daemon(5), &file);
    mesh.daemon(4).wait_for_status("paths", |status| status.counter("paths_kept") >= 2);
    let traffic =
        mesh.traffic_during(|| mesh.fetch(6, &file.item()).assert(mesh.node(5), "kernel"));
    assert!(mesh.daemon(4).status().kernel("redirect") >= 2);
    assert!(traffic.link(1, 2) < file.size() / 2, "{traffic:?}");
}

#[test]
fn a_relays_kernel_joins_the_cache_list_for_pieces() {
    require_lab!();
    let mesh = start(Topology::chain(4), &format!("{EVERY_RELAY} --datapath tc"));
    let file = host(&mesh, MB);
    mesh.fetch(4, &file.item());
    for relay in [2, 3] {
        wait_for_all_pieces(mesh.daemon(relay), &file);
        assert!(mesh.daemon(relay).status().kernel("join") >= 2);
        mesh.fetch(relay, &file.item()).assert(mesh.node(relay), "local");
    }
}
