//! The disk store at its extremes: one very large item, and very many small ones.

use std::fs;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use cache_core::ItemId;
use cache_core::pieces::FileId;
use cache_lab::{PROXY, Topology};

use super::Options;
use super::figures::Target::AtMost;
use super::figures::{heading, interleave, row};
use super::load::{self, GATEWAY, ORIGIN, Report};

const MEMORY_MB: u8 = 16;
const ITEMS: u64 = 100_000;

pub fn run(options: &Options) -> Result<()> {
    large_item(options)?;
    restart(options)?;
    shrink(options)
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
    daemon.wait_for_status("the writes", |it| it.number("store", "queued") == 0);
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

/// A start reads only names, so the files are empty.
fn lay_out(store: &Path, in_pieces: bool) -> Result<()> {
    for number in 0..ITEMS {
        let id = ItemId((u128::from(number) * 0x9e37_79b9).reverse_bits().to_be_bytes());
        let path = store.join(match in_pieces {
            true => format!("v2/{:02x}/{id}_{id}_0/00_01", FileId(id).extent(0).0[1]),
            false => format!("v1/{:02x}/{id}_{:016x}_1200_{}_0", id.0[0], 1, (1 << 40) + number),
        });
        path.parent().map(fs::create_dir_all).transpose()?;
        fs::write(path, "")?;
    }
    Ok(())
}

fn shrink(options: &Options) -> Result<()> {
    let results = interleave(options.slow_rounds(), &[false, true], |&in_pieces| {
        let lab = Topology::chain(2).build();
        let node = lab.node(1);
        let _origin = load::origin(node, ORIGIN);
        lay_out(&node.dir().join("store"), in_pieces)?;
        let began = Instant::now();
        let daemon = node.daemon(&format!("{GATEWAY} --memory 8M --store store --store-size 8G"));
        Report::of(node, &format!("--proxy {PROXY} --size 1K --requests 1"))?;
        let serves = began.elapsed();
        let is_swept = || {
            let (status, files) =
                (daemon.status(), node.sh("find store -mindepth 3 -type f | wc -l"));
            files.trim() == (status.items() + status.pieces()).to_string()
        };
        while !is_swept() {
            ensure!(began.elapsed().as_secs() < 300, "the files that it dropped are still there");
            std::thread::sleep(Duration::from_secs(1));
        }
        let peak = daemon.peak_resident() as f64 / f64::from(1 << 20);
        Ok([serves.as_secs_f64(), peak, began.elapsed().as_secs_f64()])
    })?;
    heading(&[
        "A start with `--memory 8M`",
        "Seconds until it serves",
        "Target",
        "Peak resident MB",
        "Target",
        "Seconds until the rest is deleted",
    ]);
    for (what, [serves, peak, swept]) in ["items", "large files"].iter().zip(&results) {
        let verdicts = [AtMost(2.0).judge(serves), AtMost(20.0).judge(peak)];
        row(format!("{ITEMS} {what}"), &[serves, &verdicts[0], peak, &verdicts[1], swept]);
    }
    Ok(())
}
