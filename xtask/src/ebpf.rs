//! Builds and lints `cache-ebpf`, with a toolchain that it finds or installs.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use crate::install::search_path;
use crate::process::{Run, cargo};
use crate::{install, workspace};

#[path = "../../cache-ebpf/source_hash.rs"]
mod source_hash;

const BPF_LINKER: &str = "0.13.0";
const LLVM: &str = "/usr/lib/llvm-22";

/// The architectures, which differ only in byte order.
const ARCHES: [&str; 2] = ["bpfel", "bpfeb"];
const HOST_ARCH: &str = ARCHES[cfg!(target_endian = "big") as usize];

/// `cargo xtask build-ebpf`: replaces the checked-in objects.
pub fn regenerate() -> Result<()> {
    let toolchain = Toolchain::set_up()?;
    let objects = workspace().join(source_hash::OBJECTS);
    for arch in ARCHES {
        let built = toolchain.build(arch)?;
        write_if_changed(&objects.join(format!("{arch}.o")), &fs::read(built)?)?;
    }
    let hash = source_hash::of(workspace()).context("cannot read the eBPF sources")?;
    write_if_changed(&objects.join(source_hash::RECORD), format!("{hash}\n").as_bytes())
}

/// Builds both objects under `target/`, and returns the one that this machine can load.
pub fn build_for_tests() -> Result<PathBuf> {
    let toolchain = Toolchain::set_up()?;
    for arch in ARCHES.into_iter().filter(|&arch| arch != HOST_ARCH) {
        toolchain.build(arch)?;
    }
    toolchain.build(HOST_ARCH)
}

/// Checks the format of `cache-ebpf`, and runs clippy on it.
pub fn lint() -> Result<()> {
    cargo().args(["fmt", "--check", "--manifest-path", "cache-ebpf/Cargo.toml"]).run()?;
    let toolchain = Toolchain::set_up()?;
    if let Toolchain::Debian = toolchain {
        install::packages(&["rust-web-clippy"])?;
    }
    toolchain.cargo("clippy", HOST_ARCH)?.args(["--", "-D", "warnings"]).run()
}

/// Leaves an unchanged file's date alone, so that the daemon is not rebuilt for nothing.
fn write_if_changed(path: &Path, bytes: &[u8]) -> Result<()> {
    if fs::read(path).is_ok_and(|old| old == bytes) {
        return Ok(());
    }
    eprintln!("Writing {}", path.display());
    fs::write(path, bytes).with_context(|| format!("cannot write {}", path.display()))
}

/// Where `core` for the BPF targets comes from.
enum Toolchain {
    /// rustup's nightly in this folder builds it from `rust-src`.
    Nightly(PathBuf),
    /// Debian ships it built.
    Debian,
}

impl Toolchain {
    fn set_up() -> Result<Self> {
        let toolchain = match nightly_with_source() {
            Some(sysroot) => Self::Nightly(sysroot),
            None => {
                install::packages(&["rustc-web", "cargo-web", "libstd-rust-web-dev-bpf"])?;
                Self::Debian
            }
        };
        install_linker()?;
        Ok(toolchain)
    }

    fn build(&self, arch: &str) -> Result<PathBuf> {
        self.cargo("build", arch)?.run()?;
        Ok(target_dir().join(format!("{arch}-unknown-none/release/cache-ebpf")))
    }

    fn cargo(&self, command: &str, arch: &str) -> Result<Command> {
        let bin = match self {
            Self::Nightly(sysroot) => sysroot.join("bin"),
            Self::Debian => "/usr/bin".into(),
        };
        // Cargo would prefer rustup's proxy for clippy to the one beside it.
        let program = if command == "clippy" { "cargo-clippy" } else { "cargo" };
        let mut cargo = Command::new(bin.join(program));
        cargo.current_dir(workspace().join("cache-ebpf"));
        // What is set for the host's build must not reach this one.
        for name in ["RUSTFLAGS", "CARGO_ENCODED_RUSTFLAGS", "LD_LIBRARY_PATH"] {
            cargo.env_remove(name);
        }
        cargo.env("CARGO", bin.join("cargo")).env("RUSTC", bin.join("rustc"));
        cargo.env("RUSTC_BOOTSTRAP", "1").env("PATH", search_path(&linker_root().join("bin"))?);
        cargo.args([command, "--release", "--target", &format!("{arch}-unknown-none")]);
        cargo.arg("--target-dir").arg(target_dir());
        if let Self::Nightly(_) = self {
            cargo.arg("-Zbuild-std=core");
        }
        Ok(cargo)
    }
}

fn nightly_with_source() -> Option<PathBuf> {
    let mut rustc = Command::new("rustup");
    rustc.env("RUSTUP_AUTO_INSTALL", "0").args(["run", "nightly", "rustc", "--print", "sysroot"]);
    let sysroot = PathBuf::from(String::from_utf8(rustc.output().ok()?.stdout).ok()?.trim());
    (sysroot.is_absolute() && sysroot.join("lib/rustlib/src/rust/library/core").is_dir())
        .then_some(sysroot)
}

/// Builds bpf-linker under `target/`, unless the right version is there or on the `PATH`.
fn install_linker() -> Result<()> {
    let mut linker = Command::new("bpf-linker");
    linker.env("PATH", search_path(&linker_root().join("bin"))?).arg("--version");
    if linker.read().is_ok_and(|version| version.contains(BPF_LINKER)) {
        return Ok(());
    }
    install::packages(&["llvm-22-dev"])?;
    cargo()
        .env("LLVM_SYS_221_PREFIX", LLVM)
        .env("PATH", search_path(&Path::new(LLVM).join("bin"))?)
        .args(["install", "bpf-linker", "--version", BPF_LINKER, "--locked"])
        .args(["--no-default-features", "--features", "llvm-22", "--root"])
        .arg(linker_root())
        .run()
        .context("cannot build bpf-linker, which needs LLVM 22")
}

fn target_dir() -> PathBuf {
    workspace().join("target/ebpf")
}

fn linker_root() -> PathBuf {
    workspace().join("target/bpf-linker")
}
