//! What a large download may take from the items that a router already has.

use cache_lab::{Item, Mesh, Topology, require_lab};

use super::{MB, PIECE, SEGMENT, begin, host, start};

/// Has router 2 ask `times` for each of `count` items of 50 KB.
fn fill(mesh: &Mesh, count: usize, times: usize) -> Vec<Item> {
    let items: Vec<_> =
        (0..count).map(|n| mesh.publish(&format!("/small/{n}"), 50_000, 600)).collect();
    items.iter().cycle().take(count * times).for_each(|item| drop(mesh.fetch(2, item)));
    mesh.daemon(2).wait_for_status("the items", |status| status.items() == count as u64);
    items
}

fn remaining(mesh: &Mesh, items: &[Item]) -> usize {
    items.iter().filter(|item| mesh.daemon(2).holds(item)).count()
}

#[test]
fn an_announced_length_evicts_nothing() {
    require_lab!();
    // Under LRU, whatever is admitted displaces the old.
    let mesh = start(Topology::chain(2), "--scheme simple --memory 4M");
    let items = fill(&mesh, 25, 1);
    let file = host(&mesh, 2 * MB);
    file.stall_at(SEGMENT);
    let _download = begin(mesh.daemon(2), &file, PIECE);
    assert_eq!(remaining(&mesh, &items), items.len());
    assert_eq!(mesh.daemon(1).status().counter("evicted"), 0);
}

#[test]
fn one_large_download_does_not_flush_the_items_in_use() {
    require_lab!();
    for times in [3, 1] {
        let mesh = start(Topology::chain(2), "--memory 16M");
        let items = fill(&mesh, 100, times);
        mesh.fetch(2, &host(&mesh, 9 * MB).item());
        let left = remaining(&mesh, &items);
        assert!(left >= 90, "of 100 items asked for {times} times, {left} are left");
    }
}

#[test]
fn a_large_file_may_take_all_the_free_room() {
    require_lab!();
    let mesh = start(Topology::chain(1), "--memory 8M");
    let file = host(&mesh, 10 * MB);
    mesh.fetch(1, &file.item());
    // Items get 4.9 MB of the 8 MiB.
    let held = mesh.daemon(1).status().pieces() * PIECE;
    assert!((4 * MB..8 * MB).contains(&held), "it holds {held} bytes");
}
