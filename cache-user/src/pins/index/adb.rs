//! apk 3's binary format, which OpenWrt's `packages.adb` has.
//!
//! A file is a header and blocks. The first block is a tree of 32-bit values, each with its type in
//! the top four bits, and a number or an offset into the block in the rest. All is little-endian.

use std::io::{self, Write};

use super::hash::{Hash, hex};
use super::selection::{IndexEntry, IndexFormat, SelectedFiles};
use crate::pins::limits::{ReadingMemory, out_of_memory};

pub(super) const MAGIC: &[u8] = b"ADB.";

/// The magic, the schema, and the first block's type and length.
const HEADER: usize = 12;

/// No path is longer.
const MAX_PATH: usize = 1024;

/// The fields of an index, and of a package in it.
const PACKAGES: usize = 2;
const NAME_SPEC: usize = 3;
const NAME: usize = 1;
const VERSION: usize = 2;
const HASHES: usize = 3;
const ARCH: usize = 5;
const FILE_SIZE: usize = 13;

fn damaged() -> io::Error {
    io::Error::other("it is no whole index of apk's")
}

/// Passes on the contents of a file's first block.
pub(super) struct FirstBlock<W> {
    header: Vec<u8>,
    passed: usize,
    inner: W,
}

impl<W: Write> FirstBlock<W> {
    pub(super) fn new(inner: W) -> Self {
        Self { header: Vec::new(), passed: 0, inner }
    }

    /// `None` until a valid header has come.
    fn len(&self) -> Option<usize> {
        let word = Block(&self.header).word(8).filter(|word| word >> 30 == 0)?;
        (word as usize).checked_sub(4).filter(|_| self.header.starts_with(MAGIC))
    }

    pub(super) fn finish(self) -> io::Result<W> {
        (self.len() == Some(self.passed)).then_some(self.inner).ok_or_else(damaged)
    }
}

impl<W: Write> Write for FirstBlock<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let (header, rest) = bytes.split_at(bytes.len().min(HEADER - self.header.len()));
        self.header.extend(header);
        let part = &rest[..rest.len().min(self.len().unwrap_or(0) - self.passed)];
        self.passed += part.len();
        self.inner.write_all(part).map(|()| bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Gathers an index, whose values point in both directions.
pub(super) struct AdbReader {
    block: FirstBlock<Vec<u8>>,
    most: usize,
    memory: ReadingMemory,
}

impl AdbReader {
    pub(super) fn new(most: usize) -> Self {
        Self { block: FirstBlock::new(Vec::new()), most, memory: ReadingMemory::default() }
    }

    pub(super) fn push(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.block.write_all(bytes)?;
        let len = self.block.len().unwrap_or(0);
        if len > self.most {
            return Err(out_of_memory(self.most));
        }
        self.memory.grow_to(len)?;
        let block = &mut self.block.inner;
        Ok(block.try_reserve_exact(len - block.len())?)
    }

    /// `folder` is the name of the index's, if apk would look for it under its architecture.
    pub(super) fn finish(
        self,
        folder: Option<&str>,
        selection: &mut SelectedFiles,
    ) -> io::Result<()> {
        let is_index = self.block.header.get(4..8) == Some(b"indx");
        let bytes = self.block.finish()?;
        let block = Block(&bytes);
        let root = block.word(4).filter(|_| is_index).ok_or_else(damaged)?;
        let list = block.field(root, PACKAGES).unwrap_or(0);
        let packages = || (1..).map_while(|number| block.field(list, number));
        let is_by_arch = folder.is_some_and(|folder| {
            packages()
                .any(|it| block.text(it, ARCH).is_some_and(|it| it == folder || it == "noarch"))
        });
        let (base, usual) = match is_by_arch {
            true => ("../", "${arch}/${name}-${version}.apk"),
            false => ("", "${name}-${version}.apk"),
        };
        let spec = block.text(root, NAME_SPEC).unwrap_or(usual);
        if spec.contains("://") {
            return Err(io::Error::other("its packages are on another server: pin their URLs"));
        }
        for package in packages() {
            let path = [base, &block.path(spec, package).ok_or_else(damaged)?].concat();
            let len = block.field(package, FILE_SIZE).and_then(|it| block.number(it));
            let hashes = block.blob(package, HASHES).and_then(Hash::of_adb).into_iter().collect();
            let entry = IndexEntry {
                format: IndexFormat::Apk,
                path,
                len: len.filter(|&it| it > 0),
                hashes,
            };
            selection.add(block.text(package, NAME).unwrap_or_default(), entry)?;
        }
        Ok(())
    }
}

struct Block<'a>(&'a [u8]);

fn split(value: u32) -> (u32, usize) {
    (value >> 28, (value & 0x0fff_ffff) as usize)
}

impl Block<'_> {
    fn uint(&self, at: usize, len: usize) -> Option<u64> {
        let bytes = self.0.get(at..)?.get(..len)?;
        Some(bytes.iter().rev().fold(0, |number, &byte| number << 8 | u64::from(byte)))
    }

    fn word(&self, at: usize) -> Option<u32> {
        self.uint(at, 4).map(|word| word as u32)
    }

    /// Of an array or an object. They count from 1, after a word with their length.
    fn field(&self, value: u32, number: usize) -> Option<u32> {
        let (0xd | 0xe, at) = split(value) else { return None };
        (number < self.word(at)? as usize).then(|| self.word(at + 4 * number))?
    }

    fn number(&self, value: u32) -> Option<u64> {
        match split(value) {
            (1, number) => Some(number as u64),
            (2, at) => self.uint(at, 4),
            (3, at) => self.uint(at, 8),
            _ => None,
        }
    }

    fn blob(&self, object: u32, number: usize) -> Option<&[u8]> {
        let (kind @ 8..=10, at) = split(self.field(object, number)?) else { return None };
        let width = 1 << (kind - 8);
        let len = self.uint(at, width)?.try_into().ok().filter(|&len| len <= MAX_PATH)?;
        self.0.get(at + width..)?.get(..len)
    }

    fn text(&self, object: u32, number: usize) -> Option<&str> {
        str::from_utf8(self.blob(object, number)?).ok()
    }

    /// Fills in each `${KEY}` or `${KEY:LENGTH}` of `spec`.
    fn path(&self, mut spec: &str, package: u32) -> Option<String> {
        let mut path = String::new();
        while let Some((before, rest)) = spec.split_once("${") {
            let (key, after) = rest.split_once('}').filter(|_| path.len() <= MAX_PATH)?;
            let (key, len) = key.split_once(':').unwrap_or((key, "1024"));
            let value = match key {
                "name" => self.text(package, NAME)?.to_owned(),
                "version" => self.text(package, VERSION)?.to_owned(),
                "arch" => self.text(package, ARCH)?.to_owned(),
                "hash" => hex(self.blob(package, HASHES)?),
                _ => return None,
            };
            path.extend(before.chars().chain(value.chars().take(len.parse().ok()?)));
            spec = after;
        }
        Some(path + spec)
    }
}
