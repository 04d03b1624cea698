//! Installs the Debian packages that a task needs and the machine lacks.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Context, Result};

use crate::process::{Run, as_root, cargo};
use crate::workspace;

/// What the namespace lab runs.
pub const LAB: &[&str] = &["ethtool", "iproute2", "nftables"];

/// What the lab needs for its 802.11 channel.
pub const AIR: &[&str] = &["babeld", "g++", "libns3-dev"];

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

/// Fetches a package's file without installing it.
pub fn download(package: &str) -> Result<tempfile::NamedTempFile> {
    refresh_index()?;
    let dir = tempfile::tempdir()?;
    let mut apt = Command::new("apt-get");
    apt.args(["-qq", "-o", "APT::Sandbox::User=root", "download", package])
        .current_dir(&dir)
        .run()?;
    let fetched = std::fs::read_dir(&dir)?.next().context("apt-get downloaded nothing")??.path();
    let deb = tempfile::NamedTempFile::new()?;
    std::fs::rename(fetched, &deb)?;
    Ok(deb)
}

/// Where tools go that are not installed for the whole machine.
pub fn tools() -> PathBuf {
    workspace().join("target/tools")
}

/// Returns a `PATH` that has `promtool`. Installing its package would start a Prometheus server.
pub fn promtool() -> Result<OsString> {
    unpack("prometheus", "promtool")?;
    search_path(&tools().join("usr/bin"))
}

/// Unpacks `auto-apt-proxy` beside `promtool`. Installing it would change this machine's apt.
pub fn auto_apt_proxy() -> Result<()> {
    unpack("auto-apt-proxy", "auto-apt-proxy")
}

fn unpack(package: &str, program: &str) -> Result<()> {
    if cache_lab::find_program(program).is_none() && !tools().join("usr/bin").join(program).exists()
    {
        let deb = download(package)?;
        std::fs::create_dir_all(tools())?;
        Command::new("dpkg-deb").arg("--extract").arg(deb.path()).arg(tools()).run()?;
    }
    Ok(())
}

/// Installs the PMTiles library for Python, in an environment where the lab's tests look for it.
pub fn pmtiles() -> Result<()> {
    python("pmtiles", "pmtiles-show", &["pmtiles==3.8.1"])
}

/// Installs the registries' clients, and unpacks `docker-registry`, whose package starts a server.
pub fn registries() -> Result<()> {
    packages(&["openssl", "skopeo"])?;
    // Node.js from its makers has npm in it, and conflicts with Debian's package.
    if cache_lab::find_program("npm").is_none() {
        packages(&["npm"])?;
    }
    unpack("docker-registry", "docker-registry")?;
    python("registries", "hf", &["uv==0.14.0", "huggingface_hub==2.9.0", "hf-xet==1.8.2"])
}

/// Makes the environment `name` with `wanted` in it, unless it has `program` already.
fn python(name: &str, program: &str, wanted: &[&str]) -> Result<()> {
    let venv = tools().join(name);
    if !venv.join("bin").join(program).exists() {
        packages(&["python3-venv"])?;
        Command::new("python3").args(["-m", "venv", "--clear"]).arg(&venv).run()?;
        Command::new(venv.join("bin/pip")).args(["install", "--quiet"]).args(wanted).run()?;
    }
    Ok(())
}

/// Builds cargo-semver-checks, and returns its path.
pub fn semver_checks() -> Result<PathBuf> {
    const VERSION: &str = "0.51.0";
    let root = tools().join(format!("cargo-semver-checks-{VERSION}"));
    let program = root.join("bin/cargo-semver-checks");
    if !program.exists() {
        eprintln!("Building cargo-semver-checks, which takes a few minutes");
        cargo()
            .args(["install", "--quiet", "--locked", "--debug", "cargo-semver-checks"])
            .args(["--version", VERSION, "--config", "profile.dev.debug=false"])
            // Its own profile optimises dependencies, which takes far longer than all its runs.
            .args(["--config", r#"profile.dev.package."*".opt-level=0"#, "--root"])
            .arg(root)
            .run()?;
    }
    Ok(program)
}

/// `first`, then the `PATH`.
pub fn search_path(first: &Path) -> Result<OsString> {
    let rest = std::env::var_os("PATH").unwrap_or_default();
    Ok(std::env::join_paths([first.to_owned()].into_iter().chain(std::env::split_paths(&rest)))?)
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
