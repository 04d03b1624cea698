//! Compiles a release's simulator and tests against today's libraries. That finds changed types,
//! which cargo-semver-checks does not compare.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::fs;

use anyhow::{Context, Result};
use cache_lab::Release;
use serde_json::{Value, json};

use super::{list, packages};
use crate::process::{Run, cargo};
use crate::workspace;

/// Only their tests are taken, so that no old library can be taken for today's.
const LIBRARIES: [&str; 2] = ["cache-common", "cache-core"];
/// It is taken whole. It uses the libraries, and has no daemon to run.
const SIMULATOR: &str = "cache-sim";

pub(super) fn check(release: Release) -> Result<()> {
    let dir = release.dir().join("users");
    fs::create_dir_all(&dir)?;
    fs::write(dir.join("Cargo.toml"), manifest(release)?)?;
    // With the workspace's versions, the dependencies share its builds.
    fs::copy(workspace().join("Cargo.lock"), dir.join("Cargo.lock"))?;
    let mut check = cargo();
    check.args(["check", "--all-targets", "--target-dir"]).arg(workspace().join("target"));
    check.env("CARGO_INCREMENTAL", "0").current_dir(dir).run()
}

/// One package whose targets are the old code. JSON's strings and lists are also TOML's.
fn manifest(release: Release) -> Result<String> {
    let mut text = format!(
        "[workspace]\n[profile.dev]\ndebug = false\n[lints.rust]\ndeprecated = 'allow'\n\
         [package]\nname = 'users-of-{release}'\nedition = '2024'\n"
    );
    let packages = packages(release)?;
    let mut dependencies = BTreeMap::<_, Vec<&Value>>::new();
    for name in LIBRARIES.into_iter().chain([SIMULATOR]) {
        let package = packages.iter().find(|it| it["name"] == name).context(name)?;
        for target in list(&package["targets"]) {
            let (own, path) = (target["name"].as_str().context(name)?, &target["src_path"]);
            let (table, target) = match target["kind"][0].as_str() {
                Some("test") => ("[[test]]", format!("{name}-{own}")),
                Some("lib") if name == SIMULATOR => ("[lib]", own.to_owned()),
                Some("bin") => ("[[bin]]", own.to_owned()),
                _ => continue,
            };
            writeln!(text, "{table}\nname = '{target}'\npath = {path}")?;
        }
        for dependency in list(&package["dependencies"]) {
            let name = dependency["name"].as_str().context(name)?;
            dependencies.entry(name).or_default().push(dependency);
        }
    }
    for (name, uses) in dependencies {
        writeln!(text, "[dependencies.{name}]")?;
        if LIBRARIES.contains(&name) {
            writeln!(text, "path = {}", json!(workspace().join(name)))?;
        } else {
            let features =
                Value::from_iter(uses.iter().flat_map(|it| list(&it["features"])).cloned());
            let default = uses.iter().any(|it| it["uses_default_features"] == true);
            writeln!(text, "version = {}\nfeatures = {features}", uses[0]["req"])?;
            writeln!(text, "default-features = {default}")?;
        }
    }
    Ok(text)
}
