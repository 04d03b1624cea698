//! Real daemons and the simulator, given one topology and one list of requests, agree on who
//! serves each.

use std::thread::sleep;
use std::time::Duration;

use cache_lab::{Mesh, Topology, require_lab};
use cache_sim::{Inputs, Scenario};

use crate::placement::{LARGE, SMALL};

const ROUTERS: usize = 8;
const EDGES: [(usize, usize); 7] = [(1, 2), (2, 3), (3, 4), (4, 5), (5, 6), (4, 7), (3, 8)];
const SIZES: [usize; 3] = [SMALL, LARGE, 100];

/// Router and item. No request has two holders equally near, between which chance would decide.
#[rustfmt::skip]
const REQUESTS: [(usize, usize); 12] =
    [(8, 0), (6, 0), (4, 0), (2, 0), (7, 2), (2, 1), (7, 0), (5, 2), (2, 2), (3, 1), (5, 2), (3, 1)];

/// No timer may run out on a busy test machine that did not in the simulator.
const SETTINGS: [&str; 3] = ["retry.first=2s", "retry.floor=2s", "auto.timer=2s"];

/// The holder and its distance, for each request.
fn simulate(scheme: &str, mesh: &Mesh) -> Vec<(usize, u8)> {
    let links = EDGES
        .map(|(a, b)| format!(r#"{{"source": {a}, "target": {b}, "type": "veth"}}"#))
        .join(",");
    let lines = REQUESTS.iter().zip(1..).map(|((router, item), second)| {
        format!("{},{router},{item},{}\n", 2 * second, SIZES[*item])
    });
    let trace = format!("time_s,client,object,bytes\n{}", lines.collect::<String>());
    let folder = mesh.node(1);
    let mut scenario =
        Scenario::of_topology(folder.write("map.json", format!(r#"{{"links": [{links}]}}"#)));
    scenario.replay(folder.write("trace.csv", trace));
    for assignment in
        SETTINGS.iter().chain(&["servers=1", "items.ttl=0", &format!("scheme={scheme}")])
    {
        scenario.assign(assignment).unwrap();
    }
    let outcome = cache_sim::run(&scenario, &Inputs::read(&scenario).unwrap(), 1).unwrap();
    let answers = outcome.records.iter().map(|record| record.answer.as_ref().unwrap());
    answers.map(|it| (outcome.names[it.holder].parse().unwrap(), it.hops.0)).collect()
}

/// The simulator leaves seconds between requests, so here too each one's traces must have spread.
fn wait_for_quiet(mesh: &Mesh, gap: Duration) {
    let progress = || -> Vec<u64> {
        let counters = ["stored", "index_pushes", "index_updates", "paths_kept", "joined"];
        let statuses = mesh.daemons().map(|daemon| daemon.status());
        statuses.flat_map(|status| counters.map(|it| status.counter(it))).collect()
    };
    let mut before = Vec::new();
    while std::mem::replace(&mut before, progress()) != before {
        sleep(gap);
    }
}

fn agree(scheme: &str, gap: Duration) {
    let settings = SETTINGS.map(|it| format!("--set {it}")).join(" ");
    let args = format!("--datapath tc --scheme {scheme} {settings}");
    let mesh = Mesh::start(Topology::graph(ROUTERS, &EDGES).build(), &args);
    let items = SIZES.map(|len| mesh.publish(&format!("/{len}"), len, 3_600));
    let served = REQUESTS.map(|(router, item)| {
        let answerer = mesh.fetch(router, &items[item]);
        wait_for_quiet(&mesh, gap);
        ((1..=ROUTERS).find(|&it| answerer.is(mesh.node(it))).unwrap(), answerer.hops.unwrap_or(0))
    });
    assert_eq!(served[..], simulate(scheme, &mesh), "{scheme}");
}

#[test]
#[ignore = "slow: cargo xtask test --all"]
fn the_papers_schemes_agree() {
    require_lab!();
    for scheme in ["hop-by-hop", "cache-data", "clir"] {
        agree(scheme, Duration::from_millis(20));
    }
}

#[test]
fn auto_agrees() {
    require_lab!();
    // Longer than it gathers changes for a summary.
    agree("auto", Duration::from_millis(500));
}
