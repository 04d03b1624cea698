//! Zhao and Cao's five routers: N1, the gateway, then N2, N3, and both N4 and N5 on N3.
//! These tests also run on Debian's kernels, in `cargo xtask vm`.

use std::time::Duration;

use cache_lab::{Family, Mesh, Topology, require_lab};

use crate::placement::{INTERCEPT, LARGE, SMALL};

#[test]
fn with_default_settings_a_relays_kernel_answers_the_second_router() {
    require_lab!();
    for family in [Family::V4, Family::V6] {
        let mesh = Mesh::start(Topology::testbed().family(family).build(), "");
        for (path, len) in [("/small", SMALL), ("/large", LARGE)] {
            let item = mesh.publish(path, len, 600);
            assert_eq!(mesh.fetch(4, &item).hops, Some(3));
            let second = mesh.fetch(5, &item);
            second.assert(mesh.node(3), "kernel");
            assert_eq!(second.hops, Some(1));
            mesh.fetch(5, &item).assert(mesh.node(5), "local");
            assert_eq!(mesh.origin.hits(path), 1);
        }
    }
}

#[test]
fn a_stopped_relay_with_no_uplink_serves_small_items_until_they_expire() {
    require_lab!();
    let mesh = Mesh::start(Topology::testbed().build(), INTERCEPT);
    let lens = [0, 1, 900, 1_120, 2_241, 4_096, 7 * 1024];
    let items = lens.map(|len| mesh.publish(&format!("/{len}"), len, 600));
    let brief = mesh.publish("/brief", SMALL, 4);
    let relay = mesh.daemon(3);
    for item in items.iter().chain([&brief]) {
        relay.fetch(item);
    }
    relay.wait_for_status("the copies", |status| status.items() > items.len() as u64);
    mesh.lab.link(2, 3).down();
    relay.freeze();

    for item in &items {
        mesh.fetch(4, item).assert(relay.node(), "kernel");
    }
    std::thread::sleep(Duration::from_secs(4));
    let late = mesh.daemon(4).get(&brief.url);
    assert!(matches!(late.status, 502 | 504), "{late:?}");

    relay.thaw();
    let status = relay.status();
    assert!(status.kernel("item") >= items.len() as u64 && status.kernel("expired") > 0);
}

#[test]
fn sigterm_detaches_everything() {
    require_lab!();
    for datapath in ["tc", "xdp"] {
        let lab = Topology::chain(2).build();
        lab.link(1, 2).receive_xdp();
        let mesh = Mesh::start(lab, &format!("{INTERCEPT} --datapath {datapath}"));
        let item = mesh.publish("/item", SMALL, 600);
        mesh.fetch(2, &item);
        let programs = crate::programs::held_by(mesh.daemon(1).id());
        assert!(!programs.is_empty());

        mesh.daemon(1).terminate().success();
        crate::programs::wait_until_unloaded(&programs);
        let left = mesh.node(1).sh("ip link show dev to-n2; tc filter show dev to-n2 ingress");
        assert!(!left.contains("xdp") && !left.contains("bpf"), "{left}");
    }
}

#[test]
fn a_killed_daemon_blackholes_nothing_and_restarts_without_a_doubled_filter() {
    require_lab!();
    let mut mesh = Mesh::start(Topology::chain(3).build(), INTERCEPT);
    for round in 0..2 {
        let large = mesh.publish(&format!("/large-{round}"), LARGE, 600);
        mesh.fetch(2, &large);
        let programs = crate::programs::held_by(mesh.daemon(2).id());
        mesh.daemon(2).kill();

        // Before Linux 6.6 its filter lives on, and offers an item that nobody is there to send.
        assert!(mesh.fetch(3, &large).is(mesh.node(1)));
        mesh.fetch(3, &mesh.publish(&format!("/small-{round}"), SMALL, 600));

        mesh.daemon_mut(2).restart();
        crate::programs::wait_until_unloaded(&programs);
    }
    let filters = mesh.node(2).sh("tc filter show dev to-n3 ingress");
    assert!(filters.matches(" tag ").count() <= 1, "{filters}");
    let item = mesh.publish("/after", SMALL, 600);
    mesh.fetch(2, &item);
    mesh.fetch(3, &item).assert(mesh.node(2), "kernel");
}
