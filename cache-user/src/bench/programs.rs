//! What the programs cost a packet that only passes, by `BPF_PROG_TEST_RUN`.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::net::{IpAddr, Ipv4Addr};

use anyhow::{Context, Result, ensure};
use cache_common::batman::Stack;
use cache_common::maps::{Access, Features, Hint, IndexEntry, Policy};
use cache_common::wire::{DEFAULT_PORT, FrameSet, Header, Kind, Prefix, Request};
use cache_common::{Addr, ItemId, Outcome, Sum, Time};
use zerocopy::IntoBytes;

use crate::kernel::{Kernel, Stopwatch, Subject};

/// The maps hold this many other items and hints.
const ENTRIES: u32 = 1000;

const ROUNDS: usize = 11;
const REPEATS: u32 = 20_000;

/// Runs between two drains: few enough that their events do not fill half the ring.
const NOTED_BATCH: u32 = 400;

const TCP: u8 = 6;
const UDP: u8 = 17;

/// Packet types of batman-adv.
const OGM: u8 = 0;
const UNICAST: u8 = 0x40;

/// The interface on which a test run takes place.
const LOOPBACK: u32 = 1;

pub(super) fn run(json: bool) -> Result<()> {
    let (mut kernel, rings) = Kernel::load(16 << 20)?;
    for number in 0..ENTRIES {
        let id = ItemId::from_hash(blake3::hash(number.as_bytes()).as_bytes());
        kernel.insert(&id, IndexEntry { len: 1 << 20, ..IndexEntry::default() }, None);
        kernel.set_hint(id.fingerprint(), Some(Hint::default()));
    }
    kernel.set_acl(&[(ipnet::Ipv4Net::default().into(), Access::ALLOWED)])?;
    let stopwatch = Stopwatch::new().context("cannot load an empty program")?;
    let (quiet, watching) = (Features::INTERCEPT, Features::INTERCEPT | Features::WATCH_REQUESTS);
    let cases = [
        ("tc: empty program", Subject::EmptyTc, frame(TCP, 443), quiet),
        ("tc: other TCP", Subject::Tc, frame(TCP, 443), quiet),
        ("tc: other UDP", Subject::Tc, frame(UDP, 443), quiet),
        ("tc: passing miss", Subject::Tc, frame(UDP, DEFAULT_PORT), quiet),
        ("tc: passing miss, noted", Subject::Tc, frame(UDP, DEFAULT_PORT), watching),
        ("tc: other batman-adv type", Subject::Tc, wrapped(OGM, &frame(TCP, 443)), quiet),
        ("tc: other TCP, batman-adv", Subject::Tc, wrapped(UNICAST, &frame(TCP, 443)), quiet),
        ("tc: other UDP, batman-adv", Subject::Tc, wrapped(UNICAST, &frame(UDP, 443)), quiet),
        (
            "tc: passing miss, batman-adv",
            Subject::Tc,
            wrapped(UNICAST, &frame(UDP, DEFAULT_PORT)),
            quiet,
        ),
        ("xdp: empty program", Subject::EmptyXdp, frame(TCP, 443), quiet),
        ("xdp: other TCP", Subject::Xdp, frame(TCP, 443), quiet),
        ("xdp: other UDP", Subject::Xdp, frame(UDP, 443), quiet),
        ("xdp: passing miss", Subject::Xdp, frame(UDP, DEFAULT_PORT), quiet),
    ];
    let v4 = Addr::from(IpAddr::from(Ipv4Addr::new(10, 0, 0, 1)));
    let policy = Policy { alive_until: Time::NEVER, v4, port: DEFAULT_PORT, ..Policy::default() };
    let mut samples: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for (name, subject, frame, duties) in cases.iter().cycle().take(ROUNDS * cases.len()) {
        kernel.set_policy(&Policy { duties: *duties, ..policy })?;
        let stack = Stack { mesh_ifindex: LOOPBACK + 1, mesh_mac: [2; 3], batman_mac: [2; 3] };
        let hard = name.contains("batman").then_some((LOOPBACK, stack));
        kernel.set_batman_stacks(hard.into_iter().collect());
        let batch = if *duties == watching { NOTED_BATCH } else { REPEATS };
        let mut total = 0;
        for _ in 0..REPEATS / batch {
            total += stopwatch.time(&kernel, *subject, frame, batch).context(*name)?;
            rings.drain(|_| {});
        }
        samples.entry(name).or_default().push(total / (REPEATS / batch));
    }
    let misses = kernel.counters()[Outcome::Miss as usize];
    ensure!(misses == 3 * ROUNDS as u64 * u64::from(REPEATS), "the requests were not misses");

    let median = |(name, mut all): (_, Vec<u32>)| (name, *all.select_nth_unstable(ROUNDS / 2).1);
    let medians: BTreeMap<_, _> = samples.into_iter().map(median).collect();
    if json {
        return Ok(writeln!(io::stdout(), "{}", serde_json::to_string(&medians)?)?);
    }
    Ok(medians.iter().try_for_each(|(name, ns)| writeln!(io::stdout(), "{name:<30}{ns:>5} ns"))?)
}

/// `inner` behind a batman-adv header of that packet type.
fn wrapped(packet_type: u8, inner: &[u8]) -> Vec<u8> {
    [&[0; 12][..], &[0x43, 0x05, packet_type, 15, 49, 0], &[2; 6], inner].concat()
}

/// A request's bytes in IPv4, under that protocol number and to that port.
fn frame(protocol: u8, port: u16) -> Vec<u8> {
    let prefix = Prefix::new(Kind::REQUEST);
    let header = Header { prefix, frames: FrameSet::ALL, ..Header::default() };
    let request = Request { header, ..Request::default() };
    let udp_len = 8 + size_of::<Request>() as u8;
    let mut ip =
        [0x45, 0, 0, 20 + udp_len, 0, 0, 0, 0, 64, protocol, 0, 0, 10, 0, 0, 2, 10, 0, 0, 3];
    let checksum = !Sum::of_bytes(&ip).fold();
    ip[10..12].copy_from_slice(checksum.as_bytes());
    let udp = [40_000, port, udp_len.into(), 0].map(u16::to_be);
    // The test runs as if on loopback, whose address is all zeros.
    [&[0; 12][..], &[0x08, 0x00], &ip, udp.as_bytes(), request.as_bytes()].concat()
}
