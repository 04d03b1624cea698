//! `cargo xtask vm`: the kernel tests and the lab on Debian's kernels, in QEMU.
//!
//! They have what the machine's own kernel may lack: radios, WireGuard, VLANs, netem and
//! batman-adv, and a clock that a test may set. The guest has no network card.

mod initramfs;
mod kernel;
pub mod service;

use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use cache_lab::Program;
use clap::ValueEnum;

use self::initramfs::Initramfs;
use self::kernel::Series;
use crate::install;
use crate::process::{Run, cargo};

const PACKAGES: &[&str] = &[
    "batctl",
    "busybox-static",
    "cpio",
    "iw",
    "kmod",
    "qemu-system-x86",
    "wireguard-tools",
    "xz-utils",
];

/// Test binaries, and the filters that choose among their tests.
const SUITES: &[(&str, &str)] = &[("kernel", ""), ("mesh", "testbed:: guest::")];

const PASSED: &str = "every suite passed";
const SECONDS_ALLOWED: &str = "900";

#[derive(clap::Args, Default)]
pub struct Options {
    /// Boot only this kernel
    #[arg(long)]
    kernel: Option<Series>,
    /// Run the tests whose names contain one of these, in place of the usual ones
    filters: Vec<String>,
}

pub fn run(options: &Options) -> Result<()> {
    const INIT: &str = "\
mount -t proc proc /proc; mount -t sysfs sysfs /sys; mount -t devtmpfs dev /dev
ln -s /proc/self/fd/0 /dev/stdin
. /tests
";
    boot_each(options, |_| Ok(INIT))
}

/// `furnish` may add to a guest's files. It returns the guest's first script, which must have
/// `/tests` run.
fn boot_each(options: &Options, furnish: impl Fn(&Initramfs) -> Result<&str>) -> Result<()> {
    ensure!(cfg!(target_arch = "x86_64"), "the guest runs this machine's programs, and is x86-64");
    install::packages(&[install::LAB, PACKAGES].concat())?;
    let tests = test_binaries()?;
    let all = options.kernel.as_ref().map_or(Series::value_variants(), std::slice::from_ref);
    let mut guests = Vec::new();
    for &series in all {
        let dir = crate::workspace().join("target/vm").join(series.name());
        let kernel = kernel::fetch(series, &dir)?;
        let files = Initramfs::new(&kernel.modules)?;
        files.add_program(&Program::under_test().path(), "daemon")?;
        for (name, path) in &tests {
            files.add_program(path, &format!("test-{name}"))?;
        }
        files.write("tests", &script(&options.filters))?;
        let init = format!("#!/sbin/sh\n/bin/busybox --install -s /bin\n{}", furnish(&files)?);
        let archive = dir.join("initramfs");
        files.pack(&init, &archive)?;
        guests.push((series, kernel.image, archive));
    }
    std::thread::scope(|scope| {
        let start =
            |(series, image, archive): &(_, PathBuf, PathBuf)| boot(*series, image, archive);
        let running: Vec<_> =
            guests.iter().map(|guest| scope.spawn(move || start(guest))).collect();
        running.into_iter().try_for_each(|guest| guest.join().expect("booting does not panic"))
    })
}

/// Builds the tests, and finds the binary of each suite.
fn test_binaries() -> Result<Vec<(&'static str, PathBuf)>> {
    let json = "--message-format=json-render-diagnostics";
    let output = cargo().args(["test", "--workspace", "--no-run", "--quiet", json]).read()?;
    let messages: Vec<serde_json::Value> = output.lines().flat_map(serde_json::from_str).collect();
    let find = |name: &'static str| {
        let of_suite = messages.iter().filter(|message| message["target"]["name"] == name);
        let path = of_suite.filter_map(|message| message["executable"].as_str()).next_back();
        Ok((name, path.with_context(|| format!("cargo built no test called {name}"))?.into()))
    };
    SUITES.iter().map(|&(name, _)| find(name)).collect()
}

/// Runs the suites, and ends the guest.
fn script(filters: &[String]) -> String {
    let suites = SUITES.iter().map(|&(name, usual)| {
        let filters = if filters.is_empty() { usual.to_owned() } else { filters.join(" ") };
        format!("test-{name} --include-ignored --color never {filters} || failed=1\n")
    });
    format!(
        "export PATH=/sbin:/usr/sbin:/usr/bin:/bin CI=true
export CACHE_USER=/sbin/daemon CACHE_LAB_PATIENCE=120 CACHE_SLOW_MACHINE=1
touch /etc/hosts /etc/resolv.conf
modprobe tun
uname -sr
{}[ $failed ] || echo {PASSED}
poweroff -f
",
        suites.collect::<String>()
    )
}

fn boot(series: Series, image: &Path, archive: &Path) -> Result<()> {
    // On a busy machine the guest would find its timer too slow, and panic.
    let arguments = format!(
        "console=ttyS0 loglevel=3 panic=-1 no_timer_check mitigations=off {}",
        cache_lab::GUEST_MARK
    );
    let mut qemu = Command::new("timeout")
        .args(["--foreground", SECONDS_ALLOWED, "qemu-system-x86_64"])
        .args(["-accel", "tcg", "-m", "1536", "-nic", "none", "-no-reboot"])
        // Without it an idle guest gathers no entropy, and a daemon waits for some at its start.
        .args(["-cpu", "qemu64,+rdrand"])
        .args(["-display", "none", "-monitor", "none", "-serial", "stdio", "-append", &arguments])
        .args([Path::new("-kernel"), image, Path::new("-initrd"), archive])
        .stdin(Stdio::null())
        .stdout(Stdio::piped())
        .spawn()
        .context("cannot start QEMU")?;
    let mut passed = false;
    for line in BufReader::new(qemu.stdout.take().context("QEMU has no output")?).split(b'\n') {
        let line = String::from_utf8_lossy(&line?).trim_end().to_owned();
        passed |= line == PASSED;
        println!("[{:>4}] {line}", series.name());
    }
    let status = qemu.wait()?;
    ensure!(passed, "the tests failed on Linux {} (QEMU: {status})", series.name());
    Ok(())
}
