//! Neighbours keep different parts of a file that fits in no cache, and so have it between them.

use cache_lab::{Family, Topology, require_lab};

use super::{PIECE, SEGMENT, assert_one_copy, host, start};
use crate::placement::INTERCEPT;

const LEN: u64 = 2_200_000;

fn outlives_the_origin(family: Family, args: &str) {
    let mesh = start(Topology::grid(3, 3).family(family), args);
    mesh.wait_for_neighbours();
    let item = host(&mesh, LEN).item();
    let fetch_in_turn = || (2..=9).for_each(|router| drop(mesh.fetch(router, &item)));
    let traffic = mesh.traffic_during(fetch_in_turn);
    // With no cache it is eight copies.
    assert!(traffic.uplink < 2 * LEN, "{traffic:?}");
    let held: Vec<_> = mesh.daemons().map(|daemon| daemon.status().pieces()).collect();
    assert!(held.iter().all(|pieces| (1..LEN / PIECE).contains(pieces)), "{held:?}");
    mesh.origin.stop();
    fetch_in_turn();
}

const IN_RAM: &str = "--memory 2M";
const ON_DISK: &str = "--memory 2M --store store --store-size 1500K";

#[test]
fn a_file_larger_than_any_ram_outlives_the_origin_over_ipv4() {
    require_lab!();
    outlives_the_origin(Family::V4, IN_RAM);
}

#[test]
#[ignore = "slow: cargo xtask test --all"]
fn a_file_larger_than_any_ram_outlives_the_origin_over_ipv6() {
    require_lab!();
    outlives_the_origin(Family::V6, IN_RAM);
}

#[test]
#[ignore = "slow: cargo xtask test --all"]
fn a_file_larger_than_any_disk_outlives_the_origin_over_ipv4() {
    require_lab!();
    outlives_the_origin(Family::V4, ON_DISK);
}

#[test]
#[ignore = "slow: cargo xtask test --all"]
fn a_file_larger_than_any_disk_outlives_the_origin_over_ipv6() {
    require_lab!();
    outlives_the_origin(Family::V6, ON_DISK);
}

#[test]
fn a_download_takes_each_part_from_its_nearest_holder() {
    require_lab!();
    let mesh = start(Topology::chain(4), INTERCEPT);
    let quarter = 2 * SEGMENT;
    let file = host(&mesh, 4 * quarter);
    // N3 has the first half, N2 the middle half, and only the origin has the end.
    for (router, start) in [(3, 0), (2, quarter)] {
        let daemon = mesh.daemon(router);
        daemon.fetch_range(&file, start..start + 2 * quarter);
        daemon.wait_for_status("half", |status| status.pieces() * PIECE >= 2 * quarter);
    }
    let traffic = mesh.traffic_during(|| assert!(mesh.fetch(4, &file.item()).is(mesh.node(3))));
    assert!(traffic.uplink >= quarter, "a range fetched more than itself: {traffic:?}");
    assert_one_copy("the link from N2", traffic.link(2, 3), 2 * quarter);
    assert_one_copy("the link from the gateway", traffic.link(1, 2), quarter);
    assert_one_copy("the uplink", traffic.uplink, quarter);
}
