//! Zhao and Cao's three phases: whose daemon a reply passes through, and when it moves on.

use std::io::Write;
use std::sync::{Arc, Barrier};

use cache_lab::{Family, Mesh, Reply, Topology, content, require_lab};

use crate::peer::Peer;
use crate::placement::{EVERY_RELAY, INTERCEPT, LARGE, SMALL};

/// Whether an item's bytes reached the daemons of N2 to N5, on the way from N1 to N6. Only N3 and
/// N5 want a copy.
fn daemons_reached(family: Family, delivery: &str) -> [[bool; 4]; 2] {
    let mesh = Mesh::start_with(Topology::chain(6).family(family).build(), |n| {
        let placement = if matches!(n, 2 | 4) { INTERCEPT } else { EVERY_RELAY };
        Some(format!("{placement} --delivery {delivery}"))
    });
    let received = || [2, 3, 4, 5].map(|n| mesh.daemon(n).status().counter("reply_bytes"));
    [SMALL, LARGE].map(|len| {
        let (before, item) = (received(), mesh.publish(&format!("/{len}"), len, 600));
        assert_eq!(mesh.fetch(6, &item).hops, Some(5));
        let after = received();
        for listed in [3, 5] {
            mesh.fetch(listed, &item).assert(mesh.node(listed), "local");
        }
        std::array::from_fn(|relay| {
            let bytes = after[relay] - before[relay];
            assert!(bytes == 0 || bytes >= len as u64, "N{} got {bytes} of {len}", relay + 2);
            bytes != 0
        })
    })
}

#[test]
fn a_reply_reaches_only_the_daemons_on_the_cache_list() {
    require_lab!();
    for (family, delivery) in
        [(Family::V4, "cut-through"), (Family::V6, "cut-through"), (Family::V4, "asymmetric")]
    {
        assert_eq!(daemons_reached(family, delivery), [[false, true, false, true]; 2]);
    }
}

#[test]
fn a_symmetric_reply_reaches_every_daemon() {
    require_lab!();
    for family in [Family::V4, Family::V6] {
        assert_eq!(daemons_reached(family, "symmetric"), [[true; 4]; 2]);
    }
}

#[test]
fn cut_through_delivers_the_start_while_the_origin_holds_back_the_end() {
    require_lab!();
    let mesh = Mesh::start(Topology::chain(4).build(), EVERY_RELAY);
    let (body, start_arrived) = (content("slow", 2 * LARGE), Arc::new(Barrier::new(2)));
    let (sent, gate) = (body.clone(), start_arrived.clone());
    mesh.origin.script("/slow", move |_, stream| {
        stream.write_all(&[Reply::fresh(&sent, 600).head().as_bytes(), &sent[..LARGE]].concat())?;
        gate.wait();
        stream.write_all(&sent[LARGE..])
    });
    let mut download = mesh.daemon(4).request(&mesh.origin.url("/slow")).open().unwrap();
    assert_eq!(download.advance(LARGE as u64 / 2).unwrap(), LARGE / 2);
    assert!(mesh.daemon(3).status().counter("reply_bytes") >= LARGE as u64 / 2);
    start_arrived.wait();
    assert!(download.finish().unwrap().body == body);
}

#[test]
fn only_a_lost_frame_is_asked_for_again() {
    require_lab!();
    let mesh = Mesh::start(Topology::chain(3).build(), INTERCEPT);
    let item = mesh.publish("/item", 7_000, 600);
    mesh.fetch(2, &item);
    mesh.lab.link(2, 3).drop_matching("meta length > 1000 numgen inc mod 1000 { 1, 4 }");

    mesh.fetch(3, &item).assert(mesh.node(2), "kernel");
    let status = mesh.daemon(3).status();
    assert!(status.counter("frames_asked_again") >= 1);
    assert!(status.counter("reply_bytes") < 10_000, "frames came twice");
}

#[test]
fn a_duplicated_request_is_answered_once() {
    require_lab!();
    let mesh = Mesh::start_with(Topology::chain(2).build(), |n| {
        (n == 1).then(|| "--datapath socket".into())
    });
    let (item, peer) = (mesh.publish("/item", SMALL, 600), Peer::on(mesh.node(2)));
    let (query, before) = (peer.query(&item.url, mesh.node(1)), mesh.daemon(1).status());
    (0..3).for_each(|_| peer.ask(&query));
    mesh.daemon(1).wait_for_status("the answer", |status| status.counter("answered") > 0);
    assert!((SMALL..2 * SMALL).contains(&peer.frame_bytes()));
    assert_eq!(mesh.daemon(1).status().counter("duplicates"), before.counter("duplicates") + 2);
}
