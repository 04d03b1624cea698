//! What holds for every scheme, on random meshes that lose, repeat and reorder.

use std::collections::HashMap;
use std::time::Duration;

use cache_common::wire::Flags;
use cache_core::wire::Message;
use cache_core::{Capacity, Delivery, FetchRequest, Refusal, SchemeName, Via};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use crate::mesh::{Mesh, key};

pub fn seeded(cases: u32) -> ProptestConfig {
    ProptestConfig {
        cases,
        rng_seed: RngSeed::Fixed(7222),
        failure_persistence: None,
        ..Default::default()
    }
}

const ITEMS: usize = 4;
const ENTRIES: usize = 3;
const NAMES: u32 = 16;
/// On good links, where only a search that finds nothing takes time.
const LONGEST_FETCH: Duration = Duration::from_secs(1);
const SMALL_TABLES: &str =
    "clir.entries=3 coop.entries=3 ixp.entries=3 cache-path.entries=3 hybrid.ttl=0 hybrid.hops=0";

/// A random tree with a few more links.
pub fn topology(rng: &mut SmallRng) -> Vec<(usize, usize)> {
    let nodes = rng.random_range(3..12);
    let mut links: Vec<_> = (1..nodes)
        .map(|node: usize| (node, rng.random_range(node.saturating_sub(3)..node)))
        .collect();
    links.extend((0..nodes / 3).map(|_| (rng.random_range(0..nodes), rng.random_range(0..nodes))));
    links.retain(|(a, b)| a != b);
    links
}

/// `None` mixes the schemes. Returns how many fetches failed.
fn run(
    scheme: Option<SchemeName>,
    seed: u64,
    disorder: f64,
    partition: bool,
) -> Result<usize, TestCaseError> {
    let mut rng = SmallRng::seed_from_u64(seed);
    let (links, delivery) =
        (topology(&mut rng), Delivery::ALL[seed as usize % Delivery::ALL.len()]);
    let mut mesh = Mesh::with(SchemeName::Auto, &links, SMALL_TABLES, |node, config| {
        config.scheme =
            scheme.unwrap_or(SchemeName::ALL[(node + seed as usize % 97) % SchemeName::ALL.len()]);
        (config.capacity, config.delivery) = (Capacity::items(ITEMS), delivery);
        config.sockets = (seed >> (8 + 2 * node)).is_multiple_of(4);
    });
    (mesh.disorder, mesh.rng) = (disorder, SmallRng::seed_from_u64(seed));

    let (mut fetches, mut cut_at) = (Vec::new(), None);
    for step in 0..60 {
        if partition && step == 40 {
            mesh.cut(links[0].0, links[0].1);
            cut_at = Some(mesh.now);
        }
        mesh.body_len = [0, 900, 7000, 20_000][rng.random_range(0..4)];
        mesh.lifetime.0 = [0, 1, 3, 600][rng.random_range(0..4)];
        let (node, key) =
            (rng.random_range(1..mesh.nodes.len()), key(&rng.random_range(0..NAMES).to_string()));
        fetches.push((node, mesh.start(node, FetchRequest::new(key.clone())), key, mesh.now));
        mesh.run_for(Duration::from_millis(rng.random_range(0..20_u64).pow(2)));
        for (node, hints) in mesh.nodes.iter().zip(&mesh.hints) {
            prop_assert!(node.catalog().len() <= ITEMS);
            // Hybrid has two tables. `auto` and `cache-data` count demand in one of a fixed size.
            if !matches!(node.config().scheme, SchemeName::Auto | SchemeName::CacheData) {
                prop_assert!(hints.len() <= 2 * ENTRIES + node.pending_fetches());
            }
        }
    }
    mesh.run_for(Duration::from_secs(120));

    let mut failures = 0;
    for (node, fetch, key, began) in fetches {
        let ended = mesh.ended.get(&(node, fetch)).map_or(&[][..], Vec::as_slice);
        prop_assert_eq!(ended.len(), 1, "every request ends exactly once");
        match &ended[0].outcome {
            Ok((provenance, item, expiry)) => {
                prop_assert_eq!(item.head.key(), &key);
                // Only a server gives what has no life left. A pull takes a few milliseconds.
                let late_by =
                    Duration::from_nanos(expiry.remaining(ended[0].at).0.min(0).unsigned_abs());
                prop_assert!(
                    provenance.via == Via::Server || late_by < Duration::from_millis(100),
                    "{provenance:?}"
                );
            }
            Err(failure) => {
                let is_cut_off =
                    mesh.is_cut_off(node) && cut_at.is_some_and(|at| at <= ended[0].at);
                prop_assert!(is_cut_off, "node {node}: {failure}");
                prop_assert_eq!(failure.refusal(), Refusal::Unreachable);
                // On good links only a fetch that was under way at the cut can suffer from it.
                let is_recent = cut_at.is_some_and(|at| at.since(began) < LONGEST_FETCH);
                prop_assert!(disorder > 0.0 || is_recent, "node {node} began long before the cut");
                failures += 1;
            }
        }
    }
    prop_assert!(mesh.nodes.iter().all(|node| node.pending_fetches() == 0));

    let mut redirectors = HashMap::new();
    for sent in &mesh.sent {
        match &sent.message {
            Message::Frame(frame) if !frame.reply.header.flags.any(Flags::FROM_SERVER) => {
                prop_assert!(frame.reply.remaining.get() > 0, "nothing expired is served");
            }
            Message::Request(query) if disorder == 0.0 && !query.request.holder.is_none() => {
                let request = &query.request;
                let name = (request.header.requester, request.header.tag, request.attempt);
                let first =
                    *redirectors.entry(name).or_insert((request.redirector, request.holder));
                prop_assert_eq!(
                    first,
                    (request.redirector, request.holder),
                    "nothing is redirected twice"
                );
            }
            _ => {}
        }
    }
    Ok(failures)
}

/// Runs each scheme and their mixture, on a mesh that stays whole and on one that loses a link.
fn run_all(seed: u64, disorder: f64) -> Result<(), TestCaseError> {
    for scheme in SchemeName::ALL.iter().copied().map(Some).chain([None]) {
        for partition in [false, true] {
            run(scheme, seed, disorder, partition).map_err(|error| {
                TestCaseError::fail(format!("{scheme:?}, partition {partition}: {error}"))
            })?;
        }
    }
    Ok(())
}

/// Or the rules for failures would hold because there are none.
#[test]
fn the_cut_leaves_some_meshes_without_their_server_and_not_others() {
    let fails = |seed| run(Some(SchemeName::Auto), seed, 0.0, true).unwrap() > 0;
    assert!((0..16).any(fails) && !(0..16).all(fails));
}

proptest! {
    #![proptest_config(seeded(16))]

    #[test]
    fn on_good_links(seed: u64) {
        run_all(seed, 0.0)?;
    }

    #[test]
    fn on_bad_links(seed: u64) {
        run_all(seed, 0.1)?;
    }
}
