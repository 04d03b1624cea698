//! Items from nothing to 200 MB.

use std::io::{Read, Write};
use std::sync::mpsc;
use std::time::Duration;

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
#[ignore = "slow: cargo xtask test --all"]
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

#[test]
#[ignore = "slow: cargo xtask test --all"]
fn large_items_take_the_memory_of_the_small_ones_that_they_replace() {
    require_lab!();
    const MEMORY: u64 = 16 << 20;
    let args = format!("--scheme simple --datapath socket --memory {MEMORY}");
    let mesh = Mesh::start(Topology::chain(2).build(), &args);
    let before: Vec<_> = mesh.daemons().map(|daemon| daemon.allocated()).collect();
    let small: Vec<_> = (0..2000).map(|n| mesh.publish(&format!("/{n}"), 7000, 600)).collect();
    small.iter().for_each(|item| drop(mesh.fetch(2, item)));
    for round in 0..16 {
        // These stay, scattered among those that go.
        small.iter().step_by(8).for_each(|item| drop(mesh.fetch(2, item)));
        mesh.fetch(2, &mesh.publish(&format!("/large{round}"), 1 << 20, 600));
    }
    assert_eq!(mesh.fetch(2, &small[1000]).detail, "local");
    for (daemon, before) in mesh.daemons().zip(before) {
        let growth = daemon.allocated().saturating_sub(before);
        assert!(growth < MEMORY + (1 << 20), "N{} grew by {growth}", daemon.node().number());
    }
}

#[test]
fn the_start_takes_no_more_memory_than_running_does() {
    require_lab!();
    let lab = Topology::chain(2).build();
    let daemon = lab.node(1).daemon("--datapath tc");
    // Not by resident pages, since it unmaps the code of its start.
    assert!(daemon.peak_excess() < 4 << 20, "{}", daemon.peak_excess());
}

#[test]
#[ignore = "slow: cargo xtask test --all"]
fn stalled_readers_of_bodies_that_outgrow_the_store_cannot_pin_more_than_it() {
    require_lab!();
    const MEMORY: u64 = 16 << 20;
    let lab = Topology::chain(1).build();
    let origin = Mesh::origin_behind(lab.node(1));
    // So that the kernel's buffers do not take the bodies off the daemon's hands.
    lab.node(1).sh("cd /proc/sys/net/ipv4; echo 4096 16384 65536 | tee tcp_wmem >tcp_rmem");
    let daemon = lab.node(1).daemon(&format!("{} --memory {MEMORY}", Mesh::GATEWAY));
    let before = daemon.allocated();
    let stall = |n| {
        let (path, (blocked, stalled)) = (format!("/{n}"), mpsc::channel());
        origin.script(&path, move |_, stream| {
            stream.write_all(b"HTTP/1.1 200 OK\r\nCache-Control: max-age=600\r\n\r\n")?;
            stream.set_write_timeout(Some(Duration::from_millis(300)))?;
            _ = (0..400).try_for_each(|_| stream.write_all(&[0; 1 << 16]));
            _ = blocked.send(());
            // Closing would end the body.
            stream.read(&mut [0]).map(drop)
        });
        let download = daemon.request(&origin.url(&path)).open().unwrap();
        stalled.recv().unwrap();
        download
    };
    let _downloads: Vec<_> = (0..8).map(stall).collect();
    let growth = daemon.allocated().saturating_sub(before);
    assert!(growth < MEMORY + (4 << 20), "it grew by {growth}");
}
