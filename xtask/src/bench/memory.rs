//! Resident memory, with the maps that the kernel keeps for the daemon.

use std::collections::HashMap;
use std::fs;

use anyhow::Result;
use cache_lab::{PROXY, Process, Topology};

use super::Options;
use super::figures::Target::AtMost;
use super::figures::{heading, interleave, row};
use super::load::{self, ORIGIN, Report, SERVER_CORE};
use super::servers::{Kind, Server};

const MEGABYTE: f64 = (1 << 20) as f64;

/// One after another, each sends more than `--memory` through the daemons.
const LOADS: [(&str, &str); 4] = [
    ("1 KB", "--size 1K --requests 60000 --parallel 16"),
    ("7 KB", "--size 7K --requests 20000 --parallel 16"),
    ("1 MB", "--size 1M --requests 300 --parallel 16"),
    ("100 MB", "--size 100M --requests 4 --parallel 4"),
];

const BUDGETS: [u8; 2] = [16, 64];

pub fn run(options: &Options) -> Result<()> {
    let [[squid]] = interleave(options.slow_rounds(), &[Kind::Squid], |&kind| {
        Ok([Server::start(kind, SERVER_CORE).process().resident() as f64 / MEGABYTE])
    })?;
    let figures = interleave(options.slow_rounds(), &BUDGETS, |&budget| one_run(budget))?;

    heading(&["Idle, MB", "Resident", "Maps", "Target"]);
    row("Squid", &[&squid, &"", &""]);
    for (budget, [resident, maps, ..]) in BUDGETS.iter().zip(&figures) {
        row(format!("`--memory {budget}M`"), &[resident, maps, &AtMost(10.0).judge(resident)]);
    }
    heading(&["Peak with maps, MB", "Gateway", "Client's router", "Target"]);
    for (budget, [_, _, peaks @ ..]) in BUDGETS.iter().zip(&figures) {
        for ((size, _), [gateway, client]) in LOADS.iter().zip(peaks.as_chunks().0) {
            let verdict = AtMost(f64::from(budget + 12)).judge(&gateway.combine(client, f64::max));
            row(format!("`--memory {budget}M`, misses of {size}"), &[gateway, client, &verdict]);
        }
    }
    Ok(())
}

/// Resident and in maps when idle, and then each daemon's peak under each load.
fn one_run(budget: u8) -> Result<[f64; 2 + 2 * LOADS.len()]> {
    let lab = Topology::chain(2).build();
    let _origin = load::origin(lab.node(1), ORIGIN);
    let roles = [(1, load::GATEWAY.to_owned()), (2, format!("--server {}", lab.node(1).addr()))];
    let daemons =
        roles.map(|(at, role)| lab.node(at).daemon(&format!("{role} --memory {budget}M")));
    let mut figures = vec![daemons[1].resident() as f64 / MEGABYTE, maps(&daemons[1])?];
    for (_, load) in LOADS {
        let maps_before = [maps(&daemons[0])?, maps(&daemons[1])?];
        for daemon in &daemons {
            // Starts the peak afresh.
            fs::write(format!("/proc/{}/clear_refs", daemon.id()), "5")?;
        }
        Report::of(lab.node(2), &format!("--proxy {PROXY} --pattern miss --time 60 {load}"))?;
        for (daemon, before) in daemons.iter().zip(maps_before) {
            figures.push(daemon.peak_resident() as f64 / MEGABYTE + maps(daemon)?.max(before));
        }
    }
    Ok(figures[..].try_into()?)
}

/// The megabytes in a process's maps, by the kernel's account, which is of real use since Linux 6.4.
fn maps(process: &Process) -> Result<f64> {
    let mut bytes = HashMap::new();
    for entry in fs::read_dir(format!("/proc/{}/fdinfo", process.id()))? {
        let info = fs::read_to_string(entry?.path()).unwrap_or_default();
        let field = |name| {
            info.lines().find_map(|line| line.strip_prefix(name)?.trim().parse::<u64>().ok())
        };
        bytes.extend(field("map_id:").zip(field("memlock:")));
    }
    Ok(bytes.values().sum::<u64>() as f64 / MEGABYTE)
}
