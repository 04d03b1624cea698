//! Seeing what a daemon does: the status page, metrics, listings and the dissector.

use std::process::Command;

use cache_lab::{ADMIN, Mesh, Node, Request, Topology, require_lab, wait_until};

/// What Chromium makes of the page, at a phone's width. `fragment` follows the `#`.
pub(crate) fn status_page(node: &Node, fragment: &str) -> String {
    crate::browser::show(node, &format!("http://{ADMIN}/#{fragment}"), "status", 360)
}

/// The testbed after each kind of answer, with an item whose URL is markup.
fn busy_testbed(args: &str) -> Mesh {
    let mesh = Mesh::start(Topology::testbed().build(), args);
    for (path, len) in
        [("/tile.png", 3000), ("/firmware.bin", 300_000), ("/?&lt;img/src=x&gt;'onload='x", 10)]
    {
        let item = mesh.publish(path, len, 600);
        [3, 3, 4, 5].into_iter().for_each(|router| _ = mesh.fetch(router, &item));
    }
    mesh
}

#[test]
fn the_status_page_draws_the_neighbourhood_and_keeps_urls_as_text() {
    require_lab!("chromium");
    let mesh = busy_testbed("");
    mesh.daemon(3).wait_for_status("its neighbours", |it| it.list("neighbours").len() == 3);
    let node = mesh.node(3);
    let page = status_page(node, "");
    let (_, drawn) = page.split_once("<header>").unwrap();
    let (drawn, _) = drawn.split_once("<style>").unwrap();

    for router in [1, 2, 4, 5] {
        assert!(
            drawn.contains(&format!(">{}", mesh.node(router).addr())),
            "N{router} is not in {drawn}"
        );
    }
    assert!(drawn.contains("local 3") && drawn.contains("/firmware.bin"), "{drawn}");
    assert!(drawn.contains("&amp;lt;img") && !drawn.contains("<img"), "{drawn}");
    assert!(!page.contains(" src=\"") && !page.contains("href=\"http"), "{page}");
}

#[test]
fn a_web_page_can_neither_purge_nor_read() {
    require_lab!();
    let mesh = Mesh::start(Topology::chain(2).build(), "");
    let item = mesh.publish("/item", 100, 600);
    mesh.fetch(2, &item);
    let to = |path| Request::new(mesh.node(2), ADMIN, path);
    let purge = || to("/purge").method("POST").body(item.url.as_bytes());
    for request in [
        purge(),
        purge().header("x-cache-user", "1").header("origin", "http://page.example"),
        to("/purge").method("OPTIONS").header("origin", "http://page.example"),
    ] {
        let response = request.send().unwrap();
        assert!(response.status >= 400 && response.header("access-control-allow-origin").is_none());
    }
    let rebound =
        format!("curl -s -w %{{http_code}} -H 'Host: page.example' http://{ADMIN}/status.json");
    assert!(mesh.node(2).sh(&rebound).ends_with("403"));
    assert_eq!(mesh.daemon(2).status().items(), 1);
    assert_eq!(purge().header("x-cache-user", "1").send().unwrap().text().trim(), "1");
}

#[test]
fn metrics_pass_promtool_and_status_lists_items_and_redirections() {
    require_lab!("promtool");
    let mesh = busy_testbed("--scheme clir");
    let node = mesh.node(3);
    let metrics = Request::new(node, ADMIN, "/metrics").send().unwrap().text();
    assert!(metrics.contains("mesh_cache_answers_total{by=\"local\"} 3"), "{metrics}");
    node.write("metrics", metrics);
    node.sh("promtool check metrics < metrics");

    let items = node.cache_user("status --items").success();
    assert!(items.contains("offer") && items.contains("/firmware.bin"), "{items}");
    mesh.fetch(4, &mesh.publish("/passing", 100, 600));
    let redirections = node.cache_user("status --redirections").success();
    assert!(redirections.contains(&mesh.node(4).addr().to_string()), "{redirections}");
}

#[test]
fn a_server_that_is_both_named_and_announced_is_listed_once() {
    require_lab!();
    let lab = Topology::chain(2).build();
    let router = lab.node(2).daemon("--server 10.0.1.1");
    lab.node(1).write("www/a", "a");
    let _server = lab.node(1).daemon("--serve files.mesh=www");
    let announced = |server: &serde_json::Value| server["hosts"][0] == "files.mesh";
    router.wait_for_status("its announcement", |it| it.list("servers").iter().any(announced));
    let status = router.status();
    assert!(matches!(status.list("servers"), [it] if it["configured"] == true), "{status:?}");
}

#[test]
fn wireshark_dissects_a_capture() {
    require_lab!("tshark");
    let lab = Topology::chain(3).build();
    let node = lab.node(2).clone();
    node.write("dissector.lua", include_str!("../../../contrib/mesh-cache.lua"));
    let wanted = "kind record key entry news cached from_kernel body_length".split(' ');
    let mut tshark = Command::new("tshark");
    tshark.args([
        "-l",
        "-n",
        "-i",
        "to-n1",
        "-f",
        "port 7222",
        "-a",
        "duration:120",
        "-X",
        "lua_script:dissector.lua",
    ]);
    tshark.args(["-T", "fields", "-E", "separator=|", "-e", "_ws.col.Info", "-e", "_ws.lua.error"]);
    let tshark = node.spawn(
        tshark.args(wanted.flat_map(|field| ["-e".to_owned(), format!("meshcache.{field}")])),
    );
    wait_until("the capture to start", || tshark.log().contains("Capture started"));

    let schemes = ["--scheme ixp", "--scheme clir", "--scheme coop"];
    let mesh = Mesh::start_with(lab, |router| Some(schemes[router - 1].to_owned()));
    let (small, large) = (mesh.publish("/small", 2000, 600), mesh.publish("/large", 20_000, 600));
    [&small, &large].into_iter().for_each(|item| _ = mesh.fetch(3, item));
    // The gateway may not connect to a router.
    mesh.daemon(3).get(&format!("http://{}/", node.addr()));
    let file = mesh.publish("/file", 300_000, 600);
    mesh.fetch(3, &file);

    let joined = format!("Request {0}||1||{0}|{1}|", small.url, node.addr());
    let lines = [
        &joined,
        "Frame 2 of 2",
        "Offer",
        "Search",
        "Index +1 -0",
        "Hello",
        "Server",
        "Pull",
        "|20000",
        "Notice Refused",
        "/file||||0|300000",
        "Piece",
    ];
    lines.iter().for_each(|line| wait_until(line, || tshark.log().contains(line)));

    // Only `auto` says which pieces it holds.
    mesh.daemon(1).kill();
    let gateway = mesh.node(1).daemon(Mesh::GATEWAY);
    gateway.fetch(&file);
    mesh.fetch(2, &mesh.publish("/other", 300_000, 600));
    mesh.node(1).cache_user(&format!("where {}", file.url)).success();
    for line in ["Index holdings", "/other segment 1", "Index stock: Query"] {
        wait_until(line, || tshark.log().contains(line));
    }
    assert!(!tshark.log().contains("Lua Error"), "{}", tshark.log());
}
