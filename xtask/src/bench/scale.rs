//! Whether a request costs more at a router with ten times the items, neighbours and clients.

use anyhow::Result;
use cache_lab::{Daemon, Lab, PROXY, Process, Program, Topology};

use super::figures::Target::AtMost;
use super::figures::{heading, interleave, row};
use super::load::{self, GATEWAY, ORIGIN, Report, SERVER_CORE};
use super::{Options, cost};

/// With these the daemons say hello, so that the hub knows its neighbours.
const SHARED: &str = "--set limit.rate=0 --scheme auto";

const COSTS: [&str; 3] =
    ["Kernel hit, round trip", "Local HTTP hit, daemon's CPU", "Miss, daemon's CPU"];

pub fn run(options: &Options) -> Result<()> {
    let stars = [Star::start(1)?, Star::start(10)?];
    let [small, large] = interleave(options.rounds, &stars, |star| star.costs(options.seconds))?;
    let titles = stars.each_ref().map(Star::title);
    heading(&["µs", &titles[0], &titles[1], "Ratio", "Target"]);
    for (name, (small, large)) in COSTS.iter().zip(small.iter().zip(&large)) {
        let ratio = large.over(small);
        row(name, &[small, large, &ratio, &AtMost(1.3).judge(&ratio)]);
    }
    Ok(())
}

/// Router 1 is the hub, and router 2 its gateway.
struct Star {
    items: usize,
    clients: usize,
    hub: Daemon,
    _others: Vec<Daemon>,
    _origin: Process,
    lab: Lab,
}

impl Star {
    fn start(scale: usize) -> Result<Self> {
        let (items, neighbours, clients) = (10_000 * scale, 4 * scale, 8 * scale);
        let edges: Vec<_> = (2..neighbours + 2).map(|leaf| (1, leaf)).collect();
        let lab = Topology::graph(neighbours + 1, &edges).build();
        let origin = load::origin(lab.node(2), ORIGIN);
        let server = format!("--server {}", lab.node(2).addr());
        let args = format!("{} {server} {SHARED} --memory 2G", lab.node(1).interface_flags());
        let hub =
            Daemon::start(lab.node(1), &load::pinned(Program::under_test(), SERVER_CORE), &args);
        let others = lab.nodes()[1..].iter().map(|node| {
            let role = if node.number() == 2 { GATEWAY } else { &server };
            node.daemon(&format!("{role} {SHARED} --memory 16M"))
        });
        let star = Self { items, clients, hub, _others: others.collect(), _origin: origin, lab };
        Report::of(star.lab.node(1), &format!("--proxy {PROXY} {} --warm -n 1", star.workload()))?;
        Ok(star)
    }

    fn title(&self) -> String {
        let neighbours = self.lab.nodes().len() - 1;
        format!("{} items, {neighbours} neighbours, {} clients", self.items, self.clients)
    }

    fn workload(&self) -> String {
        format!("--size 512 --items {}", self.items)
    }

    /// As [`COSTS`] lists them.
    fn costs(&self, seconds: u8) -> Result<[f64; 3]> {
        let (workload, gateway) = (self.workload(), self.lab.node(2).addr());
        let args = format!("--mesh {gateway} {workload} --time {seconds}");
        let kernel = Report::of(self.lab.node(3), &args)?.answered_by("kernel")?;
        let through_hub = |args: &str, role| {
            let args = format!("--proxy {PROXY} --parallel {} {workload} {args}", self.clients);
            let (report, used) =
                cost::of_process(&self.hub, || Report::of(self.lab.node(1), &args))?;
            anyhow::Ok(used * 1e6 / report.answered_by(role)?.answered()?)
        };
        let hit = through_hub(&format!("--time {seconds}"), "local")?;
        Ok([kernel.median()?, hit, through_hub("--pattern miss --requests 2000", "")?])
    }
}
