//! The proxy is not open, does not loop, and keeps to its limits.

use std::io::{Read, Write};
use std::net::TcpStream;

use cache_lab::{Mesh, Origin, PROXY, Request, Topology, patience, require_lab, wait_until};

use super::{alone, send, star};

#[test]
fn private_origins_are_refused_by_the_address_dialled() {
    require_lab!();
    let mesh = star("");
    let private = Origin::start(mesh.node(1));
    let local = Origin::start_at(mesh.node(1), (PROXY.ip(), 8080).into());
    for number in [1, 2] {
        mesh.node(number).resolve("looks-public.example", PROXY.ip());
    }
    let hosts =
        ["127.0.0.1", "looks-public.example", "[::ffff:127.0.0.1]", "0.0.0.0", "2130706433"];
    for url in hosts.iter().map(|host| format!("http://{host}:8080/a")).chain([private.url("/a")]) {
        for number in [1, 2] {
            let response = mesh.daemon(number).get(&url);
            assert!(
                response.status == 403 && response.text().contains("--allow-origin"),
                "{url}: {response:?}"
            );
        }
    }
    assert_eq!(local.hits("/a") + private.hits("/a"), 0);
}

#[test]
fn only_allowed_clients_may_ask() {
    require_lab!();
    let lab = Topology::graph(3, &[(1, 2), (1, 3)]).build();
    let origin = Mesh::origin_behind(lab.node(1));
    let item = origin.publish("/a", 10, 600);
    let _daemon =
        lab.node(1).daemon(&format!("{} --listen 0.0.0.0:3128 --allow 10.0.2.0/24", Mesh::GATEWAY));
    let ask =
        |number| send(Request::new(lab.node(number), (lab.node(1).addr(), 3128).into(), &item.url));
    item.check(&ask(2));
    assert_eq!(ask(3).status, 403);
}

#[test]
fn connect_tunnels_to_allowed_ports_and_addresses_only() {
    require_lab!("curl");
    let alone = alone("--connect-port 80");
    alone.origin.serve("/a", cache_lab::Reply::new(200, "through"));
    let curl = format!("curl -sf --proxytunnel -x {PROXY} {}", alone.origin.url("/a"));
    assert_eq!(alone.lab.node(1).sh(&curl), "through");
    for target in ["10.255.0.1:81", "127.0.0.1:80"] {
        assert_eq!(send(alone.daemon.request(target).method("CONNECT")).status, 403);
    }
}

#[test]
fn a_proxy_asked_for_itself_does_not_loop() {
    require_lab!();
    let alone = alone("--mirror /=http://127.0.0.1:3128");
    for target in ["/a", "http://127.0.0.1:3128/b"] {
        assert_eq!(alone.daemon.get(target).status, 508);
    }
}

#[test]
fn a_loop_through_the_gateway_ends_too() {
    require_lab!();
    let args = |number| match number {
        1 => Some("--allow-origin 10.0.2.1/32".to_owned()),
        _ => Some("--listen 0.0.0.0:3128 --mirror /=http://10.0.2.1:3128".to_owned()),
    };
    let mesh = Mesh::start_with(Topology::chain(2).build(), args);
    assert_eq!(mesh.daemon(2).get("/a").status, 508);
}

#[test]
fn bad_requests_get_a_short_plain_refusal() {
    require_lab!();
    let alone = alone("");
    let request = |target: &str| alone.daemon.request(target);
    let long = "x".repeat(40_000);
    for (request, status) in [
        (request(&alone.origin.url(&format!("/{}", &long[..9000]))), 414),
        (request("ftp://example.org/"), 400),
        (request("http://me:secret@example.org/"), 400),
        (request("/%3Cscript%3E"), 404),
    ] {
        let response = send(request);
        assert_eq!(response.status, status);
        assert!(
            response.header("content-type").unwrap().starts_with("text/plain")
                && response.body.len() < 200
        );
    }
    assert_eq!(send(request(&alone.origin.url("/")).header("X-Long", &long)).status, 431);
}

#[test]
#[ignore = "slow: cargo xtask test --all"]
fn slow_clients_fill_a_bounded_number_of_seats_and_time_out() {
    require_lab!();
    let alone = alone("");
    let item = alone.origin.publish("/a", 10, 600);
    let large = alone.origin.publish("/large", 1_000_000, 600);
    let unhurried = alone.daemon.request(&large.url).open().unwrap();
    let begin = |_| {
        let mut stream = TcpStream::connect(PROXY).unwrap();
        stream.write_all(b"GET http://").unwrap();
        stream
    };
    let slow: Vec<_> = alone.lab.node(1).enter(|| (0..520).map(begin).collect());
    let mut refused = 0;
    for mut stream in slow {
        stream.set_read_timeout(Some(patience())).unwrap();
        let mut answer = Vec::new();
        let ended = stream.read_to_end(&mut answer);
        assert!(
            !ended.is_err_and(|error| error.kind() == std::io::ErrorKind::WouldBlock),
            "never timed out"
        );
        refused += usize::from(answer.starts_with(b"HTTP/1.1 503"));
    }
    assert!((9..=10).contains(&refused), "{refused} were refused");
    wait_until("the descriptors to be freed", || alone.daemon.descriptors() < 100);
    alone.daemon.fetch(&item);
    // Its connection has timed out as idle by now, with the body's end still in the socket.
    large.check(&unhurried.finish().unwrap());
}
