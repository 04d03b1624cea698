//! CPU time, of a process or of a whole core.

use std::fs;
use std::time::Instant;

use anyhow::{Context, Result};
use cache_lab::Process;

/// The unit of `/proc/stat`.
const TICKS_A_SECOND: f64 = 100.0;

/// The seconds that `process` and its children ran during `work`.
pub fn of_process<T>(process: &Process, work: impl FnOnce() -> Result<T>) -> Result<(T, f64)> {
    let id = process.id();
    let is_child = |other: &u32| {
        let status = fs::read_to_string(format!("/proc/{other}/status"));
        status.is_ok_and(|status| status.contains(&format!("\nPPid:\t{id}\n")))
    };
    let all =
        fs::read_dir("/proc")?.flatten().filter_map(|it| it.file_name().to_str()?.parse().ok());
    of_all(&all.filter(is_child).chain([id]).collect::<Vec<_>>(), work)
}

/// The seconds that these processes and kernel threads ran during `work`.
pub fn of_all<T>(ids: &[u32], work: impl FnOnce() -> Result<T>) -> Result<(T, f64)> {
    let used = || -> Result<f64> {
        let mut nanos = 0.0;
        for id in ids {
            for thread in fs::read_dir(format!("/proc/{id}/task"))? {
                let stat = fs::read_to_string(thread?.path().join("schedstat"))?;
                nanos += stat.split(' ').next().context("schedstat is empty")?.parse::<f64>()?;
            }
        }
        Ok(nanos / 1e9)
    };
    let before = used()?;
    Ok((work()?, used()? - before))
}

/// The seconds that `core` was busy during `work`, interrupts and all. The kernel times idleness
/// exactly, but only samples the rest.
pub fn of_core<T>(core: usize, work: impl FnOnce() -> Result<T>) -> Result<(T, f64)> {
    let idle = || -> Result<f64> {
        let (stat, name) = (fs::read_to_string("/proc/stat")?, format!("cpu{core} "));
        let line =
            stat.lines().find_map(|line| line.strip_prefix(&name)).context("no such core")?;
        let idle_and_waiting = line.split(' ').skip(3).take(2).map(str::parse::<f64>);
        Ok(idle_and_waiting.sum::<Result<f64, _>>()? / TICKS_A_SECOND)
    };
    let (start, before) = (Instant::now(), idle()?);
    Ok((work()?, start.elapsed().as_secs_f64() - (idle()? - before)))
}
