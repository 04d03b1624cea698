//! What the lab needs of the machine, and what a test does without it.

use std::io::Write;

use nix::sched::{CloneFlags, unshare};

/// On the command line of the kernels that `cargo xtask vm` boots.
pub const GUEST_MARK: &str = "cache_lab_guest";

/// Whether this is a throwaway machine, whose modules and clock a test may change.
pub fn in_guest() -> bool {
    std::fs::read_to_string("/proc/cmdline").is_ok_and(|line| line.contains(GUEST_MARK))
}

/// Returns from a test, loudly, unless the lab and the named programs can run here.
#[macro_export]
macro_rules! require_lab {
    ($($program:expr),*) => {
        if let Some(reason) = $crate::lacking(&[$($program),*]) {
            return $crate::skip(&reason);
        }
    };
}

/// Why the lab, or one of `programs`, cannot run here.
pub fn lacking(programs: &[&str]) -> Option<String> {
    let kinds = CloneFlags::CLONE_NEWNET | CloneFlags::CLONE_NEWNS | CloneFlags::CLONE_NEWPID;
    if let Ok(Err(errno)) = std::thread::spawn(move || unshare(kinds)).join() {
        return Some(format!("making namespaces takes root ({errno})"));
    }
    let mut needed = ["ip", "tc", "nft", "ethtool"].iter().chain(programs);
    let missing = needed.find(|name| crate::find_program(name).is_none());
    missing.map(|name| format!("{name} is not installed"))
}

/// Says that the running test did not run. Under CI that is a failure.
pub fn skip(reason: &str) {
    assert!(std::env::var_os("CI").is_none(), "CI may not skip a test: {reason}");
    let thread = std::thread::current();
    let test = thread.name().unwrap_or("a test");
    // Not `eprintln!`, which the test harness would swallow.
    let _ = writeln!(std::io::stderr(), "SKIPPED {test}: {reason}; use `cargo xtask test`");
}
