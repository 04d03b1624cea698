//! `cargo xtask check-api`: the first release's simulator and tests, against today's libraries.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};

use crate::process::{Run, cargo};
use crate::workspace;

const COMMIT: &str = "934e16d86b4461fe17159839f4aa43798fcf9493";

/// What is taken from that commit: all that used the libraries and had no daemon to run.
const USERS: [&str; 3] = ["cache-sim", "cache-common/tests", "cache-core/tests"];

/// One package whose targets are the old code. The old libraries are left out, so that nothing can
/// be taken for today's. Its dependencies have the workspace's versions, and share its builds.
const MANIFEST: &str = r#"
[package]
name = "first-release-api"
edition = "2024"

[lib]
name = "cache_sim"
path = "cache-sim/src/lib.rs"

[[bin]]
name = "cache-sim"
path = "cache-sim/src/main.rs"

[[test]]
name = "sim_command"
path = "cache-sim/tests/command.rs"

[[test]]
name = "sim_model"
path = "cache-sim/tests/model.rs"

[[test]]
name = "common_decision"
path = "cache-common/tests/decision.rs"

[[test]]
name = "common_properties"
path = "cache-common/tests/properties.rs"

[[test]]
name = "common_wire"
path = "cache-common/tests/wire.rs"

[[test]]
name = "virtual_time"
path = "cache-core/tests/virtual_time/main.rs"

[dependencies]
anyhow = "1"
blake3 = "1"
bytes = "1"
cache-common = { path = "../../cache-common" }
cache-core = { path = "../../cache-core" }
clap = { version = "4", features = ["derive", "wrap_help"] }
csv = "1"
ed25519-dalek = "2"
foldhash = "0.2"
indicatif = { version = "0.18", default-features = false }
lru = "0.16"
proptest = { version = "1", default-features = false, features = ["std"] }
rand = "0.9"
rayon = "1"
serde_json = { version = "1", features = ["raw_value"] }
tempfile = "3"
toml = "0.9"
zerocopy = { version = "0.8", features = ["derive"] }

[lints.rust]
deprecated = "allow"

[profile.dev]
debug = false

[workspace]
"#;

pub fn check_api() -> Result<()> {
    let (target, dir) = (workspace().join("target"), workspace().join("target/first-release-api"));
    if !has_commit() {
        eprintln!("Skipped: git cannot read commit {COMMIT:.7}. A full clone has it.");
        return Ok(());
    }
    unpack(&dir).context("cannot unpack the first release")?;
    cargo().args(["check", "--all-targets", "--target-dir"]).arg(target).current_dir(dir).run()
}

fn has_commit() -> bool {
    let found = Command::new("git").args(["cat-file", "-e", COMMIT]).output();
    found.is_ok_and(|output| output.status.success())
}

/// The files get the commit's date, so cargo checks them again only when a library has changed.
fn unpack(dir: &Path) -> Result<()> {
    fs::create_dir_all(dir)?;
    let archive = dir.join("source.tar");
    Command::new("git")
        .args(["archive", "--output"])
        .arg(&archive)
        .arg(COMMIT)
        .args(USERS)
        .run()?;
    Command::new("tar").arg("-xf").arg(&archive).current_dir(dir).run()?;
    fs::write(dir.join("Cargo.toml"), MANIFEST)?;
    fs::copy(workspace().join("Cargo.lock"), dir.join("Cargo.lock"))?;
    Ok(())
}
