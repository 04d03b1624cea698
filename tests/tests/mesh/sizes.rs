//! Items from nothing to 200 MB.

use cache_lab::{Mesh, Topology, require_lab};

use crate::placement::EVERY_RELAY;

#[test]
fn every_size_near_a_boundary_arrives_whole() {
    require_lab!();
    let mesh = Mesh::start(Topology::chain(3).build(), EVERY_RELAY);
    // The head shares the frames, so sweep across where the first and the last of them fill.
    let lens = (0..3).chain(850..1_125).chain(8_690..8_965).chain([65_535, 65_536, 1 << 20]);
    for len in lens {
        mesh.fetch(3, &mesh.publish(&format!("/{len:07}"), len, 600));
    }
}

#[test]
fn an_item_too_large_to_keep_passes_in_bounded_memory() {
    require_lab!();
    const MEMORY: u64 = 8 << 20;
    for delivery in ["cut-through", "asymmetric", "symmetric"] {
        let args = format!("{EVERY_RELAY} --delivery {delivery} --memory {MEMORY}");
        let mesh = Mesh::start(Topology::chain(3).build(), &args);
        mesh.fetch(3, &mesh.publish("/warm-up", 100_000, 600));
        mesh.daemons().for_each(|daemon| daemon.reset_peak());
        let before: Vec<_> = mesh.daemons().map(|daemon| daemon.resident()).collect();
        let len = if delivery == "cut-through" { 200_000_000 } else { 50_000_000 };
        mesh.fetch(3, &mesh.publish("/huge", len, 600));
        for (daemon, before) in mesh.daemons().zip(before) {
            let growth = daemon.peak_resident().saturating_sub(before);
            println!("{delivery}: N{} grew by {growth} bytes", daemon.node().number());
            assert!(growth < MEMORY);
        }
    }
}

#[test]
fn the_store_keeps_to_its_limit_and_drops_the_least_recently_used() {
    require_lab!();
    let mesh = Mesh::start(Topology::chain(2).build(), "--scheme simple --memory 4M");
    let items: Vec<_> = (0..60).map(|n| mesh.publish(&format!("/{n}"), 100_000, 600)).collect();
    for item in &items {
        mesh.fetch(2, item);
        assert_eq!(mesh.fetch(2, &items[0]).detail, "local");
    }
    let status = mesh.daemon(2).status();
    assert!(status.number("store", "bytes") <= 4 << 20);
    assert_ne!(mesh.fetch(2, &items[1]).detail, "local");
}
