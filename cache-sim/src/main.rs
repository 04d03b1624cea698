//! The `cache-sim` command.

use std::fs::File;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use cache_core::Delivery;
use cache_core::catalog::Replacement;
use cache_core::quantity::Size;
use cache_core::schemes::SchemeName;
use cache_sim::compare::{Comparison, Sweep};
use cache_sim::estimate::{self, Cost};
use cache_sim::formulas::Model;
use cache_sim::generate::Community;
use cache_sim::metrics::Traffic;
use cache_sim::report::{self, table};
use cache_sim::rollout::Copies;
use cache_sim::{Inputs, Metric, Outcome, Scenario, reproduce};
use clap::{Args, Parser, value_parser};
use serde_json::{Value, json};

/// Simulate the mesh cache: the daemon's own code on a model of a radio network
#[derive(Parser)]
#[command(version)]
enum Command {
    /// Simulate one scheme on one seed
    Run(Run),
    /// Simulate several schemes on several seeds, on all cores
    Compare(Compare),
    /// Say what the cache saves on your map, with your uplink and memory, and with which gateway
    Estimate(Estimate),
    /// Print the cost model of Du's thesis
    Formulas(Formulas),
    /// Print a map in the shape of a community mesh, for --topology
    Generate(Community),
    /// List what --set, --sweep and scenario files can set
    Parameters,
    /// Check the papers' claims, compare auto with their schemes, and update the manual
    Reproduce(Reproduce),
}

#[derive(Args)]
struct Subject {
    /// A TOML file, or coop-2005, coop-thesis, zone, zhao-cao-testbed, zhao-cao, clir or firmware
    #[arg(long, value_name = "NAME|FILE", required_unless_present = "topology")]
    scenario: Option<String>,
    /// A JSON map of nodes and links, alone or in place of the scenario's; the server is on the best-connected node
    #[arg(long, value_name = "FILE")]
    topology: Option<PathBuf>,
    /// Requests to replay: CSV with time_s, client, object and bytes, or one key a line
    #[arg(long, value_name = "FILE")]
    trace: Option<PathBuf>,
    /// An ns-2 movement file, in place of the scenario's own nodes
    #[arg(long, value_name = "FILE")]
    movement: Option<PathBuf>,
    /// cut-through, asymmetric or symmetric
    #[arg(long, value_name = "HOW")]
    delivery: Option<Delivery>,
    /// A replacement rule in place of the scheme's own
    #[arg(long, value_name = "RULE")]
    replacement: Option<Replacement>,
    /// The daemon's --memory on every router, in place of the scenario's caches
    #[arg(long, value_name = "SIZE")]
    memory: Option<Size>,
    /// A parameter of the model, or a setting of the routers; repeatable
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,
}

#[derive(Args)]
struct Run {
    #[command(flatten)]
    subject: Subject,
    /// The scheme that every router runs [default: the scenario's, or auto]
    #[arg(long, value_name = "NAME")]
    scheme: Option<SchemeName>,
    /// The same seed gives the same figures
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    /// Write a CSV line for each request: who answered it, and how fast
    #[arg(long, value_name = "FILE")]
    log: Option<PathBuf>,
    /// Give all large files the same bytes in this last part of each, such as 60%
    #[arg(long, value_name = "PART")]
    shared: Option<String>,
    /// The speed of each server's uplink in bits a second, such as 10M [default: no limit]
    #[arg(long, value_name = "SPEED")]
    uplink: Option<String>,
}

#[derive(Args)]
#[command(mut_arg("memory", |it| it.required(true)))]
#[command(
    after_help = "With neither --scenario nor --trace, each router fetches one of three firmware images."
)]
struct Estimate {
    #[command(flatten)]
    subject: Subject,
    /// The speed of the uplink in bits a second, such as 10M
    #[arg(long, value_name = "SPEED")]
    uplink: String,
    /// The node that has the uplink [default: the best of the three best-connected]
    #[arg(long, value_name = "NODE")]
    gateway: Option<String>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Args)]
struct Compare {
    #[command(flatten)]
    subject: Subject,
    /// The schemes to compare [default: all]
    #[arg(long, alias = "scheme", value_name = "NAME,...", value_delimiter = ',')]
    schemes: Vec<SchemeName>,
    /// How many seeds to run each on
    #[arg(long, value_name = "N", default_value_t = 5, value_parser = value_parser!(u32).range(1..=1000))]
    seeds: u32,
    /// The first of them
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u32,
    /// Repeat it all for each value of one parameter
    #[arg(long, value_name = "KEY=VALUE,...")]
    sweep: Option<Sweep>,
    /// Print CSV in place of a table
    #[arg(long)]
    csv: bool,
    /// Write a page with charts and a picture of the mesh
    #[arg(long, value_name = "FILE.html")]
    report: Option<PathBuf>,
}

#[derive(Args)]
struct Formulas {
    /// L: hops to the server
    #[arg(long, default_value_t = 20, value_parser = value_parser!(u8).range(1..))]
    hops: u8,
    /// P: the chance that any one node holds the item
    #[arg(long, default_value_t = 0.1)]
    probability: f64,
    /// ρ: nodes to a square hop
    #[arg(long, default_value_t = 1.0)]
    density: f64,
}

#[derive(Args)]
struct Reproduce {
    /// The folder that holds simulator.md
    #[arg(long, value_name = "DIR")]
    docs: PathBuf,
    /// The map of Freifunk Leipzig. Without it and the trace, their figures stay as they are
    #[arg(long, value_name = "FILE", requires = "trace")]
    topology: Option<PathBuf>,
    /// The NASA trace
    #[arg(long, value_name = "FILE", requires = "topology")]
    trace: Option<PathBuf>,
}

fn main() -> ExitCode {
    let text = match Command::parse() {
        Command::Run(run) => run.execute(),
        Command::Compare(compare) => compare.execute(),
        Command::Estimate(estimate) => estimate.execute(),
        Command::Formulas(formulas) => formulas.execute(),
        Command::Generate(community) => Ok(format!("{}\n", community.map())),
        Command::Parameters => Ok(parameters()),
        Command::Reproduce(it) => reproduce::run(&it.docs, it.topology.zip(it.trace)),
    };
    let printed = text.and_then(|text| match io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        other => other.context("cannot print the result"),
    });
    printed.map_or_else(
        |error| {
            eprintln!("cache-sim: {error:#}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}

/// Before the runs, so that a bad path costs none.
fn create(file: Option<PathBuf>) -> Result<Option<File>> {
    file.map(|file| File::create(&file).with_context(|| format!("cannot write {}", file.display())))
        .transpose()
}

impl Subject {
    fn load(self) -> Result<(Scenario, Inputs)> {
        let mut scenario = match (self.scenario, self.topology) {
            (None, Some(file)) => Scenario::of_topology(file),
            (name, topology) => {
                let scenario = Scenario::load(&name.unwrap_or_default())?;
                Scenario { topology: topology.or(scenario.topology.clone()), ..scenario }
            }
        };
        if let Some(file) = self.trace {
            scenario.replay(file);
        }
        scenario.movement = self.movement.or(scenario.movement);
        scenario.delivery = self.delivery.unwrap_or(scenario.delivery);
        scenario.replacement = self.replacement.or(scenario.replacement);
        self.memory.iter().try_for_each(|&it| estimate::set_memory(&mut scenario, it))?;
        self.set.iter().try_for_each(|assignment| scenario.assign(assignment))?;
        let inputs = Inputs::read(&scenario)?;
        if let Some(warning) = inputs.warning() {
            eprintln!("cache-sim: warning: {warning}");
        }
        Ok((scenario, inputs))
    }
}

impl Run {
    fn execute(self) -> Result<String> {
        let (mut scenario, mut inputs) = self.subject.load()?;
        self.shared.iter().try_for_each(|part| inputs.share_content(part))?;
        self.uplink.iter().try_for_each(|speed| inputs.limit_uplink(speed))?;
        scenario.scheme = self.scheme.unwrap_or(scenario.scheme);
        let log = create(self.log)?;
        let outcome = cache_sim::run(&scenario, &inputs, self.seed)?;
        log.map(|file| outcome.write_log(file)).transpose().context("cannot write the log")?;
        let servers = inputs.servers(&scenario, self.seed)?;
        if self.json {
            let mut object = to_json(&outcome);
            object["servers"] = servers.into();
            return Ok(format!("{object}\n"));
        }
        let figures = Metric::ALL.iter().map(|&metric| {
            vec![metric.title().to_owned(), format!("{:.2}", outcome.get(metric) * metric.scale())]
        });
        let copies =
            copies(&outcome).map(|(it, value)| vec![it.title().into(), format!("{value:.2}")]);
        let (requests, nodes) = (outcome.records.len(), outcome.names.len());
        Ok(format!(
            "{} on {}, seed {}: {requests} requests, {nodes} routers, served by {}\n{}",
            scenario.scheme,
            scenario.name,
            self.seed,
            servers.join(", "),
            table::aligned(&figures.chain(copies).collect::<Vec<_>>())
        ))
    }
}

fn copies(outcome: &Outcome) -> impl Iterator<Item = (Copies, f64)> {
    Copies::ALL.iter().copied().zip(outcome.copies.into_iter().flatten())
}

fn to_json(outcome: &Outcome) -> Value {
    let bytes = Traffic::LABELS.iter().copied().zip(outcome.bytes);
    let counters = outcome.counters.iter().map(|(counter, count)| (counter.label(), count));
    let mut object = json!({
        "nodes": outcome.names.len(),
        "requests": outcome.records.len(),
        "airtime_s": outcome.airtime.as_secs_f64(),
        "bytes": Value::from_iter(bytes),
        "counters": Value::from_iter(counters),
    });
    for &metric in Metric::ALL {
        object[metric.label()] = outcome.get(metric).into();
    }
    copies(outcome).for_each(|(figure, value)| object[figure.label()] = value.into());
    object
}

impl Estimate {
    fn execute(mut self) -> Result<String> {
        if self.subject.trace.is_none() {
            self.subject.scenario.get_or_insert("firmware".into());
        }
        let (mut scenario, mut inputs) = self.subject.load()?;
        inputs.limit_uplink(&self.uplink)?;
        scenario.servers = self.gateway.map_or(scenario.servers, |it| vec![it]);
        let all = estimate::run(&scenario, &inputs, 1)?;
        if self.json {
            let cost = |it: Cost| {
                let Cost { uplink_bytes, mesh_bytes, waiting_s, requests, failed, .. } = it;
                json!({ "uplink_bytes": uplink_bytes, "mesh_bytes": mesh_bytes, "waiting_s": waiting_s,
                        "requests": requests, "failed": failed })
            };
            let all = all.iter().map(|it| {
                json!({ "gateway": it.gateway, "without": cost(it.without), "with": cost(it.with) })
            });
            return Ok(format!("{}\n", Value::from_iter(all)));
        }
        let figures = |it: Cost| {
            [it.uplink_bytes as f64 / 1e9, it.mesh_bytes as f64 / 1e9, it.waiting_s / 60.0]
        };
        let titles = ["Gateway", "Uplink, GB", "Mesh links, GB", "Waiting, min", "Failed"];
        let mut cells = vec![Vec::from(titles.map(String::from))];
        for it in &all {
            for (name, cost) in [("no cache", it.without), ("the cache", it.with)] {
                let [uplink, mesh, waiting] = figures(cost);
                let [uplink, mesh] = [uplink, mesh].map(|it| format!("{it:.3}"));
                let name = format!("{}, {name}", it.gateway.escape_debug());
                cells.push(vec![
                    name,
                    uplink,
                    mesh,
                    format!("{waiting:.1}"),
                    cost.failed.to_string(),
                ]);
            }
        }
        let best = all.first().context("the map has no node")?;
        let [uplink, _, waiting] =
            [0, 1, 2].map(|at| figures(best.without)[at] - figures(best.with)[at]);
        Ok(format!(
            "With the gateway at {}, the cache saves {uplink:.3} GB on the uplink and {waiting:.1} \
             minutes of waiting, in {} requests.\n{}",
            best.gateway.escape_debug(),
            best.with.requests,
            table::aligned(&cells)
        ))
    }
}

impl Compare {
    fn execute(self) -> Result<String> {
        let ((scenario, _), page) = (self.subject.load()?, create(self.report)?);
        let schemes = if self.schemes.is_empty() { SchemeName::ALL } else { &self.schemes };
        let seeds = self.seed.into()..u64::from(self.seed) + u64::from(self.seeds);
        let comparison = Comparison::run(scenario, schemes, self.sweep, seeds)?;
        if let Some(mut file) = page {
            file.write_all(report::page(&comparison)?.as_bytes())
                .context("cannot write the report")?;
        }
        if !self.csv {
            return Ok(table::aligned(&comparison.cells()));
        }
        let mut csv = Vec::new();
        comparison.write_csv(&mut csv)?;
        Ok(String::from_utf8(csv)?)
    }
}

impl Formulas {
    fn execute(self) -> Result<String> {
        let Self { hops: server, probability, density } = self;
        ensure!((0.0..=1.0).contains(&probability), "--probability must be from 0 to 1");
        ensure!(density > 0.0 && density.is_finite(), "--density must be more than 0");
        let model = Model { server, probability, density };
        let mut costs = vec![("simple".to_owned(), model.simple())];
        costs.push(("hop-by-hop".to_owned(), model.hop_by_hop()));
        costs.extend((1..=4).map(|it| (format!("zone, radius {it}"), model.zone(it))));
        costs.extend((1..=4).map(|it| (format!("cocktail, radius {it}"), model.cocktail(it))));
        let mut cells =
            vec![["Scheme", "Delay, hops", "Energy, messages"].map(String::from).to_vec()];
        for (name, cost) in costs {
            cells.push(vec![name, format!("{:.5}", cost.delay), format!("{:.5}", cost.energy)]);
        }
        Ok(table::aligned(&cells))
    }
}

fn parameters() -> String {
    let model = Scenario::PARAMETERS.iter().map(|&(key, value, doc)| (key, value.to_owned(), doc));
    let all = model.chain(Scenario::default().settings.describe());
    all.map(|(key, value, doc)| format!("{key:<22}{value:<13}{}\n", doc.trim())).collect()
}
