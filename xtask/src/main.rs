//! The project's chores, run as `cargo xtask COMMAND`. Each sets up what it needs.

mod api;
mod background;
mod bench;
mod compare;
mod conformance;
mod demo;
mod dist;
mod ebpf;
mod fuzz;
mod install;
mod layout;
mod process;
mod reproduce;
mod soak;
mod test;
mod vm;

use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::Parser;

#[derive(Parser)]
#[command(bin_name = "cargo xtask", about)]
enum Task {
    /// Run the checks and tests
    Test(test::Options),
    /// Check that the libraries keep the public API of every release
    CheckApi,
    /// Print each import that goes against the order of a crate's modules, or round in a circle
    Layout {
        /// The crate's folder, such as cache-core
        folder: PathBuf,
    },
    /// Rebuild the checked-in eBPF objects
    BuildEbpf,
    /// Show routers sharing files, in network namespaces
    Demo,
    /// Run tests on other kernels and CPUs, in QEMU
    Vm(vm::Options),
    /// Score the proxy on the public cache tests
    Conformance(conformance::Options),
    /// Run generated cases through the cache and with no cache, and report what differs
    Compare(compare::Options),
    /// Put a babeld mesh under load and random faults, and check every body
    Soak(soak::Options),
    /// Measure speed and memory in the lab, beside memcached, nginx and Squid
    Bench(bench::Options),
    /// Simulate the papers' scenarios, and write the figures into docs/internals/simulator.md
    Reproduce(reproduce::Options),
    /// Build static binaries and packages in target/dist
    Dist(dist::Options),
    /// Fuzz the frame, stream and store parsers
    Fuzz(fuzz::Options),
}

fn main() -> Result<()> {
    process::this_program();
    std::env::set_current_dir(workspace())?;
    match Task::parse() {
        Task::Test(options) => test::run(&options),
        Task::CheckApi => api::check(),
        Task::Layout { folder } => layout::check(&folder),
        Task::BuildEbpf => ebpf::regenerate(),
        Task::Demo => demo::run(),
        Task::Conformance(options) => conformance::run(&options),
        Task::Compare(options) => compare::run(&options),
        Task::Vm(options) => vm::run(&options),
        Task::Soak(options) => soak::run(&options),
        Task::Bench(options) => bench::run(&options),
        Task::Reproduce(options) => reproduce::run(&options),
        Task::Dist(options) => dist::run(&options),
        Task::Fuzz(options) => fuzz::run(&options),
    }
}

/// The root of the checkout, which is also every task's working directory.
fn workspace() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().expect("xtask lies inside the workspace")
}
