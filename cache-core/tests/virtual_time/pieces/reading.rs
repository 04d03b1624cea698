//! What a reader gets, and what it costs.

use std::time::Duration;

use cache_core::pieces::EXTENT_SEGMENTS;
use cache_core::{Counter, Delivery, Failure, FetchRequest, Refusal, SchemeName};

use super::{PIECE, SEGMENT, mesh, mesh_with, take_copies};
use crate::mesh::{Mesh, WHOLE, key};

#[test]
fn every_scheme_and_delivery_gives_the_right_bytes() {
    for &scheme in SchemeName::ALL {
        for &delivery in Delivery::ALL {
            println!("{scheme}, {delivery}");
            let mut mesh = mesh_with(&Mesh::grid(3, 2), 2, |node, config| {
                (config.scheme, config.delivery, config.sockets) = (scheme, delivery, node == 3);
            });
            let len = 3 * SEGMENT + PIECE + 5;
            mesh.origin.publish("image", len);
            mesh.download(5, "image");
            let (uplink, _) = take_copies(&mut mesh, len);
            assert_eq!(uplink, 1.0);
            let clients = [(0, WHOLE), (2, WHOLE), (3, SEGMENT - 1..2 * SEGMENT + 1), (4, WHOLE)]
                .map(|(node, bytes)| mesh.start_reading(node, "image", bytes));
            assert_eq!(clients.map(|client| mesh.finish(client)), [Ok(()); 4]);
            assert!(mesh.blamed.is_empty());
            mesh.assert_settles();
        }
    }
}

#[test]
fn a_file_may_end_anywhere() {
    let mut mesh = mesh(&Mesh::chain(3), 8);
    for len in [0, 1, PIECE, SEGMENT - 1, SEGMENT, SEGMENT + 1, 2 * SEGMENT + PIECE] {
        let name = len.to_string();
        mesh.origin.publish(&name, len);
        [2, 1].into_iter().for_each(|node| mesh.download(node, &name));
        assert_eq!(std::mem::take(&mut mesh.origin.bytes), len);
    }
    mesh.assert_settles();
}

#[test]
fn a_file_of_unknown_length_ends_at_its_short_piece() {
    for len in [SEGMENT + 5, SEGMENT + 3 * PIECE, 2 * SEGMENT - 1, 2 * SEGMENT] {
        for &delivery in Delivery::ALL {
            println!("{len} bytes, {delivery}");
            let mut mesh = mesh_with(&Mesh::chain(4), 8, |_, config| config.delivery = delivery);
            mesh.origin.publish_without_length("stream", len);
            mesh.download(2, "stream");
            let file = mesh.file("stream");
            assert_eq!(mesh.with_node(2, |cx| cx.measure(&file)).body_len(), Some(len));
            [0, 1].into_iter().for_each(|node| mesh.download(node, "stream"));
            assert_eq!((mesh.origin.bytes, mesh.origin.overruns), (len, 0));
            mesh.cut(1, 2);
            [3, 2].into_iter().for_each(|node| mesh.download(node, "stream"));
            mesh.assert_settles();
        }
    }
}

#[test]
fn a_slow_reader_asks_for_nothing_past_an_end_that_has_come() {
    let mut mesh = mesh(&Mesh::chain(2), 8);
    mesh.origin.publish_without_length("stream", SEGMENT + 3 * PIECE + 5);
    let client = mesh.start_reading(1, "stream", WHOLE);
    mesh.client(client).pace = Duration::from_secs(1);
    assert_eq!((mesh.finish(client), mesh.origin.overruns), (Ok(()), 0));
}

#[test]
fn a_range_moves_only_its_pieces_and_a_neighbour_gets_it_offline() {
    let mut mesh = mesh(&Mesh::chain(5), 4);
    mesh.origin.publish("map", 100 << 30);
    let middle = (50 << 30) - 8_000..(50 << 30) + 8_000;
    assert_eq!(mesh.try_read(3, "map", middle.clone()), Ok(()));
    let (uplink, links) = take_copies(&mut mesh, PIECE);
    assert!(uplink == 2.0 && links < 3.0 * 2.01, "{uplink} and {links} pieces");

    mesh.origin.down = true;
    assert_eq!(mesh.try_read(4, "map", middle.clone()), Ok(()));
    assert!(take_copies(&mut mesh, PIECE).1 < 2.01);
    mesh.cut(2, 3);
    mesh.with_node(4, |cx| cx.purge_pieces(&key("map").id()));
    assert_eq!(mesh.try_read(4, "map", middle), Ok(()));
    mesh.assert_settles();
}

#[test]
fn a_range_fetches_only_what_earlier_ones_did_not() {
    let mut mesh = mesh(&Mesh::chain(3), 4);
    mesh.origin.publish("map", 1 << 30);
    let extent = SEGMENT * u64::from(EXTENT_SEGMENTS);
    for (node, pieces, new) in [(2, 1..2, 1), (2, 5..6, 1), (1, 0..7, 5), (2, 0..12, 5)] {
        let start = extent - SEGMENT;
        let bytes = start + pieces.start * PIECE..start + pieces.end * PIECE;
        assert_eq!(mesh.try_read(node, "map", bytes), Ok(()));
        assert_eq!(std::mem::take(&mut mesh.origin.bytes), new * PIECE, "{pieces:?}");
    }
    mesh.assert_settles();
}

#[test]
fn the_transfer_stops_when_the_last_reader_leaves() {
    for &delivery in Delivery::ALL {
        let mut mesh = mesh_with(&Mesh::chain(4), 4, |_, config| config.delivery = delivery);
        mesh.origin.publish("map", 2 << 30);
        let [first, second] = [3, 3].map(|node| mesh.start_reading(node, "map", WHOLE));
        mesh.run_until_received(first, 3);
        mesh.leave(first);
        mesh.run_until_received(second, 20);
        mesh.leave(second);
        take_copies(&mut mesh, PIECE);
        mesh.run_for(Duration::from_millis(100));
        assert!(mesh.nodes.iter().all(|node| node.pending_fetches() == 0), "{delivery}");
        mesh.assert_settles();
        let (uplink, links) = take_copies(&mut mesh, PIECE);
        assert!(uplink <= 4.0 && links < 6.0, "{delivery}: {uplink} and {links} pieces");
    }
}

#[test]
fn a_reader_that_pauses_is_read_ahead_of_only_a_little() {
    let mut mesh = mesh(&Mesh::chain(3), 0);
    mesh.origin.publish("map", 2 << 30);
    let client = mesh.start_reading(2, "map", 0..6 * SEGMENT);
    mesh.client(client).pace = Duration::from_secs(100);
    mesh.run_for(Duration::from_secs(99));
    assert!(mesh.origin.bytes <= 3 * SEGMENT);
    mesh.client(client).pace = Duration::ZERO;
    assert_eq!((mesh.finish(client), mesh.origin.bytes), (Ok(()), 6 * SEGMENT));
}

#[test]
fn many_readers_of_different_ranges_fetch_each_piece_once() {
    for (readers, len) in [(4, 4 * SEGMENT), (12, 2 * SEGMENT), (100, PIECE)] {
        let mut mesh = mesh(&Mesh::chain(2), 2);
        mesh.origin.publish("map", 1 << 30);
        let clients: Vec<_> =
            (0..readers).map(|it| mesh.start_reading(1, "map", it * len..(it + 1) * len)).collect();
        clients.into_iter().for_each(|client| assert_eq!(mesh.finish(client), Ok(())));
        let (uplink, links) = take_copies(&mut mesh, readers * len);
        assert!(uplink < 1.01 && links < 1.01, "{readers} readers: {uplink} and {links}");
        mesh.assert_settles();
    }
}

#[test]
fn slow_readers_do_not_make_others_fetch_twice() {
    let mut mesh = mesh(&Mesh::chain(2), 0);
    mesh.origin.publish("map", 1 << 30);
    let (len, mut clients) = (4 * SEGMENT, Vec::new());
    for number in 0..8 {
        let client = mesh.start_reading(1, "map", number * len..(number + 1) * len);
        mesh.client(client).pace = Duration::from_millis(if number < 4 { 2000 } else { 100 });
        clients.push(client);
        mesh.run_for(Duration::from_millis(if number < 4 { 300 } else { 0 }));
    }
    clients.into_iter().for_each(|client| assert_eq!(mesh.finish(client), Ok(())));
    let (_, links) = take_copies(&mut mesh, 8 * len);
    assert!(links < 1.01, "{links}");
}

#[test]
fn a_slow_origin_is_waited_for_through_relays() {
    for &delivery in Delivery::ALL {
        let mut mesh = mesh_with(&Mesh::chain(5), 4, |_, config| config.delivery = delivery);
        mesh.origin.publish("image", SEGMENT + 1);
        mesh.origin.delay = Duration::from_secs(40);
        let clients = [4, 2].map(|node| mesh.start_reading(node, "image", WHOLE));
        assert_eq!(clients.map(|client| mesh.finish(client)), [Ok(()); 2], "{delivery}");
        assert_eq!((mesh.origin.bytes, mesh.total(Counter::Resumed)), (SEGMENT + 1, 0));
    }
}

#[test]
fn a_file_that_changes_half_way_fails_its_reader() {
    let mut mesh = mesh(&Mesh::chain(3), 16);
    mesh.origin.publish("image", 8 * SEGMENT);
    let client = mesh.start_reading(2, "image", WHOLE);
    mesh.run_until_received(client, 10);
    mesh.origin.publish("image", 8 * SEGMENT);
    assert_eq!(mesh.finish(client), Err(Failure::Refused(Refusal::NotShareable)));
    mesh.assert_settles();
}

#[test]
fn two_versions_cross_one_mesh_without_mixing() {
    let mut mesh = mesh(&Mesh::chain(4), 8);
    mesh.origin.publish("image", 4 * SEGMENT);
    mesh.download(1, "image");
    assert_eq!(mesh.try_read(3, "image", 0..1), Ok(()));
    let old = mesh.file("image");
    mesh.origin.publish("image", 4 * SEGMENT);
    mesh.try_fetch(2, FetchRequest { reload: true, ..FetchRequest::new(key("image")) }).unwrap();

    let clients = [3, 2].map(|node| mesh.start_reading(node, "image", WHOLE));
    assert_eq!(clients.map(|client| mesh.finish(client)), [Ok(()); 2]);
    let versions = clients.map(|client| mesh.client(client).file.clone().unwrap());
    assert_eq!(versions, [old, mesh.file("image")]);
    assert_eq!(mesh.segments(2, "image").len(), 4);
    mesh.assert_settles();
}

#[test]
fn a_range_comes_from_a_neighbour_that_has_only_a_part_of_its_segment() {
    // The reader's route to the gateway does not pass the neighbour.
    let mut mesh = mesh(&[(0, 1), (1, 2), (2, 3), (0, 4), (4, 5), (5, 6), (3, 6)], 8);
    mesh.origin.publish("map", 1 << 30);
    let tile = 100 * SEGMENT + 5..100 * SEGMENT + 20_000;
    assert_eq!(mesh.try_read(3, "map", tile.clone()), Ok(()));
    take_copies(&mut mesh, 1);
    assert_eq!(mesh.try_read(6, "map", tile), Ok(()));
    let (_, links) = take_copies(&mut mesh, 32 << 10);
    assert!(links < 1.1, "{links}");
}

#[test]
fn a_piece_that_waits_for_many_readers_counts_once() {
    let mut mesh = mesh(&Mesh::chain(2), 0);
    mesh.origin.publish("image", 4 * SEGMENT);
    let file = mesh.file("image");
    mesh.with_node(1, |cx| {
        for _ in 0..120 {
            cx.open_reader(&file, 0..u64::MAX, false).unwrap();
        }
    });
    let reader = mesh.start_reading(1, "image", 0..PIECE);
    mesh.finish(reader).unwrap();
    assert_eq!(mesh.nodes[1].waiting_pieces(), 1);
}
