//! `cargo xtask vm`: tests on other kernels and other CPUs, in QEMU.

pub mod debian;
mod initramfs;
mod kernel;
pub mod router;
pub mod service;
mod source;

use anyhow::{Result, ensure};

use self::debian::Selection;
use self::kernel::Series;

#[derive(Clone, Copy, clap::ValueEnum)]
enum Arch {
    /// The whole lab inside Debian's kernels
    #[value(name = "x86_64")]
    X86_64,
    /// A big-endian relay with 64 MB
    Mips,
    /// A 32-bit ARM relay with 128 MB
    Armv7,
    /// A 64-bit ARM relay with 128 MB
    Aarch64,
}

#[derive(clap::Args)]
pub struct Options {
    /// The guest's CPU
    #[arg(long, value_enum, default_value_t = Arch::X86_64)]
    arch: Arch,
    /// On x86_64, boot only this kernel
    #[arg(long)]
    kernel: Option<Series>,
    /// On the other CPUs, compile the kernel and the daemon, and boot nothing
    #[arg(long, conflicts_with = "filters")]
    build_only: bool,
    /// Run the tests whose names contain one of these, in place of the usual ones
    filters: Vec<String>,
}

pub fn run(options: &Options) -> Result<()> {
    let router = match options.arch {
        Arch::X86_64 => {
            ensure!(!options.build_only, "--build-only needs --arch mips, armv7 or aarch64");
            let selection = match &options.filters[..] {
                [] => Selection::Full,
                filters => Selection::Named(filters),
            };
            return debian::test(options.kernel, selection);
        }
        Arch::Mips => router::MIPS,
        Arch::Armv7 => router::ARMV7,
        Arch::Aarch64 => router::AARCH64,
    };
    ensure!(options.kernel.is_none(), "--kernel is for --arch x86_64; the others have only 6.12");
    if options.build_only { router.build().map(drop) } else { router.test(&options.filters) }
}
