//! An item that nobody has yet, over a chain of 20 Mbit/s links on which every relay keeps a copy.

use std::net::SocketAddr;

use anyhow::{Result, ensure};
use cache_lab::{Daemon, Lab, PROXY, Process, Topology, wait_until};

use super::figures::Target::{AtLeast, AtMost};
use super::figures::{Samples, heading, interleave, row};
use super::load::{self, ORIGIN, Report};
use super::{Options, chart};

const PLAIN: &str = "plain HTTP";
const WAYS: [&str; 4] = [PLAIN, "cut-through", "asymmetric", "symmetric"];

const EVERY_RELAY_CACHES: &str = "--scheme hop-by-hop --set cache-list.always=true \
     --set cache-list.copies=8 --set cache-list.spacing=1 --set limit.rate=0 --memory 256M";

/// The case that the targets speak of: bytes and hops.
const HEADLINE: (usize, usize) = (1 << 20, 5);

pub fn by_size(options: &Options) -> Result<()> {
    let sizes = [1 << 10, 10 << 10, 100 << 10, 1 << 20, 10 << 20];
    let labels = ["1 KB", "10 KB", "100 KB", "1 MB", "10 MB"];
    sweep(options, "size", "Five hops", labels, sizes.map(|size| (size, HEADLINE.1)))
}

pub fn by_hops(options: &Options) -> Result<()> {
    let labels = ["1 hop", "2 hops", "3 hops", "5 hops", "8 hops"];
    sweep(options, "hops", "1 MB", labels, [1, 2, 3, 5, 8].map(|hops| (HEADLINE.0, hops)))
}

fn sweep(
    options: &Options,
    name: &str,
    title: &str,
    labels: [&str; 5],
    cases: [(usize, usize); 5],
) -> Result<()> {
    heading(&[title, "Plain HTTP, ms", "Cut-through, times that", WAYS[2], WAYS[3]]);
    let mut series = WAYS.map(|way| (way, Vec::new()));
    let mut headline: [Samples; 2] = Default::default();
    for (label, (size, hops)) in labels.into_iter().zip(cases) {
        let chains = WAYS.map(|way| Chain::start(way, hops));
        let times = interleave(options.slow_rounds(), &chains, |chain| Ok([chain.fetch(size)?]))?;
        let ratios = times.each_ref().map(|[time]| time.over(&times[0][0]));
        row(label, &[&times[0][0], &ratios[1], &ratios[2], &ratios[3]]);
        series.iter_mut().zip(&ratios).for_each(|((_, all), ratio)| all.push(ratio.median()));
        if (size, hops) == HEADLINE {
            headline = [ratios[1].clone(), ratios[3].over(&ratios[1])];
        }
    }
    let [over_plain, lead] = &headline;
    heading(&["1 MB, five hops", "Ratio", "Target"]);
    row("Cut-through over plain HTTP", &[over_plain, &AtMost(1.05).judge(over_plain)]);
    row("Symmetric over cut-through", &[lead, &AtLeast(3.0).judge(lead)]);
    let path = options.charts.join(format!("first-fetch-{name}.svg"));
    let title = format!("{title}: a first fetch with every relay caching");
    chart::bars(&path, &title, "times plain routed HTTP", &labels, &series[1..])
}

/// The origin is on the first router, and the client on the last.
struct Chain {
    client_args: String,
    daemons: Vec<Daemon>,
    _origin: Process,
    lab: Lab,
}

impl Chain {
    fn start(way: &str, hops: usize) -> Self {
        let lab = Topology::chain(hops + 1).build();
        lab.links().for_each(|link| link.shape("20mbit"));
        let server = lab.node(1).addr();
        if way == PLAIN {
            let addr = SocketAddr::new(server, ORIGIN.port());
            let (client_args, origin) =
                (format!("--origin {addr}"), load::origin(lab.node(1), addr));
            return Self { client_args, daemons: Vec::new(), _origin: origin, lab };
        }
        let daemons = lab.nodes().iter().map(|node| {
            let role =
                if node.number() == 1 { load::GATEWAY } else { &format!("--server {server}") };
            node.daemon(&format!("{role} {EVERY_RELAY_CACHES} --delivery {way}"))
        });
        let (daemons, origin) = (daemons.collect(), load::origin(lab.node(1), ORIGIN));
        Self { client_args: format!("--proxy {PROXY}"), daemons, _origin: origin, lab }
    }

    /// The median milliseconds to the last byte.
    fn fetch(&self, size: usize) -> Result<f64> {
        let client = self.lab.node(self.lab.nodes().len());
        let held = || self.daemons.iter().map(|daemon| daemon.status().items()).collect::<Vec<_>>();
        let before = held();
        let count = ((512 << 10) / size).clamp(1, 25);
        // With a pause before each, small fetches find the links idle.
        let pace = if size < 100 << 10 { "--rate 20" } else { "" };
        let args = format!("--pattern miss --size {size} --requests {count} {pace} --timeout 60");
        let report = Report::of(client, &format!("{} {args}", self.client_args))?;
        ensure!(report.answered()? == count as f64, "the client ran out of time");
        wait_until("a copy at every router", || {
            held().iter().zip(&before).all(|(now, before)| now - before == count as u64)
        });
        Ok(report.median()? / 1e3)
    }
}
