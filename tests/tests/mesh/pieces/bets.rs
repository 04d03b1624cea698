//! Ranges and large files cost the uplink no more than they do with no cache, or soon stop to.

use std::sync::atomic::{AtomicUsize, Ordering};

use cache_lab::{
    Mesh, PROXY, Received, Reply, StaticFile, Topology, Validators, content, require_lab,
};

use super::{MB, PIECE, start};

fn mesh() -> Mesh {
    start(Topology::chain(3), "--memory 8M")
}

/// Plain HTTP's bytes for `len` of body, by the rule that `cargo xtask compare` applies.
fn bound(len: u64) -> u64 {
    len + len * 15 / 100 + 64_000
}

#[test]
fn a_file_that_is_replaced_while_routers_hold_its_start_arrives_in_its_new_version() {
    require_lab!();
    let mesh = mesh();
    for (path, held) in [("/first-piece", 1_000), ("/half", MB)] {
        let file = mesh.origin.host(path, StaticFile::new(2 * MB));
        (1..=3).for_each(|number| drop(mesh.daemon(number).fetch_range(&file, 0..held)));
        file.replace();
        [3, 2, 1].into_iter().for_each(|number| drop(mesh.fetch(number, &file.item())));
    }
}

#[test]
fn so_it_does_from_an_origin_that_is_slow_to_answer() {
    require_lab!();
    let mesh = mesh();
    let file = mesh.origin.host("/slow", StaticFile::new(MB));
    mesh.daemon(3).fetch_range(&file, 0..1_000);
    let (new, url) = (content("new", MB as usize), file.item().url);
    let reply = Reply::new(200, &new).header("ETag", "\"new\"");
    mesh.origin.handle("/slow", move |_| {
        std::thread::sleep(std::time::Duration::from_secs(3));
        reply.clone()
    });
    assert!(mesh.daemon(3).get(&url).body == new);
}

#[test]
fn ranges_from_three_servers_with_a_tag_each_cross_the_uplink_once() {
    require_lab!();
    let mesh = mesh();
    let (body, turn) = (content("cdn", 6 * MB as usize), AtomicUsize::new(0));
    let served = body.clone();
    mesh.origin.handle("/cdn", move |request: &Received| {
        let tag = format!("\"{}\"", turn.fetch_add(1, Ordering::Relaxed) % 3);
        let differs = |name| request.header(name).is_some_and(|it| it != tag);
        let range = request.header("range").filter(|_| !differs("if-range")).and_then(|field| {
            let (first, last) = field.strip_prefix("bytes=")?.split_once('-')?;
            Some((first.parse::<usize>().ok()?, last.parse::<usize>().ok()?.min(served.len() - 1)))
        });
        let reply = match range {
            _ if differs("if-match") => Reply::new(412, ""),
            Some((first, last)) => Reply::new(206, &served[first..=last])
                .header("Content-Range", &format!("bytes {first}-{last}/{}", served.len())),
            None => Reply::new(200, &served),
        };
        reply.header("ETag", &tag).header("Cache-Control", "max-age=600")
    });
    let traffic = mesh.traffic_during(|| {
        for start in (0..6).map(|at| at * MB) {
            let request =
                mesh.daemon(3).request(&mesh.origin.url("/cdn")).range(&(start..start + MB));
            assert!(request.send().unwrap().body == body[start as usize..(start + MB) as usize]);
        }
    });
    assert!(traffic.uplink <= bound(6 * MB), "{traffic:?}");
}

#[test]
fn a_download_is_resumed_at_its_own_cost_with_no_validator() {
    require_lab!();
    let mesh = mesh();
    let file = mesh.origin.host("/film", StaticFile::new(30 * MB).validators(Validators::None));
    for has_manifest in [false, true] {
        if has_manifest {
            drop(super::begin(mesh.daemon(2), &file, 1));
            file.break_off();
        }
        let traffic = mesh.traffic_during(|| {
            drop(mesh.daemon(2 + usize::from(!has_manifest)).fetch_range(&file, 29 * MB..30 * MB))
        });
        assert!(traffic.uplink <= bound(2 * MB), "{traffic:?}");
    }
}

#[test]
fn a_download_manager_fetches_one_copy_from_an_origin_that_ignores_ranges() {
    require_lab!("aria2c");
    let mesh = mesh();
    let file = mesh.origin.host("/film", StaticFile::new(12 * MB).ignoring_range());
    let aria2 = format!("aria2c -q -x8 -s8 -k1M --http-proxy=http://{PROXY} {}", file.url);
    let traffic = mesh.traffic_during(|| drop(mesh.node(3).sh(&aria2)));
    assert!(std::fs::read(mesh.node(3).dir().join("film")).unwrap() == *file.item().body);
    assert!(traffic.uplink < 2 * file.size(), "{traffic:?}");
}

#[test]
fn ranges_are_no_longer_widened_for_an_origin_where_nobody_wants_the_rest() {
    require_lab!();
    let mesh = mesh();
    for (path, most) in [("/index.xml.zck", 0), ("/archive", 8 * PIECE)] {
        let file = mesh.origin.host(path, StaticFile::new(10 * MB));
        for start in (0..40).map(|at| 100 + at * 3 * PIECE) {
            mesh.daemon(3).fetch_range(&file, start..start + 1_000);
        }
        assert!(file.sent() <= 40_000 + most, "{path}: the origin sent {}", file.sent());
    }
}
