//! The `cache-sim` command, as a user runs it.

use std::fs;
use std::process::Command;

use serde_json::Value;
use tempfile::TempDir;

/// A server that is best connected, with a branch of two hops.
const MAP: &str = r#"{"links": [{"source": "hub", "target": "a"}, {"source": "hub", "target": "b"},
    {"source": "hub", "target": "c"}, {"source": "c", "target": "<d>", "type": "vpn"}]}"#;

struct Folder(TempDir);

impl Folder {
    fn with(files: &[(&str, &str)]) -> Self {
        let folder = tempfile::tempdir().unwrap();
        files.iter().for_each(|(name, text)| fs::write(folder.path().join(name), text).unwrap());
        Self(folder)
    }

    fn sim(&self, arguments: &str) -> Result<String, String> {
        let mut command = Command::new(env!("CARGO_BIN_EXE_cache-sim"));
        let output = command.args(arguments.split(' ')).current_dir(&self.0).output().unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        if output.status.success() { Ok(text(output.stdout)) } else { Err(text(output.stderr)) }
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.0.path().join(name)).unwrap()
    }
}

#[test]
fn a_link_of_unknown_type_gets_a_warning() {
    let warnings = |kind: &str| {
        let folder = Folder::with(&[("map.json", &MAP.replace("vpn", kind))]);
        let mut command = Command::new(env!("CARGO_BIN_EXE_cache-sim"));
        command.args("run --topology map.json --set warm-up=0 --set duration=8s".split(' '));
        let output = command.current_dir(&folder.0).output().unwrap();
        assert!(output.status.success(), "{output:?}");
        String::from_utf8(output.stderr).unwrap()
    };
    assert!(warnings("wfii").contains("links of unknown type (`wfii`) are taken for wires"));
    assert_eq!(["vpn", "WiFi", "other"].map(warnings), ["", "", ""]);
}

#[test]
fn every_built_in_scenario_gives_the_six_figures() {
    for name in ["coop-2005", "coop-thesis", "zone", "zhao-cao-testbed", "zhao-cao", "clir"] {
        let short = "--set warm-up=0 --set duration=8s";
        let printed =
            Folder::with(&[]).sim(&format!("run --scenario {name} --seed 2 --json {short}"));
        let figures: Value = serde_json::from_str(&printed.unwrap()).unwrap();
        let ratios = ["success_ratio", "server_ratio", "mean_hops", "mean_delay_ms"];
        for key in ratios.into_iter().chain(["messages_per_request", "bytes_per_request"]) {
            assert!(figures[key].as_f64().unwrap() > 0.0, "{name}: {key}");
        }
    }
}

#[test]
fn a_trace_whose_clients_are_nodes_is_replayed_at_them() {
    let trace = "time_s,client,object,bytes\n0,c,x,50000\n5,<d>,x,0\n9,<d>,x,50000\n";
    let folder = Folder::with(&[("map.json", MAP), ("trace.csv", trace)]);
    folder.sim("run --topology map.json --trace trace.csv --scheme hop-by-hop --log log").unwrap();
    let log = folder.read("log");
    let served: Vec<_> =
        log.lines().map(|it| it.split(',').collect::<Vec<_>>()[2..6].join(" ")).collect();
    assert_eq!(served, ["object via holder hops", "x server hub 1", "x path c 1", "x local <d> 0"]);
}

#[test]
fn a_node_that_moves_out_of_range_is_cut_off() {
    let movement = "$node_(0) set X_ 0\n$node_(0) set Y_ 0\n$node_(1) set X_ 0\n$node_(1) set Y_ 0\n\
        $ns_ at 0 \"$node_(1) setdest 900 0 1\"\n";
    let scenario =
        "movement = 'away.tcl'\nscheme = 'none'\nduration = 500\nrequests.interval = 1\n";
    let folder = Folder::with(&[("away.tcl", movement), ("away.toml", scenario)]);
    let figures: Value = folder.sim("run --scenario away.toml --json").unwrap().parse().unwrap();
    assert!((0.43..0.57).contains(&figures["success_ratio"].as_f64().unwrap()), "{figures}");
}

#[test]
fn a_sweep_gives_a_line_a_variant_and_a_page_that_stands_alone() {
    let folder = Folder::with(&[("map.json", MAP)]);
    let sweep = "--schemes simple,auto --seeds 2 --sweep cache.items=5,50 --set duration=200";
    let csv =
        folder.sim(&format!("compare --topology map.json {sweep} --csv --report r.html")).unwrap();
    let variants: Vec<_> =
        csv.lines().map(|it| it.split(',').take(2).collect::<Vec<_>>().join(" ")).collect();
    assert_eq!(variants, ["scheme cache.items", "simple 5", "auto 5", "simple 50", "auto 50"]);
    let page = folder.read("r.html");
    assert_eq!(page.matches("<svg").count(), 7);
    assert!(page.contains("&lt;d&gt;") && !page.contains("src=") && !page.contains("href="));
}

#[test]
fn a_roll_out_on_a_map_gives_its_link_crossings() {
    let folder = Folder::with(&[("map.json", MAP)]);
    let subject = "--scenario firmware --topology map.json --set rollout.images=300K";
    let figures: Value = folder.sim(&format!("run {subject} --json")).unwrap().parse().unwrap();
    let keys = ["uplink_copies", "mesh_floor_copies", "mesh_uncached_copies"];
    assert_eq!(keys.map(|key| figures[key].as_f64().unwrap().round()), [1.0, 4.0, 5.0]);
    let csv = folder.sim(&format!("compare {subject} --schemes auto --seeds 1 --csv")).unwrap();
    assert!(csv.contains(",mesh_uncached_copies_ci95\n") && csv.ends_with(",5.0000,0.0000\n"));
}

#[test]
fn mistakes_are_named() {
    let folder =
        Folder::with(&[("bad.toml", "nodes = 9\n\n[radio]\nrnage = 100\n"), ("bad.json", "[")]);
    for (arguments, cause) in [
        ("--scenario bad.toml", "bad.toml: line 4: there is no parameter `radio.rnage`"),
        ("--scenario bad.toml", "the nearest is `radio.range`"),
        ("--scenario cilr", "one of coop-2005"),
        ("--topology bad.json", "bad.json: line 1"),
        ("--topology none.json", "cannot read none.json"),
        ("--scenario zone --set duration=5s", "longer than `warm-up`"),
        ("--scenario zone --set servers=99", "no such node"),
        ("--scenario zone --set trace=t.csv", "with --trace"),
        ("--scenario zone --set radio.loss=2", "0 to 1"),
        ("--scenario firmware --set rollout.images=6,5M", "from 1K"),
        ("--scenario firmware --set rollout.order=later", "in-turn, at-once"),
        ("--scenario firmware --set speed=1 --set nodes=20", "needs a `duration`"),
    ] {
        let error = folder.sim(&format!("run {arguments}")).unwrap_err();
        assert!(error.contains(cause) && error.lines().count() == 1, "{error}");
    }
}

#[test]
fn a_buyer_is_told_the_gigabytes_the_time_and_the_gateway() {
    let folder = Folder::with(&[("map.json", MAP)]);
    let ask = |more: &str| {
        folder.sim(&format!("estimate --topology map.json --set rollout.images=1M {more}"))
    };
    let best = |more: &str| {
        serde_json::from_str::<Value>(&ask(&format!("--json {more}")).unwrap()).unwrap()[0].clone()
    };
    let figure = |it: &Value, side: &str, name: &str| it[side][name].as_f64().unwrap();
    let slow = best("--uplink 1M --memory 8M");
    assert_eq!(slow["gateway"], "hub");
    // Four routers fetch one image, which takes 8.4 s on the uplink.
    let copies =
        ["without", "with"].map(|it| (figure(&slow, it, "uplink_bytes") / 1_048_576.0).round());
    assert_eq!(copies, [4.0, 1.0]);
    assert!((33.5..38.0).contains(&figure(&slow, "without", "waiting_s")), "{slow}");
    assert!((8.3..12.0).contains(&figure(&slow, "with", "waiting_s")), "{slow}");
    let small = best("--uplink 100M --memory 1M --gateway a");
    assert!(small["gateway"] == "a" && figure(&small, "without", "waiting_s") < 8.0, "{small}");
    assert!(
        ask("--uplink 1M --memory 8M")
            .unwrap()
            .starts_with("With the gateway at hub, the cache saves 0.003 GB")
    );
    assert!(ask("--uplink fast --memory 8M").unwrap_err().contains("uplink's speed"));
}
