//! When the origin fails or the gateway is gone: stale-if-error and offline mode.

use cache_lab::{Mesh, Reply, Response, Topology, require_lab};

use super::{star, tagged, wait_until_stale};

#[track_caller]
fn assert_stale(response: &Response, text: &str) {
    assert_eq!((response.status, response.text().as_str()), (200, text));
    assert!(
        response.answerer().ttl <= Some(0) && response.header("warning").is_some(),
        "{response:?}"
    );
}

#[test]
#[ignore = "slow: cargo xtask test --all"]
fn stale_if_error_covers_every_way_to_fail() {
    require_lab!();
    let mesh = star("");
    let url = mesh.origin.url("/a");
    mesh.origin.handle("/a", tagged(b"kept", "v1", "max-age=0, stale-if-error=600"));
    mesh.daemon(2).get(&url);
    let failures: [&dyn Fn(); 4] = [
        &|| mesh.origin.serve("/a", Reply::new(503, "busy")),
        &|| mesh.origin.serve("/a", Reply::new(500, "oops").header("Cache-Control", "max-age=600")),
        &|| mesh.origin.script("/a", |_, _| Ok(())),
        &|| mesh.origin.stop(),
    ];
    for fail in failures {
        fail();
        for number in [1, 2, 3] {
            assert_stale(&mesh.daemon(number).get(&url), "kept");
        }
    }
    mesh.lab.link(1, 2).down();
    assert_stale(&mesh.daemon(2).get(&url), "kept");
}

#[test]
fn a_failed_validation_is_an_error_but_keeps_the_copy() {
    require_lab!();
    let mesh = star("");
    let url = mesh.origin.url("/a");
    mesh.origin.handle("/a", tagged(b"kept", "v1", "max-age=0"));
    mesh.daemon(2).get(&url);
    mesh.origin.serve("/a", Reply::new(503, "busy"));
    assert_eq!([1, 2].map(|number| mesh.daemon(number).get(&url).status), [503, 503]);
    mesh.origin.serve("/a", Reply::new(304, ""));
    assert_eq!(mesh.daemon(2).get(&url).text(), "kept");
}

#[test]
fn with_the_gateway_gone_expired_copies_are_served_from_here_or_nearby() {
    require_lab!();
    let offline = |number| Some(if number == 2 { "" } else { "--offline" }.to_owned());
    let mesh = Mesh::start_with(Topology::graph(4, &[(1, 2), (2, 3), (3, 4)]).build(), offline);
    let [url, strict] = ["/a", "/strict"].map(|path| mesh.origin.url(path));
    mesh.origin.serve("/a", Reply::fresh("kept", 1));
    mesh.origin.serve(
        "/strict",
        Reply::new(200, "x").header("Cache-Control", "max-age=1, must-revalidate"),
    );
    for (number, url) in [(2, &url), (3, &url), (3, &strict)] {
        mesh.daemon(number).get(url);
    }
    for (number, url) in [(2, &url), (3, &url), (3, &strict)] {
        wait_until_stale(mesh.daemon(number), url);
    }
    mesh.lab.link(1, 2).down();
    let [without, here, nearby, forbidden] = std::thread::scope(|scope| {
        let asks = [(2, &url), (3, &url), (4, &url), (3, &strict)]
            .map(|(n, url)| mesh.daemon(n).request(url));
        asks.map(|request| scope.spawn(move || request.send().unwrap()))
            .map(|ask| ask.join().unwrap())
    });
    assert_stale(&here, "kept");
    assert_stale(&nearby, "kept");
    assert_stale(&without, "kept");
    assert_eq!(forbidden.status, 504);

    let hits = || mesh.daemon(3).status().number("hits", "local");
    let before = hits();
    assert_stale(&mesh.daemon(3).get(&url), "kept");
    assert_eq!(hits(), before + 1, "the second request does not wait for the mesh");
}
