//! Large files in pieces, and the link crossings of a roll-out.

use std::fs;

use cache_core::pieces::PIECE_LEN;
use cache_core::schemes::SchemeName;
use cache_core::{Counter, Delivery};
use cache_sim::rollout::Copies;
use cache_sim::{Inputs, Metric, Outcome, Scenario};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

/// Headers and acknowledgements add a tenth to a body.
const ON_THE_WIRE: f64 = 1.1;

/// The built-in grid, with one image that is twice a router's cache.
fn grid(assignments: &str) -> Scenario {
    let mut scenario = Scenario::load("firmware").unwrap();
    let assignments = format!("rollout.images=3M cache.size=1600K {assignments}");
    assignments.split_whitespace().for_each(|it| scenario.assign(it).unwrap());
    scenario
}

fn run(scenario: &Scenario, seed: u64) -> Outcome {
    cache_sim::run(scenario, &Inputs::read(scenario).unwrap(), seed).unwrap()
}

/// On a mesh that grew: each router is linked to one of the last few, and some to two.
fn run_on_random_map(routers: usize, assignments: &str, seed: u64) -> Outcome {
    let mut rng = SmallRng::seed_from_u64(seed);
    let mut links = Vec::new();
    for router in 1..routers {
        for _ in 0..rng.random_range(1..=2) {
            let other = rng.random_range(router.saturating_sub(4)..router);
            links.push(serde_json::json!({"source": router, "target": other}));
        }
    }
    let map = tempfile::NamedTempFile::new().unwrap();
    fs::write(&map, serde_json::json!({"links": links}).to_string()).unwrap();
    let scenario = grid(&format!("servers=0 {assignments}"));
    run(&Scenario { topology: Some(map.path().into()), ..scenario }, seed)
}

fn copies(outcome: &Outcome, figure: Copies) -> f64 {
    outcome.copies.unwrap()[figure as usize]
}

#[test]
fn with_no_cache_each_image_crosses_all_of_its_route() {
    let outcome = run(&grid("scheme=none rollout.images=2M"), 1);
    let exact = [Copies::Uplink, Copies::UplinkFloor, Copies::MeshFloor, Copies::MeshTree];
    assert_eq!(exact.map(|figure| copies(&outcome, figure).round()), [11.0, 1.0, 11.0, 11.0]);
    assert_eq!(copies(&outcome, Copies::MeshUncached), 30.0);
    assert!((copies(&outcome, Copies::Mesh) / 30.0 - ON_THE_WIRE).abs() < 0.01);
}

#[test]
fn neighbours_share_out_an_image_that_none_can_keep() {
    for seed in 1..=2 {
        let outcome = run_on_random_map(14, "", seed);
        let [uplink, mesh, uncached] =
            [Copies::Uplink, Copies::Mesh, Copies::MeshUncached].map(|it| copies(&outcome, it));
        assert_eq!(outcome.get(Metric::Success), 1.0);
        assert!(uplink < 1.5 && mesh < 0.6 * uncached, "seed {seed}: {:?}", outcome.copies);
    }
}

#[test]
fn downloads_at_once_merge_at_relays() {
    for seed in 1..=2 {
        let outcome = run_on_random_map(14, "rollout.order=at-once", seed);
        let floor = ON_THE_WIRE * copies(&outcome, Copies::MeshFloor);
        assert_eq!(outcome.get(Metric::Success), 1.0);
        assert!(copies(&outcome, Copies::Uplink) < 1.2, "seed {seed}: {:?}", outcome.copies);
        assert!(copies(&outcome, Copies::Mesh) < 1.2 * floor, "seed {seed}: {:?}", outcome.copies);
    }
}

#[test]
fn every_scheme_and_delivery_brings_every_image() {
    let small = grid("rollout.images=300K cache.size=280K clients=2,3,6 rollout.order=at-once");
    for &scheme in SchemeName::ALL {
        for &delivery in Delivery::ALL {
            let outcome = run(&Scenario { scheme, delivery, ..small.clone() }, 1);
            assert_eq!(outcome.get(Metric::Success), 1.0, "{scheme}, {delivery}");
        }
    }
}

#[test]
fn a_seed_decides_a_roll_out() {
    let scenario = grid("rollout.images=1M,600K cache.size=600K radio.loss=20%");
    let (first, again) = (run(&scenario, 7), run(&scenario, 7));
    assert_eq!((&first.records, first.copies), (&again.records, again.copies));
}

#[test]
fn keep_alives_hold_a_pull_whose_relay_waits_for_the_whole_item() {
    let slow = "rollout.images=200K radio.bandwidth=200k clients=3 delivery=symmetric";
    let outcome = run(&grid(slow), 1);
    assert_eq!(outcome.get(Metric::Success), 1.0);
    assert!(outcome.get(Metric::Delay) > 24e3);
    assert_eq!(outcome.counters.get(Counter::ReplyBytes), 3 * (200 << 10));
    assert_eq!(outcome.counters.get(Counter::Resumed), 0);
}

#[test]
fn a_transfer_that_falls_silent_goes_on_from_where_it_broke() {
    for image in ["250K", "500K"] {
        let outages = "server.down=20% server.outage=5s retry.patience=100s radio.bandwidth=100k";
        let scenario = grid(&format!("rollout.images={image} nodes=2 places=0,0,200,0 {outages}"));
        let outcomes: Vec<_> = (1..=6).map(|seed| run(&scenario, seed)).collect();
        assert!(outcomes.iter().any(|it| it.counters.get(Counter::Resumed) > 0), "{image}");
        for outcome in outcomes {
            assert_eq!(outcome.get(Metric::Success), 1.0, "{image}");
            // Only a piece that was not whole comes twice.
            let spare = outcome.counters.get(Counter::Resumed) * PIECE_LEN as u64 + 1024;
            let received = outcome.counters.get(Counter::ReplyBytes);
            assert!(received < scenario.images[0] + 2 * spare, "{image}");
        }
    }
}

#[test]
fn images_that_share_bytes_leave_the_gateway_as_recipes() {
    let scenario = grid("rollout.images=1000K,1010K,1020K,1030K cache.servers=false");
    let [apart, alike] = ["0%", "90%"].map(|part| {
        let mut inputs = Inputs::read(&scenario).unwrap();
        inputs.share_content(part).unwrap();
        let outcome = cache_sim::run(&scenario, &inputs, 1).unwrap();
        assert!(outcome.records.iter().all(|it| it.answer.is_some()));
        copies(&outcome, Copies::Mesh)
    });
    assert!(alike < 0.85 * apart, "{alike} against {apart}");
}
