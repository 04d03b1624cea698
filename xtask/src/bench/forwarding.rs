//! What the programs cost traffic that only passes through a router.

use anyhow::{Context, Result};
use cache_lab::{Program, Topology};

use super::Options;
use super::figures::Target::{AtLeast, AtMost};
use super::figures::{Samples, heading, interleave, row};
use super::load::{self, CLIENT_CORE, SERVER_CORE};

pub fn programs(options: &Options) -> Result<()> {
    let lab = Topology::chain(1).build();
    let program = load::pinned(Program::under_test(), SERVER_CORE);
    let runs =
        (0..options.rounds).map(|_| load::json(lab.node(1), &program, "bench programs --json"));
    let runs = runs.collect::<Result<Vec<_>>>()?;
    let nanos = |name: &str| -> Result<Samples> {
        runs.iter().map(|run| run[name].as_f64().with_context(|| format!("no {name}"))).collect()
    };
    heading(&["Packet", "ns", "Over an empty program", "Target"]);
    for name in runs[0].as_object().context("not an object")?.keys() {
        let (hook, case) = name.split_once(": ").context("a case without its hook")?;
        let empty = format!("{hook}: empty program");
        if *name != empty {
            let time = nanos(name)?;
            let extra = time.combine(&nanos(&empty)?, |ours, empty| ours - empty);
            let target = AtMost(if case.starts_with("other") { 20.0 } else { 150.0 });
            row(name, &[&time, &extra, &target.judge(&extra)]);
        }
    }
    Ok(())
}

pub fn iperf(options: &Options) -> Result<()> {
    heading(&["TCP, Gbit/s", "Nothing attached", "With the daemon", "Ratio", "Target"]);
    for (packets, segments) in [("64 KB packets", 65_535), ("1,500-byte packets", 1)] {
        let lab = Topology::chain(3).build();
        for link in lab.links() {
            link.sh(&format!("ip link set dev $DEV gso_max_segs {segments}"));
        }
        // A socket that starts under BBR may stay paced, and is then bound by its timers.
        lab.node(1).sh("echo reno >/proc/sys/net/ipv4/tcp_congestion_control");
        let (iperf, addr) = (Program::at("iperf3"), lab.node(3).addr());
        // Both ends share a core: between two, the cost of wake-ups swamps that of forwarding.
        let iperf = load::pinned(&iperf, CLIENT_CORE);
        let _server = load::listener(lab.node(3), &iperf, "--server", (addr, 5201).into());
        let [[bare], [attached]] = interleave(options.rounds, &[false, true], |&attached| {
            let daemon = attached.then(|| lab.node(2).daemon("--datapath tc"));
            let args = format!("--client {addr} --json -t {}", options.seconds);
            let result = load::json(lab.node(1), &iperf, &args)?;
            daemon.inspect(|daemon| drop(daemon.terminate()));
            let bits = result["end"]["sum_received"]["bits_per_second"].as_f64();
            Ok([bits.with_context(|| format!("iperf3 said {}", result["error"]))? / 1e9])
        })?;
        let ratio = attached.over(&bare);
        row(packets, &[&bare, &attached, &ratio, &AtLeast(0.97).judge(&ratio)]);
    }
    Ok(())
}
