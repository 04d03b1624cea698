//! The model against what can be worked out by hand.

use std::fmt::Write;

use cache_core::schemes::SchemeName;
use cache_core::{Counter, Via};
use cache_sim::formulas::Model;
use cache_sim::metrics::Traffic;
use cache_sim::{Inputs, Metric, Outcome, Scenario};

fn scenario(base: &str, assignments: &str) -> Scenario {
    let mut scenario = Scenario::load(base).unwrap();
    assignments.split_whitespace().for_each(|it| scenario.assign(it).unwrap());
    scenario
}

fn run(scenario: &Scenario, seed: u64) -> Outcome {
    cache_sim::run(scenario, &Inputs::read(scenario).unwrap(), seed).unwrap()
}

/// Routers 200 m apart with the server at one end, of which the last asks for items once each.
fn chain(hops: usize, assignments: &str) -> Scenario {
    let places = (0..=hops).fold(String::new(), |mut text, node| {
        write!(text, "{},0,", 200 * node).unwrap();
        text
    });
    let nodes = hops + 1;
    let layout = format!("nodes={nodes} places={places} clients={hops} routing.kind=proactive");
    let load = "scheme=none items.ttl=0 warm-up=0 duration=300s requests.wait=true";
    scenario("coop-thesis", &format!("{layout} {load} {assignments}"))
}

fn small_mobile(assignments: &str) -> Scenario {
    let small = "nodes=20 area=1000,300 items.count=100 cache.items=10 warm-up=20s duration=100s";
    scenario("coop-2005", &format!("{small} {assignments}"))
}

#[track_caller]
fn assert_near(value: f64, expected: f64, tolerance: f64) {
    assert!((value / expected - 1.0).abs() <= tolerance, "{value} is not near {expected}");
}

#[test]
fn a_seed_decides_everything() {
    let scenario = small_mobile("");
    let (first, again) = (run(&scenario, 7), run(&scenario, 7));
    assert_eq!((&first.records, first.bytes), (&again.records, again.bytes));
    assert_ne!(first.records, run(&scenario, 8).records);
}

#[test]
fn every_scheme_meets_the_same_requests_and_serves_them_fresh() {
    let asked = |outcome: &Outcome| -> Vec<_> {
        outcome.records.iter().map(|it| (it.asked, it.client, it.item)).collect()
    };
    let mut scenario = small_mobile("items.ttl=60s items.size=100,12K requests.interval=20s");
    let expected = asked(&run(&scenario, 1));
    for &scheme in SchemeName::ALL {
        scenario.scheme = scheme;
        let outcome = run(&scenario, 1);
        assert_eq!(asked(&outcome), expected, "{scheme}");
        assert!(outcome.get(Metric::Success) > 0.9, "{scheme}");
        assert_eq!(outcome.get(Metric::Outdated), 0.0, "{scheme}");
    }
}

#[test]
fn delay_and_bytes_are_those_of_802_11b() {
    let outcome = run(&chain(4, "items.count=9"), 1);
    // Headers of 64 bytes round a request of 124, and round a frame of 112 + 65 + 1,000.
    let bytes = 4.0 * (188.0 + 1241.0);
    // DIFS, the mean backoff, the preamble and the acknowledgement.
    let fixed = 8.0 * (0.05 + 0.31 + 0.192 + 0.314);
    assert_eq!((outcome.get(Metric::Hops), outcome.get(Metric::Messages)), (4.0, 8.0));
    assert_eq!(outcome.get(Metric::Bytes), bytes);
    assert_near(outcome.get(Metric::Delay), bytes * 8.0 / 2e3 + fixed, 0.01);
}

#[test]
fn loss_costs_retries() {
    let outcome = run(&chain(4, "radio.loss=20% requests.interval=1s"), 1);
    assert_eq!(outcome.get(Metric::Success), 1.0);
    assert_near(outcome.get(Metric::Messages), 8.0 / 0.8, 0.03);
}

#[test]
fn only_separate_channels_make_a_pipeline() {
    let delay = |assignments: &str| {
        let large = "items.size=100K requests.timeout=20s duration=60s";
        run(&chain(3, &format!("{large} {assignments}")), 1).get(Metric::Delay)
    };
    let pipelined = delay("radio.channels=per-link");
    assert_near(delay("radio.channels=shared"), 3.0 * pipelined, 0.15);
    assert_near(delay("radio.channels=per-link delivery=symmetric"), 3.0 * pipelined, 0.15);
}

#[test]
fn a_route_is_sought_again_only_once_it_has_lapsed() {
    let messages = |interval: &str| {
        let scenario = chain(4, &format!("routing.kind=on-demand {interval}"));
        run(&scenario, 1).get(Metric::Messages)
    };
    assert_near(messages("requests.interval=1s"), 8.0, 0.01);
    // Four broadcasts out, and four replies back.
    assert_near(messages("requests.interval=1000s duration=30000s"), 16.0, 0.03);
}

#[test]
fn requests_fail_while_the_server_is_down() {
    let outages = "server.down=30% server.outage=60s requests.wait=false duration=30000s";
    let outcome = run(&chain(2, outages), 1);
    assert_near(outcome.get(Metric::Success), 0.71, 0.1);
    assert_near(outcome.get(Metric::Server), 1.0, 0.001);
}

#[test]
fn an_update_that_no_ttl_foretold_leaves_copies_outdated() {
    let outcome = run(&chain(2, "scheme=simple items.count=5 items.update=50s"), 1);
    assert!(outcome.get(Metric::Outdated) > 0.2);
}

#[test]
fn clirs_search_does_the_work_of_a_route_request() {
    let outcome = run(&chain(3, "scheme=clir routing.kind=on-demand requests.interval=60s"), 1);
    assert_eq!(outcome.get(Metric::Success), 1.0);
    // Each search is answered by a route reply of 84 bytes over three hops, and nothing else is sent.
    let replies = 3 * 84 * outcome.counters.get(Counter::Searches);
    assert!(replies > 0);
    assert_eq!(outcome.bytes[Traffic::Routing as usize], replies);
}

/// With uniform requests each full cache holds a tenth of the items, which is the thesis' P.
#[test]
fn hops_are_those_of_the_thesis_formulas() {
    let model = Model { server: 5, probability: 0.1, density: 1.0 };
    let load = "clients= items.count=200 cache.items=20 requests.zipf=0 items.size=1 warm-up=400s";
    for (scheme, formula) in [("simple", model.simple()), ("hop-by-hop", model.hop_by_hop())] {
        let outcome = run(&chain(5, &format!("{load} duration=12000s scheme={scheme}")), 1);
        let farthest = outcome.records.iter().filter(|record| record.client == 5);
        let answers: Vec<_> = farthest.filter_map(|record| record.answer.as_ref()).collect();
        let hops = answers.iter().map(|it| f64::from(it.hops.0)).sum::<f64>();
        assert_near(hops / answers.len() as f64, formula.delay, 0.04);
        assert_eq!(answers.iter().any(|it| it.via == Via::Path), scheme == "hop-by-hop");
    }
}
