//! A transfer goes on from where it broke, and stops when nobody wants it.

use cache_lab::{HostedFile, Mesh, StaticFile, Topology, Validators, require_lab};

use super::{MB, PIECE, assert_one_copy, begin, host, start, wait_for_all_pieces};
use crate::placement::{EVERY_RELAY, INTERCEPT};

/// N3 has read half of a file from N2 when `strike` takes that copy away.
fn goes_on_from_the_gateway(strike: impl Fn(&Mesh, &HostedFile)) {
    let mesh = start(Topology::chain(3), &format!("{INTERCEPT} --memory 32M"));
    let file = host(&mesh, 8 * MB);
    mesh.fetch(2, &file.item());
    wait_for_all_pieces(mesh.daemon(2), &file);
    let traffic = mesh.traffic_during(|| {
        let download = begin(mesh.daemon(3), &file, 4 * MB);
        strike(&mesh, &file);
        assert!(file.item().check(&download.finish().unwrap()).is(mesh.node(2)));
    });
    assert!(traffic.link(1, 2) > MB, "it had read too far ahead to notice: {traffic:?}");
    assert_one_copy("the second half", traffic.link(1, 2), 4 * MB);
}

#[test]
fn a_download_goes_on_when_its_holder_dies() {
    require_lab!();
    goes_on_from_the_gateway(|mesh, _| mesh.daemon(2).kill());
}

#[test]
#[ignore = "slow: cargo xtask test --all"]
fn a_download_goes_on_when_its_holder_drops_the_file() {
    require_lab!();
    goes_on_from_the_gateway(|mesh, file| {
        mesh.node(2).cache_user(&format!("purge {}", file.url)).success();
    });
}

#[test]
fn the_origin_is_asked_for_the_rest_with_range_and_if_range() {
    require_lab!();
    let mesh = start(Topology::chain(3), "--memory 16M");
    for (path, validators) in [("/etag", Validators::Both), ("/date", Validators::LastModified)] {
        let file = StaticFile::new(2 * MB).validators(validators).cut_after(600_000);
        let file = mesh.origin.host(path, file);
        mesh.fetch(3, &file.item());
        assert_one_copy("the origin", file.sent(), file.size());
        let asked = mesh.origin.received(path);
        assert!(asked.len() >= 4, "{asked:?}");
        for request in &asked[1..] {
            let range = request.header("range").expect("it asked for everything again");
            let (first, _) = range.trim_start_matches("bytes=").split_once('-').unwrap();
            assert!(first.parse::<u64>().unwrap().is_multiple_of(PIECE), "{range}");
            assert_eq!(request.header("if-range"), file.validator());
        }
    }
}

#[test]
fn the_transfer_stops_when_the_last_reader_leaves() {
    require_lab!();
    // There is room for the file, which is no reason to fetch it.
    let mesh = start(Topology::chain(3), &format!("{EVERY_RELAY} --memory 128M"));
    let file = host(&mesh, 40 * MB);
    let [first, mut last] = [2, 3].map(|router| begin(mesh.daemon(router), &file, MB / 2));
    drop(first);
    last.advance(5 * MB / 2).unwrap();
    assert!(last.response.body == file.bytes(0..3 * MB), "it stopped with the first reader");
    drop(last);
    file.wait_until_idle();
    let traffic = mesh.traffic();
    assert!(traffic.uplink.max(traffic.busiest_link()) < 7 * MB, "{traffic:?}");
}
