//! Loss, dead routers and bad clients. No byte is ever wrong, and what can arrive does.

use std::sync::atomic::{AtomicUsize, Ordering};

use cache_lab::{Daemon, Mesh, Reply, Topology, content, require_lab, wait_until};

use crate::peer::Peer;
use crate::placement::{EVERY_RELAY, INTERCEPT, SMALL};

/// How many of `requests` fail, three hops from the gateway, with this loss on every link.
fn failures_at(percent: u8, requests: usize) -> usize {
    let mesh = Mesh::start(Topology::testbed().build(), "");
    mesh.lab.links().for_each(|link| link.lose(percent));
    let (next, failures) = (AtomicUsize::new(0), AtomicUsize::new(0));
    let client = || {
        while let Some(n) = Some(next.fetch_add(1, Ordering::Relaxed)).filter(|&n| n < requests) {
            let len = [100, 1_000, 3_000, 7_000, 20_000][n % 5];
            let item = mesh.publish(&format!("/{n}"), len, 600);
            match mesh.daemon(4 + n % 2).request(&item.url).send() {
                Ok(response) if response.status == 200 => drop(item.check(&response)),
                failure => {
                    println!("{len} bytes: {failure:?}");
                    failures.fetch_add(1, Ordering::Relaxed);
                }
            }
        }
    };
    std::thread::scope(|scope| (0..50).for_each(|_| drop(scope.spawn(client))));
    println!("{failures:?} of {requests} failed at {percent}% loss");
    failures.into_inner()
}

#[test]
#[ignore = "slow: cargo xtask test --all"]
fn every_request_succeeds_at_5_percent_loss() {
    require_lab!();
    assert_eq!(failures_at(5, 300), 0);
}

#[test]
#[ignore = "slow: cargo xtask test --all"]
fn nearly_every_request_succeeds_at_20_percent_loss() {
    require_lab!();
    assert!(failures_at(20, 300) <= 3);
}

const LONG: usize = 6_000_000;

/// N4 is fetching a long item that the gateway also holds, when `fault` strikes N3 or N2. With
/// `holder`, the victim has the item already; otherwise it is on the Cache_List.
fn transfer_survives(victim: usize, holder: bool, fault: fn(&Daemon)) {
    // A 200 travels in pieces, and any other status whole.
    for status in [200, 203] {
        let lab = Topology::chain(4).build();
        let mesh = Mesh::start(lab, if holder { INTERCEPT } else { EVERY_RELAY });
        let (url, body) = (mesh.origin.url("/long"), content("/long", LONG));
        mesh.origin
            .serve("/long", Reply::new(status, &body).header("Cache-Control", "max-age=600"));
        assert!(mesh.daemon(if holder { victim } else { 1 }).get(&url).body == body);
        mesh.lab.links().for_each(|link| link.shape("16mbit"));

        let mut download = mesh.daemon(4).request(&url).open().unwrap();
        download.advance(LONG as u64 / 4).unwrap();
        assert_eq!(download.response.answerer().is(mesh.node(victim)), holder);
        fault(mesh.daemon(victim));
        let before = mesh.daemon(4).status().counter("reply_bytes");
        assert!(before < LONG as u64, "the fault came too late");
        assert!(download.finish().unwrap().body == body);

        let statuses = (victim + 1..=4).map(|n| mesh.daemon(n).status()).collect::<Vec<_>>();
        // The pulls of pieces that were under way can end from the dead router's socket buffers.
        assert!(status == 200 || statuses.iter().any(|status| status.counter("resumed") > 0));
        let received = statuses.last().unwrap().counter("reply_bytes");
        assert!(received < LONG as u64 * 11 / 10, "{received} bytes: it began again");
        assert_eq!(mesh.origin.hits("/long"), 1);
    }
}

#[test]
#[ignore = "slow: cargo xtask test --all"]
fn a_transfer_outlives_a_killed_cache_list_node() {
    require_lab!();
    transfer_survives(3, false, |daemon| daemon.kill());
}

#[test]
#[ignore = "slow: cargo xtask test --all"]
fn a_transfer_outlives_a_frozen_cache_list_node() {
    require_lab!();
    transfer_survives(2, false, |daemon| daemon.freeze());
}

#[test]
fn a_transfer_outlives_a_killed_holder() {
    require_lab!();
    transfer_survives(2, true, |daemon| daemon.kill());
}

#[test]
#[ignore = "slow: cargo xtask test --all"]
fn a_transfer_outlives_a_frozen_holder() {
    require_lab!();
    transfer_survives(3, true, |daemon| daemon.freeze());
}

#[test]
#[ignore = "slow: cargo xtask test --all"]
fn a_port_that_is_closed_to_tcp_is_named() {
    require_lab!();
    let mesh = Mesh::start(Topology::chain(2).build(), "--set retry.patience=1s");
    mesh.lab.link(1, 2).drop_matching("tcp dport 7222");
    let response = mesh.daemon(2).get(&mesh.publish("/large", 100_000, 600).url);
    assert!(response.status == 504 && response.text().contains("TCP"), "{}", response.text());
    assert!(mesh.daemon(2).log().contains("WARN a fetch failed"));
}

#[test]
fn a_server_that_announces_itself_but_does_not_answer_is_shown_so() {
    require_lab!();
    let mesh = Mesh::start_each(Topology::chain(2).build(), |node| {
        Some(node.daemon([Mesh::GATEWAY, "--set retry.patience=1s"][node.number() - 1]))
    });
    mesh.wait_for_servers(&[1]);
    mesh.lab.link(1, 2).drop_matching("udp dport 7222 @th,80,8 { 1, 6 }");
    assert_eq!(mesh.daemon(2).get(&mesh.origin.url("/a")).status, 504);
    let passed_on = || mesh.daemon(2).status().counter("rebroadcasts");
    let before = passed_on();
    wait_until("an announcement", || passed_on() > before);
    assert!(mesh.node(2).cache_user("status").success().contains("not answering"));
}

#[test]
fn a_stalled_or_gone_client_holds_up_nobody() {
    require_lab!();
    // Both an item that is kept and one that only passes through.
    for memory in ["128M", "4M"] {
        let mesh =
            Mesh::start(Topology::testbed().build(), &format!("{EVERY_RELAY} --memory {memory}"));
        let item = mesh.publish("/long", 20_000_000, 600);
        let open = || mesh.daemon(4).request(&item.url).open().unwrap();
        let (stalled, gone) = (open(), open());
        drop(gone);
        mesh.fetch(4, &item);
        mesh.fetch(5, &item);
        item.check(&stalled.finish().unwrap());
    }
}

#[test]
fn with_the_maps_full_the_daemon_serves_what_they_have_no_room_for() {
    require_lab!();
    let mesh = Mesh::start(Topology::chain(3).build(), &format!("{INTERCEPT} --memory 2M"));
    let items: Vec<_> = (0..700).map(|n| mesh.publish(&format!("/{n}"), SMALL, 600)).collect();
    items.iter().for_each(|item| drop(mesh.fetch(2, item)));
    let held = mesh.daemon(2).status().items() as usize;
    assert!(held < items.len());

    let newest = items.iter().rev().take(held);
    let answerers: Vec<_> = newest.map(|item| mesh.fetch(3, item)).collect();
    for detail in ["kernel", "path"] {
        assert!(
            answerers.iter().any(|it| it.is(mesh.node(2)) && it.detail == detail),
            "no {detail} hit"
        );
    }
}

#[test]
fn requests_pass_a_relay_whose_ring_buffer_is_full() {
    require_lab!();
    // Under symmetric delivery its programs hand every miss to the daemon.
    let mesh = Mesh::start_with(Topology::chain(3).build(), |n| {
        (n < 3).then(|| format!("{INTERCEPT} --delivery symmetric --memory 4M"))
    });
    let (item, peer) = (mesh.publish("/item", 100, 600), Peer::on(mesh.node(3)));
    mesh.fetch(1, &item);
    mesh.daemon(2).freeze();
    (0..2_000).for_each(|_| peer.ask(&peer.query(&item.url, mesh.node(1))));
    assert!(peer.frame_bytes() > 0);

    mesh.daemon(2).thaw();
    assert!(mesh.daemon(2).status().kernel("ring_full") > 0);
    mesh.fetch(2, &mesh.publish("/afterwards", SMALL, 600));
}
