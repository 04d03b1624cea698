//! Probes: neighbours without multicast, and the choice of a node's address.

use std::time::Duration;

use cache_common::NeighbourKey;
use cache_core::wire::{EchoResult, Message, Probe, ProbeKind, ZoneBody};
use cache_core::{Action, Addr, AddressCandidates, LinkPeers, Output, SchemeName, Source, Via};
use proptest::prelude::*;

use crate::mesh::{Mesh, Sent, addr};
use crate::properties::seeded;
use crate::wire::hex;

const SETTLE: Duration = Duration::from_secs(15);

/// Node 0 is a gateway that has not been heard of, and nobody hears the multicast of `filtered`.
fn bare(links: &[(usize, usize)], filtered: impl IntoIterator<Item = usize>) -> Mesh {
    let mut mesh = Mesh::with(SchemeName::Auto, links, "", |_, config| {
        (config.servers, config.discovery) = (Vec::new(), true);
    });
    mesh.routing.filtered.extend(filtered);
    for node in 0..mesh.nodes.len() {
        mesh.nodes[node] = cache_core::Node::new(mesh.nodes[node].config().clone());
    }
    (0..mesh.nodes.len()).for_each(|node| mesh.with_node(node, |cx| cx.start()));
    mesh
}

fn tell(mesh: &mut Mesh, node: usize, fill: impl FnOnce(&mut LinkPeers)) {
    let mut peers = LinkPeers::default();
    fill(&mut peers);
    mesh.with_node(node, |cx| cx.set_link_peers([(1, peers)].into()));
}

/// Each node of a chain knows only its next hop towards node 0.
fn chain(nodes: usize, filtered: impl IntoIterator<Item = usize>) -> Mesh {
    let mut mesh = bare(&Mesh::chain(nodes), filtered);
    for node in 0..nodes {
        tell(&mut mesh, node, |peers| peers.neighbours.extend(node.checked_sub(1).map(addr)));
    }
    mesh
}

fn probe_in(sent: &Sent) -> Option<Probe> {
    let Message::Zone(zone) = &sent.message else { return None };
    zone.probe(&sent.bytes).map(Result::unwrap)
}

fn unicast_from(mesh: &Mesh, node: usize) -> usize {
    mesh.nodes[node].recipients(1, &[], mesh.now).len()
}

/// The node has all these addresses, and the mesh routes only its own.
fn offer(mesh: &mut Mesh, node: usize, likely: &[Addr], fallback: &[Addr], fixed: bool) {
    let mut addresses = mesh.nodes[node].config().addresses.clone();
    addresses.local.extend(likely.iter().chain(fallback));
    mesh.nodes[node].set_addresses(addresses);
    let mut candidates = AddressCandidates::default();
    (candidates.likely, candidates.fallback) = (likely.to_vec(), fallback.to_vec());
    candidates.fixed = fixed;
    mesh.with_node(node, |cx| cx.set_address_candidates(candidates));
}

fn known_by(mesh: &Mesh, node: usize) -> Addr {
    mesh.nodes[node].config().addresses.primary()
}

#[test]
fn whoevers_multicast_is_filtered_all_find_the_server_and_each_other() {
    for filter in 0..16 {
        let mut mesh = chain(4, (0..4).filter(|node| filter >> node & 1 != 0));
        // Longer than any announcement or subscription lasts.
        for wait in [SETTLE, Duration::from_secs(400)] {
            mesh.run_for(wait);
            let near = |node: usize| {
                mesh.nodes[node].neighbours(mesh.now).filter(|it| it.hops.0 == 1).count()
            };
            assert_eq!([0, 1, 2, 3].map(near), [1, 2, 2, 1], "filter {filter:04b}");
            assert_eq!(mesh.nodes[3].servers(mesh.now).count(), 1, "filter {filter:04b}");
        }
        assert_eq!(mesh.fetch(3, "a"), (0, Via::Server));
        for node in 0..4 {
            assert_eq!(
                unicast_from(&mesh, node) > 0,
                filter >> node & 1 != 0,
                "filter {filter:04b}"
            );
        }
    }
}

#[test]
fn unicast_begins_when_multicast_fails_and_ends_when_it_is_back() {
    let mut mesh = chain(2, []);
    mesh.run_for(SETTLE);
    mesh.sent.clear();
    mesh.run_for(Duration::from_secs(240));
    assert!(mesh.sent.iter().all(|sent| probe_in(sent).is_none()), "probes at rest");

    mesh.routing.filtered.extend([0, 1]);
    mesh.run_for(Duration::from_secs(60));
    assert_eq!([0, 1].map(|node| unicast_from(&mesh, node)), [1, 1]);
    mesh.routing.filtered.clear();
    mesh.run_for(Duration::from_secs(60));
    assert_eq!([0, 1].map(|node| unicast_from(&mesh, node)), [0, 0]);
}

#[test]
fn a_gateway_takes_few_subscribers_and_still_tells_everybody_of_the_server() {
    let star: Vec<_> = (1..=50).map(|node| (0, node)).collect();
    let mut mesh = bare(&star, 0..=50);
    (1..=50).for_each(|node| tell(&mut mesh, node, |peers| peers.neighbours.push(addr(0))));
    mesh.run_for(Duration::from_secs(130));
    assert_eq!(unicast_from(&mesh, 0), 32);
    assert!((1..=50).all(|node| mesh.nodes[node].servers(mesh.now).count() == 1));
}

#[test]
fn a_gateway_is_asked_for_servers_but_is_no_neighbour() {
    let mut mesh = bare(&[(0, 1)], [0, 1]);
    tell(&mut mesh, 1, |peers| peers.gateways = vec![addr(0)]);
    // Until what was multicast at the start has expired.
    mesh.run_for(Duration::from_secs(130));
    assert!(mesh.nodes.iter().all(|node| node.neighbours(mesh.now).count() == 0));
    assert_eq!(mesh.fetch(1, "a"), (0, Via::Server));
}

#[test]
fn a_node_gives_up_an_address_that_is_shared_or_has_no_route() {
    for (wrong, is_shared) in [(addr(200), true), (addr(200), false)] {
        let mut mesh = chain(3, []);
        if is_shared {
            offer(&mut mesh, 1, &[addr(1), wrong], &[], false);
        }
        offer(&mut mesh, 2, &[wrong], &[addr(201), addr(2)], false);
        assert_eq!(known_by(&mesh, 2), wrong);
        mesh.run_for(SETTLE);
        assert_eq!(known_by(&mesh, 2), addr(2));
        assert!(mesh.nodes[2].address_faults().is_empty());
        assert_eq!(mesh.fetch(2, "a"), (0, Via::Server));
    }
}

#[test]
fn a_neighbour_that_was_long_silent_does_not_slow_the_choice() {
    let mut mesh = chain(2, []);
    offer(&mut mesh, 1, &[addr(200)], &[addr(1)], false);
    mesh.drops = Box::new(|sent| sent.from == 0);
    mesh.run_for(Duration::from_secs(100));
    mesh.drops = Box::new(|_| false);
    // One wait for the next question, and not one for each missing echo.
    mesh.run_for(Duration::from_secs(30) + SETTLE);
    assert_eq!(known_by(&mesh, 1), addr(1));
}

#[test]
fn a_late_answer_is_not_taken_for_the_answer_to_a_new_question() {
    let mut mesh = chain(2, []);
    // Several questions are under way when the first answer comes.
    mesh.queue = Duration::from_millis(900);
    offer(&mut mesh, 0, &[addr(0), addr(200)], &[], false);
    offer(&mut mesh, 1, &[addr(200), addr(201)], &[addr(1)], false);
    mesh.run_for(3 * SETTLE);
    assert_eq!(known_by(&mesh, 1), addr(1));
}

#[test]
fn an_address_that_the_operator_gave_is_kept_and_its_fault_reported() {
    let mut mesh = chain(2, []);
    offer(&mut mesh, 1, &[addr(200), addr(1)], &[], true);
    mesh.run_for(SETTLE);
    assert_eq!(known_by(&mesh, 1), addr(200));
    let [fault] = mesh.nodes[1].address_faults()[..] else { panic!("not one fault") };
    assert_eq!((fault.neighbour, fault.result), (addr(0), EchoResult::NoRoute));
}

#[test]
fn loss_does_not_change_a_good_address() {
    let mut mesh = chain(3, []);
    offer(&mut mesh, 2, &[addr(2), addr(200)], &[addr(201)], false);
    mesh.disorder = 0.3;
    for _ in 0..200 {
        mesh.run_for(Duration::from_secs(5));
        assert_eq!(known_by(&mesh, 2), addr(2));
    }
}

#[test]
fn a_probe_has_these_bytes_and_is_an_empty_index_to_the_first_release() {
    let mut probe = Probe::new(ProbeKind::Answer, 0x0a0b_0c0d, &[addr(7)]);
    (probe.subscribes, probe.addresses[0].1) = (true, EchoResult::Shared);
    let bytes = hex("ca010700 @4 0506 01 08 0000 0000 02 01 0a0b0c0d 01 @7 03");
    assert_eq!(probe.emit(addr(4), 0x0506), bytes);
    let Ok(Message::Zone(zone)) = Message::parse(&bytes) else { panic!("no zone message") };
    assert_eq!(zone.body, ZoneBody::Index(Default::default()));
    assert_eq!(zone.probe(&bytes), Some(Ok(probe)));
    assert!((28..bytes.len()).all(|len| zone.probe(&bytes[..len]).unwrap().is_err()));
}

struct Routed;

impl cache_core::Host for Routed {
    fn route(&mut self, to: &Addr) -> Option<cache_core::Route> {
        Some(cache_core::Route { next_hop: *to, hops: None })
    }

    fn small_item(&mut self, _: &cache_core::ItemId) -> Option<bytes::Bytes> {
        None
    }
}

fn actions(node: &mut cache_core::Node) -> impl Iterator<Item = Action> {
    std::iter::from_fn(|| node.poll()).map(|output| match output {
        Output::Action(action) => action,
        other => panic!("{other:?} is no action"),
    })
}

#[test]
fn a_forged_question_subscribes_nobody_and_brings_no_announcement() {
    let mut mesh = chain(2, []);
    mesh.run_for(SETTLE);
    for (ttl, kind) in
        [(64, ProbeKind::Question), (255, ProbeKind::Question), (64, ProbeKind::Answer)]
    {
        let mut probe = Probe::new(kind, 7, &[]);
        (probe.subscribes, probe.wants_servers) = (true, true);
        let source = Source { addr: addr(9), port: 53, link: 1, ttl, neighbour: NeighbourKey(1) };
        let (node, bytes) = (&mut mesh.nodes[0], probe.emit(addr(8), 1));
        node.at(mesh.now, &mut Routed).handle_datagram(source, &bytes);
        let sent: Vec<_> = actions(node).collect();
        let is_small = |it: &Action| matches!(it, Action::Send { datagram, .. } if datagram.len() == bytes.len());
        assert!(sent.len() <= 2 && sent.iter().all(is_small), "{sent:?}");
        assert_eq!(unicast_from(&mesh, 0), 0);
    }
}

proptest! {
    #![proptest_config(seeded(64))]

    #[test]
    fn no_probe_brings_more_than_a_few_small_replies(
        probes in prop::collection::vec((0..4_u8, any::<[u8; 5]>(), 0..10_usize, 62..=64_u8, 0..60_usize), 1..80),
    ) {
        let mut mesh = chain(2, []);
        for (kind, rest, count, ttl, from) in probes {
            let mut bytes = hex(&format!("ca010700 @{from} 0506 01 08 0000 0000 {kind:02x}")).to_vec();
            bytes.extend(rest.into_iter().chain([count as u8]));
            bytes.extend((0..count).flat_map(|node| hex(&format!("@{node} {node:02x}"))));
            let source = Source { addr: addr(from), port: 7222, link: 1, ttl, neighbour: NeighbourKey(1) };
            let node = &mut mesh.nodes[0];
            node.at(mesh.now, &mut Routed).handle_datagram(source, &bytes.clone().into());
            let sent = actions(node).map(|action| match action {
                Action::Send { datagram, .. } | Action::Broadcast(datagram) => datagram.len(),
                _ => 0,
            });
            prop_assert!(sent.sum::<usize>() <= 7 * bytes.len());
        }
        prop_assert!(unicast_from(&mesh, 0) <= 32);
    }
}
