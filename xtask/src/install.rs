//! Installs the Debian packages that a task needs and the machine lacks.

use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Context, Result};

use crate::process::{Run, as_root};

/// What the namespace lab runs.
pub const LAB: &[&str] = &["ethtool", "iproute2", "nftables"];

/// Installs those of `wanted` that are missing. Without dpkg it only names them.
pub fn packages(wanted: &[&str]) -> Result<()> {
    let format = "--showformat=${db:Status-Status} ${Package}\n";
    let Ok(known) = Command::new("dpkg-query").args(["--show", format]).read() else {
        eprintln!("Not a Debian system: assuming the equivalents of {}", wanted.join(" "));
        return Ok(());
    };
    let installed: Vec<_> = known.lines().filter_map(|l| l.strip_prefix("installed ")).collect();
    let missing: Vec<_> = wanted.iter().copied().filter(|name| !installed.contains(name)).collect();
    if missing.is_empty() {
        return Ok(());
    }
    eprintln!("Installing {}", missing.join(" "));
    refresh_index()?;
    apt_get()
        .args(["install", "--no-install-recommends"])
        .args(&missing)
        .run()
        .with_context(|| format!("cannot install {}", missing.join(" ")))
}

/// Runs `apt-get update`, once a run.
pub fn refresh_index() -> Result<()> {
    static FRESH: AtomicBool = AtomicBool::new(false);
    if FRESH.swap(true, Ordering::Relaxed) { Ok(()) } else { apt_get().arg("update").run() }
}

fn apt_get() -> Command {
    let mut apt = as_root("apt-get");
    apt.env("DEBIAN_FRONTEND", "noninteractive");
    apt.args(["--yes", "-qq", "-o", "DPkg::Lock::Timeout=300"]);
    apt
}
