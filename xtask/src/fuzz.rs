//! `cargo xtask fuzz`: libFuzzer on the targets in `fuzz/`, built by the stable compiler.

use std::process::Command;

use anyhow::{Context, Result};

use crate::install;
use crate::process::{Run, cargo};

const TARGETS: [&str; 4] = ["frame", "stream", "recipe", "store"];

/// What cargo-fuzz would pass, without its sanitizer: the targets have no `unsafe` to check.
const RUSTFLAGS: &str = "-Cpasses=sancov-module -Cllvm-args=-sanitizer-coverage-level=4 \
    -Cllvm-args=-sanitizer-coverage-inline-8bit-counters -Cllvm-args=-sanitizer-coverage-pc-table \
    -Cllvm-args=-sanitizer-coverage-trace-compares";

#[derive(clap::Args)]
pub struct Options {
    /// For each target
    #[arg(long, default_value_t = 600, value_parser = clap::value_parser!(u32).range(1..))]
    seconds: u32,
    #[arg(value_parser = TARGETS, default_values = TARGETS)]
    targets: Vec<String>,
}

pub fn run(options: &Options) -> Result<()> {
    install::packages(&["g++"])?;
    let dir = crate::workspace().join("target/fuzz");
    // Naming the target keeps the flags from build scripts, which link no fuzzer.
    let host = Command::new("rustc").args(["--print", "host-tuple"]).read()?;
    cargo()
        .args(["build", "--package=cache-fuzz", "--features=libfuzzer", "--profile=fuzz"])
        .args(["--target", host.trim(), "--target-dir"])
        .arg(&dir)
        .env("RUSTFLAGS", RUSTFLAGS)
        .run()?;
    for target in &options.targets {
        let corpus = dir.join("corpus").join(target);
        std::fs::create_dir_all(&corpus)?;
        Command::new(dir.join(host.trim()).join("fuzz/cache-fuzz"))
            .arg(format!("-max_total_time={}", options.seconds))
            .args(["-timeout=20", "-malloc_limit_mb=64", "-print_final_stats=1", "."])
            .env("FUZZ_TARGET", target)
            .current_dir(&corpus)
            .run()
            .with_context(|| {
                format!("{target} found a fault; its input is in {}", corpus.display())
            })?;
    }
    Ok(())
}
