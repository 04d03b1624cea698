//! Each release in each role, in a mesh of today's daemons.

use cache_lab::{Mesh, Program, Release, StaticFile, Topology, content};

use super::{SIZES, mix, start, with_each};
use crate::placement::EVERY_RELAY;

/// On a chain of four, each router gets files and ranges, from the origin and from the others.
fn serves_everyone(old: &Program, old_router: usize, args: &str) {
    println!("All run with {args:?}");
    let mesh = mix(Topology::chain(4).build(), old, old_router, |_| format!("--memory 64M {args}"));
    let mut items = Vec::new();
    for len in SIZES {
        let host = |name| mesh.origin.host(&format!("/{name}/{len}"), StaticFile::new(len));
        // The far end asks first, so that every relay sees a miss.
        let item = host("whole").item();
        for router in [4, 2] {
            mesh.fetch(router, &item);
        }
        items.push(item);
        // A range comes first, so that whole items meet holders of a part.
        let file = host("part");
        for router in [3, 4, 2] {
            mesh.daemon(router).fetch_range(&file, len / 2..len / 2 + 1_000);
        }
        mesh.fetch(4, &file.item());
    }
    mesh.origin.stop();
    for item in &items {
        mesh.fetch(3, item);
        mesh.fetch(1, item);
    }
    for daemon in mesh.daemons() {
        assert_eq!(daemon.status().counter("corrupt"), 0, "N{}", daemon.node().number());
    }
}

fn under_either_placement(old_router: usize, delivery: &str) {
    with_each(Release::all(), |_, old| {
        for placement in ["", EVERY_RELAY] {
            serves_everyone(old, old_router, &format!("{placement} --delivery {delivery}"));
        }
    });
}

#[test]
fn each_is_the_gateway() {
    under_either_placement(1, "cut-through");
}

#[test]
fn each_is_a_cut_through_relay() {
    under_either_placement(2, "cut-through");
}

#[test]
#[ignore = "slow: cargo xtask test --all"]
fn each_is_a_symmetric_relay() {
    under_either_placement(2, "symmetric");
}

#[test]
fn each_is_a_leaf() {
    under_either_placement(4, "cut-through");
}

#[test]
fn each_relays_the_news_of_an_outage_and_goes_on_serving() {
    with_each(Release::all(), |_, old| {
        let lab = Topology::chain(3).build();
        let role = Mesh::roles(&lab);
        let mesh = Mesh::start_each_with_uplink(lab, |node| {
            let program = if node.number() == 2 { old } else { Program::under_test() };
            Some(start(node, program, &role(node)))
        });
        let wait_for = |state: &str| {
            mesh.daemon(3).wait_for_status(state, |it| it.0["uplink"]["state"] == state);
        };
        let [before, after] = ["/a", "/b"].map(|it| mesh.origin.host(it, StaticFile::new(9000)));
        mesh.fetch(3, &before.item());
        mesh.uplink().refuse();
        assert!(mesh.daemon(1).get(&after.item().url).status >= 502);
        wait_for("down");
        mesh.fetch(2, &before.item());
        mesh.uplink().restore();
        wait_for("up");
        mesh.fetch(2, &after.item());
        assert_eq!(mesh.daemon(2).status().counter("malformed"), 0);
    });
}

#[test]
fn an_old_server_finds_nothing_wrong_with_probes_and_passes_check() {
    with_each(Release::all(), |release, old| {
        let mesh = Mesh::start_each(Topology::chain(2).build(), |node| {
            (node.number() == 1).then(|| start(node, old, Mesh::GATEWAY))
        });
        let report = mesh.node(2).cache_user("--check --interface to-n1").success();
        assert_eq!(report.contains("no probes"), release == Release::FIRST, "{report}");
        assert!(report.contains("ms) and TCP"), "{report}");
        let status = mesh.daemon(1).status();
        // It takes a probe for an empty index.
        assert!(release > Release::FIRST || status.counter("index_updates") > 0, "no probe came");
        assert_eq!(["malformed", "denied"].map(|it| status.counter(it)), [0, 0]);
    });
}

#[test]
fn the_second_holds_the_seeds_of_another_models_image() {
    with_each(Release::all().skip(1).take(1), |_, old| {
        let lab = Topology::graph(4, &[(1, 2), (2, 3), (2, 4)]).build();
        // The hub has no room for them.
        let mesh = mix(lab, old, 3, |router| format!("--memory {}M", [32, 0, 32, 32][router - 1]));
        mesh.wait_for_neighbours();
        let [first, second] = [512, 20_001].map(|header| {
            let bytes = [content(&header.to_string(), header), content("shared", 2 << 20)].concat();
            mesh.origin.host(&format!("/{header}.bin"), StaticFile::of(&bytes)).item()
        });
        mesh.fetch(3, &first);
        let traffic = mesh.traffic_during(|| _ = mesh.fetch(4, &second));
        assert!(traffic.link(1, 2) < 1 << 19 && traffic.link(2, 3) > 3 << 19, "{traffic:?}");
    });
}
