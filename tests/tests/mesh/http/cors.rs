//! A bucket that speaks of CORS only to a request with `Origin`.

use cache_lab::{Origin, PROXY, Reply, content, require_lab};

use super::{send, star};

fn bucket(origin: &Origin, path: &str, body: &[u8]) {
    let file = Reply::fresh(body, 600);
    origin.handle(path, move |request| {
        let Some(site) = request.header("origin") else { return file.clone() };
        let reply = match &*request.method {
            "OPTIONS" => Reply::new(200, "").header("Access-Control-Allow-Headers", "x-layer"),
            _ => file.clone(),
        };
        reply
            .header("Access-Control-Allow-Origin", &site)
            .header("Vary", "Origin, Access-Control-Request-Headers, Access-Control-Request-Method")
    });
}

#[test]
fn each_site_gets_its_field_and_routers_share_the_copy() {
    require_lab!();
    let mesh = star("");
    let get = |number, path, site: &str| {
        let response =
            send(mesh.daemon(number).request(&mesh.origin.url(path)).header("Origin", site));
        assert_eq!(response.status, 200);
        response.header("access-control-allow-origin").unwrap()
    };
    mesh.origin.serve("/open", Reply::fresh("a", 600).header("Access-Control-Allow-Origin", "*"));
    assert_eq!([get(2, "/open", "http://a"), get(3, "/open", "http://b")], ["*"; 2]);
    assert_eq!(mesh.origin.hits("/open"), 1);

    let font = mesh.publish("/font", 100, 600);
    font.check(&send(mesh.daemon(2).request(&font.url).header("Origin", &mesh.origin.url(""))));
    assert_eq!(mesh.origin.hits("/font"), 1, "a site needs no leave to read its own files");

    for (path, len) in [("/first.png", 100), ("/first", 100), ("/tile", 80_000), ("/map", 900_000)]
    {
        bucket(&mesh.origin, path, &content(path, len));
        assert_eq!([2, 3, 2].map(|number| get(number, path, "http://a")), ["http://a"; 3]);
        assert_eq!(mesh.origin.hits(path), 1, "{path}");
        assert_eq!(get(2, path, "http://b"), "http://b");
    }
}

#[test]
#[ignore = "slow: cargo xtask test --all"]
fn chromium_on_a_leaf_reads_from_another_site() {
    require_lab!("chromium");
    let mesh = star("");
    let (tiles, node) =
        (Origin::start_at(mesh.node(1), (mesh.origin.addr().ip(), 0).into()), mesh.node(2));
    bucket(&tiles, "/tile", b"tile");
    let url = tiles.url("/tile");
    mesh.daemon(3).get(&url);
    let page = format!(
        "<body><script>
        const read = headers => fetch('{url}', {{ headers }}).then(it => it.text(), String);
        read({{}}).then(async a => document.body.textContent = `got ${{a}} ${{await read({{ 'X-Layer': 1 }})}}`);
        </script>"
    );
    mesh.origin.serve("/", Reply::new(200, page).header("Content-Type", "text/html"));
    let mut chromium = super::chromium(Some(&PROXY.to_string()));
    let page = node.run(chromium.arg(mesh.origin.url("/"))).success();
    assert!(page.contains("got tile tile"), "{page}");
    assert!(tiles.received("/tile").iter().any(|request| request.method == "OPTIONS"));
}
