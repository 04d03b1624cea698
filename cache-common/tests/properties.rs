//! The arithmetic that was shaped for eBPF, against plain statements of what it means.

use std::cmp::Reverse;
use std::net::IpAddr;

use cache_common::decision::distance;
use cache_common::maps::{PacketInfo, RateLimit, TokenBucket};
use cache_common::wire::{CacheList, CacheListEntry, CacheListMask, FrameSet, Trim, frame_count};
use cache_common::wire::{FRAME_PAYLOAD, MAX_FRAMES, MAX_SMALL_ITEM, Request};
use cache_common::{Addr, Hops, Score, Sum, Time};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

fn plain_trim(list: &CacheList, trim: Trim, distance: u8, from_server: bool) -> CacheListMask {
    let clearance = if from_server { 1 } else { trim.clearance.0.max(1) };
    let eligible = |hops: u8| match trim.middle_of.0 {
        0 => hops >= 1 && distance.saturating_sub(hops) >= clearance,
        shortest => distance >= shortest && hops == distance / 2,
    };
    let mut ranked: Vec<_> = list.0.iter().enumerate().collect();
    ranked.retain(|(_, entry)| entry.score.0 != 0 && eligible(entry.hops.0));
    ranked.sort_by_key(|&(position, entry)| (Reverse(entry.score), entry.hops, Reverse(position)));
    let mut kept: Vec<(usize, u8)> = vec![];
    for (position, CacheListEntry { hops, .. }) in ranked {
        let apart = kept.iter().all(|(_, other)| hops.0.abs_diff(*other) >= trim.spacing.0);
        if apart && kept.len() < trim.copies.into() {
            kept.push((position, hops.0));
        }
    }
    CacheListMask(kept.iter().map(|(position, _)| 1 << position).sum())
}

/// Mostly as small as real distances are, and sometimes anything.
fn byte() -> impl Strategy<Value = u8> {
    prop_oneof![3 => 0..3_u8, 6 => 0..10_u8, 1 => any::<u8>()]
}

fn list() -> impl Strategy<Value = CacheList> {
    vec((byte(), byte()), 0..=CacheList::CAPACITY).prop_map(|entries| {
        let mut list = CacheList::default();
        for (position, (hops, score)) in entries.into_iter().enumerate() {
            let addr = Addr::from_v4_word(position as u32);
            list.0[position] = CacheListEntry::new(addr, Hops(hops), Score(score));
        }
        list
    })
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 4000,
        rng_seed: RngSeed::Fixed(1),
        ..Default::default()
    })]

    #[test]
    fn the_distance_is_the_hops_so_far_and_those_of_the_ttl(hops: u8, ttl: u8) {
        let mut request = Request::default();
        request.header.prefix.hops = Hops(hops);
        let arrival = PacketInfo { ttl, ..PacketInfo::default() };
        prop_assert_eq!(distance(&request, &arrival), Hops(hops) + Hops::from_ttl(ttl));
    }

    #[test]
    fn trimming_keeps_the_best_entries_that_are_far_enough_apart(
        list in list(),
        (copies, spacing, clearance) in (byte(), byte(), byte()),
        middle_of in prop_oneof![4 => Just(0), 1 => byte()],
        distance in prop_oneof![0..14_u8, byte()],
        from_server: bool,
    ) {
        let [spacing, clearance, middle_of] = [spacing, clearance, middle_of].map(Hops);
        let trim = Trim { copies, spacing, clearance, middle_of };
        let kept = list.trim(trim, Hops(distance), from_server);
        prop_assert_eq!(kept, plain_trim(&list, trim, distance, from_server));
    }

    #[test]
    fn the_next_stop_is_the_last_kept_entry(list in list(), kept: u8) {
        let last = (0..CacheList::CAPACITY).rfind(|&position| CacheListMask(kept).contains(position));
        prop_assert_eq!(list.next_stop(CacheListMask(kept)), last.map(|position| &list.0[position].addr));
    }

    #[test]
    fn a_sum_is_the_internet_checksums(bytes in vec(prop_oneof![Just(255), any::<u8>()], 0..64)) {
        let half = |pair: &[u8]| u32::from(pair[0]) << 8 | u32::from(*pair.get(1).unwrap_or(&0));
        let total: u32 = bytes.chunks(2).map(half).sum();
        let folded = total.checked_sub(1).map_or(0, |less| less % 0xffff + 1);
        prop_assert_eq!(u32::from(u16::from_be(Sum::of_bytes(&bytes).fold())), folded);
    }

    #[test]
    fn subtracting_undoes_adding(words: [u32; 5], other: [u32; 3]) {
        let (sum, other) = (Sum::of_words(&words), Sum::of_words(&other));
        prop_assert_eq!((sum + other - other).fold(), sum.fold());
    }

    #[test]
    fn an_address_keeps_its_value_and_family(ip: IpAddr) {
        let addr = Addr::from(ip);
        prop_assert_eq!((addr.ip(), addr.is_v4()), (ip.to_canonical(), ip.to_canonical().is_ipv4()));
    }

    #[test]
    fn an_allowance_refuses_only_what_would_pass_the_rate_and_burst(
        (byte_cost, burst) in (1..100_u64, 0..500_000_u64),
        attempts in vec((0..100_000_u64, 0..10_000_u32), 0..30),
    ) {
        let limit = RateLimit { byte_cost, burst };
        let (mut allowance, mut now, mut bucket) = (TokenBucket::default(), 0, burst);
        for (pause, bytes) in attempts {
            now += pause;
            bucket = burst.min(bucket + pause);
            let left = bucket.checked_sub(u64::from(bytes) * byte_cost);
            prop_assert_eq!(allowance.spend(&limit, Time(now), bytes), left.is_some());
            bucket = left.unwrap_or(bucket);
        }
    }
}

#[test]
fn frames_are_counted_as_by_a_division() {
    for len in (0..2 * MAX_SMALL_ITEM).chain([usize::MAX]) {
        let count = len.div_ceil(FRAME_PAYLOAD).min(MAX_FRAMES);
        assert_eq!(frame_count(len), count);
        assert!((0..MAX_FRAMES).all(|at| FrameSet::of_len(len).contains(at) == (at < count)));
    }
}
