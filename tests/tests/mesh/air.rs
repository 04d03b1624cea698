//! Real daemons on ns-3's 802.11. Nothing here is timed: `cargo xtask bench radio` does that.

use std::time::Duration;

use cache_lab::{Field, Mesh, Rate, StaticFile, Topology, Waypoint, require_lab, wait_until};

#[test]
#[ignore = "slow: cargo xtask test --all"]
fn each_hop_takes_airtime_and_hidden_routers_collide() {
    require_lab!("babeld", "g++");
    let mesh = Mesh::start(Topology::on_air(Field::grid(Rate::G6, 4, 1)).build(), "");
    let image = mesh.origin.host("/image", StaticFile::new(750_000)).item();
    let (answerer, usage) = mesh.lab.air().during(|| mesh.fetch(4, &image));
    assert_eq!(answerer.hops, Some(3));
    // A second on each hop at 6 Mbit/s.
    assert!(usage.airtime > Duration::from_secs(3) && usage.retries > 0, "{usage:?}");
    mesh.origin.stop();
    mesh.fetch(3, &image);
}

#[test]
#[ignore = "slow: cargo xtask test --all"]
fn a_router_that_drives_into_range_gets_a_route() {
    require_lab!("babeld", "g++");
    let mut field = Field::still(Rate::Minstrel, [(0.0, 0.0), (500.0, 0.0)]);
    field.paths[1].push(Waypoint { seconds: 1.0, x: 20.0, y: 0.0 });
    let mesh = Mesh::start(Topology::on_air(field).build(), "");
    assert!(!mesh.lab.has_route(2, 1));
    mesh.lab.air().start_moving();
    wait_until("routes", || mesh.lab.has_route(2, 1) && mesh.lab.has_route(1, 2));
    mesh.fetch(2, &mesh.publish("/tile", 20_000, 60));
}
