//! The project's chores, run as `cargo xtask COMMAND`. Each sets up what it needs.

mod install;
mod process;
mod test;

use std::path::Path;

use anyhow::Result;
use clap::Parser;

#[derive(Parser)]
#[command(bin_name = "cargo xtask", about)]
enum Task {
    /// Run every check and test
    Test,
}

fn main() -> Result<()> {
    std::env::set_current_dir(workspace())?;
    match Task::parse() {
        Task::Test => test::run(),
    }
}

/// The root of the checkout, which is also every task's working directory.
fn workspace() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().expect("xtask lies inside the workspace")
}
