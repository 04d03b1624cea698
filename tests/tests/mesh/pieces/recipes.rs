//! Files that share bytes. Router 1 is beyond the one link to router 2.

use cache_lab::{Item, Mesh, Reply, StaticFile, Topology, content, require_lab};

use super::{MB, start};

fn cloud(args: &str) -> Mesh {
    let mesh = start(Topology::graph(4, &[(1, 2), (2, 3), (2, 4)]), args);
    mesh.wait_for_neighbours();
    mesh
}

fn bytes(header: usize) -> Vec<u8> {
    [content(&header.to_string(), header), content("shared", 2 * MB as usize)].concat()
}

fn image(mesh: &Mesh, header: usize) -> Item {
    mesh.origin.host(&format!("/{header}.bin"), StaticFile::of(&bytes(header))).item()
}

#[test]
fn another_models_image_is_rebuilt_from_a_neighbours_disk_and_then_serves_offline() {
    require_lab!();
    let mesh = cloud("--store store");
    mesh.fetch(3, &image(&mesh, 512));
    for (router, header) in [(4, 20_001), (3, 7)] {
        let other = image(&mesh, header);
        let traffic = mesh.traffic_during(|| _ = mesh.fetch(router, &other));
        assert!(traffic.link(1, 2) < MB / 4, "{traffic:?}");
        let daemon = mesh.daemon(router);
        assert!(daemon.status().number("saved", "rebuilt_bytes") > 3 * MB / 2);
        assert!(mesh.node(router).cache_user("status").success().contains("MiB rebuilt from"));
    }
    let rebuilt = image(&mesh, 20_001);
    mesh.lab.link(1, 2).down();
    mesh.fetch(2, &rebuilt);
}

#[test]
fn a_pin_is_rebuilt_too() {
    require_lab!();
    let mesh = cloud("--pin-duty 100 --pin-rate 0");
    mesh.fetch(3, &image(&mesh, 512));
    let other = image(&mesh, 999);
    let pin = || _ = mesh.node(4).cache_user(&format!("pin {}", other.url)).success();
    let traffic = mesh.traffic_during(pin);
    assert!(traffic.link(1, 2) < MB / 4, "{traffic:?}");
    assert!(mesh.daemon(4).holds(&other));
}

#[test]
fn a_private_response_is_no_seed_and_nor_is_a_purged_file() {
    require_lab!();
    let mesh = cloud("");
    mesh.origin.serve("/own", Reply::new(200, bytes(1)).header("Cache-Control", "private"));
    assert_eq!(mesh.daemon(3).get(&mesh.origin.url("/own")).body.len() as u64, 2 * MB + 1);
    let first = image(&mesh, 2);
    mesh.fetch(3, &first);
    mesh.node(1).cache_user(&format!("purge {}", first.url)).success();
    mesh.fetch(4, &image(&mesh, 3));
    assert!(mesh.daemons().all(|it| it.status().number("saved", "rebuilt_bytes") == 0));
}
