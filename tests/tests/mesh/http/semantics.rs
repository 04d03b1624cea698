//! RFC 9111 from one end of the mesh to the other.

use cache_lab::{Reply, content, require_lab, wait_until};

use super::{alone, holds_fresh, open_star, send, star, tagged};

#[test]
fn age_goes_on_from_the_origin_and_from_router_to_router() {
    require_lab!();
    let mesh = star("");
    let url = mesh.origin.url("/a");
    mesh.origin.serve("/a", Reply::fresh("a", 600).header("Age", "100"));
    let age = |number| mesh.daemon(number).get(&url).header("age").unwrap().parse::<u32>().unwrap();
    assert!(age(2) >= 100);
    wait_until("Age to grow", || age(2) >= 102);
    assert!(age(3) >= 102);
    assert_eq!(mesh.origin.hits("/a"), 1);
}

#[test]
fn validation_moves_the_body_over_no_link_again() {
    require_lab!();
    let mesh = star("");
    let (url, body) = (mesh.origin.url("/a"), content("a", 500_000));
    mesh.origin.handle("/a", tagged(&body, "v1", "no-cache"));
    assert!(mesh.daemon(2).get(&url).body == body);
    let sent = || mesh.lab.link(1, 2).sent_bytes()[0];
    let before = sent();
    assert!(mesh.daemon(2).get(&url).body == body);
    assert!(sent() - before < 20_000, "the body crossed again");
    assert_eq!(mesh.origin.received("/a")[1].header("if-none-match").unwrap(), "\"v1\"");

    mesh.origin.handle("/a", tagged(b"new", "v2", "no-cache"));
    assert_eq!(mesh.daemon(2).get(&url).text(), "new");
}

#[test]
fn a_reload_passes_every_fresh_copy() {
    require_lab!();
    let mesh = star("");
    let url = mesh.origin.url("/a");
    for (version, directive) in
        [("1", "none"), ("2", "no-cache"), ("3", "max-age=0"), ("4", "min-fresh=9999")]
    {
        mesh.origin.handle("/a", tagged(version.as_bytes(), version, "max-age=600"));
        assert_eq!(
            send(mesh.daemon(2).request(&url).header("Cache-Control", directive)).text(),
            version
        );
    }
    assert_eq!(mesh.daemon(3).get(&url).text(), "4");
    assert_eq!(mesh.origin.hits("/a"), 4);
}

#[test]
fn conditions_and_head_are_answered_without_the_origin() {
    require_lab!();
    let mesh = star("");
    let url = mesh.origin.url("/a");
    mesh.origin.handle("/a", tagged(b"body", "v1", "max-age=600"));
    mesh.daemon(1).get(&url);
    let known = send(mesh.daemon(2).request(&url).header("If-None-Match", "\"v1\""));
    assert_eq!((known.status, known.header("etag").unwrap().as_str()), (304, "\"v1\""));
    for number in [2, 3] {
        let head = send(mesh.daemon(number).request(&url).method("HEAD"));
        assert_eq!((head.status, head.header("content-length").unwrap().as_str()), (200, "4"));
    }
    assert_eq!(mesh.origin.hits("/a"), 1);
}

#[test]
fn a_head_freshens_the_copy_that_it_describes_and_drops_another() {
    require_lab!();
    let alone = alone("");
    let (url, daemon) = (alone.origin.url("/a"), &alone.daemon);
    alone.origin.handle("/a", tagged(b"body", "v1", "max-age=0"));
    daemon.get(&url);
    for (etag, kept) in [("v1", true), ("v2", false)] {
        alone.origin.handle("/a", tagged(b"body", etag, "max-age=600"));
        send(daemon.request(&url).method("HEAD").header("Cache-Control", "no-cache"));
        assert_eq!(holds_fresh(daemon, &url), kept);
    }
}

#[test]
fn variants_stay_apart_when_vary_comes_on_two_lines() {
    require_lab!();
    let mesh = star("");
    mesh.origin.handle("/a", |request| {
        let [language, size] =
            ["accept-language", "x-size"].map(|name| request.header(name).unwrap_or_default());
        Reply::fresh(format!("{language} {size}"), 600)
            .header("Vary", "Accept-Language")
            .header("Vary", "X-Size")
    });
    let mut hits = Vec::new();
    for number in [2, 3, 1] {
        for (language, size) in [("de", "1"), ("de", "2"), ("fr", "1")] {
            let request = mesh.daemon(number).request(&mesh.origin.url("/a"));
            let response = send(request.header("Accept-Language", language).header("X-Size", size));
            assert_eq!(response.text(), format!("{language} {size}"));
        }
        hits.push(mesh.origin.hits("/a"));
    }
    assert_eq!(hits[0], hits[2], "later routers share the first one's variants");
}

#[test]
fn other_statuses_reach_a_leaf_and_are_reused_only_if_fresh() {
    require_lab!();
    let mesh = star("");
    mesh.origin.serve(
        "/moved",
        Reply::new(301, "").header("Location", "/b").header("Cache-Control", "max-age=600"),
    );
    mesh.origin.serve("/found", Reply::new(302, "").header("Location", "/b"));
    for (path, status, hits) in [("/moved", 301, 1), ("/found", 302, 3), ("/missing", 404, 3)] {
        for number in [2, 2, 3] {
            assert_eq!(mesh.daemon(number).get(&mesh.origin.url(path)).status, status);
        }
        assert_eq!(mesh.origin.hits(path), hits, "{path}");
    }
}

#[test]
fn an_unsafe_method_passes_through_and_outdates_every_copy() {
    require_lab!();
    let (mesh, origin) = open_star();
    let (url, daemon) = (origin.url("/a"), mesh.daemon(2));
    origin.serve("/a", Reply::fresh("old", 600));
    assert_eq!(daemon.get(&url).text(), "old");
    origin.serve("/a", Reply::fresh("new", 600));
    let put = daemon.request(&url).method("PUT").header("Connection", "X-Hop").header("X-Hop", "1");
    assert_eq!(send(put.body(b"upload")).status, 200);
    let seen = &origin.received("/a")[1];
    assert_eq!(
        (seen.method.as_str(), &seen.body[..], seen.header("x-hop")),
        ("PUT", &b"upload"[..], None)
    );
    assert!(seen.header("via").unwrap().starts_with("1.1 "));
    assert_eq!(daemon.get(&url).text(), "new");
}

#[test]
fn stale_while_revalidate_answers_first_and_asks_after() {
    require_lab!();
    let mesh = star("");
    let (url, daemon) = (mesh.origin.url("/a"), mesh.daemon(2));
    mesh.origin.handle("/a", tagged(b"old", "v1", "max-age=0, stale-while-revalidate=600"));
    daemon.get(&url);
    mesh.origin.handle("/a", tagged(b"new", "v2", "max-age=600"));
    assert_eq!(daemon.get(&url).text(), "old");
    wait_until("the new version", || daemon.get(&url).text() == "new");
    assert_eq!(mesh.origin.hits("/a"), 2);
}

#[test]
fn a_url_longer_than_a_datagram_is_shared_all_the_same() {
    require_lab!();
    let mesh = star("");
    let paths = ["1", "2"].map(|end| format!("/{}{end}", "x".repeat(5000)));
    for path in &paths {
        let item = mesh.publish(path, 100, 600);
        mesh.fetch(2, &item);
        mesh.fetch(3, &item);
        assert_eq!(mesh.origin.hits(path), 1);
    }
}

#[test]
fn a_rule_pins_a_lifetime_or_keeps_a_url_out() {
    require_lab!();
    let lab = cache_lab::Topology::chain(1).build();
    let (node, origin) = (lab.node(1), cache_lab::Mesh::origin_behind(lab.node(1)));
    let rules =
        "[[rule]]\nmatch = '*.png'\nlifetime = '7d'\n[[rule]]\nmatch = '*/live'\nkind = 'direct'\n";
    node.write("rules.toml", rules);
    let daemon = node.daemon("--config rules.toml --allow-origin 10.255.0.1/32");
    origin.serve("/1.png", Reply::new(200, "tile").header("Cache-Control", "no-cache"));
    let live = origin.publish("/live", 10, 600);
    assert!(daemon.get(&origin.url("/1.png")).answerer().ttl > Some(6 * 86_400));
    daemon.fetch(&live);
    assert!(holds_fresh(&daemon, &origin.url("/1.png")));
    daemon.fetch(&live);
    assert_eq!(origin.hits("/live"), 2);
}

#[test]
fn purge_clears_the_kernels_copy_too() {
    require_lab!();
    let mesh = star("--scheme simple");
    let item = mesh.publish("/a", 100, 600);
    mesh.fetch(1, &item);
    mesh.fetch(2, &item).assert(mesh.node(1), "kernel");
    mesh.origin.serve("/a", Reply::fresh("new", 600));
    let spelling = item.url.replace("/a", ":80/%61");
    assert!(mesh.node(1).cache_user(&format!("purge {spelling}")).success().contains("1 item"));
    assert_eq!(mesh.daemon(3).get(&item.url).text(), "new");
}
