//! A mesh that is set up wrongly says so: in counters, the log, `status` and `--check`.

use cache_common::wire::Kind;
use cache_core::wire::{Hello, Zone, ZoneBody};
use cache_core::{Addr, Hops};
use cache_lab::{Daemon, Family, Mesh, Node, Program, Topology, require_lab, wait_until};

use crate::peer::Peer;

fn addr(text: &str) -> Addr {
    text.parse::<std::net::IpAddr>().unwrap().into()
}

/// Has `provoke` cause drops until they are counted, logged once, and explained with `words`.
#[track_caller]
fn assert_explained(daemon: &Daemon, cause: &str, words: &[&str], provoke: impl Fn()) {
    let lines = || daemon.log().matches(&format!("dropped as {cause})")).count();
    wait_until(&format!("{cause} in the log"), || {
        provoke();
        lines() > 0 && daemon.status().drops(cause) > 2
    });
    let text = daemon.node().cache_user("status").success();
    for text in [text, daemon.log()] {
        assert!(text.lines().any(|line| words.iter().all(|word| line.contains(word))), "{text}");
    }
    assert!(lines() < 3, "{}", daemon.log());
}

fn block(node: &Node, hook: &str, rule: &str) {
    node.nft(&format!(
        "flush ruleset
         table inet filter {{
             chain {hook} {{
                 type filter hook {hook} priority 0
                 {rule}
             }}
         }}"
    ));
}

#[test]
fn each_cause_of_drops_has_a_counter_a_log_line_and_a_cure() {
    require_lab!();
    // N1 is the server. N2 and N3 are on its two links, and N4 is behind N2.
    let lab = Topology::graph(4, &[(1, 2), (1, 3), (2, 4)]).build();
    let server = lab.node(1);
    server.write("www/file", "text");
    let args = "--interface to-n2 --serve files.mesh=www --allow 10.0.0.0/16 --set limit.floods=2";
    let daemon = Daemon::start(server, Program::under_test(), args);
    assert!(daemon.status().0["drops"].as_object().unwrap().values().all(|count| count == 0));
    let [near, outside, far] = [2, 3, 4].map(|router| Peer::on(lab.node(router)));
    let (to, url) = (server.addr().into(), "http://files.mesh/file");
    // The kernel would answer for an item that it has.
    let new_url = || format!("{url}{}", rand::random::<u64>());
    let ask_for = |requester: &str| {
        let mut query = near.query(&new_url(), server);
        query.request.header.requester = addr(requester);
        near.ask(&query);
    };
    let hello = |peer: &Peer, origin: &str| {
        let (origin, body) = (addr(origin), ZoneBody::Hello(Hello::default()));
        let zone = Zone { hops: Hops(0), origin, sequence: rand::random(), radius: Hops(1), body };
        peer.send(&zone.emit(), to);
    };

    assert_explained(&daemon, "not_mesh_interface", &["10.0.3.1", "to-n3", "--interface"], || {
        outside.ask(&outside.query(url, server));
    });
    assert_explained(&daemon, "not_allowed", &["10.7.0.1", "--allow"], || ask_for("10.7.0.1"));
    assert_explained(&daemon, "no_route", &["10.0.9.1", "routing daemon"], || ask_for("10.0.9.1"));
    assert_explained(&daemon, "malformed", &["10.0.2.1", "--port"], || near.send(b"text", to));
    assert_explained(&daemon, "shared_address", &["10.0.1.1", "--address"], || {
        hello(&near, "10.0.1.1")
    });
    assert_explained(&daemon, "not_neighbour", &["10.0.4.1", "TTL"], || hello(&far, "10.0.4.1"));
    assert_explained(&daemon, "flood_limit", &["10.0.2.1", "limit.floods"], || {
        hello(&near, "10.0.2.1")
    });
    assert_explained(&daemon, "hop_limit", &["10.0.2.1", "loop"], || {
        let mut query = near.query(&new_url(), server);
        query.request.header.prefix.hops = Hops(70);
        near.send(&query.emit(Kind::REQUEST), to);
    });
    block(server, "output", "ip daddr 10.0.4.1 udp sport 7222 drop");
    assert_explained(&daemon, "firewall", &["10.0.4.1", "7222"], || {
        far.ask(&far.query(&new_url(), server));
    });

    // More than its socket holds arrives while the daemon is stopped.
    daemon.freeze();
    (0..4_000).for_each(|_| near.send(&[0; 1_200], to));
    daemon.thaw();
    assert_explained(&daemon, "receive_queue_full", &["CPU"], || near.send(b"text", to));
}

#[test]
fn a_router_behind_a_closed_port_says_that_nobody_answers() {
    require_lab!();
    let lab = Topology::chain(2).build();
    block(lab.node(2), "input", "udp dport 7222 drop");
    let mesh = Mesh::start_each(lab, |node| Some(node.daemon("")));
    let daemon = mesh.daemon(2);
    wait_until("the log line", || daemon.log().contains("no neighbour answers"));
    assert!(daemon.status().has_problem(&["no neighbour answers", "7222"]));
    daemon.node().nft("flush ruleset");
    daemon.wait_for_status("no problem", |status| status.list("problems").is_empty());
}

#[test]
fn check_tries_the_neighbours_and_the_server() {
    require_lab!();
    let lab = Topology::chain(3).family(Family::Both).build();
    let mesh = Mesh::start_each(lab, |node| match node.number() {
        1 => Some(node.daemon(Mesh::GATEWAY)),
        2 => Some(node.daemon("")),
        _ => None,
    });
    mesh.wait_for_servers(&[1]);
    let (server, relay, node) = (mesh.node(1), mesh.node(2), mesh.node(3));
    let check = |node: &Node, args: &str, expected: &[&str]| {
        let args = format!("--check --datapath socket {} {args}", node.interface_flags());
        let report = node.cache_user(&args).success();
        assert!(expected.iter().all(|words| report.contains(words)), "{report}");
    };
    let fine = ["10.0.2.1 on to-n2: answers\n", "10.0.3.1: replies come back", "ms) and TCP"];
    check(node, "", &fine);
    check(relay, "", &["one is running", "10.0.1.1: answers over UDP ("]);
    check(node, "--server 10.0.2.1", &["10.0.2.1: answers, but is no server"]);
    assert_eq!(mesh.daemon(1).status().counter("origin_fetches"), 0);

    block(server, "input", "tcp dport 7222 reject with tcp reset");
    check(relay, "", &["but not over TCP", "open TCP port 7222"]);
    block(server, "input", "udp dport 7222 drop");
    check(relay, "", &["but not over UDP", "open UDP port 7222"]);
    server.nft("flush ruleset");

    node.ip("address add 10.99.0.1 dev lo");
    check(
        node,
        "--address 10.99.0.1",
        &["no route to this router's address 10.99.0.1", "no reply comes back"],
    );
}
