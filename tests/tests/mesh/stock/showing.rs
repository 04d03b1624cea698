//! `where`, `pins`, the status page and the metrics.

use cache_lab::{ADMIN, Mesh, Request, StaticFile, Topology, require_lab};

use super::{HASTY, json};

const SEGMENT: u64 = 256 << 10;

#[test]
fn where_tells_who_has_what_and_the_page_draws_it() {
    require_lab!("chromium", "promtool");
    let mesh = Mesh::start(Topology::chain(4).build(), &format!("--scheme simple {HASTY}"));
    let (node, file) =
        (mesh.node(4), mesh.origin.host("/map?&lt;b&gt;", StaticFile::new(4 * SEGMENT)));
    assert!(
        node.cache_user(&format!("where {}", file.url)).success().contains("No router has any")
    );
    mesh.daemon(2).fetch_range(&file, SEGMENT..2 * SEGMENT);
    let found = json(node, &format!("where {}", file.url));
    let holder = &found["routers"][0];
    assert_eq!((&holder["address"], &holder["hops"]), (&"10.0.2.1".into(), &2.into()), "{found}");
    assert_eq!(
        (&holder["held"], &found["within_reach"]),
        (&serde_json::json!([[1, 2]]), &false.into())
    );

    node.cache_user(&format!("pin {}", file.url)).success();
    let told = mesh.node(3).cache_user(&format!("where {}", file.url)).success();
    assert!(
        told.contains("1 hop ........########................") && told.contains("and pinned"),
        "{told}"
    );
    let pins = node.cache_user("pins").success();
    assert!(pins.contains(&format!("held          1 MiB      1 MiB {}", file.url)), "{pins}");
    let metrics = Request::new(node, ADMIN, "/metrics").send().unwrap().text();
    assert!(
        metrics.contains("pins{state=\"held\"} 1") && metrics.contains("pins_incomplete 0"),
        "{metrics}"
    );
    node.write("metrics", metrics);
    node.sh("promtool check metrics < metrics");
    let from_another_site =
        Request::new(node, ADMIN, "/where").method("POST").body(file.url.as_bytes());
    assert!(from_another_site.send().unwrap().status >= 400);

    let page = crate::watching::status_page(node, &file.url);
    let (drawn, _) = page.split_once("<style>").unwrap();
    for part in
        ["held, 1 MiB", "10.0.2.1, 2 hops", "<rect x=\"1\" width=\"1\"", "and pinned.", "&amp;lt;b"]
    {
        assert!(drawn.contains(part), "{part} is not in {drawn}");
    }
}
