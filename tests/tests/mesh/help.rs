//! What a program's command line takes, read from its help.

use std::collections::BTreeSet;

use cache_lab::Program;

/// All that the help shows under `command`: subcommands, flags, and possible values. Those of a
/// flag are `--flag=value`, and those of a positional argument are `=value`.
pub fn grammar(program: &Program, command: &str) -> BTreeSet<String> {
    let output = program.command(&format!("{command} -h")).output().unwrap();
    assert!(output.status.success(), "{command}: {output:?}");
    let help = String::from_utf8(output.stdout).unwrap();
    let mut found = BTreeSet::new();
    let mut add = |name: &str| _ = found.insert(format!("{command} {name}").trim().to_owned());

    for entry in entries(&help) {
        let words = || entry.split([' ', ',']).filter(|word| !word.is_empty());
        let flags: Vec<_> = words().take_while(|word| word.starts_with('-')).collect();
        let bracket = |label| entry.split_once(label).and_then(|(_, it)| it.split(']').next());
        let listed = |label| bracket(label).into_iter().flat_map(|it| it.split(", "));
        if flags.is_empty() {
            listed("[possible values: ").for_each(|value| add(&format!("={value}")));
        }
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

/// Each argument's lines of help, as one line.
fn entries(help: &str) -> Vec<String> {
    let mut entries: Vec<String> = Vec::new();
    for line in help.lines() {
        let text = line.trim_start();
        match entries.last_mut() {
            Some(entry) if line.len() - text.len() > 6 => entry.extend([" ", text]),
            _ => entries.push(text.to_owned()),
        }
    }
    entries.retain(|entry| entry.starts_with(['-', '[', '<']));
    entries
}
