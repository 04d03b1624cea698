//! The kernel tests and the lab, inside Debian's kernels for x86-64.
//!
//! They have what the machine's own kernel may lack: radios, WireGuard, VLANs, netem and
//! batman-adv, and a clock that a test may set. The guest has no network card.

use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use cache_lab::Program;
use clap::ValueEnum;

use super::initramfs::Initramfs;
use super::kernel::{self, Series};
use crate::{install, test};

const PACKAGES: &[&str] = &[
    "babeld",
    "batctl",
    "bird2",
    "busybox-static",
    "cpio",
    "iw",
    "kmod",
    "qemu-system-x86",
    "wireguard-tools",
    "xz-utils",
];

/// Test binaries, and the filters that choose among their tests.
const SUITES: &[(&str, &str)] = &[("kernel", ""), ("mesh", "testbed:: guest:: batman:: ::real_")];

const PASSED: &str = "every suite passed";
const SECONDS_ALLOWED: &str = "1800";

/// Which tests a guest runs.
#[derive(Clone, Copy)]
pub enum Selection<'a> {
    Full,
    /// Those whose names contain one of these.
    Named(&'a [String]),
}

/// Boots `kernel`, or else all of them at once.
pub fn test(kernel: Option<Series>, selection: Selection) -> Result<()> {
    const INIT: &str = "\
mount -t proc proc /proc; mount -t sysfs sysfs /sys; mount -t devtmpfs dev /dev
ln -s /proc/self/fd/0 /dev/stdin
. /tests
";
    boot_each(kernel, selection, |_| Ok(INIT))
}

/// `furnish` may add to a guest's files. It returns the guest's first script, which must have
/// `/tests` run.
pub(super) fn boot_each(
    kernel: Option<Series>,
    selection: Selection,
    furnish: impl Fn(&Initramfs) -> Result<&str>,
) -> Result<()> {
    ensure!(cfg!(target_arch = "x86_64"), "the guest runs this machine's programs, and is x86-64");
    install::packages(&[install::LAB, PACKAGES].concat())?;
    let tests = test::binaries()?;
    let all = kernel.as_ref().map_or(Series::value_variants(), std::slice::from_ref);
    let mut guests = Vec::new();
    for &series in all {
        let dir = crate::workspace().join("target/vm").join(series.name());
        let kernel = kernel::fetch(series, &dir)?;
        let files = Initramfs::new(&kernel.modules)?;
        files.add_program(&Program::under_test().path(), "daemon")?;
        for (name, ..) in SUITES {
            let found = tests.iter().find(|(built, _)| built == name);
            let (_, path) = found.with_context(|| format!("cargo built no test called {name}"))?;
            files.add_program(path, &format!("test-{name}"))?;
        }
        files.write("tests", &script(selection))?;
        let init = format!("#!/sbin/sh\n/bin/busybox --install -s /bin\n{}", furnish(&files)?);
        let archive = dir.join("initramfs");
        files.write("init", &init)?;
        files.pack(&archive)?;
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

/// Runs the suites, and ends the guest.
fn script(selection: Selection) -> String {
    let suites = SUITES.iter().map(|&(name, full)| {
        let filters = match selection {
            Selection::Full => full.to_owned(),
            Selection::Named(filters) => filters.join(" "),
        };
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
