//! Reading which files an index lists, and working out the URLs that its client asks for.

mod adb;
mod hash;
mod lines;
#[cfg(test)]
mod tests;
mod text;

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::rc::Rc;

use cache_core::quantity::Size;
use serde::{Deserialize, Serialize};

use super::limits::{MAX_NAMES, MAX_PINS, ReadingMemory};
use super::unpack::Unpacker;
use crate::http::{APT_ESCAPES, OPKG_ESCAPES, Url, escape, matches, repository};
use adb::AdbReader;
use hash::Checked;
pub(crate) use hash::Hash;
pub(super) use hash::{Checker, hex};
pub(super) use lines::Lines;
use text::Paragraph;

/// The most files that one index may select.
pub(super) const MAX_FILES: usize = MAX_PINS;

/// What a selected file takes beside its path and its hashes.
const ENTRY_MEMORY: usize = 200;

/// What an index is, and so which program reads it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Format {
    List,
    Gluon,
    Checksums,
    Apt,
    Opkg,
    Apk,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Listed {
    pub url: Rc<Url>,
    pub len: Option<u64>,
    /// It must have them all.
    pub hashes: Vec<Hash>,
}

impl Listed {
    pub(super) fn plain(url: &Rc<Url>) -> Self {
        Self { url: url.clone(), len: None, hashes: Vec::new() }
    }
}

/// A file as its index names it.
struct Entry {
    format: Format,
    path: String,
    len: Option<u64>,
    hashes: Vec<Hash>,
}

impl Entry {
    /// But for a list's, it is always at the origin of `index`.
    fn url(&self, path: &str, index: &Url, folder: &str) -> Option<Rc<Url>> {
        let url = match self.format {
            Format::List => path.parse().ok(),
            Format::Apt => url_in(index, folder, path, APT_ESCAPES),
            Format::Opkg => url_in(index, folder, path, OPKG_ESCAPES),
            _ => url_in(index, folder, path, ""),
        };
        // A copy has no spare capacity.
        url.as_ref().cloned().map(Rc::new)
    }
}

/// The URL of the file `path` in `folder`, at the origin of `base`, for a client with these `escapes`.
pub(super) fn url_in(base: &Url, folder: &str, path: &str, escapes: &str) -> Option<Url> {
    let path = escape(&escape(path, "%?#\"<>\\^`{|}"), escapes);
    base.with_path(&[folder, &path].concat(), None).ok()
}

pub(super) fn folder_of(url: &Url) -> &str {
    url.path().trim_end_matches(|it| it != '/')
}

/// The files of an index that fit the patterns.
pub(super) struct Selection {
    patterns: Vec<String>,
    /// How many files it has listed, selected or not.
    seen: usize,
    path_bytes: usize,
    /// By their paths, which have been taken out of them.
    selected: BTreeMap<String, Entry>,
    memory: ReadingMemory,
}

impl Selection {
    /// A file is selected if a pattern fits its name, its path, or its `label`: a model or a package.
    fn add(&mut self, label: &str, mut new: Entry) -> io::Result<()> {
        let Some(name) = new.path.rsplit('/').next().filter(|_| !new.path.is_empty()) else {
            return Ok(());
        };
        self.seen += 1;
        let fits =
            |name: &str| !name.is_empty() && self.patterns.iter().any(|it| matches(it, name));
        if !self.patterns.is_empty() && ![label, &new.path, name].into_iter().any(fits) {
            return Ok(());
        }
        // A manifest names one image for several models, and a list may give it several hashes.
        if let Some(known) = self.selected.get_mut(&new.path) {
            let is_new = |new: &Hash| {
                known.hashes.iter().all(|hash| hash.as_str().len() != new.as_str().len())
            };
            let more: Vec<_> = new.hashes.into_iter().filter(is_new).collect();
            known.hashes.extend(more);
            known.len = known.len.or(new.len);
            return Ok(());
        }
        self.path_bytes += new.path.len();
        if self.selected.len() >= MAX_FILES || self.path_bytes > MAX_NAMES {
            return Err(io::Error::other(format!(
                "it has over {MAX_FILES} files, or {} of their names: choose some with --match",
                Size(MAX_NAMES as u64)
            )));
        }
        let hashes: usize = new.hashes.iter().map(|hash| hash.as_str().len() + 48).sum();
        self.memory.add(ENTRY_MEMORY + new.path.len() + hashes)?;
        new.hashes.shrink_to_fit();
        self.selected.insert(std::mem::take(&mut new.path), new);
        Ok(())
    }

    pub(super) fn format(&self) -> Format {
        self.selected.values().next().map_or(Format::List, |entry| entry.format)
    }

    /// The folders that its paths may begin at, the likeliest first. Those of a flat apt repository
    /// begin wherever the client's `sources.list` says.
    pub(super) fn roots<'a>(&self, index: &'a Url) -> Vec<&'a str> {
        let folder = folder_of(index);
        if self.format() != Format::Apt {
            return vec![folder];
        }
        if folder.contains("/dists/") && folder.contains("/binary-") {
            return vec![repository(index.path())];
        }
        let first = self.selected.keys().next().map_or("", |path| path.trim_start_matches("./"));
        let mut roots: Vec<_> = folder.rmatch_indices('/').map(|(at, _)| &folder[..=at]).collect();
        roots.sort_by_key(|root| *root == folder || !first.starts_with(&folder[root.len()..]));
        roots.truncate(4);
        roots
    }

    pub(super) fn first_url(&self, index: &Url, root: &str) -> Option<Rc<Url>> {
        self.selected.iter().find_map(|(path, entry)| entry.url(path, index, root))
    }

    pub(super) fn into_files(self, index: &Url, root: &str) -> impl Iterator<Item = Listed> {
        self.selected.into_iter().filter_map(move |(path, entry)| {
            Some(Listed {
                url: entry.url(&path, index, root)?,
                len: entry.len,
                hashes: entry.hashes,
            })
        })
    }
}

/// Takes an index, packed or not, in any chunks.
pub(super) struct IndexReader<'a>(Unpacker<Checked<'a, Parser>>);

struct Parser {
    /// The first bytes, until they tell whether it is text.
    start: Option<Vec<u8>>,
    adb: Option<AdbReader>,
    lines: Lines,
    paragraph: Paragraph,
    selection: Selection,
    memory: usize,
}

impl Write for Parser {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let Self { start, adb, lines, paragraph, selection, memory } = self;
        match (start, adb) {
            (Some(start), adb) => {
                start.extend(bytes);
                *adb = start.starts_with(adb::MAGIC).then(|| AdbReader::new(*memory));
                if let Some(start) = self.start.take_if(|start| start.len() >= adb::MAGIC.len()) {
                    self.write_all(&start)?;
                }
            }
            (None, Some(adb)) => adb.push(bytes)?,
            (None, None) => lines.push(bytes, &mut |line| paragraph.take(line, selection))?,
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl<'a> IndexReader<'a> {
    /// Its unpacked text is checked against `hashes`. Unpacking may take `memory` bytes.
    pub(super) fn new(patterns: &[String], hashes: &'a [Hash], memory: usize) -> Self {
        let (lines, paragraph, selected) = Default::default();
        let selection = Selection {
            patterns: patterns.into(),
            seen: 0,
            path_bytes: 0,
            selected,
            memory: Default::default(),
        };
        let inner =
            Parser { start: Some(Vec::new()), adb: None, lines, paragraph, selection, memory };
        Self(Unpacker::new(Checked { checker: Checker::new(hashes), inner }, memory))
    }

    pub(super) fn push(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.0.push(bytes)
    }

    /// Also returns whether it has its hashes.
    pub(super) fn finish(self, index: &Url) -> io::Result<(Selection, bool)> {
        let Checked { checker, inner: mut parser } = self.0.finish()?;
        match parser.adb.take() {
            Some(adb) => {
                let folder = index.path().strip_suffix("/Packages.adb");
                adb.finish(folder.and_then(|it| it.rsplit('/').next()), &mut parser.selection)?;
            }
            None => parser.write_all(b"\n\n")?,
        }
        match (parser.selection.seen, parser.selection.selected.len()) {
            (0, _) => Err(io::Error::other(
                "it lists no files; give a Gluon manifest, a sha256sums, a Packages, a packages.adb or a list of URLs",
            )),
            (seen, 0) => Err(io::Error::other(format!(
                "none of its {seen} files fits --match; a pattern must fit a whole name, and * stands for any text"
            ))),
            _ => Ok((parser.selection, checker.matches())),
        }
    }
}
