//! The machines that the daemon is built for, and the toolchain that builds it.
//!
//! Rust ships no standard library for MIPS, so Debian's compiler builds one from source. Zig brings
//! musl and a linker for every target.

use std::path::PathBuf;
use std::process::Command;

use anyhow::{Result, bail};

use crate::process::Run;
use crate::{install, workspace};

/// Debian's part of the toolchain.
pub const TOOLCHAIN: &[&str] =
    &["cargo-web", "llvm-22", "python3-venv", "rust-web-src", "rustc-web"];
const ZIG: [&str; 2] = ["ziglang==0.17.1", "cargo-zigbuild==0.24.1"];

/// The profile of the small build, which also has none of the daemon's default features.
pub const SMALL: &str = "dist-small";

/// Options for LLVM that make MIPS code more regular, so that xz packs the small build an eighth
/// tighter. They keep instructions in order and values in the first free register, and leave
/// copies to `memcpy`.
const REGULAR_CODE: &[&str] = &[
    "-regalloc=basic",
    "-pre-RA-sched=source",
    "-enable-misched=false",
    "-disable-post-ra",
    "-disable-machine-cse",
    "-disable-machine-licm",
    "-disable-postra-machine-licm",
    "-disable-constant-hoisting",
    "-disable-block-placement",
    "-disable-lsr",
    "-max-store-memcpy=2",
    "-max-store-memmove=2",
];

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub enum Target {
    #[value(name = "x86_64", alias = "x86_64-unknown-linux-musl")]
    X86_64,
    #[value(alias = "aarch64-unknown-linux-musl")]
    Aarch64,
    /// Soft-float, because some of these routers have no FPU
    #[value(alias = "armv7-unknown-linux-musleabi")]
    Armv7,
    /// Big-endian and soft-float
    #[value(alias = "mips-unknown-linux-musl")]
    Mips,
    /// Little-endian and soft-float
    #[value(alias = "mipsel-unknown-linux-musl")]
    Mipsel,
}

impl Target {
    pub fn host() -> Result<Self> {
        match std::env::consts::ARCH {
            "x86_64" => Ok(Self::X86_64),
            "aarch64" => Ok(Self::Aarch64),
            other => bail!("packages are built on x86_64 or aarch64, and this is {other}"),
        }
    }

    pub fn arch(self) -> &'static str {
        match self {
            Self::X86_64 => "x86_64",
            Self::Aarch64 => "aarch64",
            Self::Armv7 => "armv7",
            Self::Mips => "mips",
            Self::Mipsel => "mipsel",
        }
    }

    pub fn is_mips(self) -> bool {
        matches!(self, Self::Mips | Self::Mipsel)
    }

    pub fn triple(self) -> String {
        let abi = if self == Self::Armv7 { "eabi" } else { "" };
        format!("{}-unknown-linux-musl{abi}", self.arch())
    }

    pub fn debian_arch(self) -> Option<&'static str> {
        match self {
            Self::X86_64 => Some("amd64"),
            Self::Aarch64 => Some("arm64"),
            Self::Armv7 | Self::Mips | Self::Mipsel => None,
        }
    }

    /// OpenWrt's names for the CPUs that run this target. opkg takes only the router's own name.
    /// `mips_mips32` and `mipsel_mips32` are missing because the daemon needs MIPS32 release 2.
    pub fn openwrt_archs(self) -> &'static [&'static str] {
        match self {
            Self::X86_64 => &["x86_64"],
            Self::Aarch64 => &[
                "aarch64_generic",
                "aarch64_cortex-a53",
                "aarch64_cortex-a72",
                "aarch64_cortex-a76",
            ],
            Self::Armv7 => &[
                "arm_cortex-a7_neon-vfpv4",
                "arm_cortex-a5_vfpv4",
                "arm_cortex-a7",
                "arm_cortex-a7_vfpv4",
                "arm_cortex-a8_vfpv3",
                "arm_cortex-a9",
                "arm_cortex-a9_neon",
                "arm_cortex-a9_vfpv3-d16",
                "arm_cortex-a15_neon-vfpv4",
            ],
            Self::Mips => &["mips_24kc", "mips_4kec"],
            Self::Mipsel => &["mipsel_24kc", "mipsel_24kc_24kf", "mipsel_74kc"],
        }
    }

    /// The command that runs its binaries here.
    pub fn emulator(self) -> String {
        // CPUs with no FPU, where some of the target's routers lack one.
        match self {
            Self::Armv7 => "qemu-arm-static -cpu cortex-a9,vfp=off,neon=off".to_owned(),
            Self::Mips | Self::Mipsel => format!("qemu-{}-static -cpu 24Kc", self.arch()),
            Self::X86_64 | Self::Aarch64 => format!("qemu-{}-static", self.arch()),
        }
    }

    /// Builds the static daemon, and returns its path.
    pub fn build(self, profile: &str) -> Result<PathBuf> {
        self.build_program("cache-user", profile)
    }

    /// The same for any program of the workspace that is named after its package.
    pub fn build_program(self, name: &str, profile: &str) -> Result<PathBuf> {
        let (bin, dir) = (install_zig()?, workspace().join("target/cross"));
        let home = std::env::var("HOME").unwrap_or_else(|_| "/root".to_owned());
        let flags = [
            "-Ctarget-feature=+crt-static",
            "-Clink-self-contained=no",
            // The binary has a fixed address anyway, and on MIPS this makes every call shorter.
            "-Crelocation-model=static",
            // A panic aborts, and a stripped binary has no backtrace worth printing.
            "-Cforce-unwind-tables=no",
            &format!("--remap-path-prefix={home}=~"),
        ];
        let mut flags = Vec::from(flags.map(str::to_owned));
        if profile == SMALL && self.is_mips() {
            flags.extend(REGULAR_CODE.iter().map(|option| format!("-Cllvm-args={option}")));
        }
        let mut cargo = Command::new(bin.join("cargo-zigbuild"));
        cargo.env("PATH", install::search_path(&bin)?).env_remove("LD_LIBRARY_PATH");
        cargo
            .env("RUSTC_BOOTSTRAP", "1")
            .env("RUSTC", "/usr/bin/rustc")
            .env("CARGO", "/usr/bin/cargo");
        cargo.env("CARGO_ENCODED_RUSTFLAGS", flags.join("\x1f"));
        cargo.args(["zigbuild", "--locked", "--package", name, "--bin", name]);
        cargo.args([
            "--profile",
            profile,
            "--target",
            &self.triple(),
            "-Zbuild-std=std,panic_abort",
            "-Zbuild-std-features=backtrace-trace-only",
        ]);
        if profile == SMALL {
            cargo.args(["--no-default-features", "-Zbuild-std-features=optimize_for_size"]);
        }
        cargo.args(["--config", "profile.dev.panic='abort'", "--target-dir"]).arg(&dir).run()?;
        let folder = if profile == "dev" { "debug" } else { profile };
        let built = dir.join(self.triple()).join(folder).join(name);
        // MIPS has a table of procedures too, which only debuggers read.
        let daemon = built.with_extension("trimmed");
        Command::new("llvm-objcopy-22")
            .args(["--strip-all", "--remove-section=.pdr"])
            .args([&built, &daemon])
            .run()?;
        Ok(daemon)
    }
}

/// Returns the folder that has `cargo-zigbuild`.
fn install_zig() -> Result<PathBuf> {
    install::packages(TOOLCHAIN)?;
    let venv = install::tools().join("zig");
    let stamp = venv.join("contents");
    if !std::fs::read_to_string(&stamp).is_ok_and(|kept| kept == ZIG.join(" ")) {
        Command::new("python3").args(["-m", "venv", "--clear"]).arg(&venv).run()?;
        Command::new(venv.join("bin/pip")).args(["install", "--quiet"]).args(ZIG).run()?;
        std::fs::write(stamp, ZIG.join(" "))?;
    }
    Ok(venv.join("bin"))
}
