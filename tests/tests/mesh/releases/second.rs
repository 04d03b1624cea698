//! Pieces, passes and pin messages, between today's daemon and each release that has them.
//!
//! The old daemon takes each place in a chain of three, so each message goes in both directions.

use cache_lab::{Mesh, Program, Release, Reply, StaticFile, Topology, content, wait_until};

use super::{HASTY, json, mix, with_each};

/// The leaf tries the origin itself, and finds no route.
const MAY_CONNECT: &str = "--allow-origin 10.255.0.1/32";

/// Router 1 signs and the others trust it. `test` gets the mesh, and the program of each router.
fn in_each_place(args: &str, test: impl Fn(&Mesh, [&Program; 3])) {
    with_each(Release::SECOND.and_later(), |_, old| {
        for place in 1..=3 {
            let lab = Topology::chain(3).build();
            let programs =
                [1, 2, 3].map(|it| if it == place { old } else { Program::under_test() });
            let key = lab.node(1).run(&mut programs[0].command("keygen key")).success();
            let mesh = mix(lab, old, place, |number| match number {
                1 => format!("{args} --sign key"),
                _ => format!("{args} --trust {key}"),
            });
            mesh.wait_for_neighbours();
            test(&mesh, programs);
            for daemon in mesh.daemons() {
                let faults =
                    ["malformed", "corrupt", "untrusted"].map(|it| daemon.status().drops(it));
                assert_eq!(faults, [0; 3], "N{}", daemon.node().number());
            }
        }
    });
}

#[test]
fn pieces_come_from_the_gateway_and_from_a_relay() {
    in_each_place("--scheme hop-by-hop", |mesh, _| {
        let file = mesh.origin.host("/image", StaticFile::new(3_000_000));
        mesh.daemon(3).fetch_range(&file, 2_000_000..2_001_000);
        let pieces = mesh.daemon(3).status().pieces();
        assert!((1..=16).contains(&pieces), "a short range took {pieces} pieces");

        mesh.fetch(2, &file.item());
        wait_until("N2 to have every piece", || mesh.daemon(2).holds(&file.item()));
        mesh.origin.stop();
        mesh.daemon(1).freeze();
        mesh.fetch(3, &file.item());
        mesh.daemon(1).thaw();
    });
}

#[test]
fn files_that_share_bytes_arrive_whole() {
    in_each_place("", |mesh, _| {
        for (router, header) in [(2, 100), (3, 5_000), (2, 70)] {
            let bytes = [content("header", header), content("shared", 900_000)].concat();
            mesh.fetch(
                router,
                &mesh.origin.host(&format!("/{header}"), StaticFile::of(&bytes)).item(),
            );
        }
    });
}

#[test]
fn a_leaf_with_no_route_gets_what_may_not_be_shared() {
    in_each_place(MAY_CONNECT, |mesh, _| {
        let large = content("large", 600_000);
        for (path, status, body) in [("/own", 200, &large[..]), ("/closed", 403, b"no")] {
            mesh.origin.serve(path, Reply::new(status, body).header("Cache-Control", "no-store"));
            for method in ["GET", "HEAD", "OPTIONS"] {
                let request = mesh.daemon(3).request(&mesh.origin.url(path)).method(method);
                let response = request.header("Referer", "r").send().unwrap();
                assert_eq!(response.status, status, "{method} {path}: {response:?}");
                assert!(response.body == body || method == "HEAD", "{method} {path}");
                response.answerer().assert(mesh.node(1), "pass");
            }
            let last = mesh.origin.received(path).pop().unwrap();
            assert_eq!((&*last.method, last.header("referer")), ("OPTIONS", Some("r".into())));
        }
        assert!(mesh.daemons().all(|daemon| daemon.status().items() == 0));
    });
}

/// No release passes a POST, so the client must be told that it failed.
#[test]
fn a_post_from_a_leaf_with_no_route_is_delivered_once_or_fails() {
    in_each_place(MAY_CONNECT, |mesh, _| {
        mesh.origin.serve("/form", Reply::new(201, "made"));
        let request = mesh.daemon(3).request(&mesh.origin.url("/form")).method("POST");
        let response = request.body(b"a=1").send().unwrap();
        match &mesh.origin.received("/form")[..] {
            [] => assert_eq!(response.status, 502, "{response:?}"),
            [post] => {
                assert_eq!((&*post.method, &post.body[..]), ("POST", &b"a=1"[..]));
                assert_eq!((response.status, &*response.text()), (201, "made"));
            }
            several => panic!("the origin was asked {} times", several.len()),
        }
    });
}

#[test]
fn orders_to_spread_unpin_and_purge_are_obeyed_and_queries_are_answered() {
    in_each_place(HASTY, |mesh, programs| {
        let ask = |router: usize, args: &str| {
            json(mesh.node(router), programs[router - 1], &format!("{args} --json"))
        };
        let order = |args: String| mesh.node(1).run(&mut programs[0].command(&args)).success();
        let shares = || [2, 3].map(|router| ask(router, "pins")["share_bytes"].as_u64().unwrap());
        let file = mesh.origin.host("/image", StaticFile::new(1_500_000));

        order(format!("pin --spread {}", file.url));
        assert!(shares().iter().all(|&bytes| bytes > 0), "{:?}", shares());
        for router in 1..=3 {
            let found = ask(router, &format!("where {}", file.url));
            assert_eq!(found["routers"].as_array().unwrap().len(), 3, "N{router}: {found}");
            assert_eq!(found["pinned"], true, "N{router}: {found}");
        }
        order("unpin --all".into());
        wait_until("the shares to end", || shares() == [0, 0]);

        mesh.fetch(3, &file.item());
        wait_until("N3 to have every piece", || mesh.daemon(3).holds(&file.item()));
        order(format!("purge --mesh {}", file.url));
        assert!(mesh.daemons().all(|daemon| !daemon.holds(&file.item())));
    });
}
