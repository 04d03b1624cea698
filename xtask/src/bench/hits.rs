//! How long a hit takes, beside the peers.

use anyhow::Result;

use super::figures::Target::{AtLeast, AtMost};
use super::figures::{heading, interleave, row};
use super::load::{CLIENT_CORE, SERVER_CORE};
use super::servers::{Kind, Server};
use super::{Options, chart, cost};

pub fn round_trip(options: &Options) -> Result<()> {
    let kinds = [Kind::Tc, Kind::Socket, Kind::Memcached, Kind::Nginx, Kind::Squid];
    let placements = [
        ("A core each", SERVER_CORE, [8.0, 10.0, 15.0, 25.0]),
        ("One core", CLIENT_CORE, [1.0; 4]),
    ];
    let mut bars = Vec::new();
    for (placement, core, targets) in placements {
        let servers = kinds.map(|kind| Server::start(kind, core));
        servers.iter().try_for_each(|server| server.warm("--size 1K"))?;
        let figures = interleave(options.rounds, &servers, |server| {
            let report = server.hit(2, &format!("--size 1K --time {}", options.seconds))?;
            Ok([report.median()?, report.number("/last_byte_us/p99")?])
        })?;
        heading(&[placement, "Median, µs", "p99, µs", "Times TC's median", "Target"]);
        let [ours, our_tail] = &figures[0];
        row(servers[0].name, &[ours, our_tail, &"", &""]);
        for ((server, [median, tail]), target) in servers.iter().zip(&figures).skip(1).zip(targets)
        {
            let ratio = median.over(ours);
            row(server.name, &[median, tail, &ratio, &AtLeast(target).judge(&ratio)]);
        }
        bars.push((placement, figures.iter().map(|[median, _]| median.median()).collect()));
        if bars.len() == placements.len() {
            let names = servers.each_ref().map(|server| server.name);
            let path = options.charts.join("round-trip.svg");
            chart::bars(
                &path,
                "A 1 KB hit across one veth",
                "median round trip, µs",
                &names,
                &bars,
            )?;
        }
    }
    Ok(())
}

/// Each size of item, with the number of items and of clients. The last two are also multiplied by ten.
const LOCAL: [(&str, usize, usize); 2] = [("1K", 500, 8), ("60K", 100, 8)];

pub fn local_http(options: &Options) -> Result<()> {
    let servers = [Kind::Proxy, Kind::Nginx].map(|kind| Server::start(kind, SERVER_CORE));
    let mut growth = Vec::new();
    heading(&["Local hits each second", "This cache", "nginx", "Ratio", "Target"]);
    for (size, items, clients) in LOCAL {
        let workload = |scale| {
            format!("--size {size} --items {} --parallel {}", items * scale, clients * scale)
        };
        let cases = [(1, ""), (1, "--miss-first"), (10, "")];
        servers.iter().try_for_each(|server| server.warm(&workload(10)))?;
        let [ours, theirs] = interleave(options.rounds, &servers, |server| {
            let mut figures = [0.0; 6];
            for ((scale, more), figures) in cases.iter().zip(figures.chunks_mut(2)) {
                let args = format!("{} {more} --time {}", workload(*scale), options.seconds);
                let (report, used) = cost::of_process(server.process(), || server.hit(1, &args))?;
                figures.copy_from_slice(&[report.rate()?, used / report.answered()?]);
            }
            Ok(figures)
        })?;
        for (index, (scale, more)) in cases.iter().enumerate() {
            let (ours, theirs) = (&ours[2 * index], &theirs[2 * index]);
            let after = if more.is_empty() { "" } else { ", after a miss" };
            let name =
                format!("{} items of {size}B, {} clients{after}", items * scale, clients * scale);
            let ratio = ours.over(theirs);
            row(name, &[ours, theirs, &ratio, &AtLeast(1.2).judge(&ratio)]);
        }
        growth.push((size, [ours, theirs].map(|it| it[5].over(&it[1]))));
    }
    heading(&[
        "CPU time for a hit at ten times the scale, over that at one",
        "This cache",
        "nginx",
        "Target",
    ]);
    for (size, [ours, theirs]) in growth {
        row(format!("{size}B"), &[&ours, &theirs, &AtMost(1.3).judge(&ours)]);
    }
    Ok(())
}
