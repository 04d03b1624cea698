//! `cargo xtask dist`: static binaries, and the packages that carry them.

mod apk;
mod package;
mod target;
mod trial;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Result, ensure};
use cache_lab::Program;

use crate::process::{Run, cargo};
use crate::{install, workspace};
use package::Contents;
pub use target::{TOOLCHAIN, Target};
pub use trial::install_from_git;

/// What fits beside OpenWrt in 16 MB of flash.
const LARGEST_DAEMON: u64 = 6_000_000;

/// For the small build on MIPS, under xz, as a firmware's squashfs would hold it.
const SMALL_TARGET: u64 = 1_100_000;

/// What that may not outgrow. A change that needs more room must make it elsewhere.
const SMALL_BUDGET: u64 = 1_250_000;

#[derive(clap::Args)]
pub struct Options {
    /// Also build for this kind of router; repeatable
    #[arg(long, value_enum, ignore_case = true)]
    target: Vec<Target>,
    /// Leave out what a relay or leaf can do without, and build only for the targets named
    #[arg(long)]
    small: bool,
    /// Then run what was built in the lab
    #[arg(long)]
    test: bool,
    /// Only try the tarball, the .apk and the .deb, with an unoptimised daemon
    #[arg(long, exclusive = true)]
    quick: bool,
}

pub fn run(options: &Options) -> Result<()> {
    if options.quick {
        return test();
    }
    let (out, host) = (workspace().join("target/dist"), Target::host()?);
    let manual = write_manual(&out)?;
    let others = options.target.iter().copied().filter(|&target| target != host);
    let small = options.small;
    let with_host = !small || options.target.is_empty() || options.target.contains(&host);
    for target in with_host.then_some(host).into_iter().chain(others) {
        let daemon = target.build(profile(small))?;
        check_size(target, &daemon, small)?;

        let contents =
            Contents { target, daemon: &daemon, small, manual: manual.path(), out: &out };
        let (tarball, deb) = (contents.tarball()?, contents.deb()?);
        let ipks = target.openwrt_archs().iter().map(|arch| contents.ipk(arch));
        let ipks = ipks.collect::<Result<Vec<_>>>()?;
        let apks = target.openwrt_archs().iter().map(|arch| contents.apk(arch));
        let apks = apks.collect::<Result<Vec<_>>>()?;
        let packages = ipks.iter().chain(&apks).chain([&tarball]).chain(&deb);
        packages.for_each(|it| println!("  {}", it.display()));
        match deb.filter(|_| target == host) {
            _ if !options.test => {}
            Some(deb) => trial::tarball(&tarball)
                .and_then(|()| trial::apk(&apks[0]))
                .and_then(|()| trial::deb(&deb))
                .and_then(|()| trial::service(&deb))?,
            None => trial::ipk(&ipks[0], target)?,
        }
        if small && options.test {
            trial::small(&daemon, target)?;
        }
    }
    Ok(())
}

pub fn profile(small: bool) -> &'static str {
    if small { target::SMALL } else { "dist" }
}

fn check_size(target: Target, daemon: &Path, small: bool) -> Result<()> {
    install::packages(&["xz-utils"])?;
    let xz = Command::new("xz").args(["-9e", "--stdout"]).arg(daemon).output()?;
    ensure!(xz.status.success(), "xz failed");
    let (size, packed) = (daemon.metadata()?.len(), xz.stdout.len() as u64);
    println!("{}: the daemon is {size} bytes, and {packed} under xz", target.triple());
    ensure!(size <= LARGEST_DAEMON, "that is more than {LARGEST_DAEMON}");
    if small && target.is_mips() {
        let verdict = if packed <= SMALL_TARGET { "met" } else { "MISSED" };
        println!("  the target of {SMALL_TARGET} under xz is {verdict}");
        ensure!(
            packed <= SMALL_BUDGET,
            "the small build has outgrown its budget of {SMALL_BUDGET}"
        );
    }
    Ok(())
}

/// The same trials in the lab with an unoptimised daemon, which is all that CI has time for.
pub fn test() -> Result<()> {
    for_trial(Target::host()?, &Program::under_test().path(), |contents| {
        trial::tarball(&contents.tarball()?)?;
        trial::apk(&contents.apk(contents.target.openwrt_archs()[0])?)?;
        contents.deb()?.map_or(Ok(()), |deb| trial::deb(&deb))
    })
}

/// The .deb of an unoptimised daemon, under systemd.
pub fn test_service() -> Result<()> {
    for_trial(Target::host()?, &Program::under_test().path(), |contents| {
        contents.deb()?.map_or(Ok(()), |deb| trial::service(&deb))
    })
}

/// Builds the OpenWrt package as it is released.
pub fn trial_ipk(target: Target, small: bool) -> Result<PathBuf> {
    let pack = |full: &Contents| Contents { small, ..*full }.ipk(target.openwrt_archs()[0]);
    let daemon = target.build(profile(small))?;
    if small {
        check_size(target, &daemon, small)?;
    }
    for_trial(target, &daemon, pack)
}

/// The same, and tries it under qemu-user.
pub fn tried_ipk(target: Target, small: bool) -> Result<PathBuf> {
    let ipk = trial_ipk(target, small)?;
    trial::ipk(&ipk, target).map(|()| ipk)
}

/// Packages that are made only to be tested stay out of `target/dist`.
fn for_trial<T>(target: Target, daemon: &Path, work: impl Fn(&Contents) -> Result<T>) -> Result<T> {
    let out = workspace().join("target/dist-test");
    work(&Contents { target, daemon, small: false, manual: write_manual(&out)?.path(), out: &out })
}

/// The man page and the completions, in a scratch folder under `out`.
fn write_manual(out: &Path) -> Result<tempfile::TempDir> {
    fs::create_dir_all(out)?;
    let dir = tempfile::tempdir_in(out)?;
    cargo().args(["run", "--quiet", "--example", "manual"]).arg(dir.path()).run()?;
    Ok(dir)
}
