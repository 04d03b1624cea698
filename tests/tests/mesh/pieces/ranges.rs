//! A range costs about its own size, however long the file.

use std::ops::Range;

use cache_lab::{HostedFile, Mesh, Response, StaticFile, Topology, require_lab};

use super::{MB, PIECE, SEGMENT, host, start};
use crate::placement::{LARGE, SMALL};

/// Fetches 16 KiB, which may lie in two pieces.
#[track_caller]
fn assert_cheap(mesh: &Mesh, router: usize, file: &HostedFile, offset: u64) {
    let traffic = mesh.traffic_during(|| {
        mesh.daemon(router).fetch_range(file, offset..offset + 16_384);
        file.wait_until_idle();
    });
    assert!(traffic.uplink.max(traffic.busiest_link()) <= 110_000, "at {offset}: {traffic:?}");
}

#[test]
#[ignore = "slow: cargo xtask test --all"]
fn each_small_range_of_a_file_too_large_to_keep_moves_little() {
    require_lab!();
    let mesh = start(Topology::chain(4), "--memory 32M");
    for len in [60 * MB, 2_000 * MB] {
        let file = host(&mesh, len);
        for offset in [0, len / 3, len - 16_384] {
            assert_cheap(&mesh, 4, &file, offset);
        }
        assert!(file.sent() <= 6 * PIECE, "the origin sent {}", file.sent());
    }
}

#[test]
fn a_range_of_100_gb_moves_little_and_a_neighbour_gets_it_offline() {
    require_lab!();
    let mesh = start(Topology::testbed(), "--memory 8M");
    let file = host(&mesh, 100_000 * MB);
    let offset = (file.size() / 2).next_multiple_of(PIECE) - 8_000;
    assert_cheap(&mesh, 4, &file, offset);
    mesh.origin.stop();
    mesh.lab.link(1, 2).down();
    mesh.daemon(5).fetch_range(&file, offset..offset + 16_384);
}

#[test]
fn the_gateways_own_ranges_reach_the_origin_as_ranges() {
    require_lab!();
    let mesh = start(Topology::chain(1), "--memory 64M");
    let file = mesh.origin.host("/map", StaticFile::new(30 * MB));
    for offset in [100, 20 * MB] {
        assert_cheap(&mesh, 1, &file, offset);
    }
    let asked = mesh.origin.received("/map");
    assert!(asked.len() == 2 && asked.iter().all(|it| it.header("range").is_some()), "{asked:?}");
    assert!(file.sent() <= 4 * PIECE, "the origin sent {}", file.sent());
}

#[test]
fn every_form_of_range_is_right_on_a_miss_and_on_a_hit() {
    require_lab!();
    let mesh = start(Topology::chain(3), "--memory 32M");
    let end = 3 * SEGMENT + 100;
    let forms = [
        ("0-0".to_owned(), 0..1),
        (format!("{}-{PIECE}", PIECE - 1), PIECE - 1..PIECE + 1),
        (format!("{}-{}", SEGMENT - 1, 2 * SEGMENT), SEGMENT - 1..2 * SEGMENT + 1),
        ("-101".to_owned(), end - 101..end),
        (format!("{}-", end - 1), end - 1..end),
        (format!("5-{}", 2 * end), 5..end),
    ];
    let host = |path: &str| mesh.origin.host(path, StaticFile::new(end));
    let ask = |file: &HostedFile, form: &str| {
        mesh.daemon(3).request(&file.url).header("Range", &format!("bytes={form}"))
    };
    for (form, range) in forms {
        let file = host(&format!("/{form}"));
        for _ in 0..2 {
            file.check_range(range.clone(), &ask(&file, &form).send().unwrap());
        }
    }

    let file = host("/conditions");
    let beyond = ask(&file, &format!("{end}-")).send().unwrap();
    let got = (beyond.status, beyond.header("content-range"));
    assert_eq!(got, (416, Some(format!("bytes */{end}"))));
    let if_range = |validator: &str| ask(&file, "10-19").header("If-Range", validator).send();
    file.check_range(10..20, &if_range(&file.validator().unwrap()).unwrap());
    file.item().check(&if_range("\"another\"").unwrap());
}

#[track_caller]
fn check_multipart(file: &HostedFile, ranges: &[Range<u64>], response: &Response) {
    assert_eq!(response.status, 206, "{response:?}");
    let kind = response.header("content-type").unwrap_or_default();
    let boundary = kind.strip_prefix("multipart/byteranges; boundary=").expect(&kind);
    let delimiter = format!("--{}", boundary.trim_matches('"'));
    let mut rest = response.body.trim_ascii_start();
    for range in ranges {
        let head_len = rest.windows(4).position(|it| it == b"\r\n\r\n").expect("no part") + 4;
        let head = String::from_utf8_lossy(&rest[..head_len]);
        let field =
            format!("content-range: bytes {}-{}/{}\r\n", range.start, range.end - 1, file.size());
        assert!(head.starts_with(&delimiter) && head.to_lowercase().contains(&field), "{head}");
        let body = [&file.bytes(range.clone())[..], b"\r\n"].concat();
        rest = rest[head_len..].strip_prefix(&body[..]).expect("a part has wrong bytes");
    }
    assert_eq!(String::from_utf8_lossy(rest).trim_end(), format!("{delimiter}--"));
}

#[test]
fn several_ranges_get_multipart_byteranges() {
    require_lab!();
    let mesh = start(Topology::chain(4), "--memory 8M");
    for len in [SMALL as u64, LARGE as u64, 20 * MB] {
        let (file, ranges) = (host(&mesh, len), [0..10, 1_000..1_010, len - 500..len]);
        let field = format!("bytes=0-9,1000-1009,{}-", len - 500);
        let request = mesh.daemon(4).request(&file.url).header("Range", &field);
        let traffic = mesh.traffic_during(|| {
            (0..2).for_each(|_| check_multipart(&file, &ranges, &request.send().unwrap()));
        });
        assert!(traffic.uplink.max(traffic.busiest_link()) < MB, "{traffic:?}");
    }
}
