//! Files that share bytes. Node 0 is the server, and its only link leads to node 1.

use std::time::Duration;

use cache_core::{Counter, Signer, Trust};
use ed25519_dalek::SigningKey;
use proptest::prelude::*;
use rand::rngs::SmallRng;
use rand::{Rng, RngCore, SeedableRng};

use super::{PIECE, SEGMENT, mesh_with, room_for};
use crate::mesh::{Fault, Mesh};
use crate::properties::{seeded, topology};

const STAR: &[(usize, usize)] = &[(0, 1), (1, 2), (1, 3), (1, 4)];
const SHARED: u64 = 6 * SEGMENT;

fn noise(seed: u64, len: u64) -> Vec<u8> {
    let mut bytes = vec![0; len as usize];
    SmallRng::seed_from_u64(seed).fill_bytes(&mut bytes);
    bytes
}

/// The same bytes after a header of its own.
fn image(header: u64) -> Vec<u8> {
    [noise(header, header), noise(0, SHARED)].concat()
}

/// Node 2 has "a", and the hub has no room for any of it.
fn cloud(adjust: impl Fn(&mut cache_core::Config)) -> Mesh {
    let mut mesh = mesh_with(STAR, 16, |node, config| {
        config.capacity = [room_for(64), room_for(0)].get(node).copied().unwrap_or(config.capacity);
        adjust(config);
    });
    mesh.signer = Some(Signer(SigningKey::from_bytes(&[1; 32])));
    mesh.origin.publish_bytes("a", image(700));
    mesh.origin.publish_bytes("b", image(12_345));
    mesh.download(2, "a");
    mesh.run_for(Duration::from_secs(15));
    mesh
}

/// The part of [`SHARED`] that the server sends while `node` downloads `name`.
fn sent_for(mesh: &mut Mesh, node: usize, name: &str) -> f64 {
    let before = mesh.sent_by[&0];
    let client = mesh.start_reading(node, name, 0..u64::MAX);
    mesh.finish(client).unwrap();
    (mesh.sent_by[&0] - before) as f64 / SHARED as f64
}

#[test]
fn only_the_bytes_that_the_mesh_lacks_leave_the_server() {
    let key = SigningKey::from_bytes(&[1; 32]).verifying_key();
    for trust in [vec![], vec![key]] {
        let mut mesh = cloud(|config| config.trust = Trust(trust.clone()));
        mesh.origin.publish_bytes("alias", image(700));
        // Another model, the next release on the same router, and one file under two URLs.
        for (node, name) in [(3, "b"), (2, "b"), (4, "alias")] {
            let sent = sent_for(&mut mesh, node, name);
            assert!(sent < 0.08, "{name} at {node}: {sent}");
        }
        assert!(mesh.nodes[3].rebuilt_bytes() > SHARED * 9 / 10);
        assert_eq!(mesh.segments(3, "b").len(), 7);
        mesh.assert_settles();
    }
}

#[test]
fn a_holder_that_is_busy_as_it_comes_up_is_not_forgotten() {
    let mut mesh = mesh_with(STAR, 32, |_, config| config.discovery = true);
    mesh.origin.publish_bytes("a", image(700));
    mesh.origin.publish_bytes("b", image(12_345));
    mesh.origin.publish_bytes("other", noise(1, SHARED));
    mesh.download(1, "a");
    mesh.with_node(1, |cx| cx.start());
    mesh.run_for(Duration::from_millis(100));
    mesh.download(1, "other");
    mesh.run_for(Duration::from_secs(5));
    let sent = sent_for(&mut mesh, 2, "b");
    assert!(sent < 0.08, "{sent}");
}

#[test]
fn a_router_rebuilds_from_its_own_store_with_no_other_holder() {
    let mut mesh = cloud(|_| {});
    let sent = sent_for(&mut mesh, 2, "b");
    assert!(sent < 0.08, "{sent}");
    assert_eq!(mesh.count(2, Counter::HolderRequests), 0);
}

#[test]
fn a_holder_out_of_earshot_spares_the_servers_link() {
    let links = [(0, 1), (1, 2), (2, 3), (1, 4)];
    let mut mesh = mesh_with(&links, 0, |node, config| {
        config.capacity = if [0, 3].contains(&node) { room_for(16) } else { config.capacity };
    });
    mesh.origin.publish_bytes("a", image(0));
    mesh.download(3, "a");
    mesh.run_for(Duration::from_secs(15));
    assert!(sent_for(&mut mesh, 4, "a") < 0.02);
}

#[test]
fn a_holder_that_is_much_farther_than_the_server_is_left_alone() {
    let mut mesh = mesh_with(&Mesh::chain(8), 0, |node, config| {
        config.capacity = if [0, 7].contains(&node) { room_for(16) } else { config.capacity };
    });
    mesh.origin.publish_bytes("a", image(0));
    mesh.download(7, "a");
    mesh.run_for(Duration::from_secs(15));
    mesh.download(1, "a");
    assert_eq!(mesh.sent_by.get(&7), None);
}

#[test]
fn a_seed_that_fails_costs_only_a_normal_fetch() {
    for fault in [Some(Fault::Dead), Some(Fault::Corrupting), Some(Fault::Frozen), None] {
        let mut mesh = cloud(|_| {});
        mesh.faults[2] = fault;
        let store = &mut mesh.stores[2];
        store.unreadable.extend(store.pieces.keys().filter(|_| fault.is_none()));
        let (began, uplink) = (mesh.now, mesh.origin.bytes);
        let sent = sent_for(&mut mesh, 3, "b");
        // The damaged byte of a seed may be one that is not copied.
        assert!((0.95..1.1).contains(&sent), "{fault:?}: {sent}");
        let took = mesh.now.since(began);
        assert!(took < Duration::from_secs(6), "{fault:?}: {took:?}");
        assert_eq!(mesh.origin.bytes - uplink, SHARED + 12_345, "no seed comes from the origin");
    }
}

#[test]
fn a_seed_that_was_not_verified_is_given_to_nobody() {
    let mut mesh = cloud(|_| {});
    mesh.faults[2] = Some(Fault::Corrupting);
    sent_for(&mut mesh, 3, "b");
    assert!(mesh.count(3, Counter::HolderRequests) > 0 && mesh.segments(3, "a").is_empty());
    mesh.faults[2] = Some(Fault::Dead);
    mesh.download(3, "a");
}

#[test]
fn a_wrong_recipe_gives_no_wrong_byte() {
    let mut mesh = cloud(|_| {});
    mesh.faults[0] = Some(Fault::Misdirecting);
    assert!((1.0..1.1).contains(&sent_for(&mut mesh, 3, "b")));
    assert_eq!((mesh.nodes[3].rebuilt_bytes(), mesh.blamed.len()), (0, 0));
}

#[test]
fn a_router_that_takes_no_recipes_gets_none() {
    let mut mesh = cloud(|_| {});
    mesh.nodes[3].use_recipes(0);
    assert!(sent_for(&mut mesh, 3, "b") > 1.0);
    assert_eq!(mesh.count(3, Counter::HolderRequests), 0);
}

proptest! {
    #![proptest_config(seeded(12))]

    #[test]
    fn any_routers_get_any_related_files_at_any_times(seed: u64) {
        let rng = &mut SmallRng::seed_from_u64(seed);
        let mut mesh = mesh_with(&topology(rng), rng.random_range(0..8), |_, _| {});
        let parts = [0, 1, 2, 3].map(|part| noise(part, rng.random_range(1..8 * PIECE)));
        for name in ["a", "b", "c"] {
            let chosen = (0..4).flat_map(|_| parts[rng.random_range(0..4)].clone());
            mesh.origin.publish_bytes(name, [noise(9, SEGMENT), chosen.collect()].concat());
        }
        let mut clients = Vec::new();
        for _ in 0..8 {
            let (node, name) = (rng.random_range(0..mesh.nodes.len()), ["a", "b", "c"][rng.random_range(0..3)]);
            clients.push(mesh.start_reading(node, name, 0..u64::MAX));
            mesh.run_for(Duration::from_millis(rng.random_range(0..20_u64).pow(2)));
            if rng.random_bool(0.2) {
                mesh.leave(clients.pop().unwrap());
            }
        }
        for client in clients {
            prop_assert_eq!(mesh.finish(client), Ok(()));
        }
        prop_assert!(mesh.blamed.is_empty());
        mesh.assert_settles();
        prop_assert!(mesh.nodes.iter().all(|node| node.waiting_pieces() == 0));
    }
}
