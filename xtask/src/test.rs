//! `cargo xtask test`: every check and test, the quickest first.

use std::process::Command;
use std::time::Instant;

use anyhow::{Context, Result};
use cache_lab::Program;

use crate::process::{Run, cargo, is_root, this_program};
use crate::{dist, ebpf, first_release, install, vm};

/// What the tests run, besides the lab's own tools.
const PACKAGES: &[&str] = &[
    "aria2",
    "babeld",
    "busybox-static",
    "chromium",
    "curl",
    "faketime",
    "git",
    "openssl",
    "strace",
    "tshark",
    "util-linux",
    "wget",
];

pub fn run() -> Result<()> {
    let start = Instant::now();
    let step = |name: &str, work: &dyn Fn() -> Result<()>| {
        eprintln!("\n==== {name} (at {} s)", start.elapsed().as_secs());
        work().with_context(|| format!("the step \"{name}\" failed"))
    };
    step("packages", &|| install::packages(&[install::LAB, PACKAGES].concat()))?;
    step("rustfmt", &|| cargo().args(["fmt", "--all", "--check"]).run())?;
    step("check", &|| cargo().args(["check", "--workspace", "--locked"]).run())?;
    step("clippy", &|| {
        cargo().args(["clippy", "--workspace", "--all-targets", "--", "-D", "warnings"]).run()
    })?;
    step("the first release's API", &first_release::check_api)?;
    step("eBPF lints", &ebpf::lint)?;
    step("tests", &tests)?;
    step("demo", &|| task(&["demo"]))?;
    step("soak", &|| task(&["soak", "--seconds=30", "--seed=1"]))?;
    step("what users install", &dist::test)?;
    step("virtual machines", &|| vm::run(&vm::Options::default()))?;
    eprintln!("\nEverything passed in {} s.", start.elapsed().as_secs());
    Ok(())
}

fn tests() -> Result<()> {
    install::pmtiles()?;
    // Built here, as the user. If it cannot be, the tests that need it say so.
    _ = Program::first_release();
    let mut tests = as_root_tests();
    tests.env("CACHE_EBPF_OBJECT", ebpf::build_for_tests()?).env("PATH", install::promtool()?);
    tests.arg("--no-fail-fast").run()
}

/// Another task, in a process of its own because it becomes root, with the daemon under test.
fn task(args: &[&str]) -> Result<()> {
    Command::new(this_program()).args(args).env("CACHE_USER", Program::under_test().path()).run()
}

/// Builds as the user and runs as root, so that `target/` stays the user's.
pub fn as_root_tests() -> Command {
    let mut tests = cargo();
    tests.args(["test", "--workspace"]);
    if !is_root() {
        // sudo would reset the path.
        let runner = r#"["sh", "-c", 'exec sudo --preserve-env env "PATH=$PATH" "$@"', "sh"]"#;
        tests.args(["--config", &format!(r#"target."cfg(unix)".runner = {runner}"#)]);
    }
    tests.env("CACHE_USER", Program::under_test().path());
    tests
}
