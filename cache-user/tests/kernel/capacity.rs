//! Full maps, full rings, the rate limit, and items that change while they are asked for.

use std::num::NonZeroUsize;
use std::time::Duration;

use cache_common::maps::{Access, Features, Hint, Policy, RateLimit};
use cache_common::wire::{FIXED_LEN, FRAME_PAYLOAD, MAX_SMALL_ITEM, Reply};
use cache_common::{Outcome, Score, Time};
use cache_lab::require_lab;
use cache_user::kernel::{Budget, Mode, Rings};
use cache_user::os;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use zerocopy::FromBytes;

use crate::datagram::{Checksum, Datagram};
use crate::rig::{self, Fate, Rig, host, id, request_frame};

fn cramped() -> Rig {
    let count = |n| NonZeroUsize::new(n).unwrap();
    let budget = Budget { items: count(6), frames: count(10), hints: count(2), ..Budget::split(0) };
    Rig::with(libc::IFF_TAP, Mode::Tc, budget)
}

/// The one counter that a request for item `number` moves.
fn outcome(rig: &Rig, number: u32) -> Outcome {
    let before = rig.kernel.counters();
    rig.tc(&request_frame(number));
    let after = rig.kernel.counters();
    *Outcome::ALL.iter().find(|&&it| before[it as usize] != after[it as usize]).unwrap()
}

#[test]
fn the_idlest_items_lose_their_frames_and_then_their_entries() {
    require_lab!();
    let mut rig = cramped();
    rig.hold(0, 4 * FRAME_PAYLOAD);
    rig.hold(1, 4 * FRAME_PAYLOAD);
    rig.kernel.touch(&id(0));
    rig.hold(2, 4 * FRAME_PAYLOAD);
    assert_eq!(
        [0, 1, 2].map(|n| outcome(&rig, n)),
        [Outcome::Item, Outcome::HandUp, Outcome::Item]
    );
    for number in 3..7 {
        rig.hold(number, MAX_SMALL_ITEM + 1);
    }
    assert_eq!([0, 1, 6].map(|n| outcome(&rig, n)), [Outcome::Item, Outcome::Miss, Outcome::Offer]);
}

#[test]
fn index_entries_take_the_room_of_frames() {
    require_lab!();
    let budget = Budget::split(0);
    let mut rig = Rig::with(libc::IFF_TAP, Mode::Tc, budget);
    let [frames, items] = [budget.frames, budget.items].map(|count| count.get() as u32);
    let framed = |rig: &Rig| (0..items).filter(|&n| rig.kernel.is_framed(&id(n))).count() as u32;
    (0..frames / 2).for_each(|number| drop(rig.hold(number, 100)));
    assert_eq!(framed(&rig), frames / 2);
    (frames / 2..items).for_each(|number| drop(rig.hold(number, 100)));
    assert_eq!(framed(&rig), frames - items / 8);
    assert_eq!([0, items - 1].map(|n| outcome(&rig, n)), [Outcome::HandUp, Outcome::Item]);
}

#[test]
fn the_maps_follow_any_run_of_changes() {
    require_lab!();
    let mut rig = cramped();
    let rng = &mut StdRng::seed_from_u64(3);
    let mut latest = vec![vec![]; 10];
    for _ in 0..rig::cases(3000) {
        let number = rng.random_range(0..10);
        let bytes = &mut latest[number as usize];
        match rng.random_range(0..5) {
            0 => rig.kernel.remove(&id(number)),
            1 if !bytes.is_empty() => {
                let framed = rig.kernel.is_framed(&id(number));
                assert!(rig.kernel.insert(&id(number), rig::held(bytes), None));
                assert_eq!(rig.kernel.is_framed(&id(number)), framed);
            }
            choice => {
                let len = rng.random_range(1..=MAX_SMALL_ITEM);
                *bytes = crate::world::noise(rng, len);
                let given = (choice != 2).then_some(&bytes[..]);
                assert!(rig.kernel.insert(&id(number), rig::held(bytes), given));
                assert_eq!(rig.kernel.is_framed(&id(number)), given.is_some());
            }
        }
        let number = rng.random_range(0..10);
        let (fate, last) = rig.tc(&request_frame(number));
        if rig.kernel.is_framed(&id(number)) {
            let bytes = &latest[number as usize];
            let clones = (1..bytes.len().div_ceil(FRAME_PAYLOAD)).map(|_| rig.tap.receive());
            let frames: Vec<_> = clones.chain([last]).collect();
            let shares = frames.iter().rev().flat_map(|frame| share(frame).1);
            assert_eq!(shares.collect::<Vec<_>>(), *bytes);
        } else {
            assert_eq!(fate == Fate::Dropped, rig.kernel.is_indexed(&id(number)));
        }
        rig.drain();
    }
}

fn share(frame: &[u8]) -> (Reply, Vec<u8>) {
    let payload = Datagram::parse(frame, &[Checksum::Finished]).payload;
    (Reply::read_from_prefix(&payload).unwrap().0, payload[FIXED_LEN..].to_vec())
}

#[test]
fn a_frame_always_holds_the_version_that_it_names() {
    require_lab!();
    let Rig { mut kernel, tap, rings: _rings, .. } = cramped();
    let versions = ["old", "new"].map(|seed| cache_lab::content(seed, 5000));
    let names = versions.each_ref().map(|bytes| rig::held(bytes));
    std::thread::scope(|scope| {
        let asker = scope.spawn(|| {
            let (request, mut seen) = (request_frame(0), [0; 2]);
            cache_lab::wait_until("frames of both versions", || {
                for _ in 0..100 {
                    tap.send(&[&request]);
                    while let Some(frame) = tap.try_receive() {
                        let (reply, share) = share(&frame);
                        let which = usize::from(reply.version == names[1].version);
                        let index = reply.header.frames.0.trailing_zeros() as usize;
                        assert_eq!(
                            versions[which].chunks(FRAME_PAYLOAD).nth(index).unwrap(),
                            share
                        );
                        seen[which] += 1;
                    }
                }
                seen.iter().all(|&frames| frames > rig::cases(1000))
            });
        });
        for which in [0, 1].into_iter().cycle().take_while(|_| !asker.is_finished()) {
            assert!(kernel.insert(&id(0), names[which], Some(&versions[which])));
            std::thread::sleep(Duration::from_micros(20));
        }
    });
}

#[test]
fn a_new_hint_displaces_the_oldest() {
    require_lab!();
    let mut rig = cramped();
    let hint = Hint { expires: Time::NEVER, ask_daemon: 1, ..Hint::default() };
    for number in 0..4 {
        rig.kernel.set_hint(id(number).fingerprint(), Some(hint));
    }
    rig.kernel.set_hint(id(3).fingerprint(), None);
    assert_eq!(
        [1, 2, 3].map(|n| outcome(&rig, n)),
        [Outcome::Miss, Outcome::HandUp, Outcome::Miss]
    );
}

#[test]
fn requests_pass_unchanged_while_a_ring_is_full() {
    require_lab!();
    let mut rig = cramped();
    let request = request_frame(0);
    let hand_up = Policy { duties: Features::PUNT_MISSES, ..rig::policy() };
    let join = Policy { score: Score(1), ..rig::policy() };
    for (policy, wanted) in [(hand_up, Outcome::HandUp), (join, Outcome::Join)] {
        rig.kernel.set_policy(&policy).unwrap();
        let last = (0..300).map(|_| rig.tc(&request)).last();
        assert_eq!(last, Some((Fate::Passed, request.clone())));
        assert_eq!(outcome(&rig, 0), Outcome::RingFull);
        let (notes, hand_ups) = rig.drain();
        assert_eq!((notes.len() + hand_ups.len()) as u64, rig.count(wanted));
        assert_eq!(outcome(&rig, 0), wanted);
        rig.drain();
    }
}

#[test]
fn a_flood_of_misses_leaves_room_to_join_and_never_stops_a_hit() {
    require_lab!();
    let mut rig = cramped();
    rig.hold(1, 100);
    rig.kernel.set_policy(&Policy { duties: Features::WATCH_REQUESTS, ..rig::policy() }).unwrap();
    assert!((0..300).all(|_| outcome(&rig, 0) == Outcome::Miss));
    rig.kernel.set_policy(&Policy { score: Score(1), ..rig::policy() }).unwrap();
    assert_eq!([0, 1].map(|n| outcome(&rig, n)), [Outcome::Join, Outcome::Item]);
}

#[test]
fn hits_on_one_item_are_noted_sparingly() {
    require_lab!();
    let mut rig = cramped();
    rig.hold(0, 100);
    let (request, start) = (request_frame(0), os::now());
    assert!((0..200).all(|_| rig.tc(&request).0 == Fate::Returned));
    let intervals = os::now().since(start).as_millis() as usize / 10;
    assert!((1..=intervals + 1).contains(&rig.drain().0.len()));
}

#[test]
fn an_unproved_address_gets_a_burst_and_then_offers() {
    require_lab!();
    let mut rig = cramped();
    rig.hold(0, 1000 - FIXED_LEN);
    const SECOND: u64 = 1_000_000_000;
    let rate = RateLimit { byte_cost: SECOND, burst: 2500 * SECOND };
    rig.kernel.set_policy(&Policy { rate, ..rig::policy() }).unwrap();
    assert_eq!([0; 3].map(|n| outcome(&rig, n)), [Outcome::Item, Outcome::Item, Outcome::Limited]);
    rig.kernel.mark_validated(host(true, 2), Time::NEVER);
    assert_eq!([0; 4].map(|n| outcome(&rig, n)), [Outcome::Item; 4]);
}

#[test]
fn standings_are_replaced_and_keep_to_their_family() {
    require_lab!();
    let mut rig = cramped();
    rig.hold(0, 100);
    for (net, wanted) in [
        ("::/0", Outcome::Denied),
        ("0.0.0.0/0", Outcome::Item),
        ("10.0.0.4/30", Outcome::Denied),
        ("10.0.0.3/31", Outcome::Item),
    ] {
        rig.kernel.set_acl(&[(net.parse().unwrap(), Access::ALLOWED)]).unwrap();
        assert_eq!(outcome(&rig, 0), wanted, "{net}");
    }
}

#[tokio::test]
async fn joins_wake_the_daemon_only_in_bulk_and_misses_and_hand_ups_at_once() {
    require_lab!();
    let mut rig = cramped();
    let join = Policy { score: Score(1), ..rig::policy() };
    let [hand_up, watch] = [Features::PUNT_MISSES, Features::WATCH_REQUESTS]
        .map(|duties| Policy { duties, ..rig::policy() });
    // Once it is watched, a ring stays quiet although it is not empty.
    let woken =
        async |rings: &Rings, wait| tokio::time::timeout(wait, rings.readable()).await.is_ok();
    assert!(!woken(&rig.rings, Duration::from_millis(1)).await);
    for (policy, requests) in [(watch, 1), (hand_up, 1), (join, 120), (watch, 1)] {
        rig.kernel.set_policy(&join).unwrap();
        rig.tc(&request_frame(0));
        assert!(!woken(&rig.rings, Duration::from_millis(20)).await);
        rig.kernel.set_policy(&policy).unwrap();
        for _ in 0..requests {
            rig.tc(&request_frame(0));
        }
        assert!(woken(&rig.rings, cache_lab::patience()).await);
        let (notes, hand_ups) = rig.drain();
        assert_eq!(notes.len() + hand_ups.len(), 1 + requests);
    }
}
