//! Firmware, a store and signatures, which pass between the guest and routers of another CPU.

use std::fs;
use std::path::Path;

use cache_lab::{Family, Guest, StaticFile, Topology, require_lab, wait_until};

use super::{restart, start};
use crate::placement::{INTERCEPT, LARGE, SMALL};

/// Twelve routers, of which the guest is next to the gateway, and an image that fits in none.
#[test]
#[ignore = "run by `cargo xtask vm --arch mips`"]
fn firmware_crosses_the_uplink_once_and_outlives_the_origin() {
    require_lab!();
    const LEN: u64 = 10_000_000;
    let lab = Topology::grid(4, 3).build();
    let guest = Guest::boot(&lab, 2);
    let mesh = start(lab, &guest, |_| Some("--memory 8M".to_owned()));
    mesh.wait_for_neighbours();
    let image = mesh.origin.host("/firmware.bin", StaticFile::new(LEN)).item();
    let traffic = mesh.traffic_during(|| (2..=12).for_each(|n| drop(mesh.fetch(n, &image))));
    println!("{} bytes on the uplink, and {} in the mesh", traffic.uplink, traffic.mesh());
    // With no cache they are 11 and 30 copies.
    assert!(traffic.uplink < 2 * LEN && traffic.mesh() < 22 * LEN, "{traffic:?}");
    let status = mesh.daemon(2).status();
    assert!(status.pieces() > 0 && status.kernel("offer") + status.kernel("xdp_offer") > 0);

    mesh.origin.stop();
    // The guest, its neighbour, and the far corner.
    [2, 3, 12].into_iter().for_each(|n| drop(mesh.fetch(n, &image)));
}

#[test]
#[ignore = "run by `cargo xtask vm --arch mips`"]
fn a_store_outlives_a_kill_and_opens_on_another_cpu() {
    require_lab!();
    const STORE: &str = "--scheme hop-by-hop --memory 4M --store store --store-size 12M";
    let lab = Topology::chain(3).family(Family::V6).build();
    let guest = Guest::boot(&lab, 2);
    let mut mesh = start(lab, &guest, |n| Some(if n == 2 { STORE } else { INTERCEPT }.to_owned()));
    let mut items = [0, SMALL, LARGE].map(|n| mesh.publish(&format!("/{n}"), n, 3_600)).to_vec();
    items.push(mesh.origin.host("/file", StaticFile::new(3_000_000)).item());
    items.iter().for_each(|item| drop(mesh.fetch(2, item)));
    // Offsets in this one need more than 32 bits.
    let (map, far) = (mesh.origin.host("/map", StaticFile::new(100 << 30)), 99 << 30);
    mesh.daemon(2).fetch_range(&map, far..far + 16_000);
    let pieces = 3_000_000_u64.div_ceil(32 << 10) + 1;
    mesh.daemon(2).wait_for_status("every piece", |status| status.pieces() >= pieces);
    mesh.daemon(1).kill();

    restart(&mut mesh, &guest, 2, STORE);
    items.iter().for_each(|item| assert!(mesh.fetch(3, item).is(mesh.node(2)), "{}", item.url));
    assert!(mesh.daemon(3).fetch_range(&map, far..far + 16_000).is(mesh.node(2)));

    mesh.daemon(2).kill();
    copy_out(&guest, "/tmp/store", &mesh.node(3).dir().join("store"));
    restart(&mut mesh, &guest, 3, STORE);
    items.iter().for_each(|item| mesh.fetch(3, item).assert(mesh.node(3), "local"));
    mesh.daemon(3).fetch_range(&map, far..far + 16_000).assert(mesh.node(3), "local");
}

fn copy_out(guest: &Guest, folder: &str, to: &Path) {
    fs::create_dir(to).unwrap();
    for name in guest.list(folder) {
        match name.strip_suffix('/') {
            Some(name) => copy_out(guest, &format!("{folder}/{name}"), &to.join(name)),
            None => fs::write(to.join(&name), guest.read(&format!("{folder}/{name}"))).unwrap(),
        }
    }
}

#[test]
#[ignore = "run by `cargo xtask vm --arch mips`"]
fn signatures_are_checked_passed_on_and_made() {
    require_lab!();
    let lab = Topology::chain(3).build();
    let guest = Guest::boot(&lab, 2);
    let trust = |key: &str| format!("{INTERCEPT} --trust {}", key.trim());
    let gateways = trust(&lab.node(1).cache_user("keygen key").success());
    let roles = [&format!("{INTERCEPT} --sign key"), &gateways, &gateways];
    let mut mesh = start(lab, &guest, |n| Some(roles[n - 1].clone()));
    let file = mesh.origin.host("/file", StaticFile::new(600_000)).item();
    for item in [mesh.publish("/small", SMALL, 600), mesh.publish("/large", LARGE, 600), file] {
        mesh.fetch(2, &item);
        wait_until("the relay's copy", || mesh.daemon(2).holds(&item));
        mesh.fetch(3, &item).assert(mesh.node(2), "kernel");
    }
    assert_eq!([2, 3].map(|n| mesh.daemon(n).status().counter("forged")), [0, 0]);

    // Now the guest publishes a folder, and it and N3 trust only its own key.
    let own = trust(guest.cache_user("keygen key").lines().last().unwrap());
    let body = cache_lab::content("page", 600_000);
    guest.write("/tmp/site/page", &body);
    restart(&mut mesh, &guest, 2, &format!("{own} --sign key --serve files.mesh=site"));
    restart(&mut mesh, &guest, 3, &format!("{own} --server files.mesh=10.0.2.1"));
    assert!(mesh.daemon(3).get("http://files.mesh/page").body == body);

    let foreign = mesh.publish("/foreign", SMALL, 600);
    let response = mesh.daemon(2).get(&foreign.url);
    assert!(response.status >= 500, "{response:?}");
    assert!(mesh.daemon(2).status().counter("forged") >= 1);
}
