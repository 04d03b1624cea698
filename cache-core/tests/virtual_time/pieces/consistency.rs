//! Whatever happens, a node's catalog, its host's store and the kernel's index agree.

use std::time::Duration;

use cache_core::pieces::File;
use cache_core::{Capacity, Config, Delivery, FetchRequest, SchemeName};
use proptest::prelude::*;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use super::{PIECE, SEGMENT, mesh_with, room_for};
use crate::mesh::{ClientId, Mesh, WHOLE, key};
use crate::properties::{seeded, topology};

/// The first three are read whole too. The last has several extents.
const FILES: [(&str, u64); 4] = [
    ("even", 2 * SEGMENT),
    ("odd", 3 * SEGMENT + PIECE + 1),
    ("stream", 11 * PIECE),
    ("map", 1 << 26),
];

fn publish(mesh: &mut Mesh, (name, len): (&str, u64)) {
    match name {
        "stream" => mesh.origin.publish_without_length(name, len),
        _ => mesh.origin.publish(name, len),
    }
}

fn reconfigure(config: &mut Config, rng: &mut SmallRng) {
    if rng.random() {
        config.scheme = *SchemeName::ALL.choose(rng).unwrap();
    }
    config.delivery = *Delivery::ALL.choose(rng).unwrap();
    let bytes = rng.random_range(0..room_for(5).bytes);
    config.capacity = Capacity { items: rng.random_range(0..20), ..Capacity::bytes(bytes) };
}

fn disturb(mesh: &mut Mesh, clients: &mut Vec<ClientId>, rng: &mut SmallRng) {
    let (node, (name, len)) = (rng.random_range(0..mesh.nodes.len()), *FILES.choose(rng).unwrap());
    match rng.random_range(0..16) {
        0..6 => {
            let start = rng.random_range(0..len);
            let range = start..start + rng.random_range(1..SEGMENT);
            let bytes = if name != "map" && rng.random() { WHOLE } else { range };
            let client = mesh.start_reading(node, name, bytes);
            mesh.client(client).pace = Duration::from_millis(*[0, 0, 50].choose(rng).unwrap());
            clients.push(client);
        }
        6..8 => {
            mesh.body_len = *[900, 20_000, 200_000].choose(rng).unwrap();
            mesh.start(node, FetchRequest::new(key(&rng.random_range(0..8).to_string())));
        }
        8 => clients.last().into_iter().for_each(|&client| mesh.leave(client)),
        9 => mesh.with_node(node, |cx| cx.purge_pieces(&key(name).id())),
        10 => mesh.evict(node, name),
        11..13 => {
            let mut pieces: Vec<_> = mesh.stores[node].pieces.keys().copied().collect();
            pieces.sort_by_key(|id| (id.file, id.index));
            let Some(&id) = pieces.choose(rng) else { return };
            mesh.stores[node].unreadable.insert(id);
            if rng.random() {
                mesh.with_node(node, |cx| cx.lose_piece(&id));
            }
        }
        13 => {
            publish(mesh, (name, len));
            mesh.start(node, FetchRequest { reload: true, ..FetchRequest::new(key(name)) });
        }
        _ => {
            let mut config = mesh.nodes[node].config().clone();
            reconfigure(&mut config, rng);
            mesh.with_node(node, |cx| cx.reconfigure(config));
        }
    }
}

proptest! {
    #![proptest_config(seeded(12))]

    #[test]
    fn under_reads_purges_losses_and_new_settings(seed: u64) {
        let mut rng = SmallRng::seed_from_u64(seed);
        let mut mesh = mesh_with(&topology(&mut rng), 3, |node, config| {
            config.sockets = (seed >> (2 * node)).is_multiple_of(4);
        });
        mesh.disorder = *[0.0, 0.1].choose(&mut rng).unwrap();
        FILES.into_iter().for_each(|file| publish(&mut mesh, file));
        let mut clients = Vec::new();
        for _ in 0..60 {
            disturb(&mut mesh, &mut clients, &mut rng);
            mesh.run_for(Duration::from_millis(rng.random_range(0..15_u64).pow(2)));
            (0..mesh.nodes.len()).for_each(|node| mesh.assert_consistent(node));
        }
        mesh.assert_settles();
        prop_assert!(mesh.blamed.is_empty());
        for id in clients {
            let (outcome, file) = (mesh.client(id).outcome(), mesh.client(id).file.clone());
            let replaced = |file: File| mesh.origin.latest(file.key()).unwrap().id() != file.id();
            prop_assert!(outcome.is_none_or(|it| it.is_ok()) || file.is_some_and(replaced), "{outcome:?}");
        }
    }
}
