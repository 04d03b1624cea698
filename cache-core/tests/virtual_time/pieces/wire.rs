//! The wire forms of pieces: golden bytes both ways, and parsers that never panic.

use bytes::Bytes;
use cache_common::NeighbourKey;
use cache_common::wire::{Flags, INITIAL_TTL, Kind};
use cache_core::pieces::{File, Generation, MAX_BODY, Piece, PieceId, PieceSet, Run, SegmentSet};
use cache_core::transfer::{Decoder, TransferRecord};
use cache_core::wire::stream::{Pull, Record};
use cache_core::wire::{HeldSegments, Message, PiecePull, Receiver, WireError};
use cache_core::{Delivery, FetchOptions, FetchRequest, ItemError, Key, Signer, Source, Trust};
use ed25519_dalek::{Signer as _, SigningKey};
use proptest::prelude::*;

use super::{PIECE, SEGMENT, mesh, mesh_with};
use crate::mesh::{Mesh, addr, key};
use crate::properties::seeded;
use crate::wire::{damage, hex};

/// `http://server/f`.
const KEY: &str = "687474703a2f2f7365727665722f66";

/// A length of 32 MiB, and the validator `"0"`.
const VERSION: &str = "0000000002000000 03 223022";

fn file() -> File {
    File::new(key("f"), Some(32 << 20), Generation::of_validator(b"\"0\"").unwrap())
}

fn text(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// Pieces 1 and 2 of segment 65, which is at position 1 of extent 1.
fn run() -> Run {
    Run { file: file(), segment: 65, pieces: PieceSet(0b110), bulk: false, until: 0x020b }
}

fn run_text() -> String {
    format!("00000041 06 00 0000020b {VERSION} 000f {KEY}")
}

fn emit(record: &TransferRecord) -> Vec<u8> {
    let mut bytes = Vec::new();
    record.emit(&mut bytes);
    bytes
}

fn parse(bytes: &[u8]) -> Result<Option<TransferRecord>, WireError> {
    let mut decoder = Decoder::for_sender();
    decoder.buffer().extend_from_slice(bytes);
    decoder.next_record()
}

/// Gives `node` a datagram from the node after it.
fn deliver(mesh: &mut Mesh, node: usize, datagram: &Bytes) {
    let (addr, neighbour) = (addr(node + 1), NeighbourKey(1));
    let source = Source { addr, port: 7222, link: 1, ttl: INITIAL_TTL, neighbour };
    mesh.with_node(node, |cx| cx.handle_datagram(source, datagram));
}

fn last_request(mesh: &Mesh) -> Bytes {
    let mut requests = mesh.sent.iter().filter(|sent| matches!(sent.message, Message::Request(_)));
    requests.next_back().unwrap().bytes.clone()
}

#[test]
fn ids_follow_from_the_version_and_the_key() {
    let id = blake3::derive_key("mesh-cache file 1", &hex(&format!("{VERSION} {KEY}")));
    assert_eq!(file().id().0.0, id[..16]);
    let at = |position: u8| [&[id[0] & 0x80 | position, id[1] ^ 1], &id[2..16]].concat();
    assert_eq!([file().id().extent(1).0, run().id().0].map(Vec::from), [at(64), at(1)]);
}

fn golden_manifests() -> [(File, Bytes); 3] {
    let streamed = File::new(key("f"), None, Generation::Response([0xab; 16]));
    [
        (file(), hex(&format!("01 {VERSION} 0000000002000000"))),
        (streamed.clone(), hex("01 ff*8 00 ab*16 ff*8")),
        (streamed.measured(0x0102), hex("01 ff*8 00 ab*16 0000000000000102")),
    ]
}

#[test]
fn manifests_match_their_golden_bytes() {
    for (file, bytes) in golden_manifests() {
        assert_eq!(file.manifest(), bytes);
        assert_eq!(File::from_manifest(key("f"), &bytes).as_ref(), Ok(&file));
        assert_eq!(File::from_manifest(key("f"), &[&bytes[..], b"later"].concat()), Ok(file));
    }
    let read = |text| File::from_manifest(key("f"), &hex(text));
    assert_eq!(read("02 ff*8 00 ab*16 ff*8"), Err(ItemError::Malformed));
    assert_eq!(read("01 0000010000000001 00 ab*16 ff*8"), Err(ItemError::TooLong));
}

#[test]
fn a_pieces_digest_and_signature_cover_its_name() {
    let name = [&file().id().0.0[..], b"piece 1.....", &[0, 0, 1, 2]].concat();
    let digest = blake3::keyed_hash(name[..].try_into().unwrap(), b"hi");
    let secret = SigningKey::from_bytes(&[7; 32]);
    let parent = |left: &[u8], right: &[u8]| -> [u8; 32] {
        blake3::keyed_hash(b"mesh-cache tree 1...............", &[left, right].concat()).into()
    };
    // It is the third of its segment, and signed alone.
    let pair = parent(&[0; 32], &[0; 32]);
    let path = [[0; 32], pair, parent(&pair, &pair)];
    let root = parent(&parent(&path[1], &parent(digest.as_bytes(), &path[0])), &path[2]);
    let signature =
        secret.sign(&[&b"mesh-cache pieces 1"[..], &name[..16], &[0, 0, 0, 0x20], &root].concat());
    let trust = Trust(vec![secret.verifying_key()]);
    for (signer, bytes, verdict) in [
        (None, format!("04000021 {digest} 00"), Err(ItemError::Untrusted)),
        (
            Some(Signer(secret)),
            format!(
                "040000c1 {digest} 01 {}",
                text(&[&signature.to_bytes(), path.as_flattened()].concat())
            ),
            Ok(()),
        ),
    ] {
        let piece = Piece::new(&file().piece(0x0102), hex("6869"), signer.as_ref());
        let end = Record::End(piece.seal.clone()).into();
        assert_eq!(emit(&end), hex(&bytes));
        assert_eq!(parse(&hex(&bytes)), Ok(Some(end)));
        assert_eq!(piece.verify(&file().piece(0x0102), &trust, &mut <_>::default()), verdict);
    }
}

pub fn golden_records() -> [(TransferRecord, Bytes); 3] {
    let (id, chain) = (run().id(), vec![addr(1)]);
    let pull = Pull { id, flags: Flags::PIECES, chain, ..Pull::default() };
    let receivers = vec![Receiver { addr: addr(4), planned: SegmentSet(0x0102) }];
    let fixed = format!("ca01 0080 {} 00*8 00*8 00*32 00 01 0000 @1", text(&id.0));
    [
        (
            TransferRecord::PiecePull(PiecePull { pull, run: run(), receivers, contended: true }),
            hex(&format!("01000099 {fixed} {} 01 @4 0000000000000102 01", run_text())),
        ),
        (TransferRecord::Piece(0x0102_0304), hex("07000004 01020304")),
        (TransferRecord::Contention, hex("08000000")),
    ]
}

#[test]
fn records_match_their_golden_bytes() {
    for (record, bytes) in golden_records() {
        assert_eq!(emit(&record), bytes, "{record:?}");
        assert_eq!(parse(&bytes), Ok(Some(record)));
    }
}

#[test]
fn a_reader_that_knows_no_pieces_sees_a_pull_of_an_item_it_lacks() {
    let [(_, bytes), ..] = golden_records();
    let Ok(Some(Record::Pull(pull))) = Record::parse(bytes[0], bytes.slice(4..)) else { panic!() };
    assert_eq!((pull.id, pull.key), (run().id(), None));
}

#[test]
fn a_pull_of_pieces_that_cannot_exist_is_refused() {
    let pull_of = |id, run| {
        let pull = Pull { id, flags: Flags::PIECES, ..Pull::default() };
        parse(&emit(&TransferRecord::PiecePull(PiecePull {
            pull,
            run,
            receivers: Vec::new(),
            contended: false,
        })))
    };
    let past_the_end = Run { segment: 128, ..run() };
    assert_eq!(pull_of(past_the_end.id(), past_the_end), Err(WireError::Field));
    for segment in [64, u32::MAX] {
        assert_eq!(pull_of(run().id(), Run { segment, ..run() }), Err(WireError::Field));
    }
    assert_eq!(pull_of(run().id(), Run { pieces: PieceSet(0), ..run() }), Err(WireError::Field));
}

#[test]
fn a_request_carries_its_run_behind_an_empty_key() {
    let mut mesh = mesh_with(&Mesh::chain(3), 1, |_, it| it.delivery = Delivery::Symmetric);
    let start = 65 * SEGMENT + PIECE;
    let reader = mesh.with_node(2, |cx| cx.open_reader(&file(), start..start + 2 * PIECE, false));
    mesh.with_node(2, |cx| cx.read(reader.unwrap()));
    let request = last_request(&mesh);
    let golden = |tag: &[u8], hops, requester| {
        let header = format!("ca0101{hops} 00a8 0000 {} 1c36 f9 00", text(tag));
        let fixed = format!("{} {requester} @0 00*32 00*12 0028 00 00", text(&run().id().0));
        hex(&format!("{header} {fixed} 00 {}", run_text()))
    };
    assert_eq!(request, golden(&request[8..12], "00", "@2"));

    // The relay asks in its own name, which it can only do if it has read the run.
    deliver(&mut mesh, 1, &golden(&[1; 4], "00", "@2"));
    let relayed = last_request(&mesh);
    assert_eq!(relayed, golden(&relayed[8..12], "01", "@1"));
}

#[test]
fn a_request_for_an_item_says_which_pieces_are_read_first() {
    let mut mesh = mesh(&Mesh::chain(2), 1);
    let mut options = FetchOptions::default();
    options.first_pieces = Some(0x0102..0x0304);
    mesh.with_node(1, |cx| cx.fetch_with(FetchRequest::new(key("f")), options));
    let request = last_request(&mesh);
    let header = format!("ca010100 0000 0000 {} 1c36 ff 00", text(&request[8..12]));
    let golden = |range| {
        let id = text(&key("f").id().0);
        hex(&format!("{header} {id} @1 @0 00*32 {range} 00*4 000f 00 00 {KEY} 00"))
    };
    assert_eq!(request, golden("00000102 00000304"));

    for (range, first) in
        [("00000102 00000304", Some(0x0102..0x0304)), ("00*8", None), ("ff*4 00*4", None)]
    {
        let mut mesh = super::mesh(&Mesh::chain(2), 1);
        deliver(&mut mesh, 0, &golden(range));
        let fetch = mesh.start(0, FetchRequest::new(key("f")));
        assert_eq!(mesh.with_node(0, |cx| cx.first_pieces(fetch)), first);
    }
}

#[test]
fn an_attachment_follows_the_key_to_the_server_if_it_fits() {
    let room = FetchOptions::attachment_room(&key("f"));
    for (len, arrives) in [(3, true), (room, true), (room + 1, false)] {
        let (mut sender, mut options) = (mesh(&Mesh::chain(2), 1), FetchOptions::default());
        let attachment = Bytes::from(vec![b'a'; len]);
        options.attachment = attachment.clone();
        sender.with_node(1, |cx| cx.fetch_with(FetchRequest::new(key("f")), options));
        let request = last_request(&sender);
        assert!(len != 3 || request.ends_with(&hex(&format!("0013 00 00 {KEY} 00 616161 00"))));

        let mut server = mesh(&Mesh::chain(2), 1);
        deliver(&mut server, 0, &request);
        let fetch = server.start(0, FetchRequest::new(key("f")));
        let (arrived, waiting) =
            server.with_node(0, |cx| (cx.attachment(fetch), cx.waiting_requests(fetch)));
        assert_eq!((arrived, waiting), (if arrives { attachment } else { Bytes::new() }, 1));
    }
}

fn golden_held_segments(sequence: &[u8]) -> Bytes {
    let extent = text(&file().id().extent(1).0);
    hex(&format!(
        "ca010700 @2 {} 02 04 0000 0000 01 {extent} 0000000000000002 00*8",
        text(sequence)
    ))
}

#[test]
fn held_segments_follow_an_empty_index() {
    let mut mesh = mesh(&Mesh::chain(3), 1);
    mesh.origin.publish("f", 32 << 20);
    assert_eq!(mesh.try_read(2, "f", 65 * SEGMENT..66 * SEGMENT), Ok(()));
    let sent = mesh
        .sent
        .iter()
        .find(|it| it.from == 2 && it.bytes[2] == Kind::INDEX.0 && it.bytes[23] == 4);
    let sent = &sent.unwrap().bytes;
    assert_eq!(*sent, golden_held_segments(&sent[20..22]));

    let bytes = golden_held_segments(&[5, 6]);
    let Ok(Message::Zone(zone)) = Message::parse(&bytes) else { panic!("no zone message") };
    let (extent, held, planned) = (file().id().extent(1), SegmentSet(2), SegmentSet(0));
    assert_eq!(zone.held_segments(&bytes), Some(Ok(vec![HeldSegments { extent, held, planned }])));
    assert_eq!(zone.held_segments(&bytes[..bytes.len() - 1]), Some(Err(WireError::Length)));
    assert_eq!(zone.held_segments(&zone.emit()), None);

    let mut mesh = super::mesh(&Mesh::chain(3), 1);
    deliver(&mut mesh, 1, &bytes);
    let hint = mesh.with_node(1, |cx| cx.hint(&run().id().fingerprint()));
    assert_eq!(hint.unwrap().holder, addr(2));
}

fn any_file() -> impl Strategy<Value = File> {
    let generation = prop_oneof![
        any::<[u8; 16]>().prop_map(Generation::Response),
        prop::collection::vec(any::<u8>(), 1..=255)
            .prop_map(|it| Generation::of_validator(&it).unwrap()),
    ];
    let path = prop_oneof![0..40_usize, Just(Key::MAX_LEN - key("").as_bytes().len())];
    (path, prop::option::of(1..=MAX_BODY), generation)
        .prop_map(|(path, len, generation)| File::new(key(&"x".repeat(path)), len, generation))
}

proptest! {
    #![proptest_config(seeded(256))]

    #[test]
    fn any_manifest_reads_back(file in any_file(), len in prop::option::of(0..=MAX_BODY)) {
        let measured = len.map_or(file.clone(), |len| file.measured(len));
        prop_assert_eq!(measured.id(), file.id());
        prop_assert_eq!(File::from_manifest(file.key().clone(), &measured.manifest()), Ok(measured));
    }

    /// The longest of them too, which a sender must have room for.
    #[test]
    fn any_pull_reads_back(
        file in any_file(),
        (offset, more, bulk, until) in any::<(u64, u8, bool, u32)>(),
        plans in prop::collection::vec(any::<u64>(), 0..=12),
        chain in 0..=8_usize,
    ) {
        let pieces = file.pieces_of(0..u64::MAX);
        let first = file.piece((offset % u64::from(pieces.end)) as u32);
        let segment = first.segment();
        let pieces = PieceSet::only(first.index) | PieceSet(more) & PieceSet::within(segment, pieces);
        let run = Run { file, segment, pieces, bulk, until };
        let receivers = plans.iter().map(|&it| Receiver { addr: addr(3), planned: SegmentSet(it) });
        let chain = (0..chain).map(addr).collect();
        let pull = Pull { id: run.id(), flags: Flags::PIECES, chain, ..Pull::default() };
        let record = TransferRecord::PiecePull(PiecePull { pull, run, receivers: receivers.collect(), contended: false });
        prop_assert_eq!(parse(&emit(&record)), Ok(Some(record)));
    }

    #[test]
    fn what_parses_after_damage_emits_the_same(
        changes in prop::collection::vec((0..999_usize, 0..=255_u8), 0..3),
        cut in 0..999_usize,
    ) {
        for (_, bytes) in golden_manifests() {
            if let Ok(file) = File::from_manifest(key("f"), &damage(&bytes, &changes, cut)) {
                prop_assert_eq!(File::from_manifest(key("f"), &file.manifest()), Ok(file));
            }
        }
        for (_, bytes) in golden_records() {
            if let Ok(Some(record)) = parse(&damage(&bytes, &changes, cut)) {
                prop_assert_eq!(parse(&emit(&record)), Ok(Some(record)));
            }
        }
    }

    #[test]
    fn a_piece_verifies_only_unchanged_and_in_its_own_place(
        change in (0..999_usize, 0..=1_u8),
        cut in 0..999_usize,
        (index, other) in (0..2_u32, any_file()),
    ) {
        let piece = Piece::new(&file().piece(0), hex("5a*100"), None);
        let damaged = Piece { data: damage(&piece.data, &[change], cut), ..piece.clone() };
        let verifies = |piece: &Piece, id: PieceId| piece.verify(&id, &Trust::default(), &mut <_>::default()).is_ok();
        prop_assert_eq!(verifies(&damaged, file().piece(index)), damaged == piece && index == 0);
        prop_assert!(!verifies(&piece, other.piece(0)));
    }
}

proptest! {
    #![proptest_config(seeded(24))]

    #[test]
    fn no_damaged_request_or_announcement_leaves_anything_behind(
        damages in prop::collection::vec(
            (prop::collection::vec((0..999_usize, 0..=255_u8), 1..3), 0..999_usize),
            16,
        ),
    ) {
        let mut mesh = mesh_with(&Mesh::chain(3), 1, |_, it| it.delivery = Delivery::Symmetric);
        mesh.origin.publish("f", 32 << 20);
        mesh.try_read(2, "f", 0..1).unwrap();
        mesh.with_node(1, |cx| cx.purge_pieces(&key("f").id()));
        let request = last_request(&mesh);
        for (number, (changes, cut)) in (0..).zip(damages) {
            deliver(&mut mesh, 1, &damage(&request, &changes, cut));
            deliver(&mut mesh, 1, &damage(&golden_held_segments(&[0, number]), &changes, cut));
        }
        mesh.assert_settles();
    }
}
