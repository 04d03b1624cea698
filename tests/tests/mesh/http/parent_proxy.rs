//! A gateway that reaches the web only through a proxy.

use std::io::{self, Read, Write};
use std::net::{TcpListener, TcpStream};

use cache_lab::{Daemon, Mesh, Origin, PROXY, Program, Reply, Topology, require_lab};

use super::mirrors::https_origin;

const PASSWORD: &str = "Basic bWU6c2VjcmV0";

#[test]
fn plain_requests_go_to_the_parent_with_its_password_and_past_the_guard() {
    require_lab!();
    let lab = Topology::chain(2).build();
    let parent = Origin::start(lab.node(1));
    lab.node(1).resolve("private.example", lab.node(1).addr());
    parent.handle("http://files.example/a", |request| {
        match request.header("proxy-authorization") {
            Some(password) if password == PASSWORD => Reply::fresh("through", 600),
            _ => Reply::new(407, ""),
        }
    });
    let proxy = format!("http://me:secret@{}", parent.addr());
    let in_environment = Program::under_test().behind(&format!("env http_proxy={proxy}"));
    for (flag, expected) in [
        (format!("--parent-proxy {proxy}"), "through"),
        ("--parent-proxy env".into(), "through"),
        (format!("--parent-proxy {}", parent.addr()), "password"),
        (String::new(), "cannot resolve"),
    ] {
        let args = format!("{} --gateway {flag}", lab.node(1).interface_flags());
        let gateway = Daemon::start(lab.node(1), &in_environment, &args);
        let leaf = lab.node(2).daemon(&format!("--server {}", lab.node(1).addr()));
        let asked = if expected == "through" { &leaf } else { &gateway };
        let response = asked.get("http://files.example/a");
        assert!(response.text().contains(expected), "{flag}: {response:?}");
        assert_eq!(gateway.get("http://private.example/").status, 403);
        assert!(!gateway.log().contains("secret"));
        [gateway, leaf].iter().for_each(|daemon| _ = daemon.terminate());
    }
    assert_eq!((parent.hits("http://files.example/a"), parent.hits("http://private*")), (3, 0));
}

#[test]
fn https_and_tunnels_go_through_connect() {
    require_lab!("openssl", "curl");
    let lab = Topology::chain(1).build();
    let node = lab.node(1);
    let _origin = https_origin(node);
    let parent = node.enter(|| TcpListener::bind("127.0.0.1:8080")).unwrap();
    let daemon = node.daemon(&format!(
        "{} --ca-file ca.pem --parent-proxy me:secret@127.0.0.1:8080",
        Mesh::GATEWAY
    ));
    let upstreams = [(); 2].map(|()| {
        let node = node.clone();
        move || node.enter(|| TcpStream::connect("127.0.0.1:443")).unwrap()
    });
    std::thread::spawn(move || {
        for connect in upstreams {
            let (mut client, mut head) = (parent.accept().unwrap().0, [0; 1024]);
            let len = client.read(&mut head).unwrap();
            let head = String::from_utf8_lossy(&head[..len]);
            assert!(head.starts_with("CONNECT files.example:443 ") && head.contains(PASSWORD));
            client.write_all(b"HTTP/1.1 200 Connected\r\n\r\n").unwrap();
            let origin = connect();
            for (from, to) in [(&client, &origin), (&origin, &client)] {
                let [mut from, mut to] = [from, to].map(|it| it.try_clone().unwrap());
                std::thread::spawn(move || {
                    _ = io::copy(&mut from, &mut to);
                    to.shutdown(std::net::Shutdown::Write)
                });
            }
        }
    });
    assert_eq!(daemon.get("https://files.example/a").text(), "safe");
    assert_eq!(
        node.sh(&format!("curl -sS --cacert ca.pem -x {PROXY} https://files.example/a")),
        "safe"
    );
}
