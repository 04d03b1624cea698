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

/// Each sends several times `--memory` through the daemon.
const LOADS: [&str; 4] = [
    "--size 1K --requests 60000 --parallel 16",
    "--size 7K --requests 20000 --parallel 16",
    "--size 1M --requests 300 --parallel 16",
    "--size 100M --requests 4 --parallel 4",
];

pub fn run(options: &Options) -> Result<()> {
    heading(&["MB", "Resident", "Maps", "Together", "Target"]);
    let [[squid]] = interleave(options.slow_rounds(), &[Kind::Squid], |&kind| {
        Ok([Server::start(kind, SERVER_CORE).process().resident() as f64 / MEGABYTE])
    })?;
    row("Squid, idle", &[&squid, &"", &"", &""]);

    let budgets = [16, 64];
    let figures = interleave(options.slow_rounds(), &budgets, |budget| {
        let lab = Topology::chain(2).build();
        let _origin = load::origin(lab.node(1), ORIGIN);
        let _gateway = lab.node(1).daemon(&format!("{} --memory 1G", load::GATEWAY));
        let args = format!("--server {} --memory {budget}M", lab.node(1).addr());
        let daemon = lab.node(2).daemon(&args);
        let idle = [daemon.resident() as f64 / MEGABYTE, maps(&daemon)?];
        let mut worst = [0.0; 2];
        for load in LOADS {
            // Starts the peak afresh.
            fs::write(format!("/proc/{}/clear_refs", daemon.id()), "5")?;
            let maps_before = maps(&daemon)?;
            Report::of(lab.node(2), &format!("--proxy {PROXY} --pattern miss --time 60 {load}"))?;
            let peak = [daemon.peak_resident() as f64 / MEGABYTE, maps(&daemon)?.max(maps_before)];
            if peak[0] + peak[1] > worst[0] + worst[1] {
                worst = peak;
            }
        }
        Ok([idle[0], idle[1], worst[0], worst[1]])
    })?;
    for (budget, [idle, idle_maps, peak, peak_maps]) in budgets.into_iter().zip(&figures) {
        let together = idle.combine(idle_maps, |a, b| a + b);
        let verdict = format!("resident {}", AtMost(10.0).judge(idle));
        row(format!("`--memory {budget}M`, idle"), &[idle, idle_maps, &together, &verdict]);
        let together = peak.combine(peak_maps, |a, b| a + b);
        let verdict = AtMost(f64::from(budget + 12)).judge(&together);
        row(format!("`--memory {budget}M`, peak"), &[peak, peak_maps, &together, &verdict]);
    }
    Ok(())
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
