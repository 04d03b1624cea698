//! `cargo xtask check-api`: today's libraries keep the public API of every release.

mod semver;
mod users;

use std::process::Command;

use anyhow::{Context, Result, ensure};
use cache_lab::Release;
use serde_json::Value;

use crate::process::Run;

pub fn check() -> Result<()> {
    let mut releases = Vec::new();
    for release in Release::all() {
        match release.source() {
            Ok(_) => releases.push(release),
            Err(why) => {
                ensure!(std::env::var_os("CI").is_none(), "CI may not skip a release: {why}");
                eprintln!("SKIPPED release {release}: {why}");
            }
        }
    }
    for &release in &releases {
        users::check(release).with_context(|| format!("code for {release} no longer builds"))?;
    }
    if releases.is_empty() { Ok(()) } else { semver::check(&releases) }
}

fn cargo_in(release: Release) -> Result<Command> {
    release.cargo().map_err(anyhow::Error::msg)
}

/// The members of the release's workspace, as `cargo metadata` describes them.
fn packages(release: Release) -> Result<Vec<Value>> {
    let json = cargo_in(release)?.args(["metadata", "--no-deps", "--format-version=1"]).read()?;
    Ok(serde_json::from_value(serde_json::from_str::<Value>(&json)?["packages"].take())?)
}

fn list(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}
