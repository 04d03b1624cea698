//! The compatibility promises, checked against the daemon of each release. Router 1 is the gateway.

mod command_line;
mod first;
mod mixed;
mod raw_client;
mod reports;
mod second;
mod stores;

use std::collections::BTreeSet;
use std::process::Command;

use cache_lab::{Daemon, Lab, Mesh, Node, Program, Release, require_lab, skip};
use serde_json::Value;

use crate::placement::{LARGE, SMALL};

/// Frames, a whole item over TCP, and what is kept in pieces since the second release.
const SIZES: [u64; 3] = [SMALL as u64, LARGE as u64, 2_500_000];

/// Stocking that yields to nobody.
const HASTY: &str = "--pin-duty 100 --pin-rate 0";

fn with_each(releases: impl IntoIterator<Item = Release>, test: impl Fn(Release, &Program)) {
    require_lab!();
    for release in releases {
        println!("The old release is {release}");
        release.daemon().map_or_else(|why| skip(&why), |old| test(release, &old));
    }
}

fn start(node: &Node, program: &Program, args: &str) -> Daemon {
    Daemon::start(node, program, &format!("{} {args}", node.interface_flags()))
}

/// Today's daemons, and `old` on one router. `args` takes a router's number.
fn mix(lab: Lab, old: &Program, old_router: usize, args: impl Fn(usize) -> String) -> Mesh {
    println!("N{old_router} is old");
    let role = Mesh::roles(&lab);
    Mesh::start_each(lab, |node| {
        let program = if node.number() == old_router { old } else { Program::under_test() };
        Some(start(node, program, &format!("{} {}", role(node), args(node.number()))))
    })
}

#[track_caller]
fn json(node: &Node, program: &Program, args: &str) -> Value {
    serde_json::from_str(&node.run(&mut program.command(args)).success()).unwrap()
}

/// The string literals that match `pattern` under these `paths` of a release's source. They are
/// what to try on a daemon that cannot list what it knows.
fn literals(release: Release, paths: &[&str], pattern: &str) -> BTreeSet<String> {
    let mut grep = Command::new("grep");
    grep.args(["-rohE", "--include=*.rs", &format!("\"{pattern}\"")]).args(paths);
    let output = grep.current_dir(release.source().unwrap()).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    str::from_utf8(&output.stdout).unwrap().lines().map(|it| it.replace('"', "")).collect()
}

/// `samples` are some that `old` must have, which shows that each kind of name was found.
#[track_caller]
fn assert_kept(old: &BTreeSet<String>, new: &BTreeSet<String>, samples: &[&str]) {
    println!("It has {} names: {old:?}", old.len());
    for sample in samples {
        assert!(old.contains(*sample), "{sample:?} was not found in the old release");
    }
    let gone = Vec::from_iter(old.difference(new));
    assert!(gone.is_empty(), "these are gone: {gone:#?}");
}
