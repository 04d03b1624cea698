//! Pieces under `--store`: restarts, damage, and errors that are not damage.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::Path;

use cache_lab::{Daemon, Mesh, Program, Topology, require_lab, wait_until};
use nix::sys::resource::{Resource, getrlimit};

use super::{MB, PIECE, assert_one_copy, begin, host, start, wait_for_all_pieces};
use crate::placement::LARGE;

const STORE: &str = "--scheme simple --memory 4M --store store";

#[test]
fn after_a_kill_only_the_missing_pieces_are_fetched() {
    require_lab!();
    for router in [1, 2] {
        let mut mesh = start(Topology::chain(router), STORE);
        let file = host(&mesh, 3 * MB);
        file.stall_at(2 * MB);
        let download = begin(mesh.daemon(router), &file, 3 * MB / 2);
        mesh.daemon(router).wait_for_status("pieces", |status| status.pieces() * PIECE > MB);
        mesh.daemon_mut(router).restart();
        assert!(download.finish().is_err());
        file.release();

        let held = mesh.daemon(router).status().pieces() * PIECE;
        assert!(held >= MB / 2, "only {held} bytes outlived the kill");
        let traffic = mesh.traffic_during(|| drop(mesh.fetch(router, &file.item())));
        let moved = if router == 1 { traffic.uplink } else { traffic.link(1, 2) };
        assert_one_copy("the rest", moved, file.size() - held);
    }
}

#[test]
fn a_file_larger_than_memory_is_served_from_disk_after_a_restart() {
    require_lab!();
    let mut mesh = start(Topology::chain(2), STORE);
    let file = host(&mesh, 6 * MB);
    mesh.fetch(1, &file.item());
    wait_for_all_pieces(mesh.daemon(1), &file);
    mesh.origin.stop();
    mesh.daemon_mut(1).restart();
    assert_eq!(mesh.daemon(1).status().items(), 1);
    assert_eq!(mesh.fetch(1, &file.item()).detail, "local");
    assert!(mesh.fetch(2, &file.item()).is(mesh.node(1)));
}

#[test]
fn damage_costs_only_the_pieces_that_it_struck() {
    require_lab!();
    let mut mesh = start(Topology::chain(1), STORE);
    let file = host(&mesh, 3 * MB);
    mesh.fetch(1, &file.item());
    wait_for_all_pieces(mesh.daemon(1), &file);
    mesh.daemon(1).kill();
    let by_size = mesh.node(1).sh("find store/v2 -type f -printf '%s %p\n' | sort -rn");
    let (len, name) = by_size.lines().next().and_then(|line| line.split_once(' ')).unwrap();
    let largest = fs::File::options().write(true).open(mesh.node(1).dir().join(name)).unwrap();
    largest.write_all_at(b"rot!", len.parse::<u64>().unwrap() / 2).unwrap();
    mesh.daemon_mut(1).restart();

    let before = file.sent();
    mesh.fetch(1, &file.item());
    let again = file.sent() - before;
    assert!((1..file.size() / 2).contains(&again), "{again} bytes were fetched again");
}

fn limit_descriptors(daemon: &Daemon, limit: u64) {
    let mut prlimit = std::process::Command::new("prlimit");
    prlimit.arg(format!("--pid={}", daemon.id())).arg(format!("--nofile={limit}:"));
    assert!(prlimit.status().unwrap().success());
}

/// The limit under which an idle `daemon` can accept one connection, and open nothing else.
fn limit_for_one_connection(daemon: &Daemon) -> u64 {
    let connections =
        "ss -Htn state established state close-wait '( sport = 3128 or sport = 7223 )'";
    wait_until("its connections to close", || daemon.node().sh(connections).is_empty());
    let is_open = |fd: &u64| Path::new(&format!("/proc/{}/fd/{fd}", daemon.id())).is_symlink();
    (0..).take_while(is_open).count() as u64 + 1
}

#[test]
fn running_out_of_descriptors_deletes_no_file() {
    require_lab!("prlimit", "ss");
    let (usual_limit, _) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    for len in [LARGE as u64, MB] {
        let mut mesh = start(Topology::chain(1), STORE);
        let item = host(&mesh, len).item();
        mesh.fetch(1, &item);
        wait_until("the file to be stored", || mesh.daemon(1).holds(&item));
        mesh.origin.stop();
        // So that nothing is left in memory, or open.
        mesh.daemon(1).terminate();
        mesh.daemon_mut(1).restart();

        let daemon = mesh.daemon(1);
        limit_descriptors(daemon, limit_for_one_connection(daemon));
        let starved = daemon.request(&item.url).send();
        assert!(!starved.is_ok_and(|response| response.status == 200), "the limit did not bite");
        assert!(daemon.exit_status().is_none(), "the daemon ended");
        limit_descriptors(daemon, usual_limit);
        assert_eq!(daemon.fetch(&item).detail, "local");
    }
}

#[test]
fn a_large_hit_opens_its_file_once() {
    require_lab!("strace");
    let lab = Topology::chain(1).build();
    let (node, args) = (lab.node(1), format!("{} {STORE}", Mesh::GATEWAY));
    let origin = Mesh::origin_behind(node);
    let item = origin.publish("/item", LARGE, 600);
    let writer = node.daemon(&args);
    writer.fetch(&item);
    writer.wait_for_status("the item", |status| status.items() == 1);
    writer.terminate();

    let strace = "strace --daemonize --follow-forks --trace=/^open --output=trace";
    let daemon = Daemon::start(node, &Program::under_test().behind(strace), &args);
    let trace = || fs::read_to_string(node.dir().join("trace")).unwrap();
    let at_start = trace().len();
    assert_eq!(daemon.fetch(&item).detail, "local");
    let during = trace().split_off(at_start);
    assert_eq!(during.matches("store/v1/").count(), 1, "{during}");
}
