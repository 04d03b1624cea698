//! `cargo xtask test`: every check and test, the quickest first.

use anyhow::Result;

use crate::install;
use crate::process::{Run, cargo};

pub fn run() -> Result<()> {
    install::packages(&["iproute2", "ethtool", "nftables", "babeld", "curl"])?;
    cargo().args(["fmt", "--all", "--check"]).run()?;
    cargo().args(["clippy", "--workspace", "--all-targets", "--", "-D", "warnings"]).run()?;
    cargo().args(["test", "--workspace"]).run()
}
