//! What a person at a terminal meets: curl, `get`, `status`, `--serve`, and mistakes.

use std::net::{TcpListener, UdpSocket};

use cache_lab::{Finished, Mesh, Program, Topology, content, require_lab};

#[test]
fn curl_fetches_a_served_file_and_a_relays_kernel_answers_the_next_router() {
    require_lab!("curl");
    let lab = Topology::testbed().build();
    let file = include_bytes!("../../../LICENSE-MIT");
    lab.node(1).write("www/LICENSE", file);
    let mesh = Mesh::start_each(lab, |node| {
        let serves = node.number() == 1;
        Some(node.daemon(if serves { "--serve files.mesh=www" } else { "--server 10.0.1.1" }))
    });
    let curl = |router: usize| {
        let node = mesh.node(router);
        let head = node.sh("curl -sSf -x 127.0.0.1:3128 -D - -o got http://files.mesh/LICENSE");
        assert!(std::fs::read(node.dir().join("got")).unwrap() == file);
        head
    };
    let first = curl(4);
    assert!(first.contains("\"10.0.1.1\"") && first.contains("hops=3"), "{first}");
    let second = curl(5);
    assert!(second.contains("\"10.0.3.1\"; hit") && second.contains("detail=kernel"), "{second}");
}

#[test]
fn get_saves_a_file_and_status_counts_it() {
    require_lab!();
    let mesh = Mesh::start(Topology::chain(2).build(), "");
    let (node, item) = (mesh.node(2), mesh.publish("/image.bin", 300_000, 600));
    node.cache_user(&format!("get {} -o saved", item.url)).success();
    assert!(std::fs::read(node.dir().join("saved")).unwrap() == content("/image.bin", 300_000));

    let missing = node.cache_user(&format!("get {} -o absent", mesh.origin.url("/missing")));
    assert!(!missing.status.success() && missing.stderr.contains("404"), "{missing:?}");
    assert!(!node.dir().join("absent").exists());

    let json = node.cache_user("status --json").success();
    let status = cache_lab::Status(serde_json::from_str(&json).unwrap());
    assert!(status.items() >= 1 && status.counter("reply_bytes") >= 300_000, "{json}");
    assert!(node.cache_user("status --admin localhost:7223").success().contains("to-n1"));
}

#[test]
fn alone_with_no_mesh_it_attaches_nothing_sends_nothing_and_caches_for_itself() {
    require_lab!();
    let lab = Topology::chain(2).build();
    let origin = cache_lab::Origin::start(lab.node(1));
    let daemon =
        cache_lab::Daemon::start(lab.node(2), Program::under_test(), "--allow-origin 10.0.1.1");
    assert!(daemon.status().list("interfaces").is_empty());
    assert!(daemon.log().contains("--interface"), "{}", daemon.log());
    assert_eq!(lab.link(1, 2).sent_bytes()[1], 0);

    let item = origin.publish("/item", 1_000, 600);
    assert_eq!(daemon.fetch(&item).detail, "origin");
    assert_eq!(daemon.fetch(&item).detail, "local");
}

#[track_caller]
fn assert_one_line(finished: Finished, cause: &str, cure: &str) {
    let line = finished.stderr.trim_end();
    assert!(!finished.status.success() && line.lines().count() == 1, "{finished:?}");
    assert!(line.contains(cause) && line.contains(cure), "{line}");
}

#[test]
fn each_mistake_gets_one_line_with_its_cause_and_cure() {
    require_lab!("setpriv");
    let lab = Topology::chain(2).build();
    let node = lab.node(1);

    let powerless = Program::under_test().behind("setpriv --bounding-set=-all --inh-caps=-all");
    assert_one_line(
        node.run(&mut powerless.command("--interface to-n2 --datapath tc")),
        "eBPF",
        "root",
    );
    assert_one_line(node.cache_user("--interface wlan7"), "wlan7", "to-n2");
    assert_one_line(node.cache_user("--intreface to-n2"), "--intreface", "--interface");
    assert_one_line(node.cache_user("--scheme cop"), "cop", "coop");
    assert_one_line(node.cache_user("--memory lots"), "lots", "512K");
    assert_one_line(node.cache_user("status"), "127.0.0.1:7223", "running");

    for (addr, flag) in [("127.0.0.1:3128", "--listen"), ("127.0.0.1:7223", "--admin")] {
        let _taken = node.enter(|| TcpListener::bind(addr)).unwrap();
        assert_one_line(node.cache_user("--interface to-n2"), addr, flag);
    }
    let _taken = node.enter(|| UdpSocket::bind("0.0.0.0:7222")).unwrap();
    assert_one_line(node.cache_user("--interface to-n2"), "7222", "--port");
}
