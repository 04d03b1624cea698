//! Has cargo-semver-checks compare each library crate with itself in each release.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use cache_lab::Release;

use super::{cargo_in, list, packages};
use crate::process::{Run, cargo};
use crate::{install, workspace};

/// What the second release broke, in the tool's words. CONTRIBUTING.md says what users must do.
const BROKEN_SINCE_FIRST: [(&str, &str); 6] = [
    ("cache_lab", "inherent_method_missing: Topology::shared_channel"),
    ("cache_sim", "constructible_struct_adds_field: field Outcome.airtime"),
    ("cache_sim", "constructible_struct_adds_field: field Outcome.copies"),
    ("cache_sim", "constructible_struct_adds_field: field Scenario.cache_servers"),
    ("cache_sim", "constructible_struct_adds_field: field Scenario.images"),
    ("cache_sim", "constructible_struct_adds_field: field Scenario.order"),
];

/// Left to itself, the tool would compile all dependencies again for each crate of each release.
/// Only rustdoc gets the variable, because build scripts watch it and would run again.
const RUSTDOC: &str = r#"#!/bin/sh
RUSTC_BOOTSTRAP=1 exec rustdoc "$@" -Z unstable-options --output-format json \
    --document-private-items --document-hidden-items --cap-lints allow
"#;

pub(super) fn check(releases: &[Release]) -> Result<()> {
    let tool = install::semver_checks()?;
    let (target, current) =
        (workspace().join("target"), workspace().join("target/releases/current"));
    // A crate that is gone must not be found from an earlier run.
    _ = fs::remove_dir_all(&current);
    document(cargo().env("CARGO_TARGET_DIR", &current).env("CARGO_BUILD_BUILD_DIR", target))?;

    let mut reports = String::new();
    for &release in releases {
        document(&mut cargo_in(release)?)?;
        for name in libraries(release)? {
            let json = format!("doc/{name}.json");
            let report = compare(&tool, &release.dir().join(&json), &current.join(&json))
                .with_context(|| format!("cannot compare {name} with {release}"))?;
            let is_known = |it: &String| {
                release == Release::FIRST && BROKEN_SINCE_FIRST.contains(&(&name, it))
            };
            let (known, new): (Vec<_>, Vec<_>) = findings(&report).into_iter().partition(is_known);
            eprintln!("{name} since {release}: {} new breaks, {} known", new.len(), known.len());
            if !new.is_empty() {
                reports += &format!("\n\n{name} since {release}:\n{}\n{report}", new.join("\n"));
            }
        }
    }
    ensure!(reports.is_empty(), "a released API has changed{reports}");
    Ok(())
}

fn document(cargo: &mut Command) -> Result<()> {
    let rustdoc = install::tools().join("rustdoc-json");
    fs::write(&rustdoc, RUSTDOC)?;
    fs::set_permissions(&rustdoc, fs::Permissions::from_mode(0o755))?;
    cargo
        .args(["doc", "--quiet", "--workspace", "--lib", "--no-deps"])
        .env("RUSTDOC", rustdoc)
        .run()
}

fn libraries(release: Release) -> Result<Vec<String>> {
    let packages = packages(release)?;
    let targets = packages.iter().flat_map(|it| list(&it["targets"]));
    let libraries = targets.filter(|it| it["kind"][0] == "lib");
    let names: Vec<_> = libraries.filter_map(|it| Some(it["name"].as_str()?.into())).collect();
    ensure!(!names.is_empty(), "found no library in {release}");
    Ok(names)
}

/// The tool's report, which has findings unless the API is kept.
fn compare(tool: &Path, old: &Path, new: &Path) -> Result<String> {
    let mut command = Command::new(tool);
    command.args(["semver-checks", "--release-type=minor", "--color=never"]);
    let output =
        command.arg("--baseline-rustdoc").arg(old).arg("--current-rustdoc").arg(new).output()?;
    let [report, log] = [&output.stdout, &output.stderr].map(|it| String::from_utf8_lossy(it));
    ensure!(output.status.success() || !findings(&report).is_empty(), "{log}{report}");
    Ok(report.into_owned())
}

/// Each failed lint with each of its items, without their places in the source.
fn findings(report: &str) -> BTreeSet<String> {
    let mut found = BTreeSet::new();
    for section in report.split("--- ").filter_map(|it| it.strip_prefix("failure ")) {
        let lint = section.split(':').next().unwrap_or_default();
        let items = section.split_once("Failed in:\n").map_or(section, |(_, items)| items);
        for line in items.lines().map(str::trim).filter(|line| !line.is_empty()) {
            let item = line.rsplit_once(" in ").map_or(line, |(item, _)| item);
            found.insert(format!("{lint}: {}", item.trim_end_matches(", previously")));
        }
    }
    found
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_finding_is_a_lint_and_an_item() {
        let report = "\n--- failure method_missing: pub method removed ---\n\n\
            Description:\nIt is gone.\n\nFailed in:\n  A::b, previously in file src/a.rs:7\n\n\
            --- failure adds_field: struct adds field ---\n\n\
            Failed in:\n  field C.d in src/c.rs:1\n  field C.d in src/c.rs:1\n  field C.e\n";
        let expected = ["adds_field: field C.d", "adds_field: field C.e", "method_missing: A::b"];
        assert_eq!(Vec::from_iter(super::findings(report)), expected);
    }
}
