//! A leaf with no route gets the origin's answer through the gateway, shareable or not.

use std::io::Write;
use std::thread::sleep;
use std::time::Duration;

use cache_lab::{Mesh, Reply, Topology, content, require_lab};

use super::{send, star};

#[test]
fn what_may_not_be_shared_reaches_the_leaf_and_is_stored_nowhere() {
    require_lab!();
    let mesh = Mesh::start(Topology::chain(3).build(), "--set cache-list.always=true");
    let large = content("large", 2_000_000);
    let modified = ("Last-Modified", "Mon, 01 Jan 2024 00:00:00 GMT");
    for (path, status, body, fields) in [
        ("/plain", 200, &b"no validator"[..], &[][..]),
        ("/login", 401, b"who?", &[("WWW-Authenticate", "Basic realm=\"a\"")]),
        ("/closed", 403, b"no", &[]),
        ("/moved", 302, b"", &[("Location", "/b"), ("Cache-Control", "no-store")]),
        ("/a.deb", 200, &large, &[("Set-Cookie", "balancer=1"), modified]),
        ("/broken", 500, b"oops", &[]),
    ] {
        let reply = fields.iter().fold(Reply::new(status, body), |it, (a, b)| it.header(a, b));
        mesh.origin.serve(path, reply);
        for method in ["GET", "GET", "HEAD", "OPTIONS"] {
            let request = mesh.daemon(3).request(&mesh.origin.url(path)).header("Referer", "r");
            let response = send(request.method(method));
            assert_eq!(response.status, status, "{method} {path}: {response:?}");
            assert!(response.body == body || method == "HEAD", "{method} {path}");
            assert_eq!(response.header("content-length"), Some(body.len().to_string()));
            assert!(fields.iter().all(|(name, value)| response.header(name).unwrap() == *value));
            response.answerer().assert(mesh.node(1), "pass");
        }
        let last = mesh.origin.received(path).pop().unwrap();
        assert_eq!((&*last.method, last.header("referer")), ("OPTIONS", Some("r".into())));
    }
    assert_eq!(mesh.origin.hits("/broken"), 4, "a failing origin is asked once for each");
    assert!(mesh.daemons().all(|daemon| daemon.status().items() == 0));
    let part = send(mesh.daemon(3).request(&mesh.origin.url("/a.deb")).range(&(0..10)));
    assert!(
        part.status == 200
            && mesh.origin.received("/a.deb").pop().unwrap().header("range").is_some()
    );
}

#[test]
fn a_pass_carries_no_credential_changes_nothing_and_is_guarded() {
    require_lab!();
    let mesh = star("");
    mesh.origin.serve("/a", Reply::new(200, "mine"));
    let request = || mesh.daemon(2).request(&mesh.origin.url("/a"));
    for secret in ["Cookie", "Authorization", "X-Api-Key"] {
        for method in ["GET", "OPTIONS"] {
            assert!(send(request().method(method).header(secret, "secret")).status >= 400);
        }
    }
    assert!(send(request().method("DELETE")).status >= 400);
    for received in mesh.origin.received("/a") {
        assert!(received.method == "GET" && received.headers.iter().all(|it| it.1 != "secret"));
    }
    let private = cache_lab::Origin::start(mesh.node(1));
    assert_eq!(send(mesh.daemon(2).request(&private.url("/a")).method("OPTIONS")).status, 403);
    assert_eq!(private.hits("/a"), 0);

    mesh.origin.script("/cut", |_, stream| {
        stream.write_all(b"HTTP/1.1 200 OK\r\nCache-Control: no-store\r\nTransfer-Encoding: chunked\r\n\r\n1\r\na\r\n")
    });
    assert!(
        mesh.daemon(2).request(&mesh.origin.url("/cut")).send().is_err(),
        "a part passed as whole"
    );
}

#[test]
fn a_pass_needs_a_trusted_signature_like_an_item() {
    require_lab!();
    let lab = Topology::graph(3, &[(1, 2), (1, 3)]).build();
    let public = |name| {
        let printed = lab.node(1).cache_user(&format!("keygen {name}")).success();
        printed.split_whitespace().find(|word| word.starts_with("ed25519:")).unwrap().to_owned()
    };
    let args = [
        "--sign key".into(),
        format!("--trust {}", public("key")),
        format!("--trust {}", public("other")),
    ];
    let mesh = Mesh::start_with(lab, |number| Some(args[number - 1].clone()));
    mesh.origin.serve("/a", Reply::new(200, "mine"));
    assert_eq!(mesh.daemon(2).get(&mesh.origin.url("/a")).text(), "mine");
    let refused = mesh.daemon(3).get(&mesh.origin.url("/a"));
    assert!(refused.status == 502 && refused.text().contains("--trust"), "{refused:?}");
}

/// Has a leaf ask at once for things whose first byte takes `delay`, and returns their statuses.
fn ask_slow_origin(args: &str, delay: Duration) -> Vec<u16> {
    let mesh = star(args);
    let long = format!("/{}", "x".repeat(2000));
    let cases = [
        (2, "/shared", "max-age=600"),
        (2, "/own", "no-store"),
        (3, &long, "max-age=600"),
        (1, "/local", "max-age=600"),
    ];
    let ask = |(number, path, directive): (usize, &str, &'static str)| {
        mesh.origin.handle(path, move |_| {
            sleep(delay);
            Reply::new(200, "late").header("Cache-Control", directive)
        });
        let (url, node) = (mesh.origin.url(path), mesh.node(number));
        let curl =
            format!("curl -s -m 200 -x {} -o /dev/null -w %{{http_code}} {url}", cache_lab::PROXY);
        let curl = node.spawn(std::process::Command::new("sh").args(["-c", &curl]));
        (curl, path.to_owned())
    };
    let asked = cases.map(ask);
    // No wait of the lab's own is that long.
    sleep(delay.saturating_sub(Duration::from_secs(10)));
    let finish = |(curl, path): (cache_lab::Process, String)| {
        let status = curl.wait().success().parse().unwrap();
        assert_eq!(mesh.origin.hits(&path), 1, "{path:.20}");
        status
    };
    asked.map(finish).into()
}

#[test]
#[ignore = "slow: cargo xtask test --all"]
fn a_slow_origin_is_asked_once_and_waited_for_as_long_as_is_set() {
    require_lab!("curl");
    assert_eq!(ask_slow_origin("", Duration::from_secs(3)), [200; 4]);
    assert_eq!(
        ask_slow_origin("--origin-timeout 1s", Duration::from_secs(9)),
        [502, 502, 502, 504]
    );
}

#[test]
#[ignore = "slow: cargo xtask test --all"]
fn an_origin_may_take_nearly_two_minutes() {
    require_lab!("curl");
    assert_eq!(ask_slow_origin("", Duration::from_secs(110)), [200; 4]);
}

#[test]
fn a_leaf_with_a_route_does_not_ask_a_slow_origin_again() {
    require_lab!();
    let mesh = star("--allow-origin 10.0.1.1/32 --origin-timeout 5s");
    let origin = cache_lab::Origin::start(mesh.node(1));
    std::thread::scope(|scope| {
        for (path, seconds, status) in [("/closed", 3, 403), ("/silent", 30, 502)] {
            origin.handle(path, move |_| {
                sleep(Duration::from_secs(seconds));
                Reply::new(403, "")
            });
            let (request, origin) = (mesh.daemon(2).request(&origin.url(path)), &origin);
            scope.spawn(move || assert_eq!((send(request).status, origin.hits(path)), (status, 1)));
        }
    });
}

#[test]
fn a_leaf_uses_its_new_route_at_once_when_the_gateway_has_gone() {
    require_lab!();
    let mesh = star("--allow-origin 10.255.0.1/32");
    mesh.origin.serve("/a", Reply::new(200, "far"));
    let cases = [(2, "GET"), (3, "OPTIONS")];
    let ask = |(number, method)| {
        send(mesh.daemon(number).request(&mesh.origin.url("/a")).method(method)).text()
    };
    assert_eq!(cases.map(ask), ["far"; 2]);
    mesh.daemon(1).kill();
    let near = [2, 3].map(|number| Mesh::origin_behind(mesh.node(number)));
    near.iter().for_each(|origin| origin.serve("/a", Reply::new(200, "near")));
    assert_eq!(cases.map(ask), ["near"; 2]);
}
