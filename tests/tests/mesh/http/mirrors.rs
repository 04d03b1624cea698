//! `--mirror`, HTTPS origins and `--serve`.

use std::net::TcpStream;
use std::process::Command;

use cache_lab::{Mesh, Node, Process, Reply, Topology, require_lab, wait_until};

use super::star;

#[test]
fn an_item_is_the_same_by_mirror_and_by_proxy() {
    require_lab!();
    let mesh = star("--mirror /m=http://10.255.0.1/pub");
    let item = mesh.publish("/pub/a?v=1", 100, 600);
    item.check(&mesh.daemon(2).get("/m/a?v=1"));
    assert_eq!(mesh.fetch(2, &item).detail, "local");
    mesh.fetch(3, &item);
    for own in ["127.0.0.1", "localhost"] {
        item.check(&mesh.daemon(2).get(&format!("http://{own}:3128/m/a?v=1")));
    }
    assert_eq!(mesh.origin.hits("/pub/a?v=1"), 1);

    mesh.origin.serve("/pub/old", Reply::new(302, "").header("Location", &item.url));
    item.check(&mesh.daemon(2).get("/m/old"));
    mesh.origin.serve("/pub/dir", Reply::new(301, "").header("Location", "/pub/dir/"));
    assert_eq!(mesh.daemon(2).get("/m/dir").header("location").unwrap(), "/m/dir/");
    mesh.publish("/above", 10, 600);
    for path in ["/m/../above", "/m/%2e%2e/above", "/m/..%2fabove"] {
        assert_eq!(mesh.daemon(2).get(path).status, 404);
    }
    assert_eq!(mesh.origin.hits("/above"), 0);
}

/// Serves `https://files.example/a` on loopback, under the root in `ca.pem`.
pub(super) fn https_origin(node: &Node) -> Process {
    node.write(
        "a",
        "HTTP/1.0 200 OK\r\nCache-Control: max-age=600\r\nContent-Length: 4\r\n\r\nsafe",
    );
    node.sh("new='openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2'
        $new -subj /CN=lab -keyout ca.key -out ca.pem
        $new -subj /CN=files -keyout key.pem -out cert.pem -CA ca.pem -CAkey ca.key \
            -addext subjectAltName=DNS:files.example -addext basicConstraints=CA:FALSE");
    let server = "s_server -quiet -HTTP -accept 127.0.0.1:443 -cert cert.pem -key key.pem";
    let origin = node.spawn(Command::new("openssl").args(server.split(' ')));
    wait_until("the origin", || node.enter(|| TcpStream::connect("127.0.0.1:443").is_ok()));
    origin
}

#[test]
fn a_leaf_without_dns_or_tls_gets_an_https_origins_files() {
    require_lab!("openssl");
    let lab = Topology::chain(2).build();
    let (gateway, leaf) = (lab.node(1), lab.node(2));
    for name in ["files.example", "impostor.example"] {
        gateway.resolve(name, [127, 0, 0, 1].into());
    }
    let _origin = https_origin(gateway);

    let untrusting = gateway.daemon("--mirror /=https://files.example");
    assert!(untrusting.get("/a").text().contains("certificate"));
    untrusting.terminate();

    let trusting = gateway.daemon("--gateway --ca-file ca.pem --allow-origin 127.0.0.1/32");
    assert!(trusting.get("https://impostor.example/a").text().contains("certificate"));
    let mirror =
        leaf.daemon(&format!("--server {} --mirror /=https://files.example", gateway.addr()));
    assert_eq!(mirror.get("/a").text(), "safe");
    mirror.terminate();

    // OpenWrt's wget asks a proxy for the whole URL, and needs no mirror.
    let plain = leaf.daemon(&format!("--server {}", gateway.addr()));
    assert_eq!(plain.get("https://files.example/a").text(), "safe");
}

#[test]
fn a_folder_is_published_to_the_mesh_and_nothing_else_is() {
    require_lab!();
    let lab = Topology::chain(2).build();
    let (server, body) = (lab.node(1), cache_lab::content("a", 300_000));
    let origin = Mesh::origin_behind(server);
    server.write("site/a file", &body);
    server.write("secret", "secret");
    server.sh("ln -s ../secret site/link");
    let _server = server.daemon("--serve files.mesh=site --allow-origin 10.255.0.1/32");
    let leaf = lab.node(2).daemon(&format!("--server {}", server.addr()));

    assert!(leaf.get("http://files.mesh/a%20file").body == body);
    for path in ["/later", "/link", "/..%2fsecret"] {
        assert_eq!(leaf.get(&format!("http://files.mesh{path}")).status, 404);
    }
    server.write("site/later", "now");
    assert_eq!(leaf.get("http://files.mesh/later").text(), "now");

    assert_eq!(leaf.get(&origin.publish("/a", 10, 600).url).status, 403);
    assert_eq!(origin.hits("/a"), 0, "it is no gateway");
}
