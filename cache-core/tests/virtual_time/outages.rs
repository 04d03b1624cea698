//! Uplinks and gateways that go silent, and what the mesh makes of that.

use std::time::Duration;

use bytes::Bytes;
use cache_core::sources::{Condition, Origin};
use cache_core::timers;
use cache_core::wire::{Message, UplinkReport, ZoneBody};
use cache_core::{FetchRequest, SchemeName, Signer, Source, Trust};
use ed25519_dalek::SigningKey;
use proptest::prelude::*;

use crate::mesh::{Fault, Mesh, WHOLE, addr, key};
use crate::properties::seeded;

const URL: &str = "http://a/";

fn host(number: u8) -> Origin {
    let mut origin = Origin::named(format!("{number}:80"));
    origin.addr = Some(([9, 9, 9, number], 80).into());
    origin
}

fn signer(seed: u8) -> Signer {
    Signer(SigningKey::from_bytes(&[seed; 32]))
}

/// A chain of six, whose `gateways` have reached hosts 1 and 2.
fn town(gateways: &[usize], signer: Option<Signer>) -> Mesh {
    let mut mesh = Mesh::with(SchemeName::Auto, &Mesh::chain(6), "", |node, config| {
        (config.servers, config.discovery) = (Vec::new(), true);
        config.serves.gateway = gateways.contains(&node);
        config.trust = Trust(signer.iter().map(|it| it.0.verifying_key()).collect());
    });
    for &gateway in gateways {
        mesh.nodes[gateway].report_uplink(signer.clone());
        for number in [1, 2] {
            mesh.with_node(gateway, |node| node.hear_response(&host(number)));
        }
    }
    mesh.run_for(Duration::from_secs(1));
    mesh
}

fn uplinks(mesh: &mut Mesh) -> Vec<Condition> {
    (0..mesh.nodes.len()).map(|at| mesh.with_node(at, |node| node.uplink())).collect()
}

/// Host 1 is late at router 0, and its check runs out.
fn wait_in_vain(mesh: &mut Mesh) {
    mesh.with_node(0, |node| node.suspect_origin(&host(1)));
    mesh.run_for(timers::CHECK + Duration::from_millis(100));
}

#[test]
fn one_wait_serves_the_whole_mesh_and_so_does_one_recovery() {
    let mut mesh = town(&[0], None);
    assert_eq!(uplinks(&mut mesh), [Condition::Up; 6]);
    mesh.silent_uplinks.insert(0);
    wait_in_vain(&mut mesh);
    assert_eq!(uplinks(&mut mesh), [Condition::Down; 6]);
    assert!(mesh.with_node(5, |node| node.outlook(URL, "never-asked:80")).is_outage());

    mesh.run_for(Duration::from_secs(300));
    mesh.nodes[4] =
        cache_core::Node::new(cache_core::Config { seed: 9, ..mesh.nodes[4].config().clone() });
    mesh.with_node(4, |node| node.start());
    mesh.run_for(Duration::from_millis(300));
    assert_eq!(uplinks(&mut mesh), [Condition::Down; 6], "a newcomer is told");

    mesh.silent_uplinks.clear();
    mesh.run_for(timers::RECHECK.0 + timers::CHECK);
    assert_eq!(uplinks(&mut mesh), [Condition::Up; 6]);
    assert!(mesh.checked_origins.iter().all(|name| ["1:80", "2:80"].contains(&&**name)));
    mesh.checked_origins.clear();
    mesh.run_for(Duration::from_secs(600));
    assert!(mesh.checked_origins.is_empty(), "an uplink that is up is left alone");
}

#[test]
fn one_dead_origin_is_no_outage_and_is_checked_only_while_it_is_wanted() {
    let mut mesh = town(&[0], None);
    mesh.dead_hosts.insert(host(1).name);
    wait_in_vain(&mut mesh);
    assert_eq!(uplinks(&mut mesh), [Condition::Up; 6]);
    let outages =
        ["1:80", "2:80"].map(|name| mesh.with_node(0, |node| node.outlook(URL, name)).is_outage());
    assert_eq!(outages, [true, false]);
    mesh.run_for(Duration::from_secs(100));
    mesh.checked_origins.clear();
    mesh.run_for(Duration::from_secs(100));
    assert!(mesh.checked_origins.is_empty());
}

#[test]
fn a_host_on_this_side_of_the_uplink_is_no_witness() {
    let (mut mesh, mut local) = (town(&[0], None), host(3));
    local.is_private = true;
    mesh.dead_hosts.extend([1, 2].map(|number| host(number).name));
    mesh.with_node(0, |node| node.hear_response(&local));
    wait_in_vain(&mut mesh);
    assert_eq!(uplinks(&mut mesh)[5], Condition::Down);
    assert!(!mesh.with_node(0, |node| node.outlook(URL, &local.name)).is_outage());
}

#[test]
fn misses_go_to_the_gateway_whose_uplink_works() {
    let mut mesh = town(&[0, 5], None);
    assert_eq!(mesh.fetch(1, "a").0, 0);
    mesh.silent_uplinks.insert(0);
    wait_in_vain(&mut mesh);
    assert_eq!([mesh.fetch(1, "b").0, mesh.fetch(0, "c").0], [5, 5]);
    assert_eq!(uplinks(&mut mesh), [Condition::Up; 6]);
}

#[test]
fn one_routers_wait_for_a_gateway_that_is_cut_off_tells_the_others() {
    let mut mesh = town(&[0], None);
    mesh.cut(0, 1);
    let began = mesh.now;
    mesh.start(3, FetchRequest::new(key("a")));
    mesh.run_for(timers::LATE);
    mesh.with_node(3, |node| node.await_server(URL, began));
    mesh.run_for(timers::CHECK);
    assert_eq!(uplinks(&mut mesh)[1..], [Condition::Down; 5]);
}

#[test]
fn a_download_leaves_a_gateway_that_has_died_within_seconds() {
    let mut mesh = town(&[0, 5], None);
    mesh.origin.publish("file", 4 << 20);
    let client = mesh.start_reading(2, "file", WHOLE);
    mesh.run_until_received(client, 40);
    mesh.faults[0] = Some(Fault::Dead);
    let began = mesh.now;
    assert_eq!(mesh.finish(client), Ok(()));
    assert!(mesh.now.since(began) < Duration::from_secs(6), "{:?}", mesh.now.since(began));
}

/// Router 0's last announcement.
fn announcement(mesh: &Mesh) -> (cache_core::wire::Zone, Bytes) {
    let sent = mesh.sent.iter().rev().find_map(|sent| match &sent.message {
        Message::Zone(zone) if sent.from == 0 && matches!(zone.body, ZoneBody::Server(_)) => {
            Some((zone.clone(), sent.bytes.clone()))
        }
        _ => None,
    });
    sent.unwrap()
}

/// Router 3 hears `datagram` from a neighbour.
fn inject(mesh: &mut Mesh, datagram: &Bytes) {
    let source =
        Source { addr: addr(2), port: 7222, link: 1, ttl: 64, neighbour: Default::default() };
    mesh.with_node(3, |node| node.handle_multicast(source, datagram));
    mesh.run_for(Duration::from_secs(1));
}

#[test]
fn with_trust_a_stranger_can_neither_declare_the_uplink_down_nor_replay_that() {
    let mut mesh = town(&[0], Some(signer(1)));
    for (run, stranger) in [(1, None), (2, Some(signer(2)))] {
        let report = UplinkReport::new(&addr(0), Condition::Down, (run, 1), stranger.as_ref());
        let forged = announcement(&mesh).0.emit_with_uplink(Some(&report));
        inject(&mut mesh, &forged);
        assert_eq!(uplinks(&mut mesh), [Condition::Up; 6]);
    }
    mesh.silent_uplinks.insert(0);
    wait_in_vain(&mut mesh);
    assert_eq!(uplinks(&mut mesh), [Condition::Down; 6]);
    let (_, recorded) = announcement(&mesh);
    mesh.silent_uplinks.clear();
    mesh.run_for(Duration::from_secs(60));
    inject(&mut mesh, &recorded);
    assert_eq!(uplinks(&mut mesh), [Condition::Up; 6]);
}

#[test]
fn reports_recorded_from_an_earlier_run_are_believed_only_until_the_gateway_speaks() {
    let mut mesh = town(&[0], Some(signer(1)));
    for serial in 1..4 {
        let old = UplinkReport::new(&addr(0), Condition::Down, (1, serial), Some(&signer(1)));
        let replayed = announcement(&mesh).0.emit_with_uplink(Some(&old));
        inject(&mut mesh, &replayed);
        assert_eq!(uplinks(&mut mesh)[3] == Condition::Down, serial == 1);
        mesh.run_for(Duration::from_secs(60));
        assert_eq!(uplinks(&mut mesh), [Condition::Up; 6]);
    }
}

#[test]
fn a_leaf_whose_own_route_is_silent_hurries_only_with_the_origins_that_it_has_checked() {
    let mut mesh = town(&[5], None);
    mesh.with_node(0, |node| node.hear_response(&host(1)));
    mesh.run_for(Duration::from_secs(1));
    mesh.silent_uplinks.insert(0);
    wait_in_vain(&mut mesh);
    let hurries =
        ["1:80", "2:80"].map(|name| mesh.with_node(0, |node| node.outlook(URL, name)).is_hopeless);
    assert_eq!(hurries, [true, false]);
}

#[test]
fn an_origin_that_answers_in_an_outage_is_asked_and_ends_none() {
    let mut mesh = town(&[0], None);
    mesh.silent_uplinks.insert(0);
    wait_in_vain(&mut mesh);
    mesh.with_node(5, |node| node.hear_through_server(URL, "wiki:80", true));
    assert_eq!(uplinks(&mut mesh), [Condition::Down; 6]);
    mesh.run_for(Duration::from_secs(60));
    let outages = ["wiki:80", "1:80"]
        .map(|name| mesh.with_node(5, |node| node.outlook(URL, name)).is_outage());
    assert_eq!(outages, [false, true]);
}

#[test]
fn a_check_that_began_with_a_dead_address_leaves_the_one_that_answered() {
    let (mut mesh, mut first_try) = (town(&[0], None), host(3));
    first_try.addr = host(4).addr;
    mesh.with_node(0, |node| node.suspect_origin(&first_try));
    mesh.with_node(0, |node| node.hear_response(&host(3)));
    mesh.run_for(timers::CONNECT);
    assert_eq!(mesh.with_node(0, |node| node.last_address("3:80")), host(3).addr);
}

proptest! {
    #![proptest_config(seeded(16))]

    /// Each step is a late host, a pause, and whether the uplink is silent meanwhile.
    #[test]
    fn the_mesh_follows_any_run_of_outages(steps in prop::collection::vec((1..5_u8, 0..4000_u64, any::<bool>()), 1..12)) {
        let mut mesh = town(&[0], None);
        mesh.dead_hosts.insert(host(4).name);
        let mut has_been_silent = false;
        for &(number, millis, is_silent) in &steps {
            mesh.silent_uplinks = is_silent.then_some(0).into_iter().collect();
            has_been_silent |= is_silent;
            mesh.with_node(0, |node| node.suspect_origin(&host(number)));
            mesh.run_for(Duration::from_millis(millis));
            prop_assert!(has_been_silent || !uplinks(&mut mesh).contains(&Condition::Down));
        }
        mesh.run_for(Duration::from_secs(5));
        wait_in_vain(&mut mesh);
        let expected = if mesh.silent_uplinks.is_empty() { Condition::Up } else { Condition::Down };
        prop_assert_eq!(uplinks(&mut mesh), [expected; 6]);
    }

    #[test]
    fn no_bytes_after_an_announcement_do_harm(flags: u8, tail in prop::collection::vec(any::<u8>(), 0..90)) {
        let mut mesh = town(&[0], Some(signer(1)));
        let mut datagram = Vec::from(announcement(&mesh).0.emit());
        datagram[23] |= flags;
        inject(&mut mesh, &[datagram, tail].concat().into());
        prop_assert_eq!(uplinks(&mut mesh), [Condition::Up; 6]);
    }
}

#[test]
fn a_gateway_that_floods_still_reach_is_not_taken_for_dead() {
    let mut mesh =
        Mesh::with(SchemeName::Auto, &Mesh::grid(2, 2), "", |_, config| config.discovery = true);
    // The route from 3 still leads over the link that has gone.
    mesh.routing.detours.extend([((3, 0), 1), ((1, 0), 0)]);
    mesh.cut(0, 1);
    let began = mesh.now;
    for _ in 0..50 {
        mesh.run_for(timers::LATE);
        mesh.with_node(3, |node| node.await_server(URL, began));
        assert!(!mesh.with_node(3, |node| node.outlook(URL, "1:80")).is_outage());
    }
    assert!(
        mesh.sent.iter().any(
            |it| matches!(&it.message, Message::Zone(zone) if zone.warning(&it.bytes).is_some())
        )
    );
}
