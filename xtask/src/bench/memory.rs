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

/// Each sends more than `--memory` through the daemons.
const LOADS: [(&str, &str); 4] = [
    ("1 KB", "--size 1K --requests 40000 --parallel 16"),
    ("7 KB", "--size 7K --requests 12000 --parallel 16"),
    ("1 MB", "--size 1M --requests 150 --parallel 16"),
    ("100 MB", "--size 100M --requests 4 --parallel 4"),
];

const BUDGETS: [u8; 2] = [16, 64];

pub fn run(options: &Options) -> Result<()> {
    let [[squid]] = interleave(options.slow_rounds(), &[Kind::Squid], |&kind| {
        Ok([Server::start(kind, SERVER_CORE).process().resident() as f64 / MEGABYTE])
    })?;
    let idle = interleave(options.slow_rounds(), &BUDGETS, |&budget| {
        let lab = Topology::chain(2).build();
        let daemon = lab.node(1).daemon(&format!("--memory {budget}M"));
        let [now, peak] =
            [daemon.resident(), daemon.peak_resident()].map(|it| it as f64 / MEGABYTE);
        Ok([now, maps(&daemon)?, peak])
    })?;
    heading(&["Idle, MB", "Resident", "Maps", "Peak while starting", "Target"]);
    row("Squid", &[&squid, &"", &"", &""]);
    for (budget, [resident, maps, peak]) in BUDGETS.iter().zip(&idle) {
        let verdict = AtMost(10.0).judge(resident);
        row(format!("`--memory {budget}M`"), &[resident, maps, peak, &verdict]);
    }

    heading(&["Peak with maps, MB", "`--memory 16M`", "Target", "`--memory 64M`", "Target"]);
    let singly = LOADS.map(|(size, load)| (format!("Misses of {size}"), vec![load]));
    let in_turn = ("All four in turn".to_owned(), LOADS.map(|(_, load)| load).to_vec());
    for (name, loads) in singly.into_iter().chain([in_turn]) {
        let peaks = interleave(options.slow_rounds(), &BUDGETS, |&it| Ok([peak(it, &loads)?]))?;
        let verdict = |at: usize| AtMost(f64::from(BUDGETS[at] + 12)).judge(&peaks[at][0]);
        row(name, &[&peaks[0][0], &verdict(0), &peaks[1][0], &verdict(1)]);
    }
    Ok(())
}

/// The most that a new gateway, or its client's router, takes under `loads`.
fn peak(budget: u8, loads: &[&str]) -> Result<f64> {
    let lab = Topology::chain(2).build();
    let _origin = load::origin(lab.node(1), ORIGIN);
    let roles = [(1, load::GATEWAY.to_owned()), (2, format!("--server {}", lab.node(1).addr()))];
    let daemons =
        roles.map(|(at, role)| lab.node(at).daemon(&format!("{role} --memory {budget}M")));
    let mut most: f64 = 0.0;
    for load in loads {
        let maps_before = [maps(&daemons[0])?, maps(&daemons[1])?];
        for daemon in &daemons {
            // Starts the peak afresh.
            daemon.reset_peak();
        }
        Report::of(lab.node(2), &format!("--proxy {PROXY} --pattern miss --time 60 {load}"))?;
        for (daemon, before) in daemons.iter().zip(maps_before) {
            most = most.max(daemon.peak_resident() as f64 / MEGABYTE + maps(daemon)?.max(before));
        }
    }
    Ok(most)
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
