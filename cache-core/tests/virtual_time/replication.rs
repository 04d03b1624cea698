//! Pins in the catalog, shares, and the messages of replication.

use std::collections::BTreeSet;
use std::time::Duration;

use bytes::Bytes;
use cache_core::catalog::{PIECE_COST, Pin};
use cache_core::pieces::{SEGMENT_LEN, SegmentRanges};
use cache_core::replication::*;
use cache_core::wire::Message;
use cache_core::{Capacity, FetchRequest, Hops, ItemId, SchemeName, Signer, Trust};
use ed25519_dalek::SigningKey;
use proptest::prelude::*;

use crate::mesh::{Mesh, addr, key};
use crate::properties::seeded;
use crate::wire::{damage, hex};

const URL: &str = "http://server/a";

fn parse(datagram: &Bytes) -> Option<ReplicationMessage> {
    let Ok(Message::Zone(zone)) = Message::parse(datagram) else { return None };
    zone.replication(datagram)?.ok()
}

fn query(order: Option<Order>) -> MeshQuery {
    let url = order.as_ref().map_or(ItemId([0xaa; 16]), Order::url);
    MeshQuery { token: 7, url, only_pinned: order.is_none(), order }
}

fn golden() -> Vec<(ReplicationMessage, Bytes)> {
    let (content, share) = (ContentId(ItemId([0xcc; 16])), SegmentRanges::from_iter([1, 2, 300]));
    let order = |instruction| {
        ReplicationMessage::Query(query(Some(Order::new(key("a").id(), 9, instruction, None))))
    };
    let ordered =
        |rest: &str| format!("01 01 00000007 {} 0000000000000009 {rest} 00", key("a").id());
    let copy = StoredCopy {
        item: ItemId([0xaa; 16]),
        content,
        len: Some(5),
        has_item: true,
        pinned: true,
        fresh: false,
        must_revalidate: true,
        held: (0..1).into(),
    };
    let report = Report {
        token: 7,
        hops: Hops(2),
        obeyed: true,
        room: 3,
        share: share.clone(),
        copy: Some(copy),
    };
    let url: String = URL.bytes().map(|byte| format!("{byte:02x}")).collect();
    let all = [
        (ReplicationMessage::Query(query(None)), "01 02 00000007 aa*16".to_owned()),
        (order(Instruction::Spread { content, len: 5, url: URL.into() }), ordered(&format!("01 cc*16 0000000000000005 000f {url}"))),
        (order(Instruction::Release(content)), ordered("02 cc*16")),
        (order(Instruction::Purge(vec![content; 2])), ordered("03 02 cc*32")),
        (
            ReplicationMessage::Report(report),
            "02 03 00000007 02 0000000000000003 0005 0102 a902 01 aa*16 cc*16 0000000000000005 0b 0002 0001".into(),
        ),
        (ReplicationMessage::Assignment(Assignment { content, fetching: 4, share }), "03 04 cc*16 0005 0102 a902 01".into()),
        (ReplicationMessage::Hosts(Hosts { token: 7, names: vec!["a.b".into(), "c".into()] }), "04 00 00000007 02 03612e62 0163".into()),
    ];
    all.into_iter().map(|(message, body)| (message, hex(&body))).collect()
}

#[test]
fn golden_bytes_both_ways() {
    for (message, body) in golden() {
        let datagram = message.emit(addr(1), 5, Hops(8));
        assert_eq!(
            (&datagram[20..28], datagram.slice(28..)),
            (&hex("0005 08 10 00000000")[..], body)
        );
        assert_eq!(parse(&datagram), Some(message));
    }
}

#[test]
fn the_longest_messages_fit_a_datagram() {
    let scattered: SegmentRanges = (0..2000).map(|it| it * 2000).collect();
    let ReplicationMessage::Report(mut report) = golden().remove(4).0 else { unreachable!() };
    (report.share, report.copy.as_mut().unwrap().held) = (scattered.clone(), scattered.clone());
    let Some(ReplicationMessage::Report(cut)) =
        parse(&ReplicationMessage::Report(report).emit(addr(1), 0, Hops(0)))
    else {
        panic!("it does not parse")
    };
    assert!(cut.share.len() > 100 && cut.share.without(&scattered).is_empty());

    let hosts =
        |count| ReplicationMessage::Hosts(Hosts { token: 7, names: vec!["h".repeat(99); count] });
    assert_eq!(parse(&hosts(300).emit(addr(1), 0, Hops(0))), Some(hosts(11)));

    let (content, url) = (ContentId(ItemId::default()), "u".repeat(Order::MAX_URL));
    let (id, signer) =
        (cache_core::Key::new(&url, "").id(), Signer(SigningKey::from_bytes(&[1; 32])));
    for instruction in [
        Instruction::Spread { content, len: 1, url },
        Instruction::Purge(vec![content; Order::MAX_PURGED]),
    ] {
        let message =
            ReplicationMessage::Query(query(Some(Order::new(id, 1, instruction, Some(&signer)))));
        assert_eq!(parse(&message.emit(addr(1), 0, Hops(1))), Some(message));
    }
}

#[test]
fn a_signature_covers_every_byte_of_an_order() {
    let signer = Signer(SigningKey::from_bytes(&[1; 32]));
    let trust = Trust(vec![signer.0.verifying_key()]);
    let purge = Instruction::Purge(vec![ContentId(ItemId([3; 16]))]);
    let (order, mut bytes) = (Order::new(key("a").id(), 9, purge, Some(&signer)), Vec::new());
    order.emit(&mut bytes);
    assert!(order.is_signed_by(&trust) && !order.is_signed_by(&Trust::default()));
    for at in 0..bytes.len() {
        let changed = Order::parse(&mut &damage(&bytes, &[(at, 1)], usize::MAX)[..]);
        assert!(!changed.is_ok_and(|it| it.is_signed_by(&trust)), "byte {at}");
    }
}

#[test]
fn a_query_is_an_output_of_each_router_that_hears_it() {
    let mut mesh = Mesh::new(SchemeName::None, &Mesh::chain(4), "");
    assert!(mesh.with_node(0, |cx| cx.flood_query(query(None), Hops(2))));
    mesh.run_for(Duration::from_secs(3));
    let heard = Vec::from_iter(mesh.envelopes.iter().map(|(at, it)| (*at, it.from, it.hops)));
    assert_eq!(heard, [(1, addr(0), Hops(1)), (2, addr(0), Hops(2))]);
}

#[test]
#[allow(deprecated, reason = "only a host that takes the messages apart can let them pile up")]
fn a_query_reaches_each_router_within_its_radius_once_and_at_a_bounded_rate() {
    let mut mesh = Mesh::new(SchemeName::None, &Mesh::grid(3, 3), "");
    mesh.takes_only_actions = true;
    let heard = |mesh: &mut Mesh| {
        mesh.run_for(Duration::from_secs(3));
        let count =
            |node: &mut cache_core::Node| std::iter::from_fn(|| node.poll_stock_message()).count();
        Vec::from_iter(mesh.nodes.iter_mut().map(count))
    };
    assert!(mesh.with_node(0, |node| node.flood_query(query(None), Hops(2))));
    assert_eq!(heard(&mut mesh), [0, 1, 1, 1, 1, 0, 1, 0, 0]);
    let sent =
        (0..1000).filter(|_| mesh.with_node(0, |node| node.flood_query(query(None), Hops(32))));
    assert_eq!(sent.count(), 20);
    assert!(heard(&mut mesh).iter().all(|&count| count <= 16));
}

/// Two routers with room for eight segments each.
fn small_mesh(scheme: SchemeName) -> Mesh {
    Mesh::with(scheme, &Mesh::chain(2), "", |_, config| {
        config.capacity = Capacity::bytes(64 * PIECE_COST + 8_000)
    })
}

fn pin_segments(mesh: &Mesh, name: &str, segments: std::ops::Range<u32>) -> Pin {
    let file = mesh.file(name);
    Pin::Segments { file: file.id(), len: file.body_len().unwrap(), segments: segments.into() }
}

#[test]
fn pinned_content_stays_under_every_scheme_and_goes_last_when_the_store_shrinks() {
    for &scheme in SchemeName::ALL {
        let mut mesh = small_mesh(scheme);
        ["pinned", "other"].iter().for_each(|name| mesh.origin.publish(name, 12 * SEGMENT_LEN));
        let pins =
            [pin_segments(&mesh, "pinned", 2..6), Pin::Item { id: key("item").id(), len: 600 }];
        assert!(pins.iter().all(|pin| mesh.nodes[1].pin(pin, u64::MAX)));
        let too_much = pin_segments(&mesh, "other", 0..4);
        assert!(!mesh.nodes[1].pin(&too_much, 64 * PIECE_COST));
        mesh.download(1, "other");
        mesh.fetch(1, "item");
        mesh.download(1, "pinned");
        mesh.run_for(Duration::from_secs(20_000));
        mesh.body_len = 100_000;
        (0..40).for_each(|name| _ = mesh.fetch(1, &name.to_string()));
        mesh.download(1, "other");

        mesh.with_node(1, |node| node.resize(33 * PIECE_COST));
        assert_eq!(
            (mesh.segments(1, "pinned"), mesh.holders("item")),
            ((2..6).collect(), vec![1]),
            "{scheme}"
        );
        mesh.with_node(1, |node| node.resize(17 * PIECE_COST));
        assert_eq!(mesh.segments(1, "pinned").len(), 2);
        pins.iter().for_each(|pin| mesh.nodes[1].unpin(pin));
        assert_eq!(mesh.nodes[1].catalog().bytes_for_pins(), 0);
        mesh.assert_settles();
    }
}

#[test]
fn a_pinned_version_stays_beside_the_next_until_it_is_unpinned() {
    let mut mesh = small_mesh(SchemeName::Auto);
    mesh.origin.publish("image", 3 * SEGMENT_LEN);
    let (old, pin) = (mesh.file("image"), pin_segments(&mesh, "image", 0..3));
    mesh.nodes[1].pin(&pin, u64::MAX);
    mesh.download(1, "image");
    mesh.origin.publish("image", 4 * SEGMENT_LEN);
    mesh.try_fetch(1, FetchRequest { reload: true, ..FetchRequest::new(key("image")) }).unwrap();
    mesh.download(1, "image");
    let pieces =
        |mesh: &Mesh| [&old, &mesh.file("image")].map(|it| mesh.nodes[1].catalog().pieces_of(it));
    assert_eq!(pieces(&mesh), [24, 32]);
    mesh.with_node(1, |node| node.purge_pieces(&key("image").id()));
    assert_eq!(pieces(&mesh), [24, 0]);
    mesh.nodes[1].unpin(&pin);
    mesh.run_for(Duration::from_secs(4000));
    mesh.origin.publish("other", 8 * SEGMENT_LEN);
    mesh.download(1, "other");
    assert_eq!(pieces(&mesh), [0, 0]);
    mesh.assert_settles();
}

fn copies_of(members: &[Member], segment: u32) -> usize {
    members.iter().filter(|member| member.share.contains(segment)).count()
}

#[test]
fn shares_are_even_runs_at_the_nearest_routers_and_any_loss_is_made_up_for() {
    let member = |hops| Member { hops: Hops(hops), room: 18, ..Member::default() };
    let mut members = [0, 1, 1, 2, 2, 2, 3, 3, 3, 4, 4, 5, 6].map(member);
    assert_eq!(assign(96, &mut members), 2);
    let shape = |it: &Member| (it.share.len(), it.share.ranges().len());
    assert!(members[..12].iter().all(|it| shape(it) == (16, 1)) && members[12].share.is_empty());
    for dead in 0..12 {
        let mut left = members[..12].to_vec();
        let back = left.remove(dead);
        assert_eq!(assign(96, &mut left), 2, "without {dead}");
        // It comes back with its share, and then the next one dies.
        left.remove(dead % 11);
        left.push(back);
        assert_eq!(assign(96, &mut left), 2, "without the one after {dead}");
    }
}

fn any_set() -> impl Strategy<Value = BTreeSet<u32>> {
    prop::collection::btree_set(0..48_u32, 0..40)
}

proptest! {
    #![proptest_config(seeded(256))]

    #[test]
    fn ranges_behave_as_sets(a in any_set(), b in any_set()) {
        let [x, y] = [&a, &b].map(|set| set.iter().rev().copied().collect::<SegmentRanges>());
        let of = |set: BTreeSet<u32>| set.into_iter().collect::<SegmentRanges>();
        prop_assert!(x.iter().eq(a.iter().copied()) && (0..50).all(|it| x.contains(it) == a.contains(&it)));
        prop_assert_eq!([x.without(&y), x.intersection(&y), x.union(&y)], [of(&a - &b), of(&a & &b), of(&a | &b)]);
    }

    #[test]
    fn no_share_outgrows_its_room_and_no_segment_loses_a_copy_that_it_needs(
        segments in 1..40_u32,
        given in prop::collection::vec((0..4_u8, 0..30_u32, any_set()), 0..6),
    ) {
        let member = |(hops, room, share): (u8, u32, BTreeSet<u32>)| Member { hops: Hops(hops), room, share: share.into_iter().collect() };
        let before: Vec<_> = given.into_iter().map(member).collect();
        let mut after = before.clone();
        let least = assign(segments, &mut after);
        prop_assert!(before.iter().zip(&after).all(|(old, new)| new.share.len() <= old.share.len() + old.room));
        prop_assert!((0..segments).all(|it| copies_of(&after, it) >= copies_of(&before, it).min(2)));
        prop_assert_eq!(usize::from(least), (0..segments).map(|it| copies_of(&after, it).min(2)).min().unwrap());
    }

    #[test]
    fn a_new_file_is_kept_twice_wherever_there_is_room_for_that(
        segments in 1..60_u32,
        given in prop::collection::vec((0..4_u8, 0..40_u32), 0..8),
    ) {
        let room: u32 = given.iter().map(|(_, room)| segments.min(*room)).sum();
        let mut members: Vec<_> = given.into_iter().map(|(hops, room)| Member { hops: Hops(hops), room, ..Member::default() }).collect();
        prop_assert_eq!(assign(segments, &mut members) == 2, room >= 2 * segments);
    }

    #[test]
    fn what_parses_after_damage_emits_the_same_message(
        which in 0..7_usize,
        changes in prop::collection::vec((28..200_usize, 1..=255_u8), 0..3),
        cut in 0..400_usize,
    ) {
        if let Some(message) = parse(&damage(&golden()[which].0.emit(addr(1), 0, Hops(1)), &changes, cut)) {
            prop_assert_eq!(parse(&message.emit(addr(1), 0, Hops(1))), Some(message));
        }
    }
}
