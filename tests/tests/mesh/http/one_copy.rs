//! Redirects, mirrors, signed URLs and changing validators all lead to one copy of a file.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use cache_lab::{Mesh, Origin, Received, Reply, Topology, content, require_lab};

use super::{alone, redirect, send, star, static_file};

/// Answers with `reply`, which is told how many requests came before.
fn in_turn(reply: impl Fn(usize, &Received) -> Reply) -> impl Fn(&Received) -> Reply {
    let count = AtomicUsize::new(0);
    move |request| reply(count.fetch_add(1, SeqCst), request)
}

/// Another server, on another port of the origin's address.
fn beside_origin(mesh: &Mesh) -> Origin {
    Origin::start_at(mesh.node(1), (mesh.origin.addr().ip(), 0).into())
}

/// A star in which only these routers have `rules`.
fn star_with_rules(routers: &[usize], rules: &str) -> Mesh {
    let lab = Topology::graph(3, &[(1, 2), (1, 3)]).build();
    routers.iter().for_each(|&number| drop(lab.node(number).write("rules.toml", rules)));
    Mesh::start_with(lab, |number| {
        Some(if routers.contains(&number) { "--config rules.toml" } else { "" }.to_owned())
    })
}

#[test]
fn a_redirect_to_a_new_signature_or_to_mirrors_in_turn_leaves_one_copy() {
    require_lab!();
    let mesh = star("");
    let mirrors = [(); 3].map(|()| beside_origin(&mesh));
    for (path, len) in [("/a.deb", 60_000), ("/gluon-a-sysupgrade.bin", 900_000)] {
        let (body, pattern) = (content(path, len), format!("{path}?*"));
        for (mirror, etag) in mirrors.iter().zip(["a", "b", "c"]) {
            mirror.handle(&pattern, static_file(&body, etag));
        }
        let urls = mirrors.each_ref().map(|mirror| mirror.url(path));
        mesh.origin
            .handle(path, in_turn(move |n, _| redirect(&format!("{}?sig={n}", urls[n % 3]))));
        for number in [2, 3, 1, 2] {
            assert!(mesh.daemon(number).get(&mesh.origin.url(path)).body == body);
        }
        assert_eq!(mirrors.iter().map(|mirror| mirror.hits(&pattern)).sum::<usize>(), 1);
    }
}

#[test]
fn a_mirror_on_a_leaf_alone_has_the_gateway_follow() {
    require_lab!();
    let args = |number| Some(if number > 1 { "--mirror /m=http://10.255.0.1" } else { "" }.into());
    let mesh = Mesh::start_with(Topology::graph(3, &[(1, 2), (1, 3)]).build(), args);
    let cdn = beside_origin(&mesh);
    for (path, len) in [("/small", 100), ("/large", 900_000)] {
        let item = cdn.publish(path, len, 600);
        mesh.origin.serve(path, redirect(&item.url));
        for number in [2, 3, 2] {
            let response = mesh.daemon(number).get(&format!("/m{path}"));
            item.check(&response);
            assert!(response.answerer().ttl <= Some(60), "the redirect may change");
        }
        assert_eq!(cdn.hits(path), 1);
        assert_eq!(mesh.daemon(1).get(&mesh.origin.url(path)).status, 302, "it has no mirror");
    }
}

#[test]
fn each_hop_is_guarded_credentials_stay_and_loops_end() {
    require_lab!();
    let alone = alone("");
    let (node, origin) = (alone.lab.node(1), &alone.origin);
    let get = |path| alone.daemon.request(&origin.url(path));

    let private = Origin::start_at(node, ([127, 0, 0, 1], 0).into());
    origin.serve("/private.deb", redirect(&private.publish("/a", 10, 600).url));
    assert_eq!((send(get("/private.deb")).status, private.hits("/a")), (403, 0));

    let other = Origin::start_at(node, (origin.addr().ip(), 0).into());
    other.serve("/a", Reply::fresh("paid for", 600).header("Cache-Control", "public"));
    let location = other.url("/a");
    origin.handle("/paid.deb", move |request| match request.header("authorization") {
        Some(_) => redirect(&location),
        None => Reply::new(401, ""),
    });
    let paid = send(get("/paid.deb").header("Authorization", "a").header("Cookie", "b"));
    assert_eq!(paid.text(), "paid for");
    let seen = &other.received("/a")[0];
    assert_eq!([seen.header("authorization"), seen.header("cookie")], [None, None]);
    assert_eq!(send(get("/paid.deb")).status, 401);

    origin.serve("/a.deb", redirect("/b.deb"));
    origin.serve("/b.deb", redirect("/a.deb"));
    let looped = send(get("/a.deb"));
    assert!(looped.status == 502 && looped.text().contains("redirects"), "{looped:?}");
    assert_eq!(origin.hits("/a.deb") + origin.hits("/b.deb"), 11);
}

#[test]
fn rules_on_the_gateway_or_everywhere_name_one_file() {
    require_lab!();
    let rules = "[[rule]]\nmirrors = ['http://10.255.0.1/a', 'http://10.255.0.1/b']\n\
        [[rule]]\nmatch = '*/signed'\ndrop-query = ['sig']\n\
        [[rule]]\nmatch = '*/moved'\nfollow-redirects = true\n\
        [[rule]]\nmatch = '*.png'\nheaders = { Referer = 'http://map.mesh/' }\n";
    for routers in [&[1][..], &[1, 2, 3]] {
        let mesh = star_with_rules(routers, rules);
        let (origin, body) = (&mesh.origin, content("file", 400_000));
        let get = |number, path: &str| mesh.daemon(number).get(&origin.url(path));
        let file = Reply::fresh(&body, 600);
        let only_if = |wanted: fn(&Received) -> bool| {
            let file = file.clone();
            move |request: &Received| {
                if wanted(request) { file.clone() } else { Reply::new(403, "") }
            }
        };
        ["/a/x", "/b/x", "/new"].iter().for_each(|path| origin.serve(path, file.clone()));
        origin.serve("/moved", redirect("/new"));
        origin.handle("/signed?*", only_if(|request| request.path.contains("sig=")));
        origin.handle("/1.png", only_if(|request| request.header("referer").is_some()));
        for (number, mirror) in [(2, "b"), (3, "a"), (1, "b"), (3, "b")] {
            let own = [format!("/{mirror}/x"), format!("/signed?v=1&sig={mirror}{number}")];
            for path in own.iter().map(String::as_str).chain(["/moved", "/1.png"]) {
                let response = get(number, path);
                assert!(response.body == body, "{path}: {response:?}");
            }
        }
        let hits = ["/signed?*", "/new", "/1.png"].map(|path| origin.hits(path));
        assert_eq!((origin.hits("/a/x") + origin.hits("/b/x"), hits), (1, [1; 3]));
        assert_eq!(get(3, "/signed?v=1&sig=new").answerer().detail, "local");

        origin.serve("/a/y", Reply::new(503, ""));
        origin.serve("/b/y", Reply::fresh("spare", 600));
        assert_eq!(get(2, "/a/y").text(), "spare");
    }
}

#[test]
fn two_servers_with_an_etag_each_send_no_body_again() {
    require_lab!();
    // The larger file does not fit in the gateway.
    let memory = |number| Some(format!("--memory {}M", if number == 1 { 4 } else { 32 }));
    let mesh = Mesh::start_with(Topology::chain(2).build(), memory);
    for (path, len) in [("/Packages", 100_000), ("/Packages.gz", 3_000_000)] {
        let (url, mut body) = (mesh.origin.url(path), content(path, len));
        let servers = ["a", "b"].map(|etag| static_file(&body, etag));
        mesh.origin.handle(path, in_turn(move |n, request| servers[n % 2](request)));
        let get = |body: &[u8]| assert!(mesh.daemon(2).get(&url).body == body);
        get(&body);
        let traffic = mesh.traffic_during(|| (0..5).for_each(|_| get(&body)));
        assert!(traffic.mesh() < 40_000, "the body crossed again: {traffic:?}");
        let knows_both = |request: &Received| {
            request.header("if-none-match").is_some_and(|it| it.contains('a') && it.contains('b'))
        };
        let received = mesh.origin.received(path);
        assert!(received.len() == 6 && received[2..].iter().all(knows_both), "{received:?}");

        // The same length and date, and one other byte at the end.
        body[len - 1] ^= 1;
        mesh.origin.handle(path, static_file(&body, "c"));
        get(&body);
    }
}

#[test]
fn one_clients_signature_gets_no_other_a_private_response() {
    require_lab!();
    let mesh = star_with_rules(&[1], "[[rule]]\nmatch = '*/f'\ndrop-query = ['sig']");
    mesh.origin.handle("/f?*", |request| {
        // Slow enough for the gateway to keep the response for a pass.
        std::thread::sleep(std::time::Duration::from_millis(if request.path == "/f" {
            0
        } else {
            2100
        }));
        Reply::new(200, &request.path).header("Cache-Control", "private")
    });
    for (number, path) in [(2, "/f?sig=A"), (3, "/f"), (1, "/f")] {
        assert_eq!(mesh.daemon(number).get(&mesh.origin.url(path)).text(), path);
    }
}

#[test]
fn what_a_rules_credential_fetched_is_shared_only_if_the_rule_says_so() {
    require_lab!();
    let rule = |path| {
        format!(
            "[[rule]]\nmatch = 'http://10.255.0.1/{path}'\nheaders = {{ Authorization = 'a' }}\n"
        )
    };
    let mesh = star_with_rules(&[1], &[rule("own"), rule("all"), "share = true".into()].concat());
    for (path, kept) in [("/own", false), ("/all", true)] {
        let item = mesh.publish(path, 100, 600);
        mesh.fetch(1, &item);
        assert_eq!(mesh.origin.received(path)[0].header("authorization").unwrap(), "a");
        assert_eq!(mesh.daemon(1).holds(&item), kept);
    }
}

#[test]
fn a_followed_redirect_does_not_mix_hosts_or_variants() {
    require_lab!();
    let mesh = star("");
    let (origin, other) = (&mesh.origin, beside_origin(&mesh));
    other.serve("/a.deb", Reply::new(401, "").header("WWW-Authenticate", "Basic"));
    other.serve("/b.deb", Reply::fresh("b", 600).header("Set-Cookie", "of=other"));
    ["/a.deb", "/b.deb"].iter().for_each(|path| origin.serve(path, redirect(&other.url(path))));
    origin.handle("/app.apk", |request| {
        redirect(&format!("/{}/app.apk", request.header("user-agent").unwrap()))
            .header("Vary", "User-Agent")
    });
    for number in [1, 2] {
        let get = |path| mesh.daemon(number).request(&origin.url(path));
        assert_eq!(send(get("/a.deb")).header("location"), Some(other.url("/a.deb")));
        assert_eq!(send(get("/b.deb")).header("set-cookie"), None);
        for cpu in ["arm", "x86"] {
            origin.serve(&format!("/{cpu}/app.apk"), Reply::fresh(cpu, 600));
            assert_eq!(send(get("/app.apk").header("User-Agent", cpu)).text(), cpu);
        }
    }
}

#[test]
fn a_client_cannot_have_a_redirect_followed_for_others() {
    require_lab!();
    let alone = alone("--apt-cacher-ng");
    let item = alone.origin.publish("/new", 100, 600);
    alone.origin.serve("/page", redirect("/new"));
    for _ in 0..2 {
        item.check(&alone.daemon.get("/10.255.0.1/page"));
        assert_eq!(alone.daemon.get(&alone.origin.url("/page")).status, 302);
    }
    assert_eq!(alone.origin.hits("/new"), 1);
}
