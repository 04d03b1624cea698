//! Resident memory, with the maps that the kernel keeps for the daemon.

use std::collections::HashMap;
use std::fs;

use anyhow::{Context, Result};
use cache_lab::{Guest, PROXY, Process, Topology};

use super::Options;
use super::figures::Target::{self, AtMost};
use super::figures::{heading, interleave, row};
use super::load::{self, ORIGIN, Report, SERVER_CORE};
use super::servers::{Kind, Server};
use crate::vm::router::MIPS;

const MEGABYTE: f64 = (1 << 20) as f64;

/// Each sends more than `--memory` through the daemons.
const LOADS: [(&str, &str); 6] = [
    ("1 byte", "--size 1 --requests 60000 --parallel 16"),
    ("1 KB", "--size 1K --requests 40000 --parallel 16"),
    ("7 KB", "--size 7K --requests 12000 --parallel 16"),
    ("40 KB", "--size 40K --requests 3000 --parallel 16"),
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

    let [small, large] = BUDGETS.map(|budget| format!("`--memory {budget}M`"));
    heading(&["Peak with maps, MB", &small, "Target", "Items", &large, "Target", "Items"]);
    let singly = LOADS.map(|(size, load)| (format!("Misses of {size}"), vec![load]));
    let loads = LOADS.map(|(_, load)| load);
    // A store full of the smallest items admits few others, so they come only in the second pass.
    let in_turn = ("All in turn, twice".to_owned(), [&loads[1..], &loads].concat());
    for (name, loads) in singly.into_iter().chain([in_turn]) {
        let [[small, small_items], [large, large_items]] =
            interleave(options.slow_rounds(), &BUDGETS, |&budget| peak(budget, &loads))?;
        let [for_small, for_large] = BUDGETS.map(bound);
        let (for_small, for_large) = (for_small.judge(&small), for_large.judge(&large));
        row(name, &[&small, &for_small, &small_items, &large, &for_large, &large_items]);
    }
    Ok(())
}

/// What the kernel takes while it verifies the programs, which it gives back afterwards, and what
/// the daemon keeps.
pub fn loading(options: &Options) -> Result<()> {
    let [[slab, walked, idle]] = interleave(options.slow_rounds(), &[()], |()| {
        let lab = Topology::chain(2).build();
        let guest = Guest::boot_counting(&lab, 2, &MIPS.dir());
        let (_daemon, slab) = guest.slab_growth(|| guest.daemon("--datapath tc"));
        let walked = guest.verified_instructions().into_iter().max().unwrap_or(0);
        let status = format!("/proc/{}/status", guest.daemon_id().context("no daemon runs")?);
        let idle = guest.number(&status, "VmRSS").context("the daemon has no VmRSS")? << 10;
        Ok([slab as f64 / MEGABYTE, walked as f64, idle as f64 / MEGABYTE])
    })?;
    heading(&["Loading the programs", "On MIPS with 64 MB", "Target"]);
    row("Peak growth of slab, MB", &[&slab, &AtMost(5.0).judge(&slab)]);
    row("Instructions verified, in the largest program", &[&walked, &""]);
    let verdict = options.small.then(|| AtMost(3.5).judge(&idle).to_string());
    row("The idle daemon, resident MB", &[&idle, &verdict.unwrap_or_default()]);
    Ok(())
}

/// The most that a new gateway, or its client's router, takes under `loads`, and the items that
/// the router has at the end.
fn peak(budget: u8, loads: &[&str]) -> Result<[f64; 2]> {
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
    Ok([most, daemons[1].status().items() as f64])
}

/// The most megabytes that it has had resident, and those that its maps have now.
pub fn peak_with_maps(process: &Process) -> Result<f64> {
    Ok(process.peak_resident() as f64 / MEGABYTE + maps(process)?)
}

/// What a daemon with `--memory` of `budget` megabytes may take, maps included.
pub fn bound(budget: u8) -> Target {
    AtMost(f64::from(budget + 12))
}

/// The megabytes in a process's maps, by the kernel's account, which is of real use since Linux 6.4.
fn maps(process: &Process) -> Result<f64> {
    let mut bytes = HashMap::new();
    for entry in fs::read_dir(format!("/proc/{}/fdinfo", process.id()))? {
        let info = fs::read_to_string(entry?.path()).unwrap_or_default();
        let field = |name| {
            info.lines().find_map(|line| {
                line.strip_prefix(name)?.trim().trim_start_matches("0x").parse().ok()
            })
        };
        let (Some(id), Some(counted)) = (field("map_id:"), field("memlock:")) else { continue };
        let sizes = ["map_type:", "map_flags:", "key_size:", "value_size:", "max_entries:"];
        bytes.insert(id, counted + uncounted(counted, sizes.map(|name| field(name).unwrap_or(0))));
    }
    Ok(bytes.values().sum::<u64>() as f64 / MEGABYTE)
}

/// A hash map that allocates as it fills gets each element from kmalloc, which rounds it up. The
/// kernel's account leaves that out: two fifths of what a frame takes.
fn uncounted(counted: u64, [kind, flags, key, value, entries]: [u64; 5]) -> u64 {
    const HASH: u64 = 1;
    const NO_PREALLOC: u64 = 1;
    const ELEMENT_HEADER: u64 = 56;
    const BUCKET: u64 = 16;
    if (kind, flags) != (HASH, NO_PREALLOC) {
        return 0;
    }
    let element = ELEMENT_HEADER + key.next_multiple_of(8) + value.next_multiple_of(8);
    let slab = match element {
        65..=96 => 96,
        129..=192 => 192,
        _ => element.next_power_of_two(),
    };
    counted.saturating_sub(entries.next_power_of_two() * BUCKET) / element * (slab - element)
}
