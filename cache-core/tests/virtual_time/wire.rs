//! The messages that only daemons read: golden bytes both ways, and parsers that never panic.

use std::time::Duration;

use bytes::Bytes;
use cache_common::wire::{Flags, FrameSet, Header, Kind, Prefix};
use cache_core::wire::stream::{self, Pull, Record, Start};
use cache_core::wire::{
    Announcement, CompactTtl, Gossip, Hello, Index, Message, Notice, NoticeBody, Search, Zone,
    ZoneBody,
};
use cache_core::{
    Addr, Fingerprint, Head, Hops, ItemId, Key, Lifetime, Refusal, Remaining, ServedHosts,
    SmallItem, Trust, Version,
};
use proptest::prelude::*;

use crate::mesh::addr;
use crate::properties::seeded;

/// `@n` is the address 10.0.0.n, and `xx*n` is n such bytes.
pub fn hex(text: &str) -> Bytes {
    let word = |word: &str| match (word.strip_prefix('@'), word.split_once('*')) {
        (Some(node), _) => addr(node.parse().unwrap()).octets().to_vec(),
        (_, Some((byte, times))) => {
            vec![u8::from_str_radix(byte, 16).unwrap(); times.parse().unwrap()]
        }
        _ => (0..word.len())
            .step_by(2)
            .map(|at| u8::from_str_radix(&word[at..at + 2], 16).unwrap())
            .collect(),
    };
    text.split_whitespace().flat_map(word).collect()
}

fn header(kind: Kind) -> Header {
    let (tag, port, id) = (0x0102_0304.into(), 7222.into(), ItemId([0xaa; 16]));
    Header {
        prefix: Prefix::new(kind),
        flags: Flags::RELAY,
        tag,
        port,
        frames: FrameSet::ALL,
        id,
        requester: addr(4),
        ..Header::default()
    }
}

fn golden_datagrams() -> Vec<(Message, Bytes)> {
    let zone = |body| {
        Message::Zone(Zone {
            hops: Hops(1),
            origin: addr(4),
            sequence: 0x0506,
            radius: Hops(2),
            body,
        })
    };
    let after_prefix = "0020 0000 01020304 1c36 ff 00 aa*16 @4";
    let serves = ServedHosts { gateway: true, hosts: vec!["a.b".into()] };
    let (evicted, cached) = (Fingerprint([0xee; 4]), Fingerprint([0xcc; 4]));
    let search = Search {
        header: header(Kind::SEARCH),
        server: addr(1),
        evicted,
        radius: Hops(3),
        attempt: 9,
        reserved: [0; 2],
    };
    let notice = |news| Message::Notice(Notice::new(&header(Kind::REQUEST), news));
    vec![
        (
            notice(NoticeBody::Refused(Refusal::Forbidden)),
            hex(&format!("ca010500 {after_prefix} 00*16 02 03")),
        ),
        (notice(NoticeBody::Location(addr(7))), hex(&format!("ca010500 {after_prefix} @7 04 00"))),
        (Message::Search(search), hex(&format!("ca010600 {after_prefix} @1 ee*4 03 09 0000"))),
        (
            zone(ZoneBody::Index(Index {
                cached: vec![cached; 2],
                evicted: vec![evicted],
                ..Index::default()
            })),
            hex("ca010701 @4 0506 02 00 0002 0001 cc*8 ee*4"),
        ),
        (
            zone(ZoneBody::Index(Index {
                reset: true,
                cached: vec![cached],
                evicted: Vec::new(),
                gossip: Some(Gossip {
                    serial: 7,
                    lives: vec![CompactTtl(80)],
                    asked: vec![evicted],
                }),
            })),
            hex("ca010701 @4 0506 02 03 0001 0000 cc*4 07 50 01 ee*4"),
        ),
        (
            zone(ZoneBody::Hello(Hello { solicits: true, socket_addresses: vec![addr(4)] })),
            hex("ca010801 @4 0506 02 01 01 @4"),
        ),
        (
            zone(ZoneBody::Server(Announcement {
                also: Addr::NONE,
                valid: Duration::from_secs(100),
                serves,
            })),
            hex("ca010901 @4 0506 02 01 00*16 0064 01 03 612e62"),
        ),
    ]
}

fn item() -> SmallItem {
    SmallItem::new(
        Head::new(Key::new("http://a/", ""), 200, Lifetime(60), b"a: b\r\n").unwrap(),
        b"hi",
        None,
    )
}

const HEAD: &str = "0000003c 00c8 0009 0006 687474703a2f2f612f 613a20620d0a";

pub fn golden_records() -> Vec<(Record, Bytes)> {
    let pull = Pull {
        id: ItemId([0xaa; 16]),
        flags: Flags::RELOAD,
        version: Version([0xbb; 8]),
        offset: 5,
        chain: vec![addr(1)],
        relays: 2,
        ..Pull::default()
    };
    let start = Start {
        head: item().head,
        remaining: Remaining(-1),
        body_len: Some(2),
        unchanged: true,
        sealed: None,
    };
    vec![
        (
            Record::Pull(pull),
            hex("01000058 ca01 0004 aa*16 bb*8 0000000000000005 00*32 02 01 0000 @1"),
        ),
        (Record::Start(start), hex(&format!("0200002a ff*8 0000000000000002 01 {HEAD}"))),
        (Record::Data(hex("6869")), hex("03000002 6869")),
        (Record::Refused(Refusal::Busy), hex("05000001 05")),
        (Record::KeepAlive(7), hex("06000004 00000007")),
    ]
}

#[test]
fn datagrams_match_their_golden_bytes() {
    for (message, bytes) in golden_datagrams() {
        assert_eq!(message.emit(), bytes, "{message:?}");
        assert_eq!(Message::parse(&bytes), Ok(message));
    }
}

#[test]
fn records_match_their_golden_bytes() {
    for (record, bytes) in golden_records() {
        let mut emitted = Vec::new();
        record.emit(&mut emitted);
        assert_eq!(emitted, bytes, "{record:?}");
        assert_eq!(
            stream::parse_header(*bytes.first_chunk().unwrap()),
            Ok((bytes[0], bytes.len() - 4))
        );
        assert_eq!(Record::parse(bytes[0], bytes.slice(4..)), Ok(Some(record)));
    }
}

#[test]
fn an_item_is_its_seal_its_head_and_its_body() {
    let digest = blake3::hash(&[&hex(HEAD)[..], blake3::hash(b"hi").as_bytes()].concat());
    assert_eq!(item().encoded(), &hex(&format!("{digest} 00 {HEAD} 6869")));
    assert_eq!(item().head.key().id().0, blake3::hash(b"http://a/").as_bytes()[..16]);
}

#[test]
fn what_later_versions_may_add_is_carried_along() {
    let (item, id) = (item(), item().head.key().id());
    let signed = hex(&format!("07 5a*64 {HEAD} 6869"));
    let signed = Bytes::from([&item.encoded()[..32], &signed].concat());
    let parsed = SmallItem::verify(signed.clone(), &id, &Trust::default()).unwrap();
    assert_eq!(SmallItem::encode(&parsed.seal, &parsed.head, &parsed.body), signed);

    let id: String = id.0.iter().map(|byte| format!("{byte:02x}")).collect();
    let fixed = format!("ca010100 8000 0000 01020304 1c36 ff 00 {id} @4 @1 00*32 77*12 000c 00 00");
    let request = hex(&format!("{fixed} 687474703a2f2f612f 00 beef"));
    let Ok(Message::Request(query)) = Message::parse(&request) else { panic!("no request") };
    assert_eq!(query.key().as_ref(), Some(item.head.key()));
    assert_eq!(query.emit(Kind::REQUEST), request);
}

pub fn damage(bytes: &[u8], changes: &[(usize, u8)], cut: usize) -> Bytes {
    let mut bytes = bytes.to_vec();
    let len = bytes.len();
    changes.iter().for_each(|&(at, change)| bytes[at % len] ^= change);
    bytes.resize(if cut < 2 * len { cut } else { len }, 0);
    bytes.into()
}

proptest! {
    #![proptest_config(seeded(512))]

    #[test]
    fn what_parses_after_damage_emits_the_same_message(
        changes in prop::collection::vec((0..999_usize, 0..=255_u8), 0..3),
        cut in 0..999_usize,
    ) {
        for (_, bytes) in golden_datagrams() {
            if let Ok(message) = Message::parse(&damage(&bytes, &changes, cut)) {
                prop_assert_eq!(Message::parse(&message.emit()), Ok(message));
            }
        }
        for (_, bytes) in golden_records() {
            if let Ok(Some(record)) = Record::parse(bytes[0], damage(&bytes, &changes, cut + 4).slice(4..)) {
                let mut emitted = Vec::new();
                record.emit(&mut emitted);
                prop_assert_eq!(Record::parse(bytes[0], Bytes::from(emitted).slice(4..)), Ok(Some(record)));
            }
        }
    }

    #[test]
    fn no_damaged_item_verifies(at in 0..999_usize, change in 0..=255_u8, cut in 0..999_usize) {
        let (item, id) = (item(), item().head.key().id());
        let damaged = damage(item.encoded(), &[(at, change)], cut);
        prop_assert_eq!(SmallItem::verify(damaged.clone(), &id, &Trust::default()).is_ok(), damaged == item.encoded());
    }
}
