//! What the lab needs of the machine, and what a test does without it.

use std::io::Write;

use nix::sched::{CloneFlags, unshare};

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
    let path = crate::program::search_path();
    let found = |name: &str| std::env::split_paths(&path).any(|dir| dir.join(name).is_file());
    let missing = ["ip", "tc", "nft", "ethtool"].iter().chain(programs).find(|name| !found(name));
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
