//! Real clients that ask for ranges: wget, aria2 and the PMTiles reader.

use std::fs;
use std::path::Path;

use cache_lab::{HostedFile, Node, PROXY, StaticFile, Topology, require_lab, skip};

use super::{MB, assert_one_copy, host, start};

/// Where `cargo xtask test` installs the PMTiles library.
const PYTHON: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../target/tools/pmtiles/bin/python3");

#[track_caller]
fn assert_saved(node: &Node, file: &HostedFile) {
    assert!(fs::read(node.dir().join("saved")).unwrap() == *file.item().body, "wrong bytes");
}

fn wget(node: &Node, file: &HostedFile) {
    let options = "--no-verbose --continue --tries=3 --waitretry=0 --output-document saved";
    node.sh(&format!("http_proxy={PROXY} wget {options} {}", file.url));
    assert_saved(node, file);
}

#[test]
fn wget_gets_past_an_origin_that_ends_every_response_early() {
    require_lab!("wget");
    let mesh = start(Topology::chain(4), "--memory 16M");
    let file = mesh.origin.host("/image", StaticFile::new(3 * MB).cut_after(MB));
    wget(mesh.node(4), &file);
    assert_one_copy("the origin", file.sent(), file.size());
}

#[test]
#[ignore = "slow: cargo xtask test --all"]
fn wget_moves_only_what_it_lacks_and_a_second_router_does_so_offline() {
    require_lab!("wget");
    let mesh = start(Topology::testbed(), "--memory 16M");
    let file = host(&mesh, 3 * MB);
    for router in [4, 5] {
        mesh.node(router).write("saved", file.bytes(0..2 * MB + 1));
        let traffic = mesh.traffic_during(|| wget(mesh.node(router), &file));
        assert_one_copy("a link", traffic.uplink.max(traffic.busiest_link()), MB);
        mesh.origin.stop();
    }
}

#[test]
#[ignore = "slow: cargo xtask test --all"]
fn aria2_with_four_connections_moves_one_copy() {
    require_lab!("aria2c");
    let mesh = start(Topology::chain(4), "--memory 8M");
    let file = host(&mesh, 20 * MB);
    let options = "--no-conf -x4 --split=4 --min-split-size=1M --max-tries=1 --out=saved";
    let traffic = mesh.traffic_during(|| {
        mesh.node(4).sh(&format!("aria2c {options} --http-proxy={PROXY} {}", file.url));
    });
    assert_saved(mesh.node(4), &file);
    assert_one_copy("the uplink", traffic.uplink, file.size());
    assert_one_copy("a link", traffic.busiest_link(), file.size());
}

#[test]
fn the_pmtiles_reader_works_from_two_routers_the_second_with_the_origin_down() {
    require_lab!();
    if !Path::new(PYTHON).exists() {
        return skip("the PMTiles library is not installed");
    }
    // The archive fits in no cache.
    let mesh = start(Topology::testbed(), "--memory 4M");
    let run = |router, args: &str| {
        mesh.node(router).write("client.py", include_str!("pmtiles_client.py"));
        mesh.node(router).sh(&format!("http_proxy=http://{PROXY} '{PYTHON}' -B client.py {args}"));
    };
    run(1, "write map.pmtiles");
    let archive = fs::read(mesh.node(1).dir().join("map.pmtiles")).unwrap();
    let file = mesh.origin.host("/map.pmtiles", StaticFile::of(&archive));
    for router in [4, 5] {
        run(router, &format!("read {}", file.url));
        mesh.origin.stop();
    }
    assert!(file.sent() < file.size() / 10, "the origin sent {} of {}", file.sent(), file.size());
}
