//! When the uplink or a gateway goes silent, and when it is only slow.

use std::collections::HashSet;
use std::net::UdpSocket;
use std::time::Duration;

use cache_lab::{
    Daemon, Mesh, Outage, Reply, Response, StaticFile, Topology, Uplink, require_lab, wait_until,
};

use super::{holds_fresh, send, tagged};

const INDEX: &str = "/dists/stable/InRelease";

#[track_caller]
fn assert_stale(response: &Response, text: &str) {
    assert_eq!((response.status, response.text().as_str()), (200, text));
    assert!(response.header("warning").is_some(), "{response:?}");
}

fn uplink(daemon: &Daemon) -> String {
    daemon.status().0["uplink"]["state"].as_str().unwrap().to_owned()
}

fn wait_for_uplink(daemon: &Daemon, state: &str) {
    wait_until(&format!("the uplink to be {state}"), || uplink(daemon) == state);
}

fn survives(outage: Outage) {
    let mesh = Outage::mesh("");
    let [index, guide, strict] = [INDEX, "/guide.pdf", "/strict"].map(Outage::url);
    mesh.origin.serve(INDEX, Reply::new(200, "old"));
    mesh.origin.handle("/guide.pdf", tagged(b"guide", "1", "max-age=0"));
    mesh.origin.handle("/strict", tagged(b"strict", "1", "max-age=0, must-revalidate"));
    [&index, &guide, &strict].into_iter().for_each(|url| _ = mesh.daemon(3).get(url));
    wait_for_uplink(mesh.daemon(2), "up");

    let lasting = outage.begin(&mesh);
    assert_stale(&mesh.daemon(3).get(&index), "old");
    // Router 2 has asked for nothing, so another router's wait has told it.
    wait_for_uplink(mesh.daemon(2), "down");
    assert!(mesh.daemon(2).status().has_problem(&["10.0.1.1"]));
    for number in [2, 3] {
        assert_stale(&mesh.daemon(number).get(&index), "old");
        assert_stale(&mesh.daemon(number).get(&guide), "guide");
    }
    for url in [strict, Outage::url("/unheld")] {
        let response = mesh.daemon(3).get(&url);
        assert!(
            response.status >= 502 && response.text().contains("uplink is down"),
            "{response:?}"
        );
    }

    mesh.origin.serve(INDEX, Reply::new(200, "new"));
    drop(lasting);
    wait_for_uplink(mesh.daemon(3), "up");
    wait_until("the new index", || mesh.daemon(3).get(&index).text() == "new");
}

#[test]
fn what_the_mesh_holds_outlives_a_silent_uplink() {
    require_lab!();
    survives(Outage::Silent);
}

#[test]
fn what_the_mesh_holds_outlives_its_gateway() {
    require_lab!();
    survives(Outage::CutOff);
}

#[test]
#[ignore = "slow: cargo xtask test --all"]
fn what_the_mesh_holds_outlives_an_uplink_that_refuses() {
    require_lab!();
    survives(Outage::Refusing);
}

#[test]
fn without_dns_an_origin_is_asked_at_its_last_address() {
    require_lab!();
    let (mesh, url) = (Outage::mesh(""), Outage::url(INDEX));
    mesh.daemon(3).get(&url);
    let _lasting = Outage::NoDns.begin(&mesh);
    mesh.origin.serve(INDEX, Reply::new(200, "new"));
    assert_eq!(mesh.daemon(3).get(&url).text(), "new");
}

#[test]
fn a_name_whose_servers_are_silent_delays_no_other() {
    require_lab!();
    let mesh = Outage::mesh("");
    let deaf = mesh.node(1).enter(|| UdpSocket::bind("127.0.0.1:53").unwrap());
    mesh.origin.serve(INDEX, Reply::new(200, "new"));
    std::thread::scope(|scope| {
        for path in 0..5 {
            let request = mesh.daemon(1).request(&format!("http://silent.example/{path}"));
            scope.spawn(move || request.send());
        }
        deaf.recv(&mut [0]).unwrap();
        std::thread::sleep(Duration::from_secs(1));
        assert_eq!(mesh.daemon(1).get(&Outage::url(INDEX)).text(), "new");
        // Each lookup asks from a port of its own, and the first has not been repeated yet.
        deaf.set_nonblocking(true).unwrap();
        let ports: HashSet<_> = std::iter::from_fn(|| deaf.recv_from(&mut [0]).ok()).collect();
        assert!(ports.len() <= 1, "{ports:?}");
    });
}

#[test]
fn one_slow_error_does_not_make_a_leaf_ask_twice() {
    require_lab!();
    let (mesh, url) = (Outage::mesh(""), Outage::url(INDEX));
    mesh.origin.handle(INDEX, tagged(b"held", "1", "max-age=0, stale-if-error=600"));
    mesh.daemon(1).get(&url);
    std::thread::sleep(Duration::from_secs(3));
    for (path, status) in [(INDEX, 503), ("/other", 200)] {
        mesh.origin.handle(path, move |_| {
            std::thread::sleep(Duration::from_millis(700));
            Reply::new(status, "new")
        });
    }
    assert_stale(&mesh.daemon(3).get(&url), "held");
    assert_eq!(mesh.daemon(3).get(&Outage::url("/other")).text(), "new");
    assert_eq!(mesh.origin.hits("/other"), 1);
}

#[test]
fn a_long_error_does_not_wait_for_a_search_while_it_fills_the_uplink() {
    require_lab!();
    let mesh = Outage::mesh("");
    let searches = |path, len| {
        mesh.origin.serve(path, Reply::new(500, vec![b'x'; len]));
        let (before, response) =
            (mesh.daemon(3).status().counter("fetches"), mesh.daemon(3).get(&Outage::url(path)));
        assert_eq!((response.status, response.text().len()), (500, len));
        mesh.daemon(3).status().counter("fetches") - before
    };
    assert!(searches("/long.deb", 1_000_000) < searches("/short.deb", 1000));
}

#[test]
fn neither_a_slow_origin_nor_a_dead_one_is_an_outage() {
    require_lab!();
    let mesh = Outage::mesh("");
    let (dead, url) = (mesh.uplink().start_host(3), Outage::url(INDEX));
    dead.handle(INDEX, tagged(b"held", "1", "max-age=0"));
    mesh.origin.serve(INDEX, Reply::new(200, "old"));
    [&url, &dead.url(INDEX)].into_iter().for_each(|url| _ = mesh.daemon(3).get(url));
    mesh.origin.handle(INDEX, |_| {
        std::thread::sleep(Duration::from_secs(4));
        Reply::new(200, "new")
    });
    mesh.uplink().silence_host(3);
    std::thread::scope(|scope| {
        scope.spawn(|| assert_stale(&mesh.daemon(3).get(&dead.url(INDEX)), "held"));
        assert_eq!(mesh.daemon(3).get(&url).text(), "new");
    });
    assert_eq!(mesh.origin.hits(INDEX), 2);
    assert!(mesh.daemons().all(|it| uplink(it) == "up" && !it.log().contains("uplink is down")));
}

#[test]
fn a_download_outlasts_a_short_outage() {
    require_lab!();
    let mesh = Outage::mesh("");
    let file = mesh.origin.host("/file", StaticFile::new(2_000_000));
    file.stall_at(600_000);
    let mut download = mesh.daemon(3).request(&file.url).open().unwrap();
    download.advance(500_000).unwrap();
    let lasting = Outage::Silent.begin(&mesh);
    wait_for_uplink(mesh.daemon(3), "down");
    drop(lasting);
    file.release();
    file.item().check(&download.finish().unwrap());
}

#[test]
fn a_download_goes_on_through_the_other_gateway() {
    require_lab!();
    let lab = Topology::chain(4).build();
    let (near, far) = (Uplink::new(lab.node(1)), Uplink::new(lab.node(4)));
    let mesh = Mesh::start_behind(near, lab, |node| {
        Some(node.daemon(if [1, 4].contains(&node.number()) { Mesh::GATEWAY } else { "" }))
    });
    for number in [1, 2] {
        mesh.daemon(number)
            .wait_for_status("the gateways", |it| it.list("servers").len() == number);
    }
    let (other, file) = (far.start_origin(), StaticFile::new(3_000_000));
    let (first, second) = (mesh.origin.host("/file", file.clone()), other.host("/file", file));
    first.stall_at(1_200_000);
    let mut download = mesh.daemon(2).request(&first.url).open().unwrap();
    download.advance(1_100_000).unwrap();
    mesh.uplink().silence();
    first.item().check(&download.finish().unwrap());
    let ranges = Vec::from_iter(other.received("/file").iter().map(|it| it.header("range")));
    assert!(second.sent() <= 2_000_000, "it began again: {ranges:?}");
    // The first gateway's own clients too.
    mesh.fetch(1, &other.publish("/later", 1_000, 60));
    assert_eq!(uplink(mesh.daemon(1)), "up");
    assert!(mesh.daemon(1).status().has_problem(&["this router's uplink is down"]));
}

#[test]
fn a_download_goes_on_by_its_own_route_when_the_gateways_daemon_stops() {
    require_lab!();
    let mesh = Outage::mesh("");
    let file = mesh.origin.host("/file", StaticFile::new(3_000_000));
    mesh.origin.serve(INDEX, Reply::new(200, "old"));
    mesh.daemon(2).get(&mesh.origin.url(INDEX));
    file.stall_at(600_000);
    let mut download = mesh.daemon(3).request(&file.url).open().unwrap();
    download.advance(500_000).unwrap();
    mesh.daemon(1).kill();
    file.release();
    file.item().check(&download.finish().unwrap());
    assert!(mesh.daemon(3).status().counter("retries") < 20, "each segment has waited for it");
    mesh.origin.serve(INDEX, Reply::new(200, "new"));
    assert_eq!(mesh.daemon(2).get(&mesh.origin.url(INDEX)).text(), "new");
}

#[test]
fn a_stale_variant_reaches_a_router_that_had_not_asked() {
    require_lab!();
    let (mesh, url) = (super::star(""), "http://10.255.0.1/left-pad");
    mesh.origin.serve("/left-pad", Reply::fresh("{}", 1).header("Vary", "Accept"));
    let ask = |number| send(mesh.daemon(number).request(url).header("Accept", "application/json"));
    ask(2);
    wait_until("the copy to expire", || {
        let request = mesh.daemon(1).request(url).header("Cache-Control", "only-if-cached");
        send(request.header("Accept", "application/json")).status == 504
    });
    mesh.origin.stop();
    assert_stale(&ask(3), "{}");
}

#[test]
fn a_page_in_place_of_a_package_or_an_index_is_never_kept() {
    require_lab!();
    let mesh = super::star("");
    let [package, index] = ["/tool.pkg.tar.zst", INDEX].map(|path| mesh.origin.url(path));
    let page = Reply::fresh("<!DOCTYPE html><title>Log in</title>", 600);
    mesh.origin.serve("/tool.pkg.tar.zst", page.clone());
    assert!(mesh.daemon(2).get(&package).text().contains("Log in"));
    assert!(mesh.daemons().all(|it| !holds_fresh(it, &package)));
    mesh.fetch(3, &mesh.publish("/tool.pkg.tar.zst", 1_000, 600));

    mesh.origin.handle(INDEX, tagged(b"index", "1", "max-age=0"));
    mesh.daemon(2).get(&index);
    let to_login =
        super::redirect("http://192.0.2.1/login.php").header("Cache-Control", "no-store");
    for lie in [page, to_login, Reply::new(511, "")] {
        mesh.origin.serve(INDEX, lie);
        mesh.daemons().for_each(|it| assert_stale(&it.get(&index), "index"));
    }
}

#[test]
fn a_page_in_place_of_a_piece_does_not_end_the_version() {
    require_lab!();
    let mesh = super::star("");
    let file = mesh.origin.host("/image.bin", StaticFile::new(3_000_000));
    mesh.daemon(2).fetch_range(&file, 0..100_000);
    let page = Reply::new(200, "<html>Log in").header("Content-Type", "text/html");
    mesh.origin.serve("/image.bin", page);
    assert_ne!(send(mesh.daemon(2).request(&file.url).range(&(2_000_000..2_500_000))).status, 206);
    mesh.daemon(2).fetch_range(&file, 0..100_000);
}

#[test]
fn a_slow_holder_gives_way_to_a_fast_gateway() {
    require_lab!();
    let lab = Topology::graph(3, &[(1, 2), (2, 3), (1, 3)]).build();
    let mesh = Mesh::start(lab, "");
    mesh.wait_for_neighbours();
    let file = mesh.origin.host("/file", StaticFile::new(3_000_000));
    mesh.fetch(3, &file.item());
    mesh.node(1).cache_user(&format!("purge {}", file.url)).success();
    mesh.lab.link(2, 3).shape("1mbit");
    mesh.fetch(2, &file.item());
    let [_, sent] = mesh.lab.link(2, 3).sent_bytes();
    assert!((30_000..1_000_000).contains(&sent), "the holder has sent {sent} bytes");
}
