//! Regenerates the simulator's figures in docs/.

use std::path::PathBuf;

use anyhow::Result;

use crate::process::{Run, cargo};

#[derive(clap::Args)]
pub struct Options {
    /// A folder with topologies/freifunk-leipzig.json and traces/nasa-19950801.csv. Without it,
    /// the figures for those stay as they are
    #[arg(long, value_name = "DIR")]
    data: Option<PathBuf>,
}

pub fn run(options: &Options) -> Result<()> {
    let mut sim = cargo();
    sim.args([
        "run",
        "--release",
        "--package",
        "cache-sim",
        "--",
        "reproduce",
        "--docs",
        "docs/internals",
    ]);
    if let Some(data) = &options.data {
        sim.arg("--topology").arg(data.join("topologies/freifunk-leipzig.json"));
        sim.arg("--trace").arg(data.join("traces/nasa-19950801.csv"));
    }
    sim.run()
}
