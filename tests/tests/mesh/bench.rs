//! `cache-user bench` against real daemons. No figure of speed is judged here.

use cache_lab::{Mesh, Node, Process, Program, Reply, Topology, require_lab, wait_until};
use serde_json::{Value, json};

fn start_server(node: &Node) -> Process {
    let server =
        node.spawn(&mut Program::under_test().command("bench server --listen 10.255.0.1:7224"));
    wait_until("the bench server", || server.log().contains("Serving"));
    server
}

fn client(node: &Node, args: &str) -> Vec<Value> {
    let args =
        format!("bench client --origin 10.255.0.1:7224 --timeout 30 --time 30 --json {args}");
    let output = node.cache_user(&args).success();
    output.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

#[test]
fn the_client_sweeps_sizes_by_either_protocol_and_says_who_answered() {
    require_lab!();
    let mesh = Mesh::start(Topology::chain(3).build(), "--scheme simple");
    let _server = start_server(mesh.node(1));
    let (gateway, near) = (mesh.node(1).addr(), mesh.node(3).addr());
    for (way, by, hops) in [
        (format!("--mesh {gateway}"), format!("kernel at {gateway}"), 2.0),
        ("--proxy 127.0.0.1:3128".to_owned(), format!("local at {near}"), 0.0),
    ] {
        let args = format!("{way} --size 0,5K,200K,600K --items 3");
        client(mesh.node(3), &format!("{args} --warm --requests 1"));
        // A daemon answers first, and writes the kernel's maps before its next event.
        mesh.daemon(1).status();
        let summaries = client(mesh.node(3), &format!("{args} --requests 20 --parallel 2"));
        assert_eq!(
            summaries.iter().map(|it| &it["size"]).collect::<Vec<_>>(),
            [0, 5120, 204_800, 614_400]
        );
        for summary in summaries {
            assert_eq!(summary["answered_by"], json!({ by.as_str(): 20 }), "{summary}");
            assert_eq!(summary["mean_hops"].as_f64().unwrap_or(0.0), hops, "{summary}");
        }
    }
    let misses = client(mesh.node(3), &format!("--mesh {gateway} --pattern miss --requests 5"));
    assert_eq!(misses[0]["answered_by"], json!({ format!("daemon at {gateway}"): 5 }));
}

#[test]
fn at_a_fixed_rate_a_slow_answer_delays_those_behind_it() {
    require_lab!();
    let lab = Topology::chain(1).build();
    let origin = Mesh::origin_behind(lab.node(1));
    origin.handle("/0/0000000000000000", |_| {
        std::thread::sleep(std::time::Duration::from_millis(50));
        Reply::new(200, "")
    });
    let args = "bench client --origin 10.255.0.1:80 --size 0 --items 1 --timeout 30 -r 1000 -n 10";
    let output = lab.node(1).cache_user(&format!("{args} --json")).success();
    let summary: Value = serde_json::from_str(&output).unwrap();
    assert!(summary["last_byte_us"]["p99"].as_f64().unwrap() > 490_000.0, "{summary}");

    let text = lab.node(1).cache_user(&args.replace("-n 10", "-t 1.5")).success();
    for line in ["   1 s ", "last byte    p50", "were due but never sent"] {
        assert!(text.contains(line), "{text}");
    }
}

#[test]
fn wrong_bytes_and_silence_are_failures() {
    require_lab!();
    let lab = Topology::chain(2).build();
    let origin = Mesh::origin_behind(lab.node(1));
    origin.serve("/5/0000000000000000", Reply::new(200, "wrong"));
    for (args, cause) in [
        ("--origin 10.255.0.1:80 --size 5 --items 1".to_owned(), "not the item"),
        (format!("--mesh {} --timeout 50ms", lab.node(2).addr()), "no answer in time"),
    ] {
        let finished = lab.node(1).cache_user(&format!("bench client --requests 1 {args}"));
        assert!(!finished.status.success() && finished.stderr.contains(cause), "{finished:?}");
    }
}

#[test]
fn the_programs_are_timed() {
    require_lab!();
    let lab = Topology::chain(1).build();
    let output = lab.node(1).cache_user("bench programs --json").success();
    let nanos: Value = serde_json::from_str(&output).unwrap();
    let [miss, empty] =
        ["tc: passing miss", "tc: empty program"].map(|it| nanos[it].as_u64().unwrap());
    assert!(miss > empty, "{nanos}");
}
