//! `cargo xtask layout`: a crate's imports go one way.
//!
//! The `mod` lines of the crate's root are its order: a module imports only from those before it.
//! No files, and no folders, import each other in a circle.
//!
//! An import is any path that leads into another file, followed through re-exports to the file that
//! defines the name. A re-export is no import, and tests do not count. The check reads only the
//! source, so it does not see a call of a method that an `impl` block in another file defines.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::fmt;
use std::fs;
use std::path::Path;

use anyhow::{Context, Result, ensure};

/// The crates that `cargo xtask test` holds to it.
const CRATES: &[&str] = &["cache-core", "cache-user"];

pub fn check_all() -> Result<()> {
    CRATES.iter().try_for_each(|folder| check(Path::new(folder)))
}

pub fn check(folder: &Path) -> Result<()> {
    let faults = faults(&|file| fs::read_to_string(folder.join("src").join(file)).ok())?;
    let (count, folder) = (faults.len(), folder.display());
    ensure!(count == 0, "{count} faults in the layout of {folder}/src:\n{}", faults.join("\n"));
    Ok(())
}

/// Gives the text of a file, by its path below `src`.
type Read<'a> = &'a dyn Fn(&str) -> Option<String>;
/// The segments of a path. A module's path starts below the crate's root.
type Segments = Vec<String>;
/// For each file or folder, the first import from each other one.
type Graph<'a> = BTreeMap<String, BTreeMap<String, &'a Import>>;

fn faults(read: Read) -> Result<Vec<String>> {
    let mut source = Crate::default();
    source.load(&[], ["lib.rs", "main.rs"].map(String::from), read)?;
    let (imports, order) = (source.imports(), &source.modules[&Vec::new()].children);
    let place = |module: &[String]| order.iter().position(|it| Some(it) == module.first());
    let (mut faults, mut files, mut folders) = (Vec::new(), Graph::new(), Graph::new());
    for import in &imports {
        let Import { from, to, .. } = import;
        if place(from).is_some_and(|own| Some(own) < place(to)) {
            faults.push(format!("{import}, but `{}` comes after `{}`", to[0], from[0]));
        }
        let targets = files.entry(import.file.clone()).or_default();
        targets.entry(import.target.clone()).or_insert(import);
        if let Some(fork) = from.iter().zip(to).position(|(from, to)| from != to) {
            let [from, to] = [from, to].map(|module| module[..=fork].join("::"));
            folders.entry(from).or_default().entry(to).or_insert(import);
        }
    }
    // Files that lie side by side are in both graphs.
    let mut told = BTreeSet::new();
    for (kind, graph) in [("files", files), ("modules", folders)] {
        for (members, circle) in circles(&graph) {
            let lines = BTreeSet::from_iter(circle.iter().map(|it| format!("\n    {it}")));
            if told.insert(lines.clone()) {
                let (members, lines) = (members.join(", "), String::from_iter(lines));
                faults.push(format!("the {kind} {members} import each other, as in:{lines}"));
            }
        }
    }
    Ok(faults)
}

/// Each set whose members all reach each other, with its shortest circle.
fn circles<'a>(graph: &Graph<'a>) -> Vec<(Vec<String>, Vec<&'a Import>)> {
    let ways = BTreeMap::from_iter(graph.keys().map(|start| (start, ways_from(graph, start))));
    let mut sets = BTreeMap::new();
    for (&start, own) in &ways {
        let leads_back = |other: &&String| ways.get(other).is_some_and(|it| it.contains_key(start));
        let members = Vec::from_iter(own.keys().filter(leads_back).cloned());
        if let Some(circle) = members.iter().map(|it| &ways[it][it]).min_by_key(|it| it.len()) {
            sets.insert(members, circle.clone());
        }
    }
    Vec::from_iter(sets)
}

/// The shortest chain of imports to all that `start` reaches.
fn ways_from<'a>(graph: &Graph<'a>, start: &String) -> BTreeMap<String, Vec<&'a Import>> {
    let (mut ways, mut queue) = (BTreeMap::new(), VecDeque::from([(start, Vec::new())]));
    while let Some((here, way)) = queue.pop_front() {
        for (next, &import) in graph.get(here).into_iter().flatten() {
            if !ways.contains_key(next) {
                let way = [&way[..], &[import]].concat();
                ways.insert(next.clone(), way.clone());
                queue.push_back((next, way));
            }
        }
    }
    ways
}

struct Import {
    file: String,
    line: usize,
    /// As it is written.
    path: String,
    target: String,
    from: Segments,
    to: Segments,
}

impl fmt::Display for Import {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{} imports `{}` from {}", self.file, self.line, self.path, self.target)
    }
}

#[derive(Default)]
struct Module {
    file: String,
    /// In the order of their `mod` lines.
    children: Vec<String>,
    defined: BTreeSet<String>,
    /// The path that each `use` has given a name.
    named: BTreeMap<String, Segments>,
    globs: Vec<Segments>,
    /// Every path but those that it only re-exports, with its line.
    paths: Vec<(Segments, usize)>,
}

#[derive(Default)]
struct Crate {
    modules: BTreeMap<Segments, Module>,
}

impl Crate {
    fn load(&mut self, path: &[String], files: [String; 2], read: Read) -> Result<()> {
        let found = files.iter().find_map(|file| Some((file, read(file)?)));
        let (file, text) = found.with_context(|| format!("there is no {}", files.join(" or ")))?;
        self.parse(path, file, &tokens(&text), read)
    }

    fn parse(&mut self, path: &[String], file: &str, mut rest: &[Token], read: Read) -> Result<()> {
        let mut module = Module { file: file.to_owned(), ..Module::default() };
        let mut previous = "";
        while let Some(&(word, line)) = rest.first() {
            let ahead: [_; 7] = std::array::from_fn(|at| rest.get(at).map_or("", |it| it.0));
            let mut len = 1;
            match ahead {
                ["#", "[", "cfg", "(", "test" | "doc", ")", "]"] => len = 7 + item_len(&rest[7..]),
                ["mod", name, end @ (";" | "{"), ..] => {
                    let child = [path, &[name.to_owned()]].concat();
                    module.children.push(name.to_owned());
                    len = item_len(rest);
                    if end == "{" {
                        self.parse(&child, file, &rest[3..len - 1], read)?;
                    } else {
                        let files = [".rs", "/mod.rs"].map(|end| child.join("/") + end);
                        self.load(&child, files, read)?;
                    }
                }
                ["use", next, ..] if next != "<" => {
                    len = rest.iter().position(|it| it.0 == ";").unwrap_or(rest.len());
                    module.add_use(&rest[1..len], matches!(previous, "pub" | ")"));
                }
                ["const", "fn", ..] => {}
                ["const" | "enum" | "fn" | "static" | "struct" | "trait" | "type", name, ..] => {
                    module.defined.insert(name.to_owned());
                    len = 2;
                }
                // A name before a colon is a field's or a variable's.
                [_, next, ..]
                    if is_name(word) && !matches!(previous, "." | "::") && next != ":" =>
                {
                    let more = rest[1..].chunks_exact(2);
                    let more = more.take_while(|pair| pair[0].0 == "::" && is_name(pair[1].0));
                    let names = [word].into_iter().chain(more.map(|pair| pair[1].0));
                    module.paths.push((names.map(str::to_owned).collect(), line));
                }
                _ => {}
            }
            (previous, rest) = (rest[len - 1].0, &rest[len..]);
        }
        self.modules.insert(path.to_vec(), module);
        Ok(())
    }

    /// The module that `path` in `start` leads to, and the name in it unless the path ends there.
    /// `None` if the path leads out of the crate, or is a local name. It follows `depth` `use`s.
    fn resolve(&self, start: &[String], path: &[String], depth: u8) -> Option<Resolved> {
        let (mut here, depth) = (start.to_vec(), depth.checked_sub(1)?);
        for (at, name) in path.iter().enumerate() {
            let module = self.modules.get(&here)?;
            let named = module.named.get(name).filter(|named| named[..] != path[at..=at]);
            match name.as_str() {
                "crate" => here.clear(),
                "super" => _ = here.pop(),
                "self" => {}
                // A module may re-export a function under its own name.
                _ if module.children.contains(name) && (named.is_none() || at + 1 < path.len()) => {
                    here.push(name.clone());
                }
                _ if module.defined.contains(name) && named.is_none() => {
                    return Some((here, Some(name.clone())));
                }
                _ => {
                    let globs = module.globs.iter().map(|it| [it, &path[at..=at]].concat());
                    let is_there = |(module, name): &Resolved| {
                        name.as_ref().is_none_or(|it| self.modules[module].defined.contains(it))
                    };
                    let found = match named {
                        Some(named) => self.resolve(&here, named, depth)?,
                        None => globs
                            .filter(|it| it[0] != *name)
                            .find_map(|it| self.resolve(&here, &it, depth.min(3)).filter(is_there))
                            // A macro may have defined it.
                            .or_else(|| (at > 0).then(|| (here.clone(), Some(name.clone()))))?,
                    };
                    match found {
                        (module, None) => here = module,
                        found => return Some(found),
                    }
                }
            }
        }
        Some((here, None))
    }

    /// The first import of each name into each file.
    fn imports(&self) -> Vec<Import> {
        let (mut imports, mut seen) = (Vec::new(), BTreeSet::new());
        for (from, Module { file, paths, .. }) in &self.modules {
            for (path, line) in paths {
                if let Some((to, Some(name))) = self.resolve(from, path, 16)
                    && let target = self.modules[&to].file.clone()
                    && target != *file
                    && seen.insert((file, to.clone(), name))
                {
                    let (file, line, path) = (file.clone(), *line, path.join("::"));
                    imports.push(Import { file, line, path, target, from: from.clone(), to });
                }
            }
        }
        imports
    }
}

type Resolved = (Segments, Option<String>);

impl Module {
    /// Takes the tree between `use` and its semicolon.
    fn add_use(&mut self, tree: &[Token], is_reexport: bool) {
        let (mut path, mut groups, mut alias) = (Segments::new(), vec![0], None);
        let mut previous = "";
        for &(word, line) in tree.iter().chain(&[(",", tree.last().map_or(0, |it| it.1))]) {
            match word {
                "{" => groups.push(path.len()),
                "," | "}" => {
                    if previous == "*" {
                        self.globs.push(path.clone());
                    } else if let Some(last) = path.last().filter(|_| is_name(previous)) {
                        self.named.insert(alias.take().unwrap_or(last.clone()), path.clone());
                        self.paths.extend((!is_reexport).then(|| (path.clone(), line)));
                    }
                    groups.pop_if(|_| word == "}");
                    path.truncate(groups.last().copied().unwrap_or(0));
                }
                _ if previous == "as" => alias = Some(word.to_owned()),
                "self" if !path.is_empty() => {}
                "::" | "*" | "as" => {}
                name => path.push(name.to_owned()),
            }
            previous = word;
        }
    }
}

/// A name or a punctuation mark, and its line.
type Token<'a> = (&'a str, usize);

fn is_name(word: &str) -> bool {
    word.starts_with(|c: char| c.is_alphabetic() || c == '_')
}

/// How many tokens the first item, statement or field has.
fn item_len(tokens: &[Token]) -> usize {
    let is_field = tokens.iter().find(|it| it.0 != "pub").is_some_and(|it| is_name(it.0))
        && tokens.iter().filter(|it| it.0 != "pub").nth(1).is_some_and(|it| it.0 == ":");
    let mut depth = 0;
    for (at, &(word, _)) in tokens.iter().enumerate() {
        match word {
            "(" | "[" | "{" => depth += 1,
            ")" | "]" | "}" if depth == 0 => return at,
            ")" | "]" | "}" => depth -= 1,
            _ => {}
        }
        if depth == 0 && (matches!(word, ";" | "}") || is_field && word == ",") {
            return at + 1;
        }
    }
    tokens.len()
}

/// Leaves out comments, strings and characters.
fn tokens(mut text: &str) -> Vec<Token<'_>> {
    let (mut tokens, mut line) = (Vec::new(), 1);
    while let Some(first) = text.chars().next() {
        let end_of = |start: usize, end: &str| {
            text[start..].find(end).map_or(text.len(), |at| start + at + end.len())
        };
        let word = text.find(|c: char| !c.is_alphanumeric() && c != '_').unwrap_or(text.len());
        let hashes = text[word..].bytes().take_while(|&byte| byte == b'#').count();
        let is_raw = matches!(&text[..word], "r" | "br") && text[word + hashes..].starts_with('"');
        let (len, is_kept) = match first {
            '/' if text.starts_with("//") => (end_of(2, "\n"), false),
            '/' if text.starts_with("/*") => (end_of(2, "*/"), false),
            _ if is_raw => (end_of(word + hashes + 1, &format!("\"{}", "#".repeat(hashes))), false),
            '"' => {
                let mut is_escaped = false;
                let ends = |c| {
                    !std::mem::take(&mut is_escaped) && {
                        is_escaped = c == '\\';
                        c == '"'
                    }
                };
                (text[1..].find(ends).map_or(text.len(), |at| at + 2), false)
            }
            '\'' if text.starts_with("'\\") => (end_of(3, "'"), false),
            '\'' if text.chars().nth(2) == Some('\'') => (end_of(1, "'"), false),
            ':' if text.starts_with("::") => (2, true),
            '.' if text.starts_with("..") => (2, true),
            _ => (word.max(first.len_utf8()), !first.is_whitespace()),
        };
        tokens.extend(is_kept.then_some((&text[..len], line)));
        line += text[..len].matches('\n').count();
        text = &text[len..];
    }
    tokens
}

#[cfg(test)]
mod tests {
    fn faults(files: &[(&str, &str)]) -> Vec<String> {
        super::faults(&|file| Some(files.iter().find(|it| it.0 == file)?.1.to_owned())).unwrap()
    }

    /// The faults of a crate whose first module has this text.
    fn with_low(low: &str) -> Vec<String> {
        faults(&[
            ("lib.rs", "mod low; mod high; pub use high::Top as Summit;"),
            ("low.rs", low),
            ("high/mod.rs", "mod top; mod peak; pub use top::Top; pub use peak::*;"),
            ("high/top.rs", "pub struct Top;"),
            ("high/peak.rs", "pub const fn climb() {}"),
        ])
    }

    #[test]
    fn an_import_against_the_order_is_named_with_the_file_that_defines_it() {
        for (low, import) in [
            ("\nuse crate::high::Top;", "2 imports `crate::high::Top` from high/top.rs"),
            (
                "use crate::{low::{self}, Summit as S};",
                "1 imports `crate::Summit` from high/top.rs",
            ),
            (
                "fn f() { m!(super::high::climb()) }",
                "1 imports `super::high::climb` from high/peak.rs",
            ),
            ("use crate::high as up;\nfn f(_: up::Top) {}", "2 imports `up::Top` from high/top.rs"),
            ("use crate::high::*;\nfn f(_: Top) {}", "2 imports `Top` from high/top.rs"),
            ("pub use crate::Summit;\nfn f(_: Summit) {}", "2 imports `Summit` from high/top.rs"),
            (
                "mod m { use super::super::Summit; }",
                "1 imports `super::super::Summit` from high/top.rs",
            ),
        ] {
            assert_eq!(with_low(low), [format!("low.rs:{import}, but `high` comes after `low`")]);
        }
    }

    #[test]
    fn tests_comments_strings_and_reexports_are_no_imports() {
        let low = r##"
            pub(crate) use crate::high::Top;
            /// [`crate::Summit`]
            fn f<'a>(_: &'a str) { ('"', '\'', "\" crate::Summit \\", r#"" crate::Summit"#); }
            /* crate::Summit */
            struct S { #[cfg(test)] top: crate::Summit, low: u8 }
            #[cfg(test)] mod elsewhere;
            #[cfg(test)] mod tests { use crate::Summit; fn f() { crate::high::climb(); } }
        "##;
        assert_eq!(with_low(low), [""; 0]);
        assert_eq!(with_low(&format!("{low} use crate::Summit;")).len(), 1);
    }

    #[test]
    fn a_circle_of_files_is_told_once_with_its_imports() {
        let found = faults(&[
            ("main.rs", "mod zone;"),
            ("zone/mod.rs", "mod a; mod b; mod c; mod d;"),
            ("zone/a.rs", "use super::b::B; struct A;"),
            ("zone/b.rs", "use super::c::C; struct B;"),
            ("zone/c.rs", "use super::a::A; struct C;"),
            ("zone/d.rs", "use super::a::A;"),
        ]);
        let expected = "the files zone/a.rs, zone/b.rs, zone/c.rs import each other, as in:\n    \
            zone/a.rs:1 imports `super::b::B` from zone/b.rs\n    \
            zone/b.rs:1 imports `super::c::C` from zone/c.rs\n    \
            zone/c.rs:1 imports `super::a::A` from zone/a.rs";
        assert_eq!(found, [expected]);
    }

    #[test]
    fn folders_can_be_in_a_circle_that_no_files_are_in() {
        let found = faults(&[
            ("lib.rs", "mod http;"),
            ("http/mod.rs", "mod fill; mod pins;"),
            ("http/fill/mod.rs", "mod item; pub struct Fill;"),
            ("http/fill/item.rs", "use crate::http::pins::Pin;"),
            ("http/pins.rs", "use super::fill::Fill; pub struct Pin;"),
        ]);
        assert_eq!(found.len(), 1);
        assert!(found[0].starts_with("the modules http::fill, http::pins import each other"));
    }
}
