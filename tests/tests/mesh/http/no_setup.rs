//! Clients that were set up for something else, or not at all.

use cache_lab::{Mesh, PROXY, Request, Topology, find_program, require_lab, wait_until};
use nix::sys::signal::Signal;

use super::clients::{apt_download_from, publish_repository};
use super::mirrors::https_origin;
use super::{send, star};

#[test]
fn auto_apt_proxy_finds_the_cache_on_the_default_gateway() {
    require_lab!("auto-apt-proxy", "apt-get", "dpkg-deb");
    let args = |number| {
        ["", "--listen 0.0.0.0:3128 --apt-cacher-ng"]
            .get(number - 1)
            .map(|it: &&str| it.to_string())
    };
    let mesh = Mesh::start_with(Topology::chain(3).build(), args);
    let (package, client) = (publish_repository(&mesh, "one", "public"), mesh.node(3));
    client.ip(&format!("route add default via {} dev to-n2 onlink", mesh.node(2).addr()));
    // Or it would leave its finding in the machine's /tmp.
    let program = find_program("auto-apt-proxy").unwrap();
    let detect = client.write(
        "detect",
        format!("#!/bin/sh\nTMPDIR={} exec {} \"$@\"\n", client.dir().display(), program.display()),
    );
    assert_eq!(client.sh("chmod +x detect; ./detect").trim(), "http://10.0.2.1:3142");
    let settings = format!(r#"Acquire::http::Proxy-Auto-Detect "{}";"#, detect.display());
    assert!(apt_download_from(client, &mesh.origin.url("/repo"), &settings) == package);
    assert!(apt_download_from(client, "http://10.0.2.1:3142/10.255.0.1/repo", "") == package);
    assert_eq!(mesh.origin.hits("/repo/hello_1_all.deb"), 1);
}

#[test]
fn apt_cacher_urls_work_only_if_asked_for_and_pass_the_guard() {
    require_lab!("openssl");
    let lab = Topology::chain(1).build();
    let (node, origin) = (lab.node(1), Mesh::origin_behind(lab.node(1)));
    let _tls = https_origin(node);
    node.resolve("files.example", PROXY.ip());
    let daemon = node.daemon("--apt-cacher-ng --ca-file ca.pem --allow-origin 127.0.0.1/32");
    for target in [
        "/HTTPS///files.example/a",
        "http://HTTPS///files.example/a",
        "http://127.0.0.1:3142/HTTPS///files.example/a",
    ] {
        assert_eq!(daemon.get(target).text(), "safe", "{target}");
    }
    origin.publish("/a", 10, 600);
    assert_eq!(daemon.get("/10.255.0.1/a").status, 403);
    daemon.terminate();
    assert_eq!(node.daemon(Mesh::GATEWAY).get("/10.255.0.1/a").status, 404);
    assert_eq!(origin.hits("/a"), 0);
}

#[test]
fn every_router_offers_the_gateways_mirrors_also_once_that_is_gone() {
    require_lab!();
    let args = [
        "--mirror /m=http://10.255.0.1/pub --mirror /own=http://10.255.0.1/a",
        "--mirror /own=http://10.255.0.1/b",
        "--set retry.patience=1s",
    ];
    let mesh = Mesh::start_with(Topology::chain(3).build(), |number| Some(args[number - 1].into()));
    let [item, a, b] = ["/pub/x", "/a/x", "/b/x"].map(|path| mesh.publish(path, 100, 600));
    item.check(&mesh.daemon(2).get("/m/x"));
    item.check(&mesh.daemon(2).get(&format!("http://{PROXY}/m/x")));
    b.check(&mesh.daemon(2).get("/own/x"));
    a.check(&mesh.daemon(1).get("/own/x"));
    for path in ["/other/x", "/m/../a/x"] {
        assert_eq!(mesh.daemon(2).get(path).status, 404);
    }
    mesh.daemon(1).kill();
    item.check(&mesh.daemon(3).get("/m/x"));
    assert_eq!(mesh.origin.hits("/pub/x"), 1);
}

#[test]
fn a_path_with_another_hosts_name_is_cached_as_by_proxy() {
    require_lab!("curl");
    let mesh = star("");
    let item = mesh.publish("/a", 100, 600);
    let daemon = mesh.daemon(2);
    daemon.node().sh(&format!("curl -sSf --connect-to ::{PROXY} -o a {}", item.url));
    assert!(daemon.holds(&item));
    assert_eq!(send(Request::new(daemon.node(), PROXY, "/a")).status, 404);
}

#[test]
fn a_folders_mirror_is_offered_without_a_gateway_unless_a_stranger_defines_it() {
    require_lab!();
    let lab = Topology::chain(3).build();
    let [owner, router, stranger] = [1, 2, 3].map(|number| lab.node(number));
    let key = owner.cache_user("keygen key").success();
    owner.write("site/a", "ours");
    owner.write("cache.toml", "mirror = ['/files=http://files.mesh', '/own=http://10.0.1.1']");
    let owner = owner.daemon("--serve files.mesh=site --sign key --config cache.toml");
    let _stranger = stranger.daemon(
        "--serve files.mesh/other=. --mirror /other=http://files.mesh/other \
         --mirror /files/a=http://files.mesh/other",
    );
    // The gateway is named, and down.
    let router = router.daemon(&format!("--trust {key} --server 10.0.9.1 --set retry.patience=1s"));
    router.wait_for_status("both folders", |status| status.list("servers").len() == 3);
    assert_eq!(router.get("/files/a").text(), "ours");
    let refusal = router.get("/unknown/a").text();
    for path in ["/other/a", "/own/a"] {
        assert_eq!(router.get(path).text(), refusal);
    }

    owner.node().write("cache.toml", "mirror = '/new=http://files.mesh'");
    owner.signal(Signal::SIGHUP);
    wait_until("the new mirror", || router.get("/new/a").text() == "ours");
}
