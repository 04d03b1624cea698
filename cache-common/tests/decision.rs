//! Each rule of the per-request decision, as one change to a router that could do anything.

use cache_common::decision::{Tables, Verdict, decide};
use cache_common::maps::{Access, Features, Hint, IndexEntry, PacketInfo, Policy};
use cache_common::pieces::SegmentSet;
use cache_common::wire::{CacheList, CacheListEntry, FIXED_LEN, FRAME_PAYLOAD, Flags, FrameSet};
use cache_common::wire::{CacheListMask, Request};
use cache_common::{Addr, Fingerprint, Hops, ItemId, NeighbourKey, Outcome, Score, Time};

const NOW: Time = Time(100);
const OWN: Addr = Addr::from_v4_word(1);
const REQUESTER: Addr = Addr::from_v4_word(2);
const RELAY: Addr = Addr::from_v4_word(3);
const SERVER: Addr = Addr::from_v4_word(4);
const STRANGER: Addr = Addr::from_v4_word(5);

#[derive(Clone, Copy, Default)]
struct Router {
    policy: Policy,
    arrival: PacketInfo,
    request: Request,
    list: CacheList,
    held: IndexEntry,
    hint: Hint,
    allowance: u32,
}

impl Tables for Router {
    fn held(&mut self, _: &ItemId) -> Option<IndexEntry> {
        (self.held.len != 0).then_some(self.held)
    }

    fn hint(&mut self, _: &Fingerprint) -> Option<Hint> {
        Some(self.hint)
    }

    fn standing(&mut self, addr: &Addr) -> Access {
        if *addr == OWN {
            Access::LOCAL
        } else if *addr == STRANGER {
            Access::DENIED
        } else {
            Access::ALLOWED
        }
    }

    fn spend(&mut self, _: &Addr, bytes: u32) -> bool {
        bytes <= self.allowance
    }

    fn cache_list(&mut self) -> &CacheList {
        &self.list
    }
}

/// Three hops from the requester, it holds three frames, and knows a holder besides.
fn verdict(change: impl FnOnce(&mut Router)) -> Verdict {
    let mut router = Router::default();
    let Router { policy, arrival, request, held, hint, .. } = &mut router;
    (policy.alive_until, policy.v4, policy.duties) = (Time::NEVER, OWN, Features::INTERCEPT);
    (policy.score, policy.trim.copies) = (Score(1), 8);
    (arrival.source, arrival.ttl, arrival.neighbour) = (REQUESTER, 62, NeighbourKey(1));
    (request.header.requester, request.header.frames) = (REQUESTER, FrameSet::ALL);
    request.server = SERVER;
    (held.expires, held.len, held.framed) = (Time::NEVER, 3000, 1);
    (hint.expires, hint.holder, hint.beyond) = (Time::NEVER, RELAY, Hops(2));
    change(&mut router);
    let Router { policy, arrival, request, .. } = router;
    decide(&policy, NOW, &arrival, &request, &mut router)
}

type Rule = (fn(&mut Router), Outcome);

fn assert_rules(base: fn(&mut Router), rules: &[Rule]) {
    for (number, (change, outcome)) in rules.iter().enumerate() {
        let verdict = verdict(|router| [base, *change].iter().for_each(|step| step(router)));
        assert_eq!(verdict.outcome(), *outcome, "rule {number}");
    }
}

#[test]
fn with_a_copy() {
    assert_rules(
        |_| {},
        &[
            (|_| {}, Outcome::Item),
            (|it| it.policy.alive_until = NOW, Outcome::NoHeartbeat),
            (|it| it.held.len = 8961, Outcome::Offer),
            (|it| it.held.framed = 0, Outcome::HandUp),
            (|it| it.held.expires = NOW, Outcome::Redirect),
            (|it| it.policy.duties = Features::NONE, Outcome::Redirect),
            (|it| (it.policy.duties, it.request.holder) = (Features::NONE, OWN), Outcome::Item),
            (|it| it.policy.rate.byte_cost = 1, Outcome::Limited),
            (|it| it.policy.v4 = Addr::NONE, Outcome::HandUp),
            (|it| it.request.header.flags = Flags::OFFER_ONLY, Outcome::Offer),
            (|it| it.request.header.flags = Flags::RELAY, Outcome::HandUp),
            (|it| it.request.header.flags = Flags::NO_DETOURS, Outcome::Item),
            (|it| it.request.header.flags = Flags::NO_INTERCEPT, Outcome::Bypass),
            (|it| it.request.header.flags = Flags::RELOAD, Outcome::Bypass),
            (|it| it.request.header.requester = STRANGER, Outcome::Denied),
            (|it| it.arrival.source = STRANGER, Outcome::Denied),
        ],
    );
}

#[test]
fn with_a_known_holder() {
    assert_rules(
        |it| it.held = IndexEntry::default(),
        &[
            (|_| {}, Outcome::Redirect),
            (|it| it.hint.expires = NOW, Outcome::Join),
            (|it| it.hint.holder = REQUESTER, Outcome::Join),
            (|it| it.hint.ask_daemon = 1, Outcome::HandUp),
            (|it| it.policy.servers[3].addr = SERVER, Outcome::Join),
            (|it| it.request.header.flags = Flags::REDIRECTED, Outcome::Join),
            (|it| it.request.header.flags = Flags::NO_DETOURS, Outcome::Miss),
            (|it| it.request.server = OWN, Outcome::Local),
            (|it| it.arrival.source = STRANGER, Outcome::Denied),
        ],
    );
}

#[test]
fn with_no_wish_for_a_copy() {
    assert_rules(
        |it| (it.held.len, it.hint.holder, it.policy.score) = (0, Addr::NONE, Score(0)),
        &[
            (|_| {}, Outcome::Miss),
            (|it| (it.held.len, it.held.expires) = (1, NOW), Outcome::Expired),
            (|it| it.policy.duties = Features::PUNT_MISSES, Outcome::HandUp),
            (|it| it.hint.score = Score(1), Outcome::Join),
            (|it| (it.hint.score.0, it.hint.sole_neighbour.0) = (1, 1), Outcome::Miss),
            (|it| (it.hint.score.0, it.request.tail.list_len) = (1, 8), Outcome::Miss),
            (|it| (it.hint.score.0, it.request.header.frames.0) = (1, 2), Outcome::Miss),
        ],
    );
}

#[test]
fn the_missing_frames_go_to_the_next_stop_that_may_have_them() {
    for (listed, wanted, expected) in [
        (RELAY, 0b0110, (CacheListMask(1), 0b110, RELAY)),
        (STRANGER, 0b1000, (CacheListMask::NOBODY, 0b111, REQUESTER)),
    ] {
        let answer = verdict(|it| {
            it.list.0[0] = CacheListEntry::new(listed, Hops(1), Score(1));
            (it.request.tail.list_len, it.request.header.frames) = (1, FrameSet(wanted));
        });
        let Verdict::Item { kept, frames, stop, .. } = answer else { panic!("{answer:?}") };
        assert_eq!((kept, frames.0, stop), expected);
    }
}

#[test]
fn a_retry_is_charged_for_the_frames_that_it_asks_for() {
    let full = FIXED_LEN + FRAME_PAYLOAD;
    for (frames, cost) in [(0b001, full), (0b100, FIXED_LEN + 5), (0xff, 2 * full + FIXED_LEN + 5)]
    {
        for (allowance, expected) in [(cost, Outcome::Item), (cost - 1, Outcome::Limited)] {
            let answer = verdict(|it| {
                (it.policy.rate.byte_cost, it.allowance) = (1, allowance as u32);
                (it.held.len, it.request.header.frames.0) = (2 * FRAME_PAYLOAD as u64 + 5, frames);
            });
            assert_eq!(answer.outcome(), expected, "frames {frames:b} with {allowance} bytes");
        }
    }
}

#[test]
fn only_a_whole_segment_is_offered() {
    assert_rules(
        |it| {
            it.held = it.held.with_segments(SegmentSet(0b001), SegmentSet(0b011));
            (it.request.header.flags, it.request.header.frames) = (Flags::PIECES, FrameSet(0));
            it.hint.holder = Addr::NONE;
        },
        &[
            (|_| {}, Outcome::Offer),
            (|it| it.request.header.id = ItemId::default().segment(1), Outcome::HandUp),
            (|it| it.request.header.id = ItemId::default().segment(2), Outcome::Join),
            (|it| it.request.header.flags = Flags::NONE, Outcome::Miss),
            (
                |it| {
                    it.request.header.id = ItemId::default().segment(1);
                    it.request.header.flags |= Flags::NO_DETOURS;
                },
                Outcome::Miss,
            ),
        ],
    );
}
