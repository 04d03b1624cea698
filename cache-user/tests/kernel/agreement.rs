//! The loaded programs do what the host's build of the decision says, and nothing to other traffic.

use std::iter;
use std::net::SocketAddr;

use cache_common::decision::{Verdict, decide, distance};
use cache_common::maps::{Features, IndexEntry, PacketInfo, Policy};
use cache_common::wire::{CacheListEntry, Reply, Request};
use cache_common::wire::{
    CacheListMask, DEFAULT_PORT, FIXED_LEN, FRAME_PAYLOAD, Flags, INITIAL_TTL, Kind,
};
use cache_common::{Addr, Hops, NeighbourKey, Outcome, Score, Time};
use cache_lab::require_lab;
use cache_user::os;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use zerocopy::{FromBytes, IntoBytes};

use crate::datagram::{Checksum, Datagram, ETHERNET_LEN, NEIGHBOUR_MAC, ROUTER_MAC, seal_ipv4};
use crate::rig::{self, Fate, Rig, host};
use crate::world::{World, noise};

#[test]
fn both_hooks_agree_with_the_host() {
    require_lab!();
    let mut rig = Rig::new();
    let rng = &mut StdRng::seed_from_u64(1);
    let neighbour = neighbour_key(&mut rig);
    let mut counts = rig.kernel.counters();
    for _ in 0..rig::cases(15_000) {
        let world = World::generate(rng, neighbour);
        let datagram = &world.datagram;
        let states = [Checksum::Finished, Checksum::Partial, Checksum::Absent];
        let checksum = states[rng.random_range(0..if datagram.from.is_ipv4() { 3 } else { 2 })];
        let arrival = PacketInfo {
            source: datagram.from.ip().into(),
            neighbour,
            ifindex: rig.ifindex,
            len: datagram.payload.len() as u16,
            source_port: datagram.from.port(),
            ttl: datagram.ttl,
            ..PacketInfo::default()
        };
        let verdict = decide(&world.policy, os::now(), &arrival, &world.request, &mut &world);
        let case = Case { world: &world, arrival, verdict, checksum };

        world.install(&mut rig.kernel);
        if matches!(verdict, Verdict::Offer { limited: false, .. }) {
            case.check(&rig, Rig::xdp, Outcome::XdpOffer);
            counts[Outcome::XdpOffer as usize] += 1;
            world.install(&mut rig.kernel);
        } else {
            let frame = datagram.frame(checksum);
            assert_eq!(rig.xdp(&frame), (Fate::Passed, frame), "{case:?}");
        }
        case.check(&rig, Rig::tc, verdict.outcome());
        counts[verdict.outcome() as usize] += 1;
        assert_eq!(rig.kernel.counters(), counts, "{case:?}");
    }
    let unseen: Vec<_> = Outcome::ALL.iter().filter(|&&it| counts[it as usize] == 0).collect();
    let undecided = [Outcome::RingFull, Outcome::Malformed, Outcome::Failed, Outcome::ReplySeen];
    assert_eq!(unseen, undecided.each_ref());
}

fn neighbour_key(rig: &mut Rig) -> NeighbourKey {
    rig.kernel.set_policy(&Policy { duties: Features::WATCH_REQUESTS, ..rig::policy() }).unwrap();
    let mut other = rig::request(true, 0);
    other.macs[1][5] ^= 1;
    rig.tc(&rig::request_frame(0));
    rig.tc(&other.frame(Checksum::Finished));
    let keys: Vec<_> = rig.drain().0.iter().map(|note| note.arrival.neighbour).collect();
    assert!(keys[0] != keys[1] && keys[0] != NeighbourKey(0));
    keys[0]
}

#[derive(Debug)]
struct Case<'a> {
    world: &'a World,
    arrival: PacketInfo,
    verdict: Verdict,
    checksum: Checksum,
}

impl Case<'_> {
    fn check(&self, rig: &Rig, hook: fn(&Rig, &[u8]) -> (Fate, Vec<u8>), outcome: Outcome) {
        let frame = self.world.datagram.frame(self.checksum);
        let before = os::now();
        let (fate, last) = hook(rig, &frame);
        let span = before..=os::now();
        self.check_records(rig, outcome);

        let (expected_fate, expected) = self.expected();
        assert_eq!(fate, expected_fate, "{self:?}");
        if expected.is_empty() {
            return assert_eq!(last, frame, "{self:?}");
        }
        let states = match self.verdict {
            Verdict::Item { .. } => &[Checksum::Finished, Checksum::Partial][..],
            _ => &[self.checksum],
        };
        let clones = iter::repeat_with(|| rig.tap.receive()).take(expected.len() - 1);
        // TC sends an item's last frame first.
        for (frame, expected) in clones.chain([last]).zip(expected.into_iter().rev()) {
            let mut sent = Datagram::parse(&frame, states);
            let mut fixed = Reply::read_from_prefix(&sent.payload).unwrap().0;
            fixed.header.balance = self.world.request.header.balance;
            if fate == Fate::Returned {
                let expires = self.world.held.unwrap().expires;
                assert!(span.contains(&Time(expires.0 - fixed.remaining.get() as u64)), "{self:?}");
                fixed.remaining = 0.into();
            }
            fixed.write_to_prefix(&mut sent.payload).unwrap();
            assert_eq!(sent, expected, "{self:?}");
        }
        assert_eq!(rig.tap.try_receive(), None, "{self:?}");
    }

    fn check_records(&self, rig: &Rig, outcome: Outcome) {
        let World { policy, datagram, list, .. } = self.world;
        let arrival = PacketInfo { outcome: outcome as u8, ..self.arrival };
        let (notes, hand_ups) = rig.drain();
        let noted = match self.verdict {
            Verdict::Pass(Outcome::Miss | Outcome::Expired) => {
                policy.duties.any(Features::WATCH_REQUESTS)
            }
            Verdict::Pass(_) | Verdict::HandUp => false,
            _ => true,
        };
        let expected = (noted.into(), (outcome == Outcome::HandUp).into());
        assert_eq!((notes.len(), hand_ups.len()), expected, "{self:?}");
        for note in notes {
            assert_eq!(
                (note.arrival, note.fixed.as_bytes()),
                (arrival, &datagram.payload[..FIXED_LEN])
            );
            assert!(outcome != Outcome::Join || note.list == *list, "{self:?}");
        }
        for hand_up in hand_ups {
            assert_eq!(hand_up.arrival, arrival);
            assert_eq!(hand_up.datagram[..arrival.len.into()], datagram.payload);
        }
    }

    /// What leaves, if it is not what came. Replies have no time remaining.
    fn expected(&self) -> (Fate, Vec<Datagram>) {
        let World { policy, datagram, request, bytes, .. } = self.world;
        let own = *policy.own_addr(&self.arrival.source);
        let tail = &datagram.payload[FIXED_LEN..];
        let offer = |held: IndexEntry, kept| {
            let distance = distance(request, &self.arrival);
            let mut offer = Reply::offer(request, distance, kept, own, &held, held.expires);
            offer.header.flags |= Flags::FROM_KERNEL;
            offer
        };
        let reply = |fixed: Reply, rest: &[u8], to: Addr, port| Datagram {
            macs: [NEIGHBOUR_MAC, ROUTER_MAC],
            from: SocketAddr::new(own.ip(), DEFAULT_PORT),
            to: SocketAddr::new(to.ip(), port),
            ttl: INITIAL_TTL,
            payload: [fixed.as_bytes(), rest].concat(),
        };
        let (mut changed, mut onward) = (*request, datagram.clone());
        match self.verdict {
            Verdict::Item { held, kept, frames, stop } => {
                let port =
                    if kept == CacheListMask::NOBODY { rig::REQUESTER_PORT } else { DEFAULT_PORT };
                let shares = bytes.chunks(FRAME_PAYLOAD).enumerate();
                let wanted = shares.filter(|(index, _)| frames.contains(*index));
                let sent = wanted.map(|(index, share)| {
                    let mut fixed = offer(held, kept);
                    fixed.make_frame(index);
                    reply(fixed, share, stop, port)
                });
                (Fate::Returned, sent.collect())
            }
            Verdict::Offer { held, kept, .. } => {
                let to = request.header.requester;
                (Fate::Returned, vec![reply(offer(held, kept), tail, to, rig::REQUESTER_PORT)])
            }
            Verdict::Redirect { holder } => {
                changed.redirect(holder, own);
                onward.to.set_ip(holder.ip());
                onward.payload = [changed.as_bytes(), tail].concat();
                (Fate::Passed, vec![onward])
            }
            Verdict::Join(entry) => {
                changed.tail.list_len += 1;
                onward.payload = [changed.as_bytes(), tail, entry.as_bytes()].concat();
                (Fate::Passed, vec![onward])
            }
            Verdict::HandUp => (Fate::Dropped, vec![]),
            Verdict::Pass(_) => (Fate::Passed, vec![]),
        }
    }
}

#[test]
fn other_traffic_passes_unchanged_and_uncounted() {
    require_lab!();
    let mut rig = Rig::new();
    rig.hold(0, 100_000);
    const IP: usize = ETHERNET_LEN;
    let changes = [
        ("another host's frame", true, 5, 0x40),
        ("a multicast frame", false, 0, 0x01),
        ("ARP", true, 13, 0x06),
        ("IPv4 options", true, IP, 0x03),
        ("an IPv4 length past the frame", true, IP + 2, 0x01),
        ("a first fragment", true, IP + 6, 0x20),
        ("a later fragment", true, IP + 7, 0x01),
        ("TCP", true, IP + 9, 17 ^ 6),
        ("another port", true, IP + 23, 0x01),
        ("a UDP length that is not the packet's", true, IP + 25, 0x04),
        ("another IP version", false, IP, 0x10),
        ("an IPv6 fragment", false, IP + 6, 17 ^ 44),
        ("another port", false, IP + 43, 0x01),
    ];
    let mut others = vec![("no checksum in IPv6", rig::request(false, 0).frame(Checksum::Absent))];
    for (what, v4, at, bits) in changes {
        let mut frame = rig::request(v4, 0).frame(Checksum::Finished);
        frame[at] ^= bits;
        if v4 {
            seal_ipv4(&mut frame[IP..]);
        }
        others.push((what, frame));
    }
    let request = rig::request_frame(0);
    let mut damaged = request.clone();
    damaged[IP + 15] ^= 1;
    others.extend([("a damaged IPv4 header", damaged), ("a cut frame", request[..100].to_vec())]);

    for (what, frame) in others {
        assert_eq!(rig.tc(&frame), (Fate::Passed, frame.clone()), "{what}");
        assert_eq!(rig.xdp(&frame), (Fate::Passed, frame), "{what}");
    }
    assert_eq!(rig.tc_merged(&request, 56), (Fate::Passed, request.clone()));
    assert_eq!(rig.kernel.counters(), [0; Outcome::COUNT]);
    assert_eq!((rig.tc(&request).0, rig.xdp(&request).0), (Fate::Returned, Fate::Returned));
}

#[test]
fn only_the_first_datagram_of_a_passing_reply_is_noted() {
    require_lab!();
    let mut rig = Rig::new();
    let watching = Policy { duties: Features::WATCH_REPLIES, ..rig::policy() };
    let cases = [
        (watching, None, 2, true),
        (watching, Some(0), 2, true),
        (watching, Some(1), 2, false),
        (watching, Some(0), 1, false),
        (rig::policy(), Some(0), 2, false),
        (Policy { alive_until: Time(0), ..watching }, Some(0), 2, false),
    ];
    for (policy, index, to, noted) in cases {
        rig.kernel.set_policy(&policy).unwrap();
        let mut datagram = rig::request(false, 0);
        let mut reply = Reply::read_from_bytes(&datagram.payload).unwrap();
        reply.header.prefix.kind = Kind::OFFER;
        reply.tail.list_len = 1;
        index.inspect(|&index| reply.make_frame(index));
        let entry = CacheListEntry::new(host(false, 5), Hops(1), Score(1));
        datagram.payload = [reply.as_bytes(), entry.as_bytes()].concat();
        datagram.from = datagram.to;
        datagram.to = SocketAddr::new(host(false, to).ip(), rig::REQUESTER_PORT);
        let frame = datagram.frame(Checksum::Finished);
        assert_eq!(rig.tc(&frame), (Fate::Passed, frame));
        let (notes, _) = rig.drain();
        assert_eq!(notes.len(), usize::from(noted), "{index:?} to host {to}");
        for note in notes {
            assert_eq!(note.fixed.as_bytes(), reply.as_bytes());
            // In a frame the same bytes are the item's.
            assert!(note.list.entries().eq(index.is_none().then_some(&entry)));
        }
    }
    assert_eq!(rig.count(Outcome::ReplySeen), 2);
}

#[test]
fn a_million_malformed_requests_pass_unchanged() {
    require_lab!();
    let mut rig = Rig::new();
    // A sound request would be answered or joined.
    rig.hold(0, 100_000);
    rig.kernel.set_policy(&Policy { score: Score(1), ..rig::policy() }).unwrap();
    let rng = &mut StdRng::seed_from_u64(2);
    let sound = [true, false].map(|v4| rig::request(v4, 0));
    let junk = noise(rng, 1400);
    let (total, mut sent) = (rig::cases(1_000_000) as u64, 0);
    while sent < total {
        let mut datagram = sound[rng.random_range(0..2)].clone();
        let payload = &mut datagram.payload;
        match rng.random_range(0..4) {
            0 => payload.truncate(rng.random_range(1..FIXED_LEN)),
            1 => payload.extend(&junk[..rng.random_range(1..1300)]),
            2 => payload[rng.random_range(0..2)] = rng.random(),
            _ => {
                payload[FIXED_LEN - 4..].copy_from_slice(&junk[rng.random_range(0..1300)..][..4]);
                payload.extend(&junk[..rng.random_range(0..60) * 20]);
            }
        }
        // The programs never read the checksum of what they leave alone, and it is slow to make.
        let mut frame = datagram.frame(Checksum::Partial);
        let start = frame.len() - datagram.payload.len();
        for _ in 0..100 {
            let len = datagram.payload.len();
            if len > 4 {
                frame[start + rng.random_range(4..len.clamp(5, FIXED_LEN))] = rng.random();
            }
            if Request::read_from_prefix(&frame[start..]).is_ok_and(|(it, _)| it.is_valid(len)) {
                break;
            }
            for (fate, after) in [rig.xdp(&frame), rig.tc(&frame)] {
                assert!(fate == Fate::Passed && after == frame, "{fate:?}: {frame:02x?}");
            }
            sent += 1;
        }
    }
    let counted: u64 = rig.kernel.counters().iter().sum();
    assert_eq!((rig.count(Outcome::Malformed), counted), (sent, sent));
}
