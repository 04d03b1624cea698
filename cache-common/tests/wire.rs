//! Golden bytes, both ways. If one of these changes, the protocol's version must too.

use cache_common::maps::IndexEntry;
use cache_common::wire::{CacheListEntry, CacheListMask, Flags, FrameSet, Header, Kind, Prefix};
use cache_common::wire::{FIXED_LEN, MAX_DATAGRAM, MAX_INLINE_KEY, Reply, Request, Trailer};
use cache_common::{Addr, Hops, ItemId, Score, Time, Version};
use zerocopy::{FromBytes, Immutable, IntoBytes};

const REQUEST: &str = "
    ca 01 01 02  0009 abcd  01020304  9c40 ff 00
    00010203 04050607 08090a0b 0c0d0e0f
    00000000 00000000 0000ffff 0a000002
    fd000000 00000000 00000000 00000009
    00000000 00000000 0000ffff 0a000005
    00000000 00000000 0000ffff 0a000003
    00000000 00000000 00000000  0105 02 07";

const OFFER: &str = "
    ca 01 03 00  0101 abcd  01020304  9c40 00 02
    00010203 04050607 08090a0b 0c0d0e0f
    00000000 00000000 0000ffff 0a000002
    00000000 00000000 0000ffff 0a000005
    fd000000 00000000 00000000 00000007
    fffffffffffffc18  a0a1a2a3a4a5a6a7  0000000100000002
    03 07 0000  0105 02 04";

fn assert_golden<T>(value: T, hex: &str)
where
    T: FromBytes + IntoBytes + Immutable + PartialEq + std::fmt::Debug,
{
    let digits: String = hex.split_whitespace().collect();
    let byte = |at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap();
    let bytes: Vec<_> = (0..digits.len()).step_by(2).map(byte).collect();
    assert_eq!(value.as_bytes(), bytes);
    assert_eq!(T::read_from_bytes(&bytes).unwrap(), value);
}

fn addr(text: &str) -> Addr {
    text.parse::<std::net::IpAddr>().unwrap().into()
}

fn request() -> Request {
    let header = Header {
        prefix: Prefix { hops: Hops(2), ..Prefix::new(Kind::REQUEST) },
        flags: Flags::OFFER_ONLY,
        balance: 0xabcd.into(),
        tag: 0x0102_0304.into(),
        port: 40_000.into(),
        frames: FrameSet::ALL,
        kept: CacheListMask::NOBODY,
        id: ItemId(std::array::from_fn(|i| i as u8)),
        requester: addr("10.0.0.2"),
    };
    let tail = Trailer { key_len: 261.into(), list_len: 2 };
    let mut request =
        Request { header, server: addr("fd00::9"), tail, attempt: 7, ..Request::default() };
    request.redirect(addr("10.0.0.5"), addr("10.0.0.3"));
    request
}

/// Of an item that went stale a microsecond ago.
fn offer() -> Reply {
    let held = IndexEntry {
        expires: Time(5000),
        len: (1 << 32) + 2,
        version: Version(std::array::from_fn(|i| 0xa0 + i as u8)),
        primary: addr("fd00::7"),
        flags: Flags::FROM_SERVER,
        primary_hops: Hops(3),
        ..IndexEntry::default()
    };
    Reply::offer(&request(), Hops(4), CacheListMask(0b10), addr("10.0.0.5"), &held, Time(6000))
}

#[test]
fn a_request() {
    assert_golden(request(), REQUEST);
}

#[test]
fn an_offer() {
    assert_golden(offer(), OFFER);
}

#[test]
fn a_frame() {
    let mut frame = offer();
    frame.make_frame(5);
    let golden = OFFER.replace("ca 01 03", "ca 01 02").replace("9c40 00", "9c40 20");
    assert_golden(frame, &golden.replace("0105 02", "0000 00"));
}

#[test]
fn a_cache_list_entry() {
    let entry = CacheListEntry::new(addr("10.0.0.3"), Hops(2), Score(200));
    assert_golden(entry, "00000000 00000000 0000ffff 0a000003  02 c8 0000");
}

#[test]
fn a_request_is_valid_at_one_length_only() {
    let valid: Vec<_> = (0..2 * MAX_DATAGRAM).filter(|&len| request().is_valid(len)).collect();
    assert_eq!(valid, [FIXED_LEN + 264 + 2 * 20]);
}

#[test]
fn the_longest_key_and_list_fill_a_datagram() {
    let tail = |key_len: usize, list_len| Trailer { key_len: (key_len as u16).into(), list_len };
    assert!(tail(MAX_INLINE_KEY, 8).fills(MAX_DATAGRAM));
    for too_long in [tail(MAX_INLINE_KEY + 1, 0), tail(0, 9)] {
        assert!(!too_long.fills(too_long.end()));
    }
}
