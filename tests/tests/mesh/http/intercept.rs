//! `--intercept`. Router 1 is the gateway and the origin's host, 2 intercepts, and 3 is its client.

use std::io::{Read, Write};
use std::net::{IpAddr, Shutdown, SocketAddr, TcpListener, TcpStream};

use cache_lab::{
    Daemon, Family, Lab, Node, Origin, Program, Reply, Request, Topology, patience, require_lab,
};

use super::send;

const ALLOWED: &str = "--allow-origin 10.0.1.1/32 --allow-origin fd00:1::1/128";

fn start(lab: &Lab, args: &str) -> [Daemon; 2] {
    let gateway = lab.node(1).daemon(&format!("--gateway {ALLOWED}"));
    let args = format!("--interface to-n1 --server {} {args}", lab.node(1).addr());
    [gateway, Daemon::start(lab.node(2), Program::under_test(), &args)]
}

fn lab() -> Lab {
    Topology::chain(3).family(Family::Both).build()
}

/// Sends `bytes` to port 80, and returns all that comes back.
fn exchange(from: &Node, to: IpAddr, bytes: &[u8]) -> String {
    let mut stream = from.enter(|| TcpStream::connect((to, 80))).unwrap();
    stream.set_read_timeout(Some(patience())).unwrap();
    stream.write_all(bytes).unwrap();
    let mut answer = String::new();
    stream.read_to_string(&mut answer).unwrap();
    answer
}

#[test]
fn busybox_wget_is_served_from_the_cache_and_a_killed_daemon_breaks_nothing() {
    require_lab!("busybox");
    let lab = lab();
    let [_gateway, mut router] =
        start(&lab, &format!("--intercept to-n3 --intercept lo {ALLOWED}"));
    let origins: Vec<_> = lab
        .node(1)
        .addrs()
        .into_iter()
        .map(|ip| Origin::start_at(lab.node(1), (ip, 80).into()))
        .collect();
    let wget = |number, origin: &Origin| {
        lab.node(number).sh(&format!("busybox wget -q -O image {}", origin.url("/image")));
        assert!(
            std::fs::read(lab.node(number).dir().join("image")).unwrap()
                == cache_lab::content("/image", 700_000)
        );
        origin.hits("/image")
    };
    for origin in &origins {
        origin.publish("/image", 700_000, 600);
        assert_eq!([3, 2, 3].map(|number| wget(number, origin)), [1; 3]);
        // The daemon's own connection to the origin is not redirected back to it.
        origin.handle("/form", |request| Reply::new(200, &request.body));
        let posted =
            send(Request::new(lab.node(3), origin.addr(), "/form").method("POST").body(b"x"));
        assert!(posted.text() == "x" && posted.header("via").is_some(), "{posted:?}");
    }
    lab.node(2).nft("flush ruleset");
    assert_eq!(wget(3, &origins[0]), 1, "a restart of the firewall removed the rules");

    router.kill();
    assert_eq!(lab.node(2).sh("nft list ruleset"), "");
    for origin in &origins {
        assert_eq!([3, 2].map(|number| wget(number, origin)), [2, 3]);
    }
    router.restart();
    assert_eq!(wget(3, &origins[0]), 3);
}

#[test]
fn a_false_host_neither_poisons_the_cache_nor_passes_the_guard() {
    require_lab!();
    let lab = lab();
    let [_gateway, router] = start(&lab, &format!("--intercept to-n3 {ALLOWED}"));
    let at = |node: &Node, ip: IpAddr, text: &str| {
        let origin = Origin::start_at(node, (ip, 80).into());
        let reply = [Reply::fresh(text, 600).head(), text.to_owned()].concat();
        origin.script("/a", move |_, stream| stream.write_all(reply.as_bytes()));
        origin
    };
    let _real = at(lab.node(1), lab.node(1).v4().into(), "real");
    let other = at(lab.node(1), lab.node(1).v6().into(), "false");
    let own = at(lab.node(2), lab.node(2).v4().into(), "the router's page");
    let ask = |to: &Origin, host: &str| {
        let request = format!("GET /a HTTP/1.1\r\nHost: {host}\r\nConnection: close\r\n\r\n");
        exchange(lab.node(3), to.addr().ip(), request.as_bytes())
    };
    assert!(ask(&other, "10.0.1.1").ends_with("real"));
    assert_eq!((router.get("http://10.0.1.1/a").text(), other.hits("/a")), ("real".into(), 0));
    assert!(ask(&other, "10.0.2.1").starts_with("HTTP/1.1 403 ") && own.hits("/a") == 0);
    assert!(ask(&own, "10.0.1.1").ends_with("the router's page"));
    // Nor is the port a proxy for whoever connects to it.
    assert!(
        Request::new(lab.node(3), SocketAddr::new(own.addr().ip(), 3129), "http://10.0.1.1/a")
            .send()
            .is_err()
    );
}

#[test]
fn other_protocols_pass_through_and_private_servers_are_left_alone() {
    require_lab!();
    let lab = lab();
    lab.node(2).write("cache.toml", "allow-origin = '10.0.1.1'");
    let [_gateway, router] = start(&lab, "--intercept to-n3 --config cache.toml");
    let server = lab.node(1).enter(|| TcpListener::bind("[::]:80")).unwrap();
    // Returns whom the server saw.
    let converse = |to: IpAddr, bytes: &[u8]| {
        std::thread::scope(|scope| {
            let client = scope.spawn(|| exchange(lab.node(3), to, bytes));
            let ((mut stream, peer), mut got) = (server.accept().unwrap(), vec![0; bytes.len()]);
            stream.read_exact(&mut got).unwrap();
            stream.write_all(b"answer").unwrap();
            stream.shutdown(Shutdown::Write).unwrap();
            assert_eq!((&got[..], &*client.join().unwrap()), (bytes, "answer"));
            peer.ip().to_canonical()
        })
    };
    let (v4, v6) = (lab.node(1).v4().into(), lab.node(1).v6().into());
    for bytes in [
        &b"\x16\x03\x01 a TLS hello"[..],
        b"",
        b"GET /a HTTP/1.0\r\n\r\n",
        b"GET /a HTTP/1.1\r\nHost: a\r\nUpgrade: websocket\r\nConnection: upgrade\r\n\r\n",
    ] {
        assert_eq!(converse(v4, bytes), lab.node(2).v4());
    }
    assert_eq!(converse(v6, b"\0"), lab.node(3).v6());

    lab.node(2).write("cache.toml", "allow-origin = 'fd00:1::1'");
    router.signal(nix::sys::signal::Signal::SIGHUP);
    cache_lab::wait_until("the reload", || router.log().contains("settings reloaded"));
    assert_eq!(
        [v4, v6].map(|to| converse(to, b"\0")),
        [lab.node(3).addr(), lab.node(2).v6().into()]
    );
}

#[test]
fn a_name_that_no_router_knows_is_served_by_the_address_dialled_and_never_shared() {
    require_lab!();
    let lab = lab();
    let [_gateway, _router] = start(&lab, &format!("--intercept to-n3 {ALLOWED}"));
    let origins =
        lab.node(1).addrs().into_iter().map(|ip| Origin::start_at(lab.node(1), (ip, 80).into()));
    for origin in origins {
        let (text, to) = (origin.addr().to_string(), origin.addr().ip());
        for path in ["/a", "/a.deb"] {
            origin.serve(path, Reply::fresh(&text, 600));
            for method in ["GET", "POST"] {
                let request = format!(
                    "{method} {path} HTTP/1.1\r\nHost: printer.invalid\r\nConnection: close\r\n\r\n"
                );
                let answer = exchange(lab.node(3), to, request.as_bytes());
                assert!(answer.ends_with(&text), "{answer}");
            }
            assert_eq!(origin.hits(path), 2);
        }
    }
}
