//! How replies travel, and what happens when they are lost, late or forged.

use std::time::Duration;

use cache_common::NeighbourKey;
use cache_common::wire::{Flags, FrameSet, Header, Kind, Request};
use cache_core::wire::{Message, Query};
use cache_core::{
    Counter, Delivery, Failure, FetchRequest, ItemError, Key, SchemeName, Signer, Source, Trust,
    Via,
};
use ed25519_dalek::SigningKey;

use crate::mesh::{Mesh, addr, key};

#[test]
fn frames_reach_the_daemon_only_at_cache_list_nodes_unless_delivery_is_symmetric() {
    for &delivery in Delivery::ALL {
        let mut mesh = Mesh::with(SchemeName::Clir, &Mesh::chain(5), "", |_, config| {
            config.delivery = delivery
        });
        mesh.body_len = 5000;
        assert_eq!(mesh.try_fetch(4, FetchRequest::new(key("d"))).unwrap().hops.0, 4);
        let reached = [1, 2, 3].map(|node| mesh.count(node, Counter::ReplyBytes) > 5000);
        let everywhere = delivery == Delivery::Symmetric;
        assert_eq!(reached, [everywhere, true, everywhere], "{delivery}");
        assert_eq!(mesh.holders("d"), [2, 4], "{delivery}");
    }
}

#[test]
fn each_cache_list_node_pulls_a_large_item_from_the_one_before() {
    for (delivery, pulls) in [
        (Delivery::CutThrough, vec![(0, 2), (2, 4)]),
        (Delivery::Symmetric, vec![(0, 1), (1, 2), (2, 3), (3, 4)]),
    ] {
        let mut mesh = Mesh::with(SchemeName::Clir, &Mesh::chain(5), "", |_, config| {
            config.delivery = delivery
        });
        mesh.body_len = 50_000;
        mesh.fetch(4, "d");
        assert_eq!((mesh.holders("d"), mesh.pulls), (vec![2, 4], pulls));
    }
}

#[test]
fn a_router_on_sockets_is_addressed_by_the_one_before_it() {
    let mut mesh = Mesh::with(SchemeName::HopByHop, &Mesh::chain(5), "", |node, config| {
        config.sockets = node == 2
    });
    mesh.fetch(2, "d");
    assert_eq!([4, 3].map(|node| mesh.fetch(node, "d")), [(2, Via::Path); 2]);
}

#[test]
fn only_the_lost_frames_are_asked_for_again() {
    let mut mesh = Mesh::new(SchemeName::Simple, &Mesh::chain(2), "");
    let mut lost = vec![FrameSet::only(1), FrameSet::only(4)];
    mesh.body_len = 7000;
    mesh.drops = Box::new(
        move |sent| matches!(&sent.message, Message::Frame(frame) if lost.extract_if(.., |it| *it == frame.reply.header.frames).count() > 0),
    );
    mesh.fetch(1, "d");
    assert_eq!(
        mesh.sent.iter().filter(|it| matches!(it.message, Message::Frame(_))).count(),
        7 + 2
    );
    assert_eq!(mesh.count(1, Counter::FramesAskedAgain), 1);
}

#[test]
fn needless_retries_stop_while_a_queue_lasts() {
    let mut mesh = Mesh::new(SchemeName::Simple, &Mesh::chain(2), "");
    mesh.fetch(1, "quick");
    mesh.queue = Duration::from_millis(400);
    mesh.fetch(1, "first");
    let retries = mesh.count(1, Counter::Retries);
    assert!(retries > 0);
    mesh.fetch(1, "second");
    assert_eq!(mesh.count(1, Counter::Retries), retries);

    mesh.queue = Duration::ZERO;
    (0..100).for_each(|name| _ = mesh.fetch(1, &name.to_string()));
    let mut losses = 0..1;
    mesh.drops = Box::new(move |_| losses.next().is_some());
    let lost_once = mesh.start(1, FetchRequest::new(key("lost once")));
    mesh.run_for(Duration::from_millis(110));
    assert!(mesh.ended.contains_key(&(1, lost_once)));
}

#[test]
fn requests_at_the_same_time_cost_the_origin_one_fetch() {
    let mut mesh = Mesh::new(SchemeName::Simple, &[(0, 1), (0, 2), (0, 3)], "");
    let fetches = [1, 2, 3, 3].map(|node| (node, mesh.start(node, FetchRequest::new(key("d")))));
    mesh.run_for(Duration::from_secs(1));
    assert!(fetches.iter().all(|fetch| mesh.ended[fetch][0].outcome.is_ok()));
    assert_eq!(mesh.count(0, Counter::OriginFetches), 1);
}

#[test]
fn a_key_longer_than_a_datagram_travels_in_the_pull() {
    let mut mesh = Mesh::new(SchemeName::HopByHop, &Mesh::chain(4), "");
    let long = Key::new(&format!("http://server/{}", "x".repeat(4000)), "");
    assert_eq!(mesh.try_fetch(2, FetchRequest::new(long.clone())).unwrap().via, Via::Server);
    assert_eq!(mesh.try_fetch(3, FetchRequest::new(long)).unwrap().via, Via::Path);
}

#[test]
fn a_stale_copy_answers_only_a_search_that_will_take_one() {
    let mut mesh = Mesh::new(SchemeName::Clir, &Mesh::chain(3), "");
    mesh.lifetime.0 = 5;
    mesh.fetch(1, "d");
    mesh.cut(0, 1);
    mesh.run_for(Duration::from_secs(5));
    assert_eq!(mesh.try_fetch(2, FetchRequest::new(key("d"))), Err(Failure::Unreachable));
    let desperate =
        FetchRequest { stale_ok: true, nearby_only: true, ..FetchRequest::new(key("d")) };
    assert_eq!(mesh.try_fetch(2, desperate).unwrap().via, Via::Neighbour);
}

#[test]
fn a_relay_does_not_repeat_a_copy_that_has_expired_since_it_passed() {
    let mut mesh = Mesh::with(SchemeName::HopByHop, &Mesh::chain(4), "", |_, config| {
        config.delivery = Delivery::Symmetric
    });
    (mesh.body_len, mesh.lifetime.0) = (500, 5);
    mesh.fetch(1, "d");
    let expiry = mesh.nodes[1].catalog().get(&key("d").id()).unwrap().item.expiry;
    mesh.run_for(expiry.time().since(mesh.now) - Duration::from_millis(50));
    let mut losses = 0..1;
    mesh.drops = Box::new(move |sent| {
        sent.from == 2 && matches!(sent.message, Message::Frame(_)) && losses.next().is_some()
    });
    assert_eq!(mesh.fetch(3, "d"), (0, Via::Server));
    for sent in &mesh.sent {
        if let Message::Frame(frame) = &sent.message {
            assert!(frame.reply.remaining.get() > 0, "from {}", sent.from);
        }
    }
}

#[test]
fn a_router_that_lets_only_its_server_ask_still_gets_its_own_items() {
    for body_len in [500, 50_000] {
        let mut mesh = Mesh::with(SchemeName::HopByHop, &Mesh::chain(3), "", |node, config| {
            if node == 2 {
                config.addresses.allowed = vec![addr(0).ip().into()];
            }
        });
        mesh.body_len = body_len;
        mesh.fetch(1, "d");
        assert_eq!(mesh.fetch(2, "d"), (0, Via::Server));
    }
}

#[test]
fn relayed_requests_cannot_dodge_the_rate_limit_by_naming_other_requesters() {
    let mut mesh = Mesh::new(SchemeName::HopByHop, &Mesh::chain(3), "limit.burst=16K limit.rate=1");
    mesh.body_len = 7000;
    mesh.fetch(1, "d");
    mesh.sent.clear();
    let victim = Source { addr: addr(2), port: 53, link: 1, ttl: 64, neighbour: NeighbourKey(1) };
    for requester in (10..20).map(addr) {
        let header =
            Header { flags: Flags::RELAY, id: key("d").id(), requester, ..Header::default() };
        let request = Request { header, server: addr(0), ..Request::default() };
        let datagram = Query::new(request, None).emit(Kind::REQUEST);
        mesh.with_node(1, |cx| cx.handle_datagram(victim, &datagram));
    }
    assert_eq!(mesh.count(1, Counter::RateLimited), 8);
}

fn trusting_node_2() -> (Mesh, Signer) {
    let key = SigningKey::from_bytes(&[7; 32]);
    let mesh = Mesh::with(SchemeName::HopByHop, &Mesh::chain(3), "", |node, config| {
        config.trust = Trust(Vec::from_iter((node == 2).then(|| key.verifying_key())));
        config.capacity.items *= usize::from(node != 0);
    });
    (mesh, Signer(key))
}

#[test]
fn a_forgery_on_the_path_is_passed_over() {
    let (mut mesh, signer) = trusting_node_2();
    mesh.signer = Some(Signer(SigningKey::from_bytes(&[8; 32])));
    mesh.fetch(1, "d");
    mesh.signer = Some(signer);
    assert_eq!(mesh.fetch(2, "d"), (0, Via::Server));
    assert_eq!(mesh.count(2, Counter::Forged), 1);
}

#[test]
fn an_unsigned_item_is_refused_at_once_and_not_kept() {
    let (mut mesh, _) = trusting_node_2();
    let before = mesh.now;
    assert_eq!(
        mesh.try_fetch(2, FetchRequest::new(key("d"))),
        Err(Failure::Rejected { holder: addr(0), error: ItemError::Untrusted })
    );
    assert!(mesh.holders("d").is_empty() && mesh.now.since(before) < Duration::from_secs(2));
}
