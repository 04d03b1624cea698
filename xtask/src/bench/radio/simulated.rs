//! The same field and the same requests, in cache-sim.

use std::fmt::Write;
use std::process::Command;

use anyhow::{Context, Result};
use cache_lab::{Field, RANGE, Rate};
use serde_json::Value;

use crate::process::{Run, cargo};
use crate::workspace;

/// About what the origin's header fields add to an item.
const FIELDS: usize = 60;

/// One request.
#[derive(Clone, Copy)]
pub struct Ask {
    pub seconds: f64,
    pub router: usize,
    pub item: usize,
}

/// What became of the requests.
#[derive(Clone, Copy)]
pub struct Figures {
    /// The mean of those that were answered.
    pub delay_ms: f64,
    /// For each request, without the routing daemon's.
    pub airtime_ms: f64,
    pub answered_percent: f64,
}

pub fn build() -> Result<()> {
    cargo().args(["build", "--quiet", "--release", "--package=cache-sim"]).run()
}

/// `args` are the daemons' own flags, and `settings` are more parameters of the scenario.
pub fn run(
    field: &Field,
    asks: &[Ask],
    len: usize,
    args: &str,
    settings: &[String],
) -> Result<Figures> {
    let dir = tempfile::tempdir()?;
    let (standard, bandwidth) = if field.rate == Rate::B2 { ("b", "2M") } else { ("g", "6M") };
    let scenario = format!(
        r#"movement = "movement.tcl"
        trace = "trace.csv"
        items.ttl = 0
        radio = {{ standard = "802.11{standard}", bandwidth = "{bandwidth}", range = {RANGE}, interference = {RANGE}, queue = 500 }}
        routing = {{ kind = "proactive", hops = false }}"#
    );
    let mut trace = String::from("time_s,client,object,bytes\n");
    for Ask { seconds, router, item } in asks {
        writeln!(trace, "{seconds},{},item{item},{}", router - 1, len + FIELDS)?;
    }
    for (name, text) in
        [("lab.toml", scenario), ("trace.csv", trace), ("movement.tcl", movement(field)?)]
    {
        std::fs::write(dir.path().join(name), text)?;
    }
    let mut command = Command::new(workspace().join("target/release/cache-sim"));
    command.args(["run", "--json", "--scenario"]).arg(dir.path().join("lab.toml"));
    command.args(args.replace("--delivery ", "--set delivery=").split_whitespace());
    command.args(settings.iter().flat_map(|setting| ["--set", setting]));
    let outcome: Value = serde_json::from_str(&command.read()?)?;
    let figure =
        |name: &str| outcome[name].as_f64().with_context(|| format!("cache-sim gave no {name}"));
    Ok(Figures {
        delay_ms: figure("mean_delay_ms")?,
        airtime_ms: 1e3 * figure("airtime_s")? / figure("requests")?,
        answered_percent: 100.0 * figure("success_ratio")?,
    })
}

/// In ns-2's format.
fn movement(field: &Field) -> Result<String> {
    let mut text = String::new();
    for (node, path) in field.paths.iter().enumerate() {
        writeln!(text, "$node_({node}) set X_ {}\n$node_({node}) set Y_ {}", path[0].x, path[0].y)?;
        for (from, to) in path.iter().zip(&path[1..]) {
            let speed = from.distance(to) / (to.seconds - from.seconds);
            writeln!(
                text,
                r#"$ns_ at {} "$node_({node}) setdest {} {} {speed}""#,
                from.seconds, to.x, to.y
            )?;
        }
    }
    Ok(text)
}
