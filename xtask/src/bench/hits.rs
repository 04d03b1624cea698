//! How long a hit takes, beside the peers.

use anyhow::Result;

use super::figures::Target::AtLeast;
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

pub fn local_http(options: &Options) -> Result<()> {
    let servers = [Kind::Proxy, Kind::Nginx].map(|kind| Server::start(kind, SERVER_CORE));
    heading(&["", "Proxy", "nginx", "Ratio", "Target"]);
    for (size, items, clients, target) in
        [("1K", 20, 16, 1.2), ("1K", 5000, 16, 1.2), ("1M", 20, 4, 1.0)]
    {
        let args = format!("--size {size} --items {items}");
        servers.iter().try_for_each(|server| server.warm(&args))?;
        let [[ours, our_cost], [theirs, their_cost]] =
            interleave(options.rounds, &servers, |server| {
                let args = format!("{args} --parallel {clients} --time {}", options.seconds);
                let (report, used) = cost::of_process(server.process(), || server.hit(1, &args))?;
                Ok([report.rate()?, used * 1e6 / report.answered()?])
            })?;
        let ratio = ours.over(&theirs);
        let verdict = AtLeast(target).judge(&ratio);
        row(
            format!("{items} items of {size}B: hits a second"),
            &[&ours, &theirs, &ratio, &verdict],
        );
        let ratio = our_cost.over(&their_cost);
        row("… the server's CPU µs a hit", &[&our_cost, &their_cost, &ratio, &""]);
    }
    Ok(())
}
