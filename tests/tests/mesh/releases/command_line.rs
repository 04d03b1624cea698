//! Every command, flag and config key that a release's daemon knows, today's knows too.

use std::collections::BTreeSet;

use cache_lab::{Node, Program, Release, Topology};

use super::{assert_kept, literals, with_each};
use crate::help::grammar;

#[test]
fn every_command_and_flag_remains() {
    with_each(Release::all(), |_, old| {
        let [old, new] = [old, Program::under_test()].map(|program| grammar(program, ""));
        assert_kept(&old, &new, &["--gateway", "--scheme=simple-search", "bench client -P"]);
    });
}

/// Those of the `candidates` that a config file may have, and the fields of those that are tables.
fn keys(node: &Node, program: &Program, candidates: &BTreeSet<String>) -> BTreeSet<String> {
    let complaint = |config: String| {
        node.write("config", config);
        // If the file is accepted, the interface ends the daemon.
        node.run(&mut program.command("--config config --interface absent")).stderr
    };
    let knows = |key: &&String| !complaint(format!("{key} = '?'")).contains("nearest");
    assert!(!knows(&&"no-such-key".into()) && !knows(&&"no.such-key".into()));
    let mut found = BTreeSet::new();
    for key in candidates.iter().filter(knows) {
        found.insert(key.clone());
        if !key.contains('.') {
            let complaint = complaint(format!("[[{key}]]\nno-such-field = 1"));
            let fields = complaint.split_once("`no-such-field`, expected").unwrap_or_default().1;
            found.extend(fields.split('`').skip(1).step_by(2).map(|it| format!("[[{key}]] {it}")));
        }
    }
    found
}

#[test]
fn every_config_key_remains() {
    with_each(Release::all(), |release, old| {
        let lab = Topology::chain(2).build();
        let paths = ["cache-core/src/settings.rs", "cache-user/src/config"];
        let mut candidates = literals(release, &paths, r"[a-z][a-z0-9-]*(\.[a-z0-9-]+)?");
        let flags = grammar(old, "").into_iter().filter(|it| !it.contains('='));
        candidates.extend(flags.filter_map(|it| Some(it.strip_prefix("--")?.to_owned())));
        let old = keys(lab.node(1), old, &candidates);
        candidates.retain(|key| old.contains(key));
        let new = keys(lab.node(1), Program::under_test(), &candidates);
        assert_kept(&old, &new, &["memory", "coop.radius", "[[rule]] lifetime"]);
    });
}
