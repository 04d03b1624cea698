//! Checking a file's bytes against the hashes that its index gives.

use std::io::{self, Write};

use sha2::digest::DynDigest;
use sha2::{Sha256, Sha512};

use super::adb::FirstBlock;
use super::hash::{Hash, OF_ADB, hex};
use crate::pins::limits::is_about_memory;
use crate::pins::unpack::Unpacker;

/// An apk package's window is far smaller.
const ADB_MEMORY: usize = 8 << 20;

enum Hasher {
    Whole(Box<dyn DynDigest>),
    /// `None` once it cannot be unpacked.
    Adb(Option<Box<Unpacker<FirstBlock<Sha256>>>>, Vec<u8>),
}

/// Takes a file's bytes, to see whether they have all of some hashes.
pub(crate) struct Checker<'a>(Vec<(&'a Hash, Hasher)>);

impl<'a> Checker<'a> {
    pub(crate) fn new(hashes: &'a [Hash]) -> Self {
        let hasher = |Hash(text): &Hash| match text.len() {
            _ if text.starts_with(OF_ADB) => {
                let block = FirstBlock::new(Sha256::default());
                Hasher::Adb(Some(Box::new(Unpacker::new(block, ADB_MEMORY))), Vec::new())
            }
            128 => Hasher::Whole(Box::new(Sha512::default())),
            _ => Hasher::Whole(Box::new(Sha256::default())),
        };
        Self(hashes.iter().map(|hash| (hash, hasher(hash))).collect())
    }

    /// Fails only for lack of memory, which says nothing of the bytes.
    pub(crate) fn update(&mut self, bytes: &[u8]) -> io::Result<()> {
        for (_, hasher) in &mut self.0 {
            match hasher {
                Hasher::Whole(hasher) => hasher.update(bytes),
                Hasher::Adb(unpacker, start) => {
                    start.extend(bytes.iter().take(2 - start.len()));
                    match unpacker.as_mut().map(|unpacker| unpacker.push(bytes)) {
                        Some(Err(error)) if is_about_memory(&error) => return Err(error),
                        Some(Err(_)) => *unpacker = None,
                        _ => {}
                    }
                }
            }
        }
        Ok(())
    }

    pub(crate) fn matches(self) -> bool {
        self.0.into_iter().all(|(Hash(text), hasher)| match hasher {
            Hasher::Whole(hasher) => hex(&hasher.finalize()) == *text,
            // A package of apk 2 is a gzip file, and its hash is of another part.
            Hasher::Adb(_, start) if start == [0x1f, 0x8b] => true,
            Hasher::Adb(unpacker, _) => {
                let block = unpacker.and_then(|it| it.finish().and_then(FirstBlock::finish).ok());
                let digest = block.map(|hasher| hex(&Box::new(hasher).finalize()));
                digest.is_some_and(|digest| digest.starts_with(&text[OF_ADB.len()..]))
            }
        })
    }
}

/// Passes on what it checks.
pub(super) struct CheckedWriter<'a, W> {
    pub checker: Checker<'a>,
    pub inner: W,
}

impl<W: Write> Write for CheckedWriter<'_, W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.checker.update(bytes)?;
        self.inner.write_all(bytes).map(|()| bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
