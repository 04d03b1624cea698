//! How often a file that fits no router crosses the uplink and the mesh's links.

use std::collections::BTreeSet;
use std::time::Duration;

use cache_core::{Counter, Delivery, FetchRequest, SchemeName};

use super::{SEGMENT, mesh, mesh_with, take_copies};
use crate::mesh::{Mesh, WHOLE, key};

/// As an image of 10 MB is to a router with `--memory 8M`, at half the size.
const IMAGE: u64 = 20 * SEGMENT;
const ROOM: u64 = 9;

fn with_image(links: &[(usize, usize)]) -> Mesh {
    let mut mesh = mesh(links, ROOM);
    mesh.origin.publish("image", IMAGE);
    mesh
}

fn in_turn(mesh: &mut Mesh) {
    (1..mesh.nodes.len()).for_each(|node| mesh.download(node, "image"));
}

fn farthest_first(mesh: &mut Mesh) {
    (1..mesh.nodes.len()).rev().for_each(|node| mesh.download(node, "image"));
}

fn at_once(mesh: &mut Mesh) {
    let clients: Vec<_> =
        (1..mesh.nodes.len()).map(|node| mesh.start_reading(node, "image", WHOLE)).collect();
    clients.into_iter().for_each(|client| assert_eq!(mesh.finish(client), Ok(())));
}

/// The uplink carries little more than one copy, and the links at most `most`. Then the origin
/// goes down, and the farthest router gets the image again.
#[track_caller]
fn roll_out(links: &[(usize, usize)], order: fn(&mut Mesh), most: f64) -> Mesh {
    let mut mesh = with_image(links);
    order(&mut mesh);
    let (uplink, links) = take_copies(&mut mesh, IMAGE);
    assert!(uplink <= 1.2 && links <= most, "{uplink} and {links} copies");
    mesh.assert_settles();
    mesh.origin.down = true;
    mesh.download(mesh.nodes.len() - 1, "image");
    mesh
}

#[test]
fn a_grid_in_turn() {
    let mut offline = roll_out(&Mesh::grid(4, 3), in_turn, 17.0);
    in_turn(&mut offline);
}

#[test]
fn a_grid_from_its_far_corner() {
    roll_out(&Mesh::grid(4, 3), farthest_first, 17.0);
}

#[test]
fn a_grid_at_once() {
    roll_out(&Mesh::grid(4, 3), at_once, 14.0);
}

/// With no cache 21, and at least 6.
#[test]
fn a_chain_in_turn() {
    roll_out(&Mesh::chain(7), in_turn, 12.0);
}

#[test]
fn a_chain_at_once() {
    roll_out(&Mesh::chain(7), at_once, 7.6);
}

/// With no cache 22, and at least 10.
#[test]
fn a_tree_in_turn() {
    roll_out(&Mesh::tree(11), in_turn, 18.0);
}

#[test]
fn a_tree_at_once() {
    roll_out(&Mesh::tree(11), at_once, 12.7);
}

#[test]
fn neighbours_keep_different_segments() {
    for order in [in_turn, farthest_first, at_once] {
        let mut mesh = with_image(&[(0, 1), (1, 2), (0, 2)]);
        order(&mut mesh);
        let kept = [0, 1, 2].map(|node| mesh.segments(node, "image"));
        assert!(kept.iter().all(|segments| segments.len() as u64 == ROOM), "{kept:?}");
        let all: BTreeSet<_> = kept.iter().flatten().collect();
        assert_eq!(all.len() as u64, IMAGE / SEGMENT, "{kept:?}");
    }
}

#[test]
fn a_download_draws_on_several_holders_the_nearest_first() {
    let mut mesh = mesh_with(&Mesh::chain(4), 8, |node, config| {
        config.capacity.bytes *= u64::from(node != 0);
    });
    mesh.origin.publish("image", 8 * SEGMENT);
    mesh.download(1, "image");
    assert_eq!(mesh.try_read(2, "image", 0..4 * SEGMENT), Ok(()));
    take_copies(&mut mesh, SEGMENT);
    mesh.download(3, "image");
    let (uplink, links) = take_copies(&mut mesh, SEGMENT);
    assert!(uplink == 0.0 && links < 4.0 + 2.0 * 4.0 + 0.1, "{uplink} and {links} segments");
}

#[test]
fn requests_merge_at_a_relay_with_its_own_reader() {
    for &delivery in Delivery::ALL {
        for readers in [[1, 2, 3], [3, 2, 1]] {
            for lag in [0, 30].map(Duration::from_millis) {
                let mut mesh = mesh_with(&[(0, 1), (1, 2), (1, 3)], 2, |_, config| {
                    config.delivery = delivery;
                });
                mesh.origin.publish("image", 8 * SEGMENT);
                let clients = readers.map(|node| {
                    mesh.run_for(lag);
                    mesh.start_reading(node, "image", WHOLE)
                });
                assert_eq!(clients.map(|client| mesh.finish(client)), [Ok(()); 3]);
                let (uplink, links) = take_copies(&mut mesh, 8 * SEGMENT);
                let case = format!("{delivery}, {readers:?}, {lag:?} apart");
                assert!(uplink == 1.0 && links < 3.3, "{case}: {uplink} and {links} copies");
                mesh.assert_settles();
            }
        }
    }
}

#[test]
fn requests_merge_at_a_relay_that_reads_nothing() {
    for &delivery in Delivery::ALL {
        let mut mesh = mesh_with(&[(0, 1), (1, 2), (1, 3)], 2, |_, it| it.delivery = delivery);
        mesh.origin.publish("image", 8 * SEGMENT);
        let clients = [2, 3].map(|node| mesh.start_reading(node, "image", WHOLE));
        assert_eq!(clients.map(|client| mesh.finish(client)), [Ok(()); 2]);
        let (uplink, links) = take_copies(&mut mesh, 8 * SEGMENT);
        assert!(uplink == 1.0 && links < 3.3, "{delivery}: {uplink} and {links} copies");
    }
}

#[test]
fn a_relays_own_client_joins_a_neighbours_pull_of_an_item() {
    for &delivery in Delivery::ALL {
        let mut mesh = mesh_with(&Mesh::chain(5), 4, |_, config| {
            (config.scheme, config.delivery) = (SchemeName::Clir, delivery);
        });
        mesh.body_len = 200_000;
        let neighbours = mesh.start(4, FetchRequest::new(key("d")));
        mesh.run_until(|mesh| mesh.count(2, Counter::ReplyBytes) > 50_000);
        let own = mesh.start(2, FetchRequest::new(key("d")));
        mesh.assert_settles();
        assert!([(4, neighbours), (2, own)].iter().all(|it| mesh.ended[it][0].outcome.is_ok()));
        assert_eq!(mesh.count(2, Counter::ReplyBytes), 200_000, "{delivery}");
        assert_eq!(mesh.holders("d"), [2, 4], "{delivery}");
    }
}
