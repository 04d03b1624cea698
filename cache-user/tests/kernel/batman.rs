//! The TC program under batman-adv, on frames that are made here from `batadv_packet.h`.

use cache_common::batman::Stack;
use cache_common::decision::{Verdict, decide};
use cache_common::maps::{Hint, PacketInfo, Policy, RateLimit};
use cache_common::wire::{CacheListEntry, Flags, Kind, Reply, Request, Trim};
use cache_common::{Hops, NeighbourKey, Outcome, Score, Time};
use cache_lab::require_lab;
use cache_user::kernel::{Budget, Mode};
use cache_user::os;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use zerocopy::{FromBytes, IntoBytes, transmute};

use crate::datagram::{Checksum, Datagram, ETHERNET_LEN, NEIGHBOUR_MAC, ROUTER_MAC};
use crate::rig::{self, Fate, Rig, host};
use crate::world::World;

const MESH_IFINDEX: u32 = 77;
const BRIDGE_MAC: [u8; 6] = [2, 0xbb, 0, 0, 0, 1];
const BAT0_MAC: [u8; 6] = [2, 0xba, 0, 0, 0, 1];
const FAR_ORIGINATOR: [u8; 6] = [2, 0, 0, 0, 0, 9];
/// Of the far originator, and of the router under test.
const TTVN: u8 = 7;
const OWN_TTVN: u8 = 100;
/// Where the inner Ethernet frame starts.
const INNER: usize = ETHERNET_LEN + 10;

fn mac_of(number: u8) -> [u8; 6] {
    [2, 0xbb, 0, 0, 0, number]
}

fn stack(mesh_ifindex: u32) -> Stack {
    let (mesh_mac, batman_mac) = (transmute!(BRIDGE_MAC), transmute!(BAT0_MAC));
    Stack { mesh_ifindex, mesh_mac, batman_mac, routed: 0 }
}

/// Makes the rig's interface a hard interface, or with its own index the mesh interface.
fn set_stack(rig: &mut Rig, mesh_ifindex: u32) {
    rig.kernel.set_batman_stacks([(rig.ifindex, stack(mesh_ifindex))].into());
    rig.kernel.set_batman_ttvn(rig.ifindex, Some(OWN_TTVN));
}

fn hard_rig() -> Rig {
    let mut rig = Rig::new();
    set_stack(&mut rig, MESH_IFINDEX);
    rig
}

/// `inner` in a unicast frame that has passed `relays` routers.
fn wrap(inner: &Datagram, relays: u8) -> Vec<u8> {
    let header = [0x43, 0x05, 0x40, 15, 50 - relays, TTVN];
    [&ROUTER_MAC[..], &NEIGHBOUR_MAC, &header, &FAR_ORIGINATOR, &inner.frame(Checksum::Finished)]
        .concat()
}

/// The `ttvn`, the originator and the datagram of what became of `before`.
fn unwrap(before: &[u8], after: &[u8]) -> (u8, [u8; 6], Datagram) {
    assert_eq!(before[..17], after[..17]);
    let originator = after[18..INNER].try_into().unwrap();
    (after[17], originator, Datagram::parse(&after[INNER..], &[Checksum::Finished]))
}

/// Host `from` asks host 9 for item 0.
fn request(v4: bool, from: u8) -> Datagram {
    let mut datagram = rig::request(v4, 0);
    datagram.macs = [mac_of(9), mac_of(from)];
    datagram.from.set_ip(host(v4, from).ip());
    change(datagram, |request| request.header.requester = host(v4, from))
}

fn change(mut datagram: Datagram, edit: impl FnOnce(&mut Request)) -> Datagram {
    let mut request = Request::read_from_prefix(&datagram.payload).unwrap().0;
    edit(&mut request);
    request.write_to_prefix(&mut datagram.payload).unwrap();
    datagram
}

#[test]
fn a_wrapped_request_gets_the_verdict_of_a_routed_one() {
    require_lab!();
    let mut rig = hard_rig();
    let rng = &mut StdRng::seed_from_u64(3);
    let (mut counts, mut diverted) = (rig.kernel.counters(), 0);
    // The program learns the MAC address of each host that may ask, from any of its requests.
    let hosts = [true, false].into_iter().flat_map(|v4| (2..10).chain([127]).map(move |n| (v4, n)));
    for (v4, number) in hosts {
        rig.tc(&wrap(&request(v4, number), 0));
        counts[Outcome::Miss as usize] += 1;
    }
    for _ in 0..rig::cases(5_000) {
        let mut world = World::generate(rng, NeighbourKey(0));
        let source: cache_common::Addr = world.datagram.from.ip().into();
        world.datagram.macs = [mac_of(200), mac_of(source.octets()[15])];
        let (relays, datagram) = (rng.random_range(0..6), &world.datagram);
        let ttl = datagram.ttl - relays;
        let arrival =
            PacketInfo { source, ttl, neighbour: NeighbourKey(1), ..PacketInfo::default() };
        let verdict = match decide(&world.policy, os::now(), &arrival, &world.request, &mut &world)
        {
            Verdict::Redirect { holder } if matches!(holder.octets()[15], 1 | 128) => {
                Verdict::HandUp
            }
            verdict => verdict,
        };
        world.install(&mut rig.kernel);
        let frame = wrap(datagram, relays);
        let (fate, after) = rig.tc(&frame);

        let (mut ttvn, mut originator, mut expected) = (TTVN, FAR_ORIGINATOR, datagram.clone());
        let answers = matches!(verdict, Verdict::Item { .. } | Verdict::Offer { .. });
        match verdict {
            _ if answers => {
                (originator, expected.macs[0], expected.ttl) = (ROUTER_MAC, BAT0_MAC, ttl)
            }
            Verdict::Redirect { holder } => {
                let own = *world.policy.own_addr(&source);
                expected = change(expected, |request| request.redirect(holder, own));
                expected.to.set_ip(holder.ip());
                (ttvn, originator) = (OWN_TTVN - 1, ROUTER_MAC);
                expected.macs[0] = mac_of(holder.octets()[15]);
            }
            Verdict::Join(entry) => {
                expected = change(expected, |request| request.tail.list_len += 1);
                expected.payload.extend(entry.as_bytes());
            }
            _ => {}
        }
        let (new_ttvn, new_originator, sent) = unwrap(&frame, &after);
        let sent = change(sent, |request| request.header.balance = world.request.header.balance);
        assert_eq!((new_ttvn, new_originator, sent), (ttvn, originator, expected), "{world:?}");
        assert_eq!(fate, if verdict == Verdict::HandUp { Fate::Dropped } else { Fate::Passed });

        let (events, punts) = rig.drain();
        assert_eq!(punts.len(), usize::from(verdict == Verdict::HandUp));
        assert!(punts.iter().all(|it| it.datagram.starts_with(&datagram.payload)));
        for told in events.iter().map(|it| it.arrival).chain(punts.iter().map(|it| it.arrival)) {
            assert_eq!((told.source, told.ifindex, told.ttl), (source, MESH_IFINDEX, ttl));
        }
        // An answer is counted on the mesh interface.
        *if answers { &mut diverted } else { &mut counts[verdict.outcome() as usize] } += 1;
        assert_eq!(rig.kernel.counters(), counts, "{world:?}");
    }
    let seen = [Outcome::Join, Outcome::Redirect, Outcome::HandUp].map(|it| counts[it as usize]);
    assert!(diverted > 0 && !seen.contains(&0), "{diverted} {seen:?}");
}

#[test]
fn every_other_frame_passes_unchanged_and_uncounted() {
    require_lab!();
    let mut rig = hard_rig();
    rig.hold(0, 100_000);
    let hit = wrap(&request(true, 2), 1);
    let changes = [
        ("a frame for another relay", 5, 0x40),
        ("a routing message", 14, 0x40),
        ("a broadcast", 14, 0x41),
        ("a fragment", 14, 0x01),
        ("a frame with four addresses", 14, 0x02),
        ("another version", 15, 0x01),
        ("multicast in a unicast frame", INNER, 0x01),
        ("a VLAN inside", INNER + 12, 0x89),
        ("ARP", INNER + 13, 0x06),
        ("a damaged IP header", INNER + ETHERNET_LEN + 15, 0x01),
        ("another port", INNER + ETHERNET_LEN + 23, 0x01),
    ];
    let mut others = vec![("plain IP", rig::request_frame(0))];
    for (what, at, bits) in changes {
        others.push((what, hit.clone()));
        others.last_mut().unwrap().1[at] ^= bits;
    }
    others.extend((ETHERNET_LEN..hit.len()).map(|len| ("a cut frame", hit[..len].to_vec())));
    let mut link_local = request(false, 2);
    link_local.from.set_ip("fe80::2".parse().unwrap());
    others.push(("a link-local source", wrap(&link_local, 1)));
    for (what, frame) in others {
        assert_eq!(rig.tc(&frame), (Fate::Passed, frame.clone()), "{what}");
    }
    assert_ne!(rig.tc(&hit).1, hit);

    rig.kernel.set_batman_stacks([].into());
    assert_eq!(rig.tc(&hit), (Fate::Passed, hit), "no longer a hard interface");
    assert_eq!(rig.kernel.counters(), [0; Outcome::COUNT]);
}

#[test]
fn the_last_router_finds_the_hops_of_requests_and_replies_in_the_ip_ttl() {
    require_lab!();
    let mut rig = hard_rig();
    let cases = [
        (Kind::REQUEST, Flags::NONE, 61),
        (Kind::FRAME, Flags::NONE, 61),
        (Kind::OFFER, Flags::NONE, 61),
        (Kind::NOTICE, Flags::NONE, 61),
        (Kind::OFFER, Flags::FOUND, 64),
        (Kind::SEARCH, Flags::NONE, 64),
        (Kind::HELLO, Flags::NONE, 64),
    ];
    for (v4, own) in [(true, BRIDGE_MAC), (false, BRIDGE_MAC), (true, BAT0_MAC)] {
        for (kind, flags, ttl) in cases {
            let mut datagram = change(request(v4, 2), |request| {
                (request.header.prefix.kind, request.header.flags) = (kind, flags);
            });
            datagram.macs[0] = own;
            let frame = wrap(&datagram, 3);
            let expected = wrap(&Datagram { ttl, ..datagram }, 3);
            assert_eq!(rig.tc(&frame), (Fate::Passed, expected), "{kind:?}");
        }
    }
    assert_eq!(rig.kernel.counters(), [0; Outcome::COUNT]);

    rig.kernel.set_policy(&Policy { alive_until: Time(0), ..rig::policy() }).unwrap();
    let frame = wrap(&Datagram { macs: [BRIDGE_MAC, mac_of(2)], ..request(true, 2) }, 3);
    assert_eq!(rig.tc(&frame), (Fate::Passed, frame));
}

#[test]
fn a_reply_goes_to_the_mac_of_its_next_stop_or_is_left_to_the_daemon() {
    require_lab!();
    let mut rig = Rig::new();
    let own = rig.ifindex;
    let trim = Trim { copies: 1, ..Trim::default() };
    rig.kernel.set_policy(&Policy { trim, ..rig::policy() }).unwrap();
    let unwrapped = |mut datagram: Datagram| {
        (datagram.macs[0], datagram.ttl) = (ROUTER_MAC, 60);
        datagram.frame(Checksum::Finished)
    };
    let mut listed = change(request(true, 2), |request| request.tail.list_len = 1);
    listed.payload.extend(CacheListEntry::new(host(true, 5), Hops(2), Score(1)).as_bytes());
    let forwarded = change(request(true, 2), |request| request.header.requester = host(true, 6));

    for (len, datagram, stop) in [(500, listed, 5), (100_000, forwarded, 6)] {
        let frame = unwrapped(datagram);
        rig.kernel.remove(&rig::id(0));
        rig.hold(0, len);
        set_stack(&mut rig, own);
        assert_eq!(rig.xdp(&frame).0, Fate::Passed);
        assert_eq!((rig.tc(&frame).0, rig.drain().1.len()), (Fate::Dropped, 1));

        set_stack(&mut rig, MESH_IFINDEX);
        rig.tc(&wrap(&change(request(true, stop), |it| it.header.id = rig::id(1)), 1));
        set_stack(&mut rig, own);
        let (fate, reply) = rig.tc(&frame);
        let reply = Datagram::parse(&reply, &[Checksum::Finished]);
        assert_eq!((fate, reply.macs), (Fate::Returned, [mac_of(stop), BRIDGE_MAC]));
        assert_eq!(reply.to.ip(), host(true, stop).ip());
        assert_eq!(Reply::read_from_prefix(&reply.payload).unwrap().0.distance, Hops(5));
    }
}

#[test]
fn an_answer_is_charged_to_the_rate_limit_once() {
    require_lab!();
    let mut rig = hard_rig();
    rig.hold(0, 1000);
    // Enough for one frame, but not for two.
    let rate = RateLimit { byte_cost: 1_000_000_000, burst: 1_500_000_000_000 };
    rig.kernel.set_policy(&Policy { rate, ..rig::policy() }).unwrap();
    let mut inner = rig.tc(&wrap(&request(true, 2), 1)).1.split_off(INNER);
    inner[..6].copy_from_slice(&ROUTER_MAC);
    let own = rig.ifindex;
    set_stack(&mut rig, own);
    rig.tc(&inner);
    assert_eq!((rig.count(Outcome::Item), rig.count(Outcome::Limited)), (1, 0));
    rig.tc(&inner);
    assert_eq!((rig.count(Outcome::Item), rig.count(Outcome::Limited)), (1, 1));
}

#[test]
fn a_frame_in_pages_is_looked_into() {
    require_lab!();
    let flags = libc::IFF_TAP | libc::IFF_NAPI | libc::IFF_NAPI_FRAGS;
    let mut rig = Rig::with(flags, Mode::Tc, Budget::split(0));
    set_stack(&mut rig, MESH_IFINDEX);
    let hint = Hint { expires: Time::NEVER, ask_daemon: 1, ..Hint::default() };
    rig.kernel.set_hint(rig::id(0).fingerprint(), Some(hint));
    let datagram = request(false, 2);
    let frame = wrap(&datagram, 2);
    rig.tap.send(&[&frame[..ETHERNET_LEN], &frame[ETHERNET_LEN..]]);
    let punt = cache_lab::wait_for("a punt", || rig.drain().1.pop());
    assert!(punt.arrival.ttl == 62 && punt.datagram.starts_with(&datagram.payload));
}

#[test]
fn junk_teaches_no_mac_and_a_second_claim_leaves_redirections_to_the_daemon() {
    require_lab!();
    let mut rig = hard_rig();
    let hint = Hint { expires: Time::NEVER, holder: host(true, 5), ..Hint::default() };
    rig.kernel.set_hint(rig::id(0).fingerprint(), Some(hint));
    let honest = change(request(true, 5), |request| request.header.id = rig::id(1));
    let other = Datagram { macs: [mac_of(9), mac_of(66)], ..honest.clone() };
    let junk = Datagram { payload: vec![0; 200], ..other.clone() };
    let holder = Some(mac_of(5));
    for (heard, expected) in
        [(&junk, None), (&honest, holder), (&junk, holder), (&other, None), (&honest, None)]
    {
        rig.tc(&wrap(heard, 1));
        let frame = wrap(&request(true, 2), 1);
        let (fate, after) = rig.tc(&frame);
        assert_eq!((fate == Fate::Passed).then(|| unwrap(&frame, &after).2.macs[0]), expected);
    }
}

/// Where batman-adv on this router sends a frame whose inner destination is a client of `serving`,
/// after `batadv_check_unicast_ttvn` in Linux. `None` if it drops the frame.
fn relayed_to(ttvn: u8, originator: [u8; 6], own_ttvn: u8, serving: [u8; 6]) -> Option<[u8; 6]> {
    let known = if originator == ROUTER_MAC { own_ttvn } else { TTVN };
    let is_old = ttvn.wrapping_sub(known) > 128;
    if is_old { (serving != originator).then_some(serving) } else { Some(originator) }
}

#[test]
fn a_redirected_request_reaches_its_holder_even_behind_the_originator_of_the_server() {
    require_lab!();
    let mut rig = hard_rig();
    let hint = Hint { expires: Time::NEVER, holder: host(true, 5), ..Hint::default() };
    rig.kernel.set_hint(rig::id(0).fingerprint(), Some(hint));
    rig.tc(&wrap(&change(request(true, 5), |request| request.header.id = rig::id(1)), 1));
    // The server is a client of the far originator, or lies beyond the holder, which routes for it.
    for next_hop in [mac_of(9), mac_of(5)] {
        let frame = wrap(&Datagram { macs: [next_hop, mac_of(2)], ..request(true, 2) }, 1);
        for told in 0..=u8::MAX {
            rig.kernel.set_batman_ttvn(rig.ifindex, Some(told));
            let (ttvn, originator, sent) = unwrap(&frame, &rig.tc(&frame).1);
            assert_eq!(sent.macs[0], mac_of(5));
            for serving in [FAR_ORIGINATOR, [2, 0, 0, 0, 0, 5]] {
                for own in [told, told.wrapping_add(126)] {
                    assert_eq!(relayed_to(ttvn, originator, own, serving), Some(serving));
                }
            }
        }
        rig.kernel.set_batman_ttvn(rig.ifindex, None);
        rig.drain();
        assert_eq!((rig.tc(&frame).0, rig.drain().1.len()), (Fate::Dropped, 1));
    }
}

#[test]
fn a_hard_interface_that_is_routed_too_serves_both_kinds_of_frame() {
    require_lab!();
    let mut rig = Rig::new();
    rig.kernel
        .set_batman_stacks([(rig.ifindex, Stack { routed: 1, ..stack(MESH_IFINDEX) })].into());
    rig.hold(0, 100_000);
    let forwarded = change(rig::request(true, 0), |it| it.header.requester = host(true, 6));
    let (fate, reply) = rig.tc(&forwarded.frame(Checksum::Finished));
    assert_eq!((fate, &reply[..6]), (Fate::Returned, &NEIGHBOUR_MAC[..]));
    let frame = wrap(&request(true, 2), 1);
    assert_eq!(unwrap(&frame, &rig.tc(&frame).1).2.macs[0], BAT0_MAC);
}

#[test]
fn a_full_map_says_which_interfaces_it_took_and_the_mesh_interface_is_one() {
    require_lab!();
    let mut rig = Rig::new();
    let known = rig.kernel.set_batman_stacks((1..=300).map(|index| (index, stack(300))).collect());
    assert_eq!(known, Vec::from_iter((1..256).chain([300])));
}
