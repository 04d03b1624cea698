//! What must not be kept, or not for long, although nothing in it forbids that; and what is kept
//! although a redirect leads to it.

use std::sync::atomic::{AtomicUsize, Ordering};

use cache_lab::{Origin, Reply, require_lab};

use super::{LONG_AGO, alone, chain, redirect, star, static_file};

#[test]
fn no_lifetime_is_guessed_for_an_error_page_a_playlist_or_a_probe() {
    require_lab!();
    let mesh = chain();
    for (path, status) in [
        ("/file", 404),
        ("/3/4/5.png", 404),
        ("/live.m3u8", 200),
        ("/connecttest.txt", 200),
        ("/generate_204", 204),
    ] {
        let url = mesh.origin.url(path);
        mesh.origin.serve(path, Reply::new(status, "").header("Last-Modified", LONG_AGO));
        assert_eq!(mesh.daemon(3).get(&url).status, status);
        mesh.origin.serve(path, Reply::new(200, "new"));
        assert_eq!([3, 1].map(|number| mesh.daemon(number).get(&url).text()), ["new"; 2], "{path}");
    }
    let probe = mesh.origin.publish("/success.txt", 7, 600);
    probe.check(&mesh.daemon(1).get(&probe.url));
    mesh.origin.stop();
    assert_eq!(mesh.daemon(1).get(&probe.url).status, 502);
}

#[test]
fn a_redirect_that_may_not_be_reused_is_asked_for_again() {
    require_lab!();
    let mesh = chain();
    for (at, (status, field, value)) in
        [(302, "Cache-Control", "private, no-store"), (301, "Expires", LONG_AGO)]
            .into_iter()
            .enumerate()
    {
        let path = format!("/{at}/x.deb");
        for version in ["a", "b"] {
            let target = format!("/{version}/x.deb");
            mesh.origin.handle(&target, static_file(version.as_bytes(), version));
            let reply = Reply::new(status, "").header("Location", &target).header(field, value);
            mesh.origin.serve(&path, reply);
            let response = mesh.daemon(3).get(&mesh.origin.url(&path));
            assert!(response.text() == version || response.header("location") == Some(target));
        }
    }
}

#[test]
fn a_redirect_that_the_gateway_cannot_follow_goes_to_the_client() {
    require_lab!();
    let mesh = chain();
    // It speaks no TLS, which fails as a certificate from the future does.
    let target = mesh.origin.url("/a.deb").replace("http://", "https://");
    let target = target.replace("/a.deb", ":80/a.deb");
    mesh.origin.serve("/a.deb", redirect(&target));
    for number in [3, 1] {
        let response = mesh.daemon(number).get(&mesh.origin.url("/a.deb"));
        assert_eq!((response.status, response.header("location")), (302, Some(target.clone())));
    }
}

#[test]
fn a_download_of_any_name_that_three_mirrors_serve_in_turn_is_fetched_once() {
    require_lab!();
    let mesh = star("");
    let start = || Origin::start_at(mesh.node(1), (mesh.origin.addr().ip(), 0).into());
    let mirrors = [start(), start(), start()];
    for path in ["/library.zim", "/film.webm"] {
        let items = mirrors.each_ref().map(|mirror| mirror.publish(path, 400_000, 600));
        let (urls, turn) = (items.each_ref().map(|item| item.url.clone()), AtomicUsize::new(0));
        mesh.origin
            .handle(path, move |_| redirect(&urls[turn.fetch_add(1, Ordering::Relaxed) % 3]));
        for number in 1..=3 {
            items[0].check(&mesh.daemon(number).get(&mesh.origin.url(path)));
        }
        assert_eq!(mirrors.iter().map(|mirror| mirror.hits(path)).sum::<usize>(), 1, "{path}");
    }
}

#[test]
fn a_file_named_by_its_hash_keeps_its_lifetime_and_the_origins_cache_its_entry() {
    require_lab!();
    let alone = alone("");
    alone.origin.serve("/blob", Reply::new(200, "a").header("Cache-Status", "cdn; hit"));
    alone.origin.serve("/by-hash/SHA256/0a", redirect("/blob"));
    for _ in 0..2 {
        let status = alone.daemon.get(&alone.origin.url("/by-hash/SHA256/0a")).cache_status();
        assert!(status.len() == 2 && status[1].ttl > Some(86_400), "{status:?}");
    }
    assert_eq!(alone.origin.hits("/blob"), 1);
}
