//! Holders, relays, links and origins that fail in the middle of a download.

use std::collections::BTreeSet;
use std::time::Duration;

use cache_core::transfer::SILENCE;
use cache_core::{
    Counter, Delivery, Failure, FetchRequest, ItemError, Refusal, SchemeName, Signer, Trust,
};
use ed25519_dalek::SigningKey;
use rand::SeedableRng;
use rand::rngs::SmallRng;

use super::{SEGMENT, mesh, mesh_with, take_copies};
use crate::mesh::{Fault, Mesh, WHOLE, addr, key};

const IMAGE: u64 = 6 * SEGMENT;

/// Node 3 has the image. Node 4 is next to it, and node 5 reaches it only through node 4.
fn holder_off_the_path(delivery: Delivery) -> Mesh {
    let links = [(0, 1), (1, 2), (2, 3), (2, 4), (3, 4), (4, 5)];
    let mut mesh = mesh_with(&links, 8, |_, config| config.delivery = delivery);
    mesh.origin.publish("image", IMAGE);
    mesh.download(3, "image");
    for node in [0, 1, 2] {
        mesh.with_node(node, |cx| cx.purge_pieces(&key("image").id()));
    }
    mesh.run_for(Duration::from_secs(11));
    take_copies(&mut mesh, IMAGE);
    mesh
}

/// Returns how long the rest of the download took once `fail` had happened.
#[track_caller]
fn download_across(mesh: &mut Mesh, readers: &[usize], fail: impl Fn(&mut Mesh)) -> Duration {
    let clients: Vec<_> =
        readers.iter().map(|&at| mesh.start_reading(at, "image", WHOLE)).collect();
    mesh.run_until_received(clients[0], 11);
    assert_eq!(mesh.origin.bytes, 0);
    fail(mesh);
    let failed = mesh.now;
    clients.into_iter().for_each(|client| assert_eq!(mesh.finish(client), Ok(())));
    let took = mesh.now.since(failed);
    mesh.assert_settles();
    took
}

fn each_case(test: impl Fn(Mesh, &[usize])) {
    for &delivery in Delivery::ALL {
        for readers in [&[4][..], &[5], &[5, 4]] {
            println!("{delivery}, readers at {readers:?}");
            test(holder_off_the_path(delivery), readers);
        }
    }
}

#[test]
fn a_holder_that_dies_is_waited_for_once() {
    each_case(|mut mesh, readers| {
        let took = download_across(&mut mesh, readers, |mesh| mesh.faults[3] = Some(Fault::Dead));
        assert!(took < Duration::from_secs(14), "{took:?}");
        assert!(mesh.origin.bytes < IMAGE && mesh.blamed.is_empty());
    });
}

#[test]
fn a_holder_that_stalls_is_waited_for_once() {
    each_case(|mut mesh, readers| {
        let took = download_across(&mut mesh, readers, |it| it.faults[3] = Some(Fault::Stalled));
        assert!(took < Duration::from_secs(30), "{took:?}");
        assert!(mesh.origin.bytes < IMAGE && mesh.blamed.is_empty());
    });
}

#[test]
fn a_holder_that_only_claims_progress_is_given_up_after_five_minutes() {
    let mut mesh = holder_off_the_path(Delivery::CutThrough);
    let took = download_across(&mut mesh, &[4], |it| it.faults[3] = Some(Fault::FalseProgress));
    assert!((300..320).contains(&took.as_secs()), "{took:?}");
    assert!(mesh.origin.bytes < IMAGE && mesh.blamed.is_empty());
}

#[test]
fn a_frozen_holder_is_waited_for_once() {
    for &scheme in &[SchemeName::Auto, SchemeName::Coop] {
        // Node 1 is on the way to the server, so it offers every segment.
        let mut mesh = mesh_with(&Mesh::chain(3), 24, |_, config| config.scheme = scheme);
        mesh.origin.publish("image", 20 * SEGMENT);
        mesh.download(1, "image");
        let client = mesh.start_reading(2, "image", WHOLE);
        mesh.run_until_received(client, 11);
        mesh.faults[1] = Some(Fault::Frozen);
        let froze = mesh.now;
        assert_eq!(mesh.finish(client), Ok(()), "{scheme}");
        let took = mesh.now.since(froze);
        assert!(took < Duration::from_secs(14), "{scheme}: {took:?}");
        assert!(mesh.count(2, Counter::Resumed) > 0);
    }
}

#[test]
fn the_only_holder_gets_a_second_chance() {
    for server_is_dead in [false, true] {
        let mut mesh = mesh(&Mesh::chain(3), 8);
        mesh.origin.publish("image", IMAGE);
        mesh.download(1, "image");
        mesh.with_node(0, |node| node.purge_pieces(&key("image").id()));
        (mesh.origin.down, mesh.faults[0]) = (true, server_is_dead.then_some(Fault::Dead));
        mesh.run_for(Duration::from_secs(11));
        let client = mesh.start_reading(2, "image", WHOLE);
        mesh.run_until_received(client, 11);
        mesh.faults[1] = Some(Fault::Frozen);
        mesh.run_for(SILENCE + Duration::from_millis(100));
        mesh.faults[1] = None;
        assert_eq!(mesh.finish(client), Ok(()), "server is dead: {server_is_dead}");
        mesh.assert_settles();
    }
}

#[test]
fn a_download_that_has_begun_is_patient_with_its_server_but_not_for_ever() {
    for (seconds, outcome) in [(30, Ok(())), (70, Err(Failure::Unreachable))] {
        let mut mesh = mesh(&Mesh::chain(2), 8);
        mesh.origin.publish("image", IMAGE);
        let client = mesh.start_reading(1, "image", WHOLE);
        mesh.run_until_received(client, 11);
        // To the puller, a link that is full looks the same.
        mesh.faults[0] = Some(Fault::Frozen);
        mesh.run_for(Duration::from_secs(seconds));
        mesh.faults[0] = None;
        assert_eq!(mesh.finish(client), outcome, "after {seconds} s");
        mesh.assert_settles();
    }
}

#[test]
fn a_piece_that_its_holder_has_lost_costs_only_its_segment() {
    each_case(|mut mesh, readers| {
        let lost = mesh.file("image").piece(4 * 8 + 3);
        let took =
            download_across(&mut mesh, readers, |it| _ = it.stores[3].unreadable.insert(lost));
        assert!(took < Duration::from_secs(2), "{took:?}");
        assert!(mesh.origin.bytes <= SEGMENT && mesh.blamed.is_empty());
        assert!(!mesh.stores[3].pieces.contains_key(&lost));
    });
}

#[test]
fn a_holder_that_is_purged_in_the_middle_costs_no_timeout() {
    each_case(|mut mesh, readers| {
        let purge = |mesh: &mut Mesh| mesh.with_node(3, |cx| cx.purge_pieces(&key("image").id()));
        let took = download_across(&mut mesh, readers, purge);
        assert!(took < Duration::from_secs(2) && mesh.blamed.is_empty(), "{took:?}");
    });
}

#[test]
fn a_bad_piece_blames_its_sender_and_no_relay() {
    each_case(|mut mesh, readers| {
        let took = download_across(&mut mesh, readers, |it| it.faults[3] = Some(Fault::Corrupting));
        assert_eq!(mesh.blamed, BTreeSet::from([3]));
        assert!(took < Duration::from_secs(3), "{took:?}");
        // Only the pulls that were under way meet a bad piece.
        assert!([4, 5].iter().all(|&node| mesh.count(node, Counter::Corrupt) <= 3));
    });
}

#[test]
fn a_relay_that_corrupts_is_blamed_and_the_holder_is_not() {
    for &delivery in Delivery::ALL {
        println!("{delivery}");
        let mut mesh = holder_off_the_path(delivery);
        download_across(&mut mesh, &[5, 4], |mesh| mesh.faults[4] = Some(Fault::Corrupting));
        assert_eq!((&mesh.blamed, mesh.origin.bytes), (&BTreeSet::from([4]), 0));
    }
}

#[test]
fn a_relay_that_dies_is_gone_round() {
    for &delivery in Delivery::ALL {
        let mut mesh = mesh_with(&Mesh::chain(4), 8, |_, config| config.delivery = delivery);
        mesh.origin.publish("image", IMAGE);
        let [client, relays] = [3, 2].map(|node| mesh.start_reading(node, "image", WHOLE));
        mesh.run_until_received(client, 11);
        mesh.leave(relays);
        mesh.faults[2] = Some(Fault::Dead);
        assert_eq!(mesh.finish(client), Ok(()), "{delivery}");
        mesh.assert_settles();
    }
}

#[test]
fn a_broken_pull_of_an_item_goes_on_from_where_it_was() {
    let mut mesh = mesh_with(&Mesh::grid(2, 2), 4, |_, config| config.scheme = SchemeName::Simple);
    mesh.body_len = 200_000;
    let fetch = mesh.start(1, FetchRequest::new(key("d")));
    mesh.run_until(|mesh| mesh.count(1, Counter::ReplyBytes) > 100_000);
    mesh.cut(0, 1);
    mesh.assert_settles();
    assert!(mesh.ended[&(1, fetch)][0].outcome.is_ok());
    assert_eq!([Counter::Resumed, Counter::ReplyBytes].map(|it| mesh.count(1, it)), [1, 200_000]);
}

fn signer(seed: u8) -> Signer {
    Signer(SigningKey::from_bytes(&[seed; 32]))
}

/// A chain whose last node trusts `signer(7)`, and has the manifest.
fn trusting_node_2() -> Mesh {
    let mut mesh = mesh_with(&Mesh::chain(3), 4, |node, config| {
        config.trust = Trust(Vec::from_iter((node == 2).then(|| signer(7).0.verifying_key())));
        config.capacity.bytes *= u64::from(node != 0);
    });
    mesh.signer = Some(signer(7));
    mesh.origin.publish("image", 2 * SEGMENT);
    mesh.fetch(2, "image");
    mesh
}

#[test]
fn a_neighbours_forged_pieces_are_fetched_again_from_the_server() {
    let mut mesh = trusting_node_2();
    mesh.signer = Some(signer(8));
    mesh.download(1, "image");
    mesh.signer = Some(signer(7));
    mesh.download(2, "image");
    assert!(mesh.count(2, Counter::Forged) > 0 && mesh.blamed == BTreeSet::from([1]));
    let trust = &mesh.nodes[2].config().trust;
    assert!(
        mesh.stores[2]
            .pieces
            .iter()
            .all(|(id, piece)| piece.verify(id, trust, &mut <_>::default()).is_ok())
    );
    mesh.assert_settles();
}

#[test]
fn unsigned_pieces_reach_neither_reader_nor_store() {
    let mut mesh = trusting_node_2();
    mesh.signer = None;
    let client = mesh.start_reading(2, "image", WHOLE);
    let failure = Failure::Rejected { holder: addr(0), error: ItemError::Untrusted };
    assert_eq!(mesh.finish(client), Err(failure));
    assert!(mesh.client(client).received == 0 && mesh.stores[2].pieces.is_empty());
    mesh.assert_settles();
}

#[test]
fn with_the_origin_gone_a_reader_gets_what_the_mesh_has_and_then_fails() {
    let mut mesh = mesh(&Mesh::chain(4), 8);
    mesh.origin.publish("image", IMAGE);
    assert_eq!(mesh.try_read(2, "image", 0..4 * SEGMENT), Ok(()));
    mesh.origin.down = true;
    let (client, start) = (mesh.start_reading(3, "image", WHOLE), mesh.now);
    assert_eq!(mesh.finish(client), Err(Failure::Refused(Refusal::OriginFailed)));
    assert_eq!(mesh.client(client).received, 4 * 8);
    assert!(mesh.now.since(start) < Duration::from_secs(5));
    mesh.origin.down = false;
    mesh.download(3, "image");
    mesh.assert_settles();
}

#[test]
fn with_the_gateway_gone_the_others_have_the_file_between_them() {
    for dead in [false, true] {
        let mut mesh = mesh(&Mesh::grid(3, 2), 3);
        mesh.origin.publish("image", IMAGE);
        (1..5).for_each(|node| mesh.download(node, "image"));
        match dead {
            true => mesh.faults[0] = Some(Fault::Dead),
            false => [1, 3].into_iter().for_each(|node| mesh.cut(0, node)),
        }
        mesh.download(5, "image");
        mesh.assert_settles();
    }
}

#[test]
fn downloads_end_on_links_that_lose_repeat_and_reorder() {
    for (seed, &scheme) in SchemeName::ALL.iter().chain(&[SchemeName::Auto; 5]).enumerate() {
        let delivery = Delivery::ALL[seed % Delivery::ALL.len()];
        let mut mesh = mesh_with(&Mesh::grid(3, 2), 2, |_, config| {
            (config.scheme, config.delivery) = (scheme, delivery);
        });
        (mesh.disorder, mesh.rng) = (0.15, SmallRng::seed_from_u64(seed as u64));
        mesh.origin.publish("image", 4 * SEGMENT);
        mesh.download(4, "image");
        let clients = [5, 2, 3].map(|node| mesh.start_reading(node, "image", WHOLE));
        assert_eq!(clients.map(|it| mesh.finish(it)), [Ok(()); 3], "{scheme}, {delivery}");
        assert!(mesh.blamed.is_empty());
        mesh.assert_settles();
    }
}
