//! Malformed datagrams, through a relay's programs and into a server's daemon.

use bytes::Bytes;
use cache_common::wire::{Kind, MAX_DATAGRAM};
use cache_core::wire::Message;
use cache_lab::{Daemon, Mesh, Topology, require_lab, wait_until};
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use crate::peer::Peer;
use crate::placement::{LARGE, SMALL};

/// Few enough to fit a socket's buffer.
const BATCH: u64 = 64;

/// A real message with its kind, some bytes or its length changed.
fn mutate(original: &[u8], random: &mut SmallRng) -> Bytes {
    let mut bytes = original.to_vec();
    if random.random_ratio(1, 4) {
        bytes[2] = random.random_range(0..12);
    }
    for _ in 0..random.random_range(0..4) {
        let at = random.random_range(0..bytes.len().min(128));
        bytes[at] = *[0, 1, 0xff, random.random()].choose(random).unwrap();
    }
    let len = match random.random_range(0..8) {
        0 => bytes.len(),
        1 => random.random_range(0..MAX_DATAGRAM + 200),
        2..5 => random.random_range(0..bytes.len()),
        _ => bytes.len() + random.random_range(1..24),
    };
    bytes.resize(len, random.random());
    bytes.into()
}

/// Whether the daemon has read all that reached its sockets.
fn caught_up(daemon: &Daemon) -> bool {
    ["udp", "udp6"].iter().all(|table| {
        let sockets =
            std::fs::read_to_string(format!("/proc/{}/net/{table}", daemon.id())).unwrap();
        let mut queues = sockets.lines().skip(1).filter_map(|line| line.split_whitespace().nth(4));
        queues.all(|queue| queue.ends_with(":00000000"))
    })
}

#[test]
fn a_hundred_thousand_malformed_datagrams_break_nothing() {
    require_lab!();
    break_nothing(100_000);
}

#[test]
#[ignore = "slow: cargo xtask test --all"]
fn a_million_malformed_datagrams_break_nothing() {
    require_lab!();
    break_nothing(1_000_000);
}

fn break_nothing(count: u64) {
    let mesh = Mesh::start_with(Topology::chain(3).build(), |n| (n < 3).then(String::new));
    let (server, relay, peer) = (mesh.daemon(1), mesh.daemon(2), Peer::on(mesh.node(3)));
    let mut originals = Vec::new();
    for len in [0, SMALL, LARGE] {
        let item = mesh.publish(&format!("/{len}"), len, 600);
        relay.fetch(&item);
        let query = peer.query(&item.url, server.node());
        peer.ask(&query);
        originals.push(query.emit(Kind::REQUEST));
        originals.extend(std::iter::from_fn(|| peer.receive()).map(|answer| answer.emit()));
    }
    assert!(originals.len() >= 8);
    let resident = [server, relay].map(|daemon| daemon.resident());

    let mut random = SmallRng::seed_from_u64(1);
    let (mut sent, mut malformed) = (0, 0);
    while malformed < count {
        let datagram = mutate(originals.choose(&mut random).unwrap(), &mut random);
        // Those that still parse go too: they reach further in.
        malformed += u64::from(Message::parse(&datagram).is_err());
        peer.send(&datagram, server.node().addr().into());
        sent += 1;
        if sent % BATCH == 0 && !(0..100).any(|_| caught_up(server)) {
            wait_until("the server to read its socket", || caught_up(server));
        }
    }

    let (counted, in_kernel) =
        (server.status().counter("malformed"), relay.status().kernel("malformed"));
    println!(
        "{sent} sent, {malformed} malformed: {counted} by the daemon, {in_kernel} by a program"
    );
    assert!(counted > count * 8 / 10 && in_kernel > count / 10);
    for (daemon, before) in [server, relay].into_iter().zip(resident) {
        assert!(daemon.resident() < before + (8 << 20));
        assert!(daemon.log().lines().count() < 100, "the log grew with the junk");
    }
    relay.fetch(&mesh.publish("/afterwards", LARGE, 600));
}
