//! Every command, flag and config key that a release's daemon knows, today's knows too.

use std::collections::BTreeSet;

use cache_lab::{Node, Program, Release, Topology};

use super::{assert_kept, literals, with_each};

/// All that the help shows under `command`: subcommands, flags, and the flags' possible values.
fn grammar(program: &Program, command: &str) -> BTreeSet<String> {
    let output = program.command(&format!("{command} -h")).output().unwrap();
    assert!(output.status.success(), "{command}: {output:?}");
    let help = String::from_utf8(output.stdout).unwrap();
    let mut found = BTreeSet::new();
    let mut add = |name: &str| _ = found.insert(format!("{command} {name}").trim().to_owned());

    for entry in flag_entries(&help) {
        let words = || entry.split([' ', ',']).filter(|word| !word.is_empty());
        let flags: Vec<_> = words().take_while(|word| word.starts_with('-')).collect();
        let bracket = |label| entry.split_once(label).and_then(|(_, it)| it.split(']').next());
        let listed = |label| bracket(label).into_iter().flat_map(|it| it.split(", "));
        for flag in flags.into_iter().chain(listed("[aliases: ")).chain(listed("[alias: ")) {
            add(flag);
            listed("[possible values: ").for_each(|value| add(&format!("{flag}={value}")));
        }
    }
    let commands = help.lines().skip_while(|line| *line != "Commands:").skip(1);
    let commands = commands.take_while(|line| !line.is_empty());
    let names = commands.filter_map(|line| line.strip_prefix("  ")?.split(' ').next());
    let names: Vec<_> = names.filter(|name| !["", "help"].contains(name)).collect();
    names.iter().for_each(|name| add(name));
    found.extend(names.iter().flat_map(|name| grammar(program, &format!("{command} {name}"))));
    found
}

/// Each flag's lines of help, as one line.
fn flag_entries(help: &str) -> Vec<String> {
    let mut entries: Vec<String> = Vec::new();
    for line in help.lines() {
        let text = line.trim_start();
        match entries.last_mut() {
            Some(entry) if line.len() - text.len() > 6 => entry.extend([" ", text]),
            _ => entries.push(text.to_owned()),
        }
    }
    entries.retain(|entry| entry.starts_with('-'));
    entries
}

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
