//! The hashes that indexes give, and checking bytes against them.

use std::io::{self, Write};

use serde::{Deserialize, Serialize};
use sha2::digest::DynDigest;
use sha2::{Sha256, Sha512};

use super::adb::FirstBlock;
use crate::stock::limits::is_about_memory;
use crate::stock::unpack::Unpacker;

/// Marks the hash of the first block of an apk package, which has the hashes of its files.
const OF_ADB: &str = "adb:";

/// An apk package's window is far smaller.
const ADB_MEMORY: usize = 8 << 20;

/// SHA-256 or SHA-512, in lower-case hex.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Hash(String);

pub(crate) fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

impl Hash {
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let is_hash =
            matches!(text.len(), 64 | 128) && text.bytes().all(|it| it.is_ascii_hexdigit());
        is_hash.then(|| Self(text.to_ascii_lowercase()))
    }

    /// Of a field that must hold one. If it does not, no file matches.
    pub(crate) fn of_field(text: &str) -> Self {
        Self::parse(text).unwrap_or_else(|| Self("malformed".into()))
    }

    /// SHA-256, which apk may cut to 160 bits.
    pub(super) fn of_adb(bytes: &[u8]) -> Option<Self> {
        matches!(bytes.len(), 20 | 32).then(|| Self(format!("{OF_ADB}{}", hex(bytes))))
    }

    pub(crate) fn as_str(&self) -> &str {
        &self.0
    }
}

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
pub(super) struct Checked<'a, W> {
    pub checker: Checker<'a>,
    pub inner: W,
}

impl<W: Write> Write for Checked<'_, W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.checker.update(bytes)?;
        self.inner.write_all(bytes).map(|()| bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
