//! The origin is asked once, with the client's own request, and no client shapes what others get.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Barrier};
use std::thread::scope;

use cache_lab::{Received, Reply, StaticFile, content, require_lab, wait_until};

use super::{LONG_AGO, chain, redirect, send, tagged};

#[test]
fn a_link_that_works_once_works_whatever_its_name_and_length() {
    require_lab!();
    let mesh = chain();
    let long = format!("/{}", "x".repeat(2000));
    for (path, len) in [("/once", 100), ("/once.deb", 900_000), ("/once.bin", 100), (&long, 100)] {
        for number in [1, 3] {
            let (path, spent) = (format!("/{number}{path}"), AtomicBool::new(false));
            let body = content(&path, len);
            let file = Reply::new(200, &body).header("Cache-Control", "no-store");
            mesh.origin.handle(&path, move |_| match spent.swap(true, Ordering::Relaxed) {
                false => file.clone(),
                true => Reply::new(410, ""),
            });
            let response = mesh.daemon(number).get(&mesh.origin.url(&path));
            assert!(response.body == body && mesh.origin.hits(&path) == 1, "{response:?}");
        }
    }
}

#[test]
fn the_origin_gets_the_clients_fields_however_long_and_its_spelling() {
    require_lab!();
    let mesh = chain();
    for (path, referer) in [("/%7Ea%2b", "http://a/".to_owned()), ("/long", "r".repeat(3000))] {
        mesh.origin.serve(path, Reply::fresh("page", 600).header("Set-Cookie", "id=1"));
        let request = mesh.daemon(3).request(&mesh.origin.url(path)).header("Referer", &referer);
        let request = request.header("Accept", "a/b").header("Accept-Encoding", "gzip, br");
        let cookies = [request.clone(), request].map(|it| send(it).header("set-cookie"));
        assert_eq!(cookies, [Some("id=1".into()), None], "{path}");
        let [seen] = &mesh.origin.received(path)[..] else { panic!("{path} was not asked once") };
        let fields = ["referer", "accept", "accept-encoding", "via"].map(|name| seen.header(name));
        assert_eq!(fields, [Some(referer), Some("a/b".into()), Some("gzip, br".into()), None]);
    }
    let signed = mesh.origin.publish("/%7Es%2b/a.deb", 100, 600);
    mesh.origin.serve("/a.deb", redirect(&signed.url));
    signed.check(&mesh.daemon(3).get(&mesh.origin.url("/a.deb")));
}

#[test]
fn an_updater_is_steered_by_its_own_fields_and_all_share_the_image() {
    require_lab!();
    let mesh = chain();
    mesh.origin.handle("/old/stable.manifest", tagged(b"between", "a", "public"));
    let newest = tagged(b"newest", "b", "public");
    mesh.origin.handle("/stable.manifest", move |request| {
        match request.header("x-firmware-version").as_deref() {
            Some("1") => redirect("/old/stable.manifest"),
            _ => newest(request),
        }
    });
    let image = mesh.origin.host("/gluon-a-sysupgrade.bin", StaticFile::new(600_000));
    for (number, version, expected) in
        [(3, "2", "newest"), (3, "1", "between"), (2, "2", "newest"), (1, "1", "between")]
    {
        let get = |url: &str| {
            let request = mesh.daemon(number).request(url).header("X-Firmware-Version", version);
            send(request.header("User-Agent", "Gluon Autoupdater"))
        };
        assert_eq!(get(&mesh.origin.url("/stable.manifest")).text(), expected);
        image.item().check(&get(&image.url));
    }
    let asked = mesh.origin.received("/gluon-a-sysupgrade.bin");
    // It is revalidated each time that the index beside it changes.
    assert_eq!(asked.iter().filter(|it| it.header("if-none-match").is_none()).count(), 1);
}

#[test]
fn no_client_gets_what_another_clients_field_has_shaped() {
    require_lab!();
    let mesh = chain();
    for field in ["User-Agent", "Accept-Language", "Referer", "X-Forwarded-Host", "Cookie"] {
        for (name, first) in [("page", 1), ("page", 3), ("a.png", 3), ("index.json", 3)] {
            let path = format!("/{field}/{first}/{name}");
            mesh.origin.handle(&path, move |request| {
                Reply::fresh(request.header(field).unwrap_or_default(), 600)
            });
            let request = |number| mesh.daemon(number).request(&mesh.origin.url(&path));
            send(request(first).header(field, "evil"));
            for number in [3, 2, 1, 1] {
                assert_ne!(send(request(number)).text(), "evil", "{path} at {number}");
            }
        }
    }
}

#[test]
fn no_client_chooses_what_others_get_by_a_spelling_a_coding_or_an_error() {
    require_lab!();
    let mesh = chain();
    let request = |number, path| mesh.daemon(number).request(&mesh.origin.url(path));
    for (path, spelt) in [("/api", "/%61pi"), ("/a.png", "/%61.png"), ("/b", "/x/../b")] {
        mesh.origin.serve(spelt, Reply::fresh("other", 600));
        mesh.origin.serve(path, Reply::fresh("right", 600));
        assert_eq!(send(request(3, spelt)).text(), "other");
        assert_eq!(send(request(2, path)).text(), "right");
    }
    for (path, field, value) in [("/c", "Accept-Encoding", "*"), ("/d", "Pragma", "too long")] {
        mesh.origin.handle(path, move |request| match request.header(field) {
            None => Reply::fresh("right", 600),
            Some(_) if path == "/c" => {
                Reply::fresh("other", 600).header("Content-Encoding", "gzip")
            }
            Some(_) => Reply::new(431, "other").header("Cache-Control", "max-age=600"),
        });
        assert_eq!(send(request(3, path).header(field, value)).text(), "other");
        assert_eq!(send(request(2, path)).text(), "right");
    }
}

#[test]
fn an_origin_whose_vary_keeps_changing_is_not_asked_for_ever() {
    require_lab!();
    let mesh = chain();
    mesh.origin.handle("/a.png", |request| {
        let lacking = if request.header("accept").is_none() { "Accept" } else { "Referer" };
        Reply::fresh("tile", 600).header("Vary", lacking)
    });
    let request = mesh.daemon(3).request(&mesh.origin.url("/a.png"));
    assert_eq!(send(request.header("Accept", "a/b").header("Referer", "r")).text(), "tile");
    assert_eq!(mesh.origin.hits("/a.png"), 2);
}

#[test]
fn a_redirect_keeps_its_cookie_and_a_leafs_rule_its_field() {
    require_lab!();
    let lab = cache_lab::Topology::chain(2).build();
    lab.node(2).write("rules", "[[rule]]\nmatch = '*/b'\nheaders = { Referer = 'r' }");
    let args = |number| Some(if number == 2 { "--config rules" } else { "" }.into());
    let mesh = cache_lab::Mesh::start_with(lab, args);
    let login = redirect("/b").header("Cache-Control", "public, max-age=0");
    mesh.origin.serve("/a", login.header("Set-Cookie", "id=1"));
    mesh.origin
        .handle("/b", |request| Reply::new(request.header("referer").map_or(403, |_| 200), ""));
    let get = |path| mesh.daemon(2).get(&mesh.origin.url(path));
    assert_eq!((get("/a").header("set-cookie"), get("/b").status), (Some("id=1".into()), 200));
}

#[test]
fn another_program_confirms_a_copy_and_its_body_stays_off_the_uplink() {
    require_lab!();
    let mesh = chain();
    let body = content("page", 200_000);
    mesh.origin.handle("/page", tagged(&body, "a", "max-age=600"));
    let get = |number, agent| {
        let request = mesh.daemon(number).request(&mesh.origin.url("/page"));
        let response = send(request.header("User-Agent", agent));
        assert!(response.body == body);
        response
    };
    get(3, "one");
    let traffic = mesh.traffic_during(|| {
        assert!(get(3, "two").header("cache-status").unwrap().contains("fwd-status=304"));
    });
    assert!(traffic.uplink.max(traffic.mesh()) < 20_000, "{traffic:?}");
    for (number, agent) in [(3, "one"), (1, "two"), (1, "one"), (1, "one")] {
        get(number, agent);
    }
    assert_eq!(mesh.origin.hits("/page"), 2);
}

#[test]
fn a_server_that_refuses_neutral_requests_gets_only_one() {
    require_lab!();
    let mesh = chain();
    let tile = |request: &Received| match request.header("referer") {
        Some(_) => Reply::fresh("tile", 600),
        None => Reply::new(403, ""),
    };
    for (path, hits) in [("/1.png", 2), ("/2.png", 1), ("/3.png", 1)] {
        mesh.origin.handle(path, tile);
        for number in [3, 2] {
            let request = mesh.daemon(number).request(&mesh.origin.url(path));
            assert_eq!(send(request.header("Referer", "http://map/")).text(), "tile");
        }
        assert_eq!(mesh.origin.hits(path), hits, "{path}");
    }
}

#[test]
fn a_condition_that_no_router_can_judge_goes_to_the_origin() {
    require_lab!();
    let mesh = chain();
    let traffic = mesh.traffic_during(|| {
        for (number, path) in [(3, "/a"), (1, "/b"), (3, "/c.deb"), (3, "/InRelease")] {
            mesh.origin.handle(path, |request| match request.header("if-modified-since") {
                Some(_) => Reply::new(304, ""),
                None => Reply::fresh(content("a", 200_000), 600).header("Last-Modified", LONG_AGO),
            });
            let request = mesh.daemon(number).request(&mesh.origin.url(path));
            assert_eq!(send(request.header("If-Modified-Since", LONG_AGO)).status, 304);
        }
    });
    assert!(traffic.uplink < 10_000, "{traffic:?}");
    mesh.daemon(3).get(&mesh.origin.url("/a"));
    assert_eq!(mesh.daemon(3).get(&mesh.origin.url("/a")).answerer().detail, "local");
}

#[test]
fn a_long_poll_does_not_hold_up_another_client_of_its_url() {
    require_lab!();
    let mesh = chain();
    // It answers only once both requests have reached it.
    let both = Arc::new(Barrier::new(2));
    mesh.origin.handle("/poll", move |request| {
        both.wait();
        Reply::new(200, request.header("user-agent").unwrap())
    });
    scope(|scope| {
        for (number, agent) in [(3, "a"), (2, "b")] {
            let request = mesh.daemon(number).request(&mesh.origin.url("/poll"));
            scope
                .spawn(move || assert_eq!(send(request.header("User-Agent", agent)).text(), agent));
            wait_until("the first poll", || mesh.origin.hits("/poll") > 0);
        }
    });
    assert_eq!(mesh.origin.hits("/poll"), 2);
}

#[test]
fn clients_that_ask_at_once_for_a_page_that_is_never_fresh_each_get_a_cookie() {
    require_lab!();
    let mesh = chain();
    mesh.origin.handle("/page", |_| {
        std::thread::sleep(std::time::Duration::from_millis(200));
        Reply::fresh("page", 0).header("ETag", "\"1\"").header("Set-Cookie", "id=1")
    });
    scope(|scope| {
        for daemon in [1, 1, 2, 2].map(|number| mesh.daemon(number)) {
            let url = mesh.origin.url("/page");
            scope.spawn(move || assert!(daemon.get(&url).header("set-cookie").is_some()));
        }
    });
}
