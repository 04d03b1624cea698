//! Origins that change a file, ignore `Range`, or give no validator or no length.

use std::io::ErrorKind::{ConnectionReset, UnexpectedEof};

use cache_lab::{Download, Item, Mesh, StaticFile, Topology, Validators, require_lab};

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
