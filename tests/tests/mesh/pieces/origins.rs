//! Origins that change a file, ignore `Range`, or give no validator or no length.

use std::io::ErrorKind::{ConnectionReset, UnexpectedEof};
use std::io::Write;
use std::sync::atomic::{AtomicUsize, Ordering};

use cache_lab::{
    Download, Item, Mesh, Received, Reply, StaticFile, Topology, Validators, content, require_lab,
    wait_until,
};

use super::{MB, PIECE, begin, start, wait_for_all_pieces};
use crate::placement::EVERY_RELAY;

const LEN: u64 = 2 * MB;

fn origins() -> [(&'static str, StaticFile); 7] {
    let file = || StaticFile::new(LEN);
    let unnamed = || file().validators(Validators::None);
    [
        ("/etag", file()),
        ("/last-modified", file().validators(Validators::LastModified)),
        ("/no-ranges", file().ignoring_range()),
        ("/no-length", file().chunked()),
        ("/no-validator", unnamed()),
        ("/no-validator-or-ranges", unnamed().ignoring_range()),
        ("/no-validator-or-length", unnamed().chunked()),
    ]
}

/// Two leaves behind one relay, with room for everything.
fn mesh() -> Mesh {
    start(Topology::graph(4, &[(1, 2), (2, 3), (2, 4)]), &format!("{EVERY_RELAY} --memory 64M"))
}

#[track_caller]
fn assert_cut_short(mut download: Download, item: &Item) {
    assert_eq!(download.response.status, 200, "{}: {:?}", item.url, download.response);
    let outcome = download.advance(u64::MAX).map_err(|error| error.kind());
    assert!(item.body.starts_with(&download.response.body), "{}: versions are mixed", item.url);
    // A client that was left to time out has not been told.
    let told = matches!(outcome, Err(ConnectionReset | UnexpectedEof));
    assert!(told, "{}: the download ended with {outcome:?}", item.url);
}

#[test]
fn a_file_that_changes_half_way_is_cut_and_the_next_request_gets_the_new_one() {
    require_lab!();
    let mesh = mesh();
    for (path, file) in origins() {
        let file = mesh.origin.host(path, file);
        let old = file.item();
        file.stall_at(LEN / 2);
        let download = begin(mesh.daemon(3), &file, LEN / 4);
        file.replace();
        assert_cut_short(download, &old);
        mesh.fetch(3, &file.item());
    }
}

#[test]
#[ignore = "slow: cargo xtask test --all"]
fn pieces_held_of_an_old_version_never_complete_a_new_one() {
    require_lab!();
    let mesh = mesh();
    for (path, file) in origins().into_iter().take(2) {
        let file = mesh.origin.host(path, file);
        let old = file.item();
        mesh.daemon(3).fetch_range(&file, 0..LEN / 4);
        file.wait_until_idle();
        file.replace();
        // The old version is still fresh, so N4 may begin with it, but nobody has its end.
        let download = mesh.daemon(4).request(&file.url).open().unwrap();
        if download.response.header("last-modified") == file.last_modified() {
            file.item().check(&download.finish().unwrap());
        } else {
            assert_cut_short(download, &old);
        }
        mesh.fetch(4, &file.item());
    }
}

#[test]
#[ignore = "slow: cargo xtask test --all"]
fn a_broken_response_is_continued_even_with_no_ranges_or_validator() {
    require_lab!();
    let mesh = mesh();
    // With no length the gateway is free to give up.
    for (path, file) in origins().into_iter().filter(|(path, _)| !path.ends_with("length")) {
        let file = mesh.origin.host(path, file);
        file.stall_at(LEN / 2);
        let download = begin(mesh.daemon(3), &file, LEN / 4);
        file.break_off();
        file.item().check(&download.finish().expect(path));
    }
}

#[test]
#[ignore = "slow: cargo xtask test --all"]
fn a_file_is_shared_and_serves_ranges_offline_whatever_the_origin_lacks() {
    require_lab!();
    let mesh = mesh();
    let files = origins().map(|(path, file)| mesh.origin.host(path, file));
    files.iter().for_each(|file| drop(mesh.fetch(3, &file.item())));
    mesh.origin.stop();
    for file in &files {
        let traffic = mesh.traffic_during(|| {
            mesh.daemon(4).fetch_range(file, MB..MB + 1_000);
        });
        assert!(traffic.busiest_link() < LEN / 4, "{}: {traffic:?}", file.url);
        mesh.fetch(4, &file.item());
    }
}

#[test]
#[ignore = "slow: cargo xtask test --all"]
fn a_first_request_for_a_range_is_right_whatever_the_origin_lacks() {
    require_lab!();
    let mesh = mesh();
    for (path, file) in origins() {
        let (file, range) = (mesh.origin.host(path, file), MB..MB + 1_000);
        let response = mesh.daemon(3).request(&file.url).range(&range).send().expect(path);
        // A body of unknown length may be given whole.
        if path.ends_with("length") && response.status == 200 {
            file.item().check(&response);
        } else {
            file.check_range(range, &response);
        }
        mesh.fetch(4, &file.item());
    }
}

#[test]
fn revalidation_moves_no_piece_unless_the_file_has_changed() {
    require_lab!();
    let mesh = mesh();
    let file = mesh.origin.host("/image", StaticFile::new(LEN));
    let reload = || {
        let request = mesh.daemon(3).request(&file.url).header("Cache-Control", "no-cache");
        file.item().check(&request.send().unwrap());
    };
    mesh.fetch(3, &file.item());
    wait_for_all_pieces(mesh.daemon(3), &file);
    let hits = mesh.origin.hits("/image");
    let traffic = mesh.traffic_during(reload);
    assert!(mesh.origin.hits("/image") > hits, "the origin was not asked");
    assert!(traffic.uplink.max(traffic.busiest_link()) < PIECE, "{traffic:?}");
    file.replace();
    reload();
}

/// Answers a range with the part of `body` that was asked for, and lets `bend` change the head.
fn answer_range(body: &[u8], request: &Received, bend: impl Fn(String) -> String) -> Vec<u8> {
    let range = request.header("range").and_then(|field| {
        let (first, last) = field.strip_prefix("bytes=")?.split_once('-')?;
        Some(first.parse().ok()?..body.len().min(last.parse::<usize>().ok()? + 1))
    });
    let reply = |status, part| {
        Reply::new(status, part).header("ETag", "\"1\"").header("Cache-Control", "max-age=600")
    };
    let Some(range) = range else { return [reply(200, body).head().as_bytes(), body].concat() };
    let field = format!("bytes {}-{}/{}", range.start, range.end - 1, body.len());
    let head = reply(206, &body[range.clone()]).header("Content-Range", &field);
    [bend(head.header("Content-MD5", "part").head()).as_bytes(), &body[range]].concat()
}

#[test]
fn a_part_is_never_taken_for_the_whole_file() {
    require_lab!();
    let mesh = mesh();
    let bends = [
        ("/part-called-200", 600_000, [" 206 ", " 200 "]),
        ("/short-206", 20_000, ["Length: 20000", "Length: 5000"]),
    ];
    for (path, len, [right, wrong]) in bends {
        let item = Item { url: mesh.origin.url(path), body: content(path, len).into() };
        let body = item.body.clone();
        mesh.origin.script(path, move |request, stream| {
            stream.write_all(&answer_range(&body, request, |head| head.replace(right, wrong)))
        });
        let part = mesh.daemon(3).request(&item.url).range(&(0..100)).send().unwrap();
        assert_eq!(part.header("content-range"), Some(format!("bytes 0-99/{len}")), "{path}");
        let whole = mesh.daemon(4).get(&item.url);
        item.check(&whole);
        assert_eq!(whole.header("content-md5"), None, "{path}");
    }
}

#[test]
fn pieces_outlast_a_captive_portal_and_a_cdn_whose_origin_is_down() {
    require_lab!();
    let mesh = mesh();
    for status in [302, 511, 522] {
        let path = format!("/{status}");
        let file = mesh.origin.host(&path, StaticFile::new(LEN));
        mesh.daemon(3).fetch_range(&file, 0..1_000);
        mesh.origin.serve(&path, Reply::new(status, "").header("Location", "/portal"));
        let missing = mesh.daemon(3).request(&file.url).range(&(MB..MB + 1_000)).send().unwrap();
        assert_ne!(missing.status, 206);
        mesh.daemon(3).fetch_range(&file, 0..1_000);
    }
}

#[test]
fn a_second_response_that_is_cut_does_not_end_the_file_early() {
    require_lab!();
    let mesh = mesh();
    let item = Item { url: mesh.origin.url("/cut"), body: content("cut", LEN as usize).into() };
    let (body, responses) = (item.body.clone(), AtomicUsize::new(0));
    mesh.origin.script("/cut", move |_, stream| {
        let head = "HTTP/1.1 200 OK\r\nETag: \"1\"\r\nCache-Control: max-age=600\r\n";
        // The first breaks inside its only chunk. The others end with their connections.
        let (framing, len) = match responses.fetch_add(1, Ordering::Relaxed) {
            0 => (format!("Transfer-Encoding: chunked\r\n\r\n{LEN:x}\r\n"), MB),
            _ => ("Connection: close\r\n\r\n".into(), MB / 2),
        };
        stream.write_all(&[head.as_bytes(), framing.as_bytes(), &body[..len as usize]].concat())
    });
    assert_cut_short(mesh.daemon(3).request(&item.url).open().unwrap(), &item);
}

#[test]
#[ignore = "slow: cargo xtask test --all"]
fn a_stalled_origin_is_left_when_the_router_that_asked_has_gone() {
    require_lab!();
    let mesh = mesh();
    let file = mesh.origin.host("/stalls", StaticFile::new(LEN));
    file.stall_at(MB);
    let _download = begin(mesh.daemon(3), &file, MB - 2 * PIECE);
    mesh.daemon(3).kill();
    file.wait_until_idle();
    // A timeout would have been followed by a second try.
    assert_eq!(mesh.origin.hits("/stalls"), 1);
}

#[test]
fn revalidation_in_the_background_fetches_no_piece() {
    require_lab!();
    let mesh = mesh();
    let (url, body) = (mesh.origin.url("/map"), content("map", LEN as usize));
    mesh.origin.script("/map", move |request, stream| {
        let stale = |head: String| head.replace("age=600", "age=0, stale-while-revalidate=600");
        match request.header("if-none-match") {
            Some(_) => {
                let reply = Reply::new(304, "").header("Cache-Control", "max-age=600");
                stream.write_all(reply.head().as_bytes())
            }
            None => stream.write_all(&answer_range(&body, request, stale)),
        }
    });
    let read = || mesh.daemon(1).request(&url).range(&(MB..MB + 10)).send().unwrap();
    wait_until("the revalidation", || {
        read().header("cache-control").is_some_and(|field| field == "max-age=600")
    });
    read();
    let asked = mesh.origin.received("/map");
    assert_eq!(asked.len(), 2, "{asked:?}");
}
