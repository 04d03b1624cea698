//! Reading which files an index lists.

mod adb;
pub(crate) mod apt_release;
pub(crate) mod checker;
pub(crate) mod hash;
pub(crate) mod selection;
#[cfg(test)]
mod tests;
mod text;

use std::io::{self, Write};

use super::unpack::Unpacker;
use crate::rules::url::Url;
use adb::AdbReader;
use checker::{CheckedWriter, Checker};
use hash::Hash;
use selection::SelectedFiles;
use text::{Lines, Paragraph};

/// Takes an index, packed or not, in any chunks.
pub(super) struct IndexReader<'a>(Unpacker<CheckedWriter<'a, Parser>>);

struct Parser {
    /// The first bytes, until they tell whether it is text.
    start: Option<Vec<u8>>,
    adb: Option<AdbReader>,
    lines: Lines,
    paragraph: Paragraph,
    selection: SelectedFiles,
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
        let selection = SelectedFiles {
            patterns: patterns.into(),
            seen: 0,
            path_bytes: 0,
            selected,
            memory: Default::default(),
        };
        let inner =
            Parser { start: Some(Vec::new()), adb: None, lines, paragraph, selection, memory };
        Self(Unpacker::new(CheckedWriter { checker: Checker::new(hashes), inner }, memory))
    }

    pub(super) fn push(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.0.push(bytes)
    }

    /// Also returns whether it has its hashes.
    pub(super) fn finish(self, index: &Url) -> io::Result<(SelectedFiles, bool)> {
        let CheckedWriter { checker, inner: mut parser } = self.0.finish()?;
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
