//! Runs the lab's tests of what users install. They are ignored by a plain `cargo test`.

use std::path::Path;

use anyhow::Result;

use super::target::Target;
use crate::process::{Run, cargo};
use crate::{install, test, vm, workspace};

fn run(name: &str, package: &Path, emulator: &str) -> Result<()> {
    install::packages(install::LAB)?;
    let mut tests = test::as_root_tests();
    tests.args(["--test", "mesh", "--", "--ignored", name]);
    tests.env("CACHE_PACKAGE", package).env("CACHE_EMULATOR", emulator).run()
}

pub fn deb(deb: &Path) -> Result<()> {
    install::packages(&["groff-base", "systemd"])?;
    run("packages::the_deb", deb, "")
}

pub fn service(deb: &Path) -> Result<()> {
    // The guests are x86-64.
    if cfg!(target_arch = "x86_64") { vm::service::run(deb) } else { Ok(()) }
}

pub fn tarball(tarball: &Path) -> Result<()> {
    install::packages(&["busybox-static"])?;
    run("openwrt::packages::the_tarball", tarball, "")
}

pub fn apk(apk: &Path) -> Result<()> {
    install::packages(&["busybox-static"])?;
    run("openwrt::packages::the_apk", apk, "")
}

pub fn ipk(ipk: &Path, target: Target) -> Result<()> {
    install::packages(&["qemu-user-static"])?;
    run("packages::the_openwrt_package", ipk, &target.emulator())
}

pub fn small(daemon: &Path, target: Target) -> Result<()> {
    install::packages(&["qemu-user-static"])?;
    run("packages::the_small_build", daemon, &target.emulator())
}

/// Installs the last commit as a stranger would, from a folder outside the checkout.
pub fn install_from_git() -> Result<()> {
    let root = tempfile::tempdir()?;
    let url = format!("file://{}", workspace().display());
    let mut install = cargo();
    install.current_dir(&root).args([
        "install",
        "--locked",
        "--debug",
        "--git",
        &url,
        "cache-user",
    ]);
    install
        .arg("--root")
        .arg(root.path())
        .arg("--target-dir")
        .arg(workspace().join("target/install"))
        .run()?;
    run("packages::an_installed_daemon", &root.path().join("bin/cache-user"), "")
}
