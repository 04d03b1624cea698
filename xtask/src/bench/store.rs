//! The disk store at its extremes: one very large item, and very many small ones.

use std::time::Instant;

use anyhow::{Result, ensure};
use cache_lab::{PROXY, Topology};

use super::Options;
use super::figures::Target::AtMost;
use super::figures::{heading, interleave, row};
use super::load::{self, GATEWAY, ORIGIN, Report};

const MEMORY_MB: u8 = 16;
const ITEMS: u64 = 100_000;

pub fn run(options: &Options) -> Result<()> {
    large_item(options)?;
    restart(options)
}

fn large_item(options: &Options) -> Result<()> {
    let stores = ["", "--store store --store-size 2G"];
    let peaks = interleave(options.slow_rounds(), &stores, |store| {
        let lab = Topology::chain(2).build();
        let _origin = load::origin(lab.node(1), ORIGIN);
        let roles = [(1, GATEWAY.to_owned()), (2, format!("--server {}", lab.node(1).addr()))];
        let daemons = roles.map(|(number, role)| {
            lab.node(number).daemon(&format!("{role} --memory {MEMORY_MB}M {store}"))
        });
        Report::of(lab.node(2), &format!("--proxy {PROXY} --size 1G --requests 1 --time 300"))?;
        ensure!(store.is_empty() || daemons[1].status().items() == 1, "the item was not stored");
        Ok(daemons.each_ref().map(|daemon| daemon.peak_resident() as f64 / f64::from(1 << 20)))
    })?;
    heading(&[
        &format!("1 GB with `--memory {MEMORY_MB}M`, peak resident MB"),
        "Gateway",
        "Requester",
        "Target",
    ]);
    for (name, [gateway, requester]) in ["Passed on", "Stored on disk"].iter().zip(&peaks) {
        let verdict =
            AtMost(f64::from(MEMORY_MB + 12)).judge(&gateway.combine(requester, f64::max));
        row(name, &[gateway, requester, &verdict]);
    }
    Ok(())
}

fn restart(options: &Options) -> Result<()> {
    let lab = Topology::chain(2).build();
    let node = lab.node(1);
    let _origin = load::origin(node, ORIGIN);
    let mut daemon = node.daemon(&format!("{GATEWAY} --memory 64M --store store"));
    let workload = format!("--proxy {PROXY} --size 1K --items {ITEMS}");
    Report::of(node, &format!("{workload} --warm --requests 1"))?;
    let [[seconds]] = interleave(options.rounds, &[()], |()| {
        daemon.kill();
        let began = Instant::now();
        daemon.restart();
        let took = began.elapsed();
        ensure!(daemon.status().items() == ITEMS, "the restart lost items");
        Report::of(node, &format!("{workload} --requests 100"))?.answered_by("local")?;
        Ok([took.as_secs_f64()])
    })?;
    heading(&["After SIGKILL", "Seconds until the proxy port opens", "Target"]);
    row(format!("{ITEMS} items of 1 KB"), &[&seconds, &AtMost(2.0).judge(&seconds)]);
    Ok(())
}
