//! A file that no router can hold is kept in shares, twice over.

use cache_lab::{Mesh, Topology, require_lab, wait_until};

use super::{HASTY, MB, assert_fails, expired, first_pin, flush, json, signed_mesh};

/// How many routers have the rarest segment, and whether all of it is pinned.
fn copies(mesh: &Mesh, router: usize, url: &str) -> (u64, bool) {
    let found = json(mesh.node(router), &format!("where {url}"));
    let pinned = found["routers"].as_array().unwrap().iter().filter(|it| it["pinned"] == true);
    let ranges: Vec<_> = pinned.flat_map(|router| router["held"].as_array().unwrap()).collect();
    let holders = |at| {
        ranges.iter().filter(|it| (it[0].as_u64()..it[1].as_u64()).contains(&Some(at))).count()
            as u64
    };
    (
        (0..found["segments"].as_u64().unwrap()).map(holders).min().unwrap_or(0),
        found["pinned"] == true,
    )
}

fn share(mesh: &Mesh, router: usize) -> u64 {
    json(mesh.node(router), "pins")["share_bytes"].as_u64().unwrap()
}

#[test]
fn twenty_four_megabytes_on_twelve_routers_survive_the_uplink_and_any_one_router() {
    require_lab!();
    let mesh =
        signed_mesh(Topology::grid(4, 3).build(), "--memory 16M --pin-interval 2s", |_| true);
    let image = mesh.origin.host("/image", cache_lab::StaticFile::new(24 * MB).fresh_for(1));
    assert_fails(mesh.node(1), &format!("pin {}", image.url), &["needs 23.2 MiB", "--spread"]);
    mesh.node(1).cache_user(&format!("pin --spread {}", image.url)).success();
    assert_eq!(first_pin(mesh.node(1))["copies"], 2);
    mesh.uplink().down();
    // Each segment is pinned at two routers, so no one router is needed.
    assert!(copies(&mesh, 12, &image.url).0 >= 2);

    // The others make up for the very router that ordered it.
    mesh.daemon(1).kill();
    wait_until("two copies again", || copies(&mesh, 12, &image.url).0 >= 2);
    mesh.daemon(7).kill();
    mesh.fetch(12, &image.item());
}

#[test]
fn only_owners_who_allow_it_keep_a_share_and_unpin_ends_it() {
    require_lab!();
    let lab = Topology::graph(5, &[(1, 2), (1, 3), (1, 4), (1, 5)]).build();
    let other = lab.node(1).cache_user("keygen other").success();
    let args = [
        "",
        "--spread-size 2M --store store",
        "--spread-size 2M",
        "",
        &format!("--spread-size 2M --trust {other}"),
    ];
    let mut mesh = Mesh::start_with(lab, |n| Some(format!("--memory 8M {HASTY} {}", args[n - 1])));
    mesh.wait_for_neighbours();
    let (large, image) = (expired(&mesh, "/large", 3 * MB), expired(&mesh, "/image", MB));
    let refusal = ["two copies need 6.1 MiB", "the 2 routers", "room for 4 MiB"];
    assert_fails(mesh.node(1), &format!("pin --spread {}", large.url), &refusal);
    let tile = expired(&mesh, "/tile", 500);
    mesh.node(1).cache_user(&format!("pin --spread {} {}", image.url, tile.url)).success();
    assert_eq!(
        [1, 2, 3, 4, 5].map(|router| share(&mesh, router) > MB),
        [false, true, true, false, false]
    );

    flush(&mesh, mesh.daemon(3));
    mesh.origin.stop();
    mesh.daemon_mut(2).restart();
    // The router that gave the order keeps each item too, and the tile is all item.
    assert_eq!([&image, &tile].map(|file| copies(&mesh, 4, &file.url)), [(2, true), (3, true)]);
    [image, tile].iter().for_each(|file| _ = mesh.fetch(4, &file.item()));
    mesh.node(1).cache_user("unpin --all").success();
    wait_until("the shares to end", || share(&mesh, 2) + share(&mesh, 3) == 0);
}
