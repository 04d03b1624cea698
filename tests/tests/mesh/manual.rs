//! The manual against the programs: its commands, settings, links and length.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use cache_core::Settings;
use cache_lab::{Program, Topology, require_lab, skip};

use crate::help::grammar;

/// For the README and `docs/` together, as `wc -w` counts them.
const MAX_WORDS: usize = 42_000;

const ROOT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/..");

struct Page {
    /// From the repository's root.
    path: PathBuf,
    text: String,
}

impl Page {
    fn read(path: impl Into<PathBuf>) -> Self {
        let path = path.into();
        Self { text: fs::read_to_string(Path::new(ROOT).join(&path)).unwrap(), path }
    }

    fn below(folder: &Path) -> Vec<Self> {
        let mut pages = Vec::new();
        for entry in fs::read_dir(Path::new(ROOT).join(folder)).unwrap().map(Result::unwrap) {
            let path = folder.join(entry.file_name());
            if entry.path().is_dir() {
                pages.extend(Self::below(&path));
            } else if path.extension().is_some_and(|it| it == "md") {
                pages.push(Self::read(path));
            }
        }
        pages
    }

    fn manual() -> Vec<Self> {
        Self::below("docs".as_ref()).into_iter().chain([Self::read("README.md")]).collect()
    }

    fn all() -> Vec<Self> {
        Self::manual().into_iter().chain([Self::read("CONTRIBUTING.md")]).collect()
    }

    /// The text between the code blocks.
    fn prose(&self) -> impl Iterator<Item = &str> {
        self.text.split("```").step_by(2)
    }

    /// Each code block's language and text.
    fn blocks(&self) -> impl Iterator<Item = (&str, &str)> {
        self.text.split("```").skip(1).step_by(2).filter_map(|block| block.split_once('\n'))
    }

    /// Each span of code, and each line of a shell block.
    fn code(&self) -> impl Iterator<Item = &str> {
        let shell = self.blocks().filter(|(language, _)| ["sh", "console"].contains(language));
        let spans = self.prose().flat_map(|text| text.split('`').skip(1).step_by(2));
        spans.chain(shell.flat_map(|(_, text)| text.lines()))
    }

    fn links(&self) -> impl Iterator<Item = &str> {
        self.prose().flat_map(|text| text.split("](").skip(1)).filter_map(|it| it.split(')').next())
    }

    /// Of its headings, as GitHub makes them.
    fn anchors(&self) -> Vec<String> {
        let anchor = |heading: &str| {
            let title = heading.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
            title.chars().filter(|&it| it.is_alphanumeric() || "-_".contains(it)).collect()
        };
        self.prose().flat_map(str::lines).filter(|line| line.starts_with('#')).map(anchor).collect()
    }

    fn leads_somewhere(&self, link: &str) -> bool {
        let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
        let path = if file.is_empty() { self.path.clone() } else { self.path.with_file_name(file) };
        Path::new(ROOT).join(&path).exists()
            && (anchor.is_empty() || Self::read(path).anchors().iter().any(|it| it == anchor))
    }
}

/// Fails with all that `faults` finds on any page.
#[track_caller]
fn assert_none(faults: impl Fn(&Page) -> Vec<&str>) {
    let named = |page: &Page| -> Vec<_> {
        faults(page).iter().map(|fault| format!("{}: {fault}", page.path.display())).collect()
    };
    let found: Vec<_> = Page::all().iter().flat_map(named).collect();
    assert!(found.is_empty(), "\n{}", found.join("\n"));
}

/// One of our programs, by the name that is typed for it.
struct Tool {
    name: &'static str,
    grammar: BTreeSet<String>,
}

impl Tool {
    /// The names that its help lists after `prefix`.
    fn choices(&self, prefix: &str) -> Vec<&str> {
        let rests = self.grammar.iter().filter_map(|it| it.strip_prefix(prefix.trim_start()));
        rests.filter(|it| !it.starts_with('-') && !it.contains([' ', '='])).collect()
    }

    /// Whether `command` has these `words` as its subcommands, flags and values. A word with
    /// capitals stands for any value.
    fn takes(&self, command: &str, words: &[&str]) -> bool {
        let is_among = |choices: &[&str], word: &str| {
            let is_choice = |it| choices.contains(&it);
            choices.is_empty()
                || word.contains(char::is_uppercase)
                || word.split(',').all(is_choice)
        };
        let subcommands = self.choices(&format!("{command} "));
        match words.first() {
            Some(word) if subcommands.contains(word) => {
                return self.takes(format!("{command} {word}").trim(), &words[1..]);
            }
            Some(word) if !word.starts_with('-') => {
                let positional = self.choices(&format!("{command} ="));
                if !is_among(&subcommands, word) || !is_among(&positional, word) {
                    return false;
                }
            }
            _ => {}
        }
        let is_flag = |word: &str| word.starts_with('-') && word.contains(char::is_alphabetic);
        (0..words.len()).filter(|&at| is_flag(words[at])).all(|at| {
            let flag = format!("{command} {}", words[at]);
            let values = self.choices(&format!("{flag}="));
            self.grammar.contains(flag.trim())
                && words.get(at + 1).is_none_or(|value| is_among(&values, value))
        })
    }

    /// The same for flags that are named without their command.
    fn takes_somewhere(&self, words: &[&str]) -> bool {
        let commands = self.grammar.iter().filter_map(|it| it.strip_suffix("--help"));
        commands.map(str::trim).any(|command| self.takes(command, words))
    }
}

/// Whether `code` is right, or is no command of the `tools`. A flag of another program must stand
/// after that program's name.
fn is_right(tools: &[Tool], code: &str) -> bool {
    let is_prefix = |word: &&str| word.ends_with('$') || *word == "sudo";
    let unquoted = code.split(['\'', '"']).step_by(2).collect::<Vec<_>>().join("QUOTED");
    let words = unquoted.split_whitespace().skip_while(is_prefix);
    let words = words.take_while(|word| !["#", "|", ">", "&"].contains(word));
    let words: Vec<_> = words.map(|word| word.trim_matches(['[', ']'])).collect();
    let named = tools.iter().find_map(|tool| {
        let name: Vec<_> = tool.name.split(' ').collect();
        Some((tool, words.strip_prefix(&name[..])?))
    });
    match (named, words.first()) {
        (Some((tool, words)), _) => tool.takes("", words),
        (None, Some(first)) if first.starts_with("--") => {
            tools.iter().any(|tool| tool.takes_somewhere(&words))
        }
        (None, Some(first)) => {
            let owners: Vec<_> = tools.iter().filter(|it| it.choices("").contains(first)).collect();
            owners.is_empty() || owners.iter().any(|tool| tool.takes("", &words))
        }
        (None, None) => true,
    }
}

#[test]
fn every_subcommand_and_flag_is_in_its_programs_help() {
    // The tests run as root, so they build nothing: `cargo xtask test` leaves these above them.
    let folder = std::env::current_exe().unwrap().ancestors().nth(2).unwrap().to_owned();
    let [simulator, xtask] = ["cache-sim", "xtask"].map(|name| folder.join(name));
    if !simulator.exists() || !xtask.exists() {
        return skip("it needs `cargo build -p cache-sim -p xtask`");
    }
    let tools = [
        ("cache-user", Program::under_test()),
        ("cache-sim", &Program::at(simulator)),
        ("cargo xtask", &Program::at(xtask)),
    ]
    .map(|(name, program)| Tool { name, grammar: grammar(program, "") });

    for wrong in [
        "router$ sudo cache-user --gatewy",
        "cache-user pinn URL",
        "cache-user pins --spread",
        "cache-user bench clint",
        "cache-user --scheme nearest",
        "cache-sim run --seeds 3",
        "cargo xtask bench wireless",
        "cargo xtask test --step clippy,nothing",
        "status --all",
        "--no-such-flag",
    ] {
        assert!(!is_right(&tools, wrong), "{wrong} passes");
    }
    assert_none(|page| page.code().filter(|code| !is_right(&tools, code)).collect());
}

#[test]
fn every_tuning_setting_exists() {
    let is_unknown = |word: &&str| {
        let table = |key: &str| key.split_once('.').map(|it| it.0.to_owned());
        Settings::KEYS.iter().any(|key| table(key) == table(word)) && !Settings::KEYS.contains(word)
    };
    assert!(is_unknown(&"coop.diameter"));
    assert_none(|page| {
        page.code().flat_map(|code| code.split([' ', '='])).filter(is_unknown).collect()
    });
}

#[test]
fn the_daemon_accepts_every_config_file() {
    require_lab!();
    let lab = Topology::chain(2).build();
    let is_accepted = |config: &str| {
        lab.node(1).write("cache.toml", config);
        lab.node(1).cache_user("--config cache.toml --print-settings").stdout.contains("listen=")
    };
    assert!(!is_accepted("memroy = '1M'"));
    // The other files are Cargo's and the simulator's.
    let is_ours = |text: &str| !text.starts_with("[source.") && !text.starts_with("base =");
    assert_none(|page| {
        let files = page.blocks().filter(|&(language, text)| language == "toml" && is_ours(text));
        files.map(|(_, text)| text).filter(|text| !is_accepted(text)).collect()
    });
}

#[test]
fn every_link_leads_to_a_file_and_a_heading() {
    let readme = Page::read("README.md");
    assert!(!readme.leads_somewhere("docs/absent.md") && !readme.leads_somewhere("#absent"));
    assert_none(|page| {
        page.links().filter(|link| !link.contains("://") && !page.leads_somewhere(link)).collect()
    });
}

#[test]
fn it_stays_short_enough_to_read() {
    let words: usize = Page::manual().iter().map(|page| page.text.split_whitespace().count()).sum();
    assert!(words <= MAX_WORDS, "the manual has {words} words, and may have {MAX_WORDS}");
}
