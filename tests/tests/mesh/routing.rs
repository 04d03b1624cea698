//! Meshes whose routes are babeld's, with no set-up but `--gateway` on one router.

use cache_lab::{Family, Lab, Mesh, Routing, Topology, require_lab, wait_until};

use crate::placement::{INTERCEPT, LARGE, SMALL};

fn babel(topology: Topology, family: Family) -> Lab {
    topology.family(family).routing(Routing::Babel).build()
}

#[test]
#[ignore = "slow: cargo xtask test --all"]
fn twenty_bare_routers_serve_through_cut_links_and_a_partition() {
    require_lab!("babeld");
    let mesh = Mesh::start_bare(babel(Topology::grid(5, 4), Family::V4), &[1], "");
    for daemon in mesh.daemons() {
        let links = daemon.node().interfaces().len();
        daemon.wait_for_status("its interfaces", |status| status.list("interfaces").len() == links);
    }
    let shared = [mesh.publish("/small", SMALL, 600), mesh.publish("/large", LARGE, 600)];
    for router in (2..=20).rev() {
        shared.iter().for_each(|item| drop(mesh.fetch(router, item)));
    }
    assert_eq!(mesh.origin.hits("/small") + mesh.origin.hits("/large"), 2);

    // The grid stays connected whichever of these is down, so every request must succeed.
    let mut serial = 0;
    for (a, b) in [(1, 2), (1, 6), (15, 20), (19, 20)] {
        std::thread::scope(|scope| {
            let cut = scope.spawn(|| mesh.lab.link(a, b).down());
            for router in [20, 13, 5, 16, 20, 2] {
                serial += 1;
                let len = [SMALL, LARGE][serial % 2];
                mesh.fetch(router, &mesh.publish(&format!("/{serial}"), len, 600));
            }
            cut.join().unwrap();
        });
        mesh.lab.link(a, b).up();
        mesh.lab.wait_for_link(a, b);
    }

    // The last row is cut off. It keeps what it has, and gets the rest once it is back.
    let (inside, outside) = (mesh.publish("/in", LARGE, 600), mesh.publish("/out", SMALL, 600));
    mesh.fetch(17, &inside);
    let border = || (11..=15).map(|n| mesh.lab.link(n, n + 5));
    border().for_each(|link| link.down());
    mesh.lab.wait_for_link(16, 17);
    mesh.fetch(16, &inside);
    assert!(mesh.daemon(18).get(&outside.url).status >= 500);
    border().for_each(|link| link.up());
    mesh.lab.wait_for_link(13, 18);
    mesh.lab.wait_for_routes();
    mesh.fetch(18, &outside);
}

#[test]
fn bare_routers_find_each_other_over_ipv6() {
    require_lab!("babeld");
    let mesh = Mesh::start_bare(babel(Topology::chain(4), Family::V6), &[1], INTERCEPT);
    let item = mesh.publish("/item", SMALL, 600);
    assert_eq!(mesh.fetch(3, &item).hops, Some(2));
    mesh.fetch(4, &item).assert(mesh.node(3), "kernel");
}

#[test]
fn a_router_uses_the_nearest_server_and_moves_on_when_it_dies() {
    require_lab!("babeld");
    let lab = babel(Topology::chain(5), Family::V4);
    let far_origin = Mesh::origin_behind(lab.node(5));
    let mesh = Mesh::start_bare(lab, &[1, 5], "");
    mesh.daemon(2).wait_for_status("both servers", |status| status.list("servers").len() >= 2);
    let publish = |path| {
        far_origin.publish(path, SMALL, 600);
        mesh.publish(path, SMALL, 600)
    };
    assert!(mesh.fetch(2, &publish("/before")).is(mesh.node(1)));
    mesh.daemon(1).kill();
    assert!(mesh.fetch(2, &publish("/after")).is(mesh.node(5)));
}

#[test]
fn replies_may_return_another_way() {
    require_lab!();
    // A ring: N4 asks by way of N2, and N1 answers by way of N3.
    let lab = Topology::graph(4, &[(1, 2), (2, 4), (1, 3), (3, 4)]).build();
    lab.node(4).route([(lab.node(1), lab.node(2), "to-n2".to_owned())]);
    lab.node(1).route([(lab.node(4), lab.node(3), "to-n3".to_owned())]);
    let mesh = Mesh::start(lab, crate::placement::EVERY_RELAY);
    for len in [SMALL, LARGE] {
        let item = mesh.publish(&format!("/{len}"), len, 600);
        mesh.fetch(4, &item);
        mesh.fetch(2, &item).assert(mesh.node(2), "local");

        // Now N1's kernel has it, and must not just turn the packet round.
        let held = mesh.publish(&format!("/held/{len}"), len, 600);
        mesh.fetch(1, &held);
        assert!(mesh.fetch(4, &held).is(mesh.node(1)));
    }
    assert_eq!(mesh.daemon(3).status().counter("reply_bytes"), 0);
}

#[test]
fn interfaces_are_followed_as_they_vanish_appear_and_change_address() {
    require_lab!("babeld");
    let mesh = Mesh::start_bare(babel(Topology::chain(3), Family::V4), &[1], INTERCEPT);
    let relay = mesh.daemon(2);
    mesh.lab.link(2, 3).remove();
    relay.wait_for_status("the interface to go", |status| status.list("interfaces").len() == 1);
    mesh.lab.connect(2, 3);
    relay.wait_for_status("the new interface", |status| status.hook("to-n3").is_some());
    mesh.daemon(3).wait_for_status("the new interface", |status| status.hook("to-n2").is_some());
    mesh.lab.wait_for_routes();
    mesh.wait_for_servers(&[1]);
    let item = mesh.publish("/small", SMALL, 600);
    relay.fetch(&item);
    mesh.fetch(3, &item).assert(relay.node(), "kernel");

    let item = mesh.publish("/large", LARGE, 600);
    relay.fetch(&item);
    relay.node().sh("ip address add 10.0.2.99 dev lo
        for dev in lo to-n3; do ip -4 address flush dev $dev to 10.0.2.1; done");
    relay.wait_for_status("the new address", |status| status.list("addresses") == ["10.0.2.99"]);
    wait_until("a route to it", || !mesh.node(3).ip("route show table all 10.0.2.99").is_empty());
    assert_eq!(mesh.fetch(3, &item).name, "10.0.2.99");
}
