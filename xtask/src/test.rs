//! `cargo xtask test`: the checks and tests, the quickest first.
//!
//! The default steps must take less than 30 minutes on a fresh machine with two cores.

use std::path::PathBuf;
use std::process::Command;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use cache_lab::{Program, Release};
use clap::ValueEnum;

use crate::background::Background;
use crate::process::{Run, cargo, is_root, this_program};
use crate::vm::{debian, router};
use crate::{api, dist, ebpf, install, layout, workspace};

/// What the tests run, besides the lab's own tools.
const PACKAGES: &[&str] = &[
    "aria2",
    "babeld",
    "bird2",
    "busybox-static",
    "bzip2",
    "chromium",
    "curl",
    "dnsmasq-base",
    "faketime",
    "git",
    "gpg",
    "gpg-agent",
    "lua5.1",
    "make",
    "openssl",
    "pacman-package-manager",
    "strace",
    "tshark",
    "util-linux",
    "wget",
    "xz-utils",
    "zstd",
];

/// The reason with which a test is left to `--all`.
const SLOW: &str = "slow: cargo xtask test --all";

#[derive(Clone, Copy, PartialEq, PartialOrd, ValueEnum)]
enum Step {
    Rustfmt,
    /// Imports go one way
    Layout,
    /// `cargo check`, also of the small build
    Check,
    Clippy,
    /// The libraries, against the public API of every release
    Api,
    /// rustfmt and clippy for the eBPF programs
    Ebpf,
    /// `cargo test`, as root
    Tests,
    Demo,
    /// 30 seconds of load and faults
    Soak,
    /// A fixed set of cases, through the cache and with no cache
    Compare,
    /// The tarball and the .deb
    Packages,
    /// The small build's size, and its OpenWrt package on a MIPS guest with 64 MB
    Mips,
    /// With --all: the tests that are marked as slow
    Slow,
    /// With --all: the oldest Rust that a firmware builds us with
    OldRust,
    /// With --all: `cargo install --git`
    Install,
    /// With --all: the .deb under systemd, in QEMU
    Service,
    /// With --all: Debian's Linux 6.1 and 6.12, in QEMU
    Vm,
    /// With --all: the full build on the MIPS guest
    MipsFull,
    /// With --all: the OpenWrt package on an ARMv7 guest
    Armv7,
    /// With --all: the OpenWrt package on an AArch64 guest
    Aarch64,
}

#[derive(clap::Args)]
pub struct Options {
    /// Also run the steps that CI has no time for
    #[arg(long, group = "choice")]
    all: bool,
    /// Run only the steps that --all adds
    #[arg(long, group = "choice")]
    extra: bool,
    /// Run only these steps
    #[arg(long, value_enum, value_delimiter = ',', group = "choice")]
    step: Vec<Step>,
}

impl Options {
    fn includes(&self, step: Step) -> bool {
        let is_extra = step >= Step::Slow;
        if !self.step.is_empty() {
            self.step.contains(&step)
        } else {
            self.all || is_extra == self.extra
        }
    }
}

pub fn run(options: &Options) -> Result<()> {
    let start = Instant::now();
    install::packages(&[install::LAB, PACKAGES].concat())?;
    // Its kernel and daemon take minutes to compile, and the steps before it often leave a core idle.
    let mut mips_build = None;
    if options.includes(Step::Mips) && options.step.is_empty() {
        router::MIPS.install_tools()?;
        mips_build = Some(Background::start(&["vm", "--arch=mips", "--small", "--build-only"])?);
    }
    for &step in Step::value_variants().iter().filter(|&&step| options.includes(step)) {
        let name = step.to_possible_value().context("every step has a name")?;
        let name = name.get_name();
        eprintln!("\n==== {name} (at {} s)", start.elapsed().as_secs());
        let built = mips_build.take_if(|_| step == Step::Mips).map_or(Ok(()), Background::wait);
        built.and_then(|()| step.run()).with_context(|| {
            format!("the step \"{name}\" failed; `cargo xtask test --step {name}` repeats it")
        })?;
    }
    eprintln!("\nEverything passed in {} s.", start.elapsed().as_secs());
    Ok(())
}

impl Step {
    fn run(self) -> Result<()> {
        match self {
            Self::Rustfmt => cargo().args(["fmt", "--all", "--check"]).run(),
            Self::Layout => layout::check_all(),
            Self::Check => {
                let check = ["check", "--locked"];
                cargo().args(check).arg("--workspace").run()?;
                cargo().args(check).args(["--package=cache-user", "--no-default-features"]).run()
            }
            Self::Clippy => cargo()
                .args(["clippy", "--workspace", "--all-targets", "--locked"])
                .args(["--", "-D", "warnings"])
                .run(),
            Self::Api => api::check(),
            Self::Ebpf => ebpf::lint(),
            Self::Tests => run_with_tools(as_root_tests().arg("--no-fail-fast")),
            Self::Demo => task(&["demo"]),
            Self::Soak => task(&["soak", "--seconds=30", "--seed=1"]),
            Self::Compare => task(&["compare", "--seed=1", "--cases=300"]),
            Self::Packages => dist::test(),
            Self::Mips => router::MIPS.with_small_build(true).test(&[]),
            Self::Slow => {
                install::packages(install::AIR)?;
                run_with_tools(&mut exactly(ignored(SLOW)?)?)
            }
            Self::OldRust => build_with_oldest_rust(),
            Self::Install => dist::install_from_git(),
            Self::Service => dist::test_service(),
            Self::Vm => debian::test(None, debian::Selection::Full),
            Self::MipsFull => router::MIPS.test(&[]),
            Self::Armv7 => router::ARMV7.test(&[]),
            Self::Aarch64 => router::AARCH64.test(&[]),
        }
    }
}

/// Gluon's compiler is the oldest. OpenWrt's own profile has `panic=unwind`.
fn build_with_oldest_rust() -> Result<()> {
    let version = env!("CARGO_PKG_RUST_VERSION");
    let rustup = |args: &[&str]| {
        let mut rustup = Command::new("rustup");
        rustup.args(args).env("CARGO_TARGET_DIR", workspace().join("target/old-rust"));
        rustup.env("CARGO_PROFILE_DEV_PANIC", "unwind").env_remove("RUSTC").run()
    };
    rustup(&["toolchain", "install", version, "--profile=minimal", "--no-self-update"])?;
    rustup(&["run", version, "cargo", "check", "--locked", "--workspace", "--all-targets"])?;
    rustup(&[
        "run",
        version,
        "cargo",
        "build",
        "--locked",
        "--package=cache-user",
        "--no-default-features",
    ])
}

/// Runs `tests` with all that any test may need.
fn run_with_tools(tests: &mut Command) -> Result<()> {
    install::pmtiles()?;
    install::registries()?;
    install::auto_apt_proxy()?;
    // Built here, as the user. If one cannot be, the tests that need it say so.
    Release::all().for_each(|release| _ = release.daemon());
    tests.env("CACHE_EBPF_OBJECT", ebpf::build_for_tests()?).env("PATH", install::promtool()?).run()
}

/// Builds the tests, and returns the name and the path of each binary.
pub fn binaries() -> Result<Vec<(String, PathBuf)>> {
    let json = "--message-format=json-render-diagnostics";
    let output = cargo().args(["test", "--workspace", "--no-run", "--quiet", json]).read()?;
    let messages = output.lines().flat_map(serde_json::from_str::<serde_json::Value>);
    let binary = |message: serde_json::Value| {
        Some((message["target"]["name"].as_str()?.into(), message["executable"].as_str()?.into()))
    };
    Ok(messages.filter(|message| message["profile"]["test"] == true).filter_map(binary).collect())
}

/// The tests that are ignored for a reason that starts with `reason`.
pub fn ignored(reason: &str) -> Result<Vec<String>> {
    let mut found = Vec::new();
    for (_, binary) in binaries()? {
        let list = Command::new(&binary).args(["--list", "--ignored"]).read()?;
        let names: Vec<_> = list.lines().filter_map(|line| line.strip_suffix(": test")).collect();
        if !names.is_empty() {
            // The harness tells a reason only when it declines to run the test.
            let report =
                Command::new(&binary).args(["--color=never", "--exact"]).args(names).read()?;
            found.extend(with_reason(&report, reason).map(str::to_owned));
        }
    }
    Ok(found)
}

fn with_reason<'a>(report: &'a str, reason: &'a str) -> impl Iterator<Item = &'a str> {
    report.lines().filter_map(move |line| {
        let (name, given) = line.strip_prefix("test ")?.split_once(" ... ignored, ")?;
        given.starts_with(reason).then(|| name.trim_end_matches(" - should panic"))
    })
}

/// The command that runs these ignored tests, and no others.
pub fn exactly(names: Vec<String>) -> Result<Command> {
    // With no name, the harness would run every ignored test.
    ensure!(!names.is_empty(), "no test matches");
    let mut tests = as_root_tests();
    tests.args(["--tests", "--no-fail-fast", "--", "--ignored", "--exact"]).args(names);
    Ok(tests)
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_tests_that_are_ignored_as_slow_count_as_slow() {
        let report = "running 3 tests\n\
            test a::long ... ignored, slow: cargo xtask test --all\n\
            test b::radio ... ignored, run by `cargo xtask vm`\n\
            test c::bare ... ignored\n";
        assert_eq!(with_reason(report, SLOW).collect::<Vec<_>>(), ["a::long"]);
    }

    #[test]
    fn each_step_is_either_default_or_extra() {
        let [default, extra] =
            [false, true].map(|extra| Options { all: false, extra, step: vec![] });
        for &step in Step::value_variants() {
            assert_ne!(default.includes(step), extra.includes(step));
        }
        assert!(default.includes(Step::Mips) && extra.includes(Step::Slow));
    }
}
