//! How transfers share a radio channel, and which links they prefer.

use std::time::Duration;

use cache_core::{Counter, Delivery};

use super::{SEGMENT, mesh, mesh_with};
use crate::mesh::{Mesh, WHOLE, key};

/// 8 Mbit/s.
const BYTE_TIME: Duration = Duration::from_micros(1);

/// Routers 1 and 3 of a chain download at once if `together`, and else only router 3. Returns what
/// was seen after the first segments: the most transfers to router 3, the most links that one
/// crossed, and whether it had any of a segment before router 1 had all of it.
fn watch_download(together: bool, byte_time: Duration) -> (usize, usize, bool) {
    let mut mesh = mesh(&Mesh::chain(4), 2);
    mesh.byte_time = byte_time;
    mesh.origin.publish("image", 16 * SEGMENT);
    let clients = [1, 3].into_iter().filter(|&node| together || node == 3);
    let clients: Vec<_> = clients.map(|node| mesh.start_reading(node, "image", WHOLE)).collect();
    let received = |mesh: &Mesh, node| mesh.count(node, Counter::ReplyBytes);
    mesh.run_until(|mesh| received(mesh, 3) > 5 * SEGMENT);

    let (mut transfers, mut links, mut ahead) = (0, 0, false);
    while received(&mesh, 3) < 14 * SEGMENT {
        mesh.run_for(Duration::from_millis(5));
        let now = mesh.transfers_to(3);
        (transfers, links) = (transfers.max(now.len()), now.into_iter().fold(links, usize::max));
        // The manifest's bytes are counted too.
        ahead |= received(&mesh, 3) > received(&mesh, 1) / SEGMENT * SEGMENT + 1000;
    }
    clients.into_iter().for_each(|client| assert_eq!(mesh.finish(client), Ok(())));
    mesh.assert_settles();
    (transfers, links, ahead)
}

#[test]
fn routers_that_download_at_once_move_one_whole_segment_over_one_link_at_a_time() {
    assert_eq!(watch_download(true, BYTE_TIME), (1, 1, false));
}

#[test]
fn a_download_that_is_alone_keeps_its_whole_path_busy() {
    assert_eq!(watch_download(false, BYTE_TIME), (2, 3, true));
}

#[test]
fn on_fast_links_nobody_takes_turns() {
    let (transfers, _, ahead) = watch_download(true, BYTE_TIME / 8);
    assert_eq!((transfers, ahead), (2, true));
}

#[test]
fn a_pin_that_passes_is_no_reason_to_take_turns() {
    let mut mesh = mesh_with(&Mesh::chain(3), 40, |_, it| it.delivery = Delivery::Symmetric);
    mesh.byte_time = BYTE_TIME;
    ["image", "pinned"].into_iter().for_each(|name| mesh.origin.publish(name, 16 * SEGMENT));
    mesh.start_reading(1, "image", WHOLE);
    mesh.run_until(|mesh| mesh.count(1, Counter::ReplyBytes) > SEGMENT);
    let file = mesh.origin.latest(&key("pinned")).unwrap().clone();
    mesh.with_node(2, |cx| {
        let part = cx.open_bulk_reader(&file, 0..SEGMENT, false).unwrap();
        cx.read(part)
    });
    mesh.run_until(|mesh| mesh.count(1, Counter::ReplyBytes) > 8 * SEGMENT);
    assert_eq!(mesh.count(2, Counter::ReplyBytes), SEGMENT);
    mesh.run_until(|mesh| mesh.transfers_to(1).len() == 2);
}

#[test]
fn of_two_holders_that_are_equally_near_the_one_on_a_slow_link_is_avoided() {
    let mut mesh = mesh_with(&[(0, 1), (0, 2), (1, 3), (2, 3)], 40, |node, config| {
        config.capacity.bytes *= u64::from(node != 0);
    });
    mesh.origin.publish("image", 32 * SEGMENT);
    [1, 2].into_iter().for_each(|node| mesh.download(node, "image"));
    mesh.byte_time = BYTE_TIME;
    mesh.slow_links.insert((2, 3), 10);
    let start = mesh.now;
    let client = mesh.start_reading(3, "image", WHOLE);
    mesh.run_until(|mesh| mesh.count(3, Counter::ReplyBytes) >= 32 * SEGMENT);
    // With half of them from each holder, it would be 160.
    let segments = mesh.now.since(start).div_duration_f32(BYTE_TIME * SEGMENT as u32);
    assert!(segments < 60.0, "it took as long as {segments} segments on the fast link");
    assert_eq!(mesh.finish(client), Ok(()));
}
