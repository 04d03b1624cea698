//! What a large file may take of a store.

use std::time::Duration;

use cache_core::{Counter, Remaining};

use super::{SEGMENT, mesh};
use crate::mesh::{Mesh, WHOLE, key};

/// Node 1 has room for 24 segments, and has fetched so many items of 50 KB.
fn with_items(count: usize) -> Mesh {
    let mut mesh = mesh(&Mesh::chain(2), 24);
    mesh.body_len = 50_000;
    (0..count).for_each(|name| _ = mesh.fetch(1, &name.to_string()));
    mesh
}

fn items_left(mesh: &Mesh, count: usize) -> usize {
    (0..count).filter(|name| mesh.holders(&name.to_string()) == [1]).count()
}

#[test]
fn an_announced_length_evicts_nothing() {
    let mut mesh = with_items(120);
    let expiry = Remaining::from(mesh.lifetime).from_now(mesh.now);
    let fetch = mesh.with_node(1, |cx| cx.begin_origin_fetch(key("item")));
    assert!(
        mesh.with_node(1, |cx| cx.begin_body(fetch, Some(20 * SEGMENT), expiry)).unwrap().stored
    );

    mesh.origin.publish("map", 100 << 30);
    mesh.origin.delay = Duration::from_secs(100);
    mesh.start_reading(1, "map", WHOLE);
    mesh.run_for(Duration::from_secs(50));
    assert_eq!((items_left(&mesh, 120), mesh.total(Counter::Evicted)), (120, 0));

    assert!(mesh.with_node(1, |cx| cx.reserve(fetch, 2 * SEGMENT)));
    assert!((110..120).contains(&items_left(&mesh, 120)));
}

#[test]
fn items_in_use_survive_a_large_download() {
    for count in [100, 125] {
        let mut mesh = with_items(count);
        for name in (0..count).chain(0..count) {
            mesh.with_node(1, |cx| cx.touch(&key(&name.to_string()).id()));
        }
        mesh.origin.publish("image", 36 * SEGMENT);
        mesh.download(1, "image");
        assert!(items_left(&mesh, count) >= count * 9 / 10);
        assert!(!mesh.segments(1, "image").is_empty());
        mesh.assert_settles();
    }
}

#[test]
fn items_that_nobody_uses_make_way() {
    let mut mesh = with_items(125);
    mesh.run_for(Duration::from_secs(3600));
    mesh.origin.publish("image", 20 * SEGMENT);
    mesh.download(1, "image");
    assert_eq!(mesh.segments(1, "image").len(), 20);
}

#[test]
fn a_file_may_take_all_free_room_and_gives_it_back_by_the_segment() {
    let mut mesh = with_items(0);
    mesh.origin.publish("image", 30 * SEGMENT);
    mesh.download(1, "image");
    assert_eq!(mesh.segments(1, "image").len(), 24);
    (0..10).for_each(|name| _ = mesh.fetch(1, &name.to_string()));
    assert_eq!((items_left(&mesh, 10), mesh.segments(1, "image").len()), (10, 22));
    mesh.assert_settles();
}

#[test]
fn several_files_share_a_store_evenly() {
    let (mut mesh, names) = (mesh(&Mesh::chain(2), 12), ["a", "b", "c"]);
    for name in names {
        mesh.origin.publish(name, 14 * SEGMENT);
        mesh.download(1, name);
    }
    for node in 0..2 {
        let kept = names.map(|name| mesh.segments(node, name).len());
        assert!(kept.iter().all(|count| (3..=5).contains(count)), "{kept:?} at {node}");
    }
    mesh.assert_settles();
}

#[test]
fn segments_that_arrive_together_do_not_share_the_room_for_one() {
    // Which segments a router wants depends on the file's name.
    for name in (0..12).map(|name| name.to_string()) {
        let mut mesh = mesh(&Mesh::chain(2), 4);
        mesh.origin.publish(&name, 10 * SEGMENT);
        mesh.download(1, &name);
        assert_eq!((mesh.segments(1, &name).len(), mesh.stores[1].pieces.len()), (4, 32), "{name}");
    }
}

/// Node 1 downloads ten files of 22 pieces, and keeps all of each at first.
fn download_ten_files(mesh: &mut Mesh) {
    for name in (0..10).map(|name| name.to_string()) {
        mesh.origin.publish(&name, 3 * SEGMENT - 80_000);
        mesh.download(1, &name);
        assert_eq!(
            mesh.stores[1].pieces.keys().filter(|id| id.file == mesh.file(&name).id()).count(),
            22,
            "file {name}"
        );
    }
    mesh.assert_settles();
}

#[test]
fn of_many_small_files_the_latest_is_whole() {
    let mut mesh = mesh(&Mesh::chain(2), 15);
    download_ten_files(&mut mesh);
    assert!(mesh.segments(1, "0").is_empty());
}

#[test]
fn downloads_do_not_flush_the_ranges_of_a_map() {
    let mut mesh = mesh(&Mesh::chain(2), 15);
    mesh.origin.publish("map", 1 << 30);
    assert_eq!(mesh.try_read(1, "map", 9 * SEGMENT..10 * SEGMENT), Ok(()));
    download_ten_files(&mut mesh);
    assert_eq!(mesh.segments(1, "map"), [9].into());
}

#[test]
fn a_full_store_keeps_the_ranges_that_were_read_last() {
    let mut mesh = mesh(&Mesh::chain(2), 3);
    mesh.origin.publish("map", 1 << 30);
    for segment in [9, 2, 7, 9, 4, 5] {
        assert_eq!(mesh.try_read(1, "map", segment * SEGMENT..(segment + 1) * SEGMENT), Ok(()));
    }
    assert_eq!(mesh.segments(1, "map"), [4, 5, 9].into());
}

#[test]
fn a_piece_that_could_never_fit_evicts_nothing() {
    let mut mesh = mesh(&Mesh::chain(2), 0);
    (0..5).for_each(|name| _ = mesh.fetch(1, &name.to_string()));
    mesh.origin.publish("image", 2 * SEGMENT);
    mesh.download(1, "image");
    assert_eq!(items_left(&mesh, 5), 5);
}
