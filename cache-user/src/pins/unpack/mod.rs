//! Undoing an index's compression as its bytes arrive. Its first bytes tell which that is.

#[cfg(feature = "bzip2")]
mod bzip2;
#[cfg(all(test, feature = "bzip2", feature = "xz", feature = "zstd"))]
mod tests;
#[cfg(feature = "xz")]
mod xz;
#[cfg(feature = "zstd")]
mod zstd;

use std::io::{self, Write};

use super::limits::ReadingMemory;
use crate::inflate::{Decompressor, Inflater};
#[cfg(not(feature = "bzip2"))]
use crate::small_build::bzip2;
#[cfg(not(feature = "xz"))]
use crate::small_build::xz;
#[cfg(not(feature = "zstd"))]
use crate::small_build::zstd;

/// Package lists shrink to a fifth or so. Far more is a file made to keep the daemon busy.
const MAX_RATIO: u64 = 100;

/// A decoder's memory is counted again after so many bytes.
const STEP: usize = 2 << 10;

pub(super) struct Unpacker<W> {
    format: Compression,
    out: W,
}

/// All of an [`Unpacker`] but its output, so that it is compiled once.
struct Compression {
    /// The first bytes, until they tell the format.
    start: Option<Vec<u8>>,
    /// `None` for plain text.
    decoder: Option<Box<dyn Decompressor>>,
    /// How much more text the bytes so far may unpack to.
    allowed: u64,
    memory: usize,
    taken: ReadingMemory,
}

/// The bytes that tell the format.
const MAGIC: usize = 6;

struct Limited<'a> {
    inner: &'a mut dyn Write,
    allowed: &'a mut u64,
}

impl Write for Limited<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let allowed = self.allowed.checked_sub(bytes.len() as u64);
        *self.allowed = allowed
            .ok_or_else(|| io::Error::other("it unpacks to over a hundred times its size"))?;
        self.inner.write_all(bytes).map(|()| bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl<W: Write> Unpacker<W> {
    /// The plain text goes to `inner`. A dictionary grows with that, to at most `memory` bytes.
    pub(super) fn new(inner: W, memory: usize) -> Self {
        let (start, taken) = (Some(Vec::new()), ReadingMemory::default());
        Self {
            format: Compression { start, decoder: None, allowed: 1 << 20, memory, taken },
            out: inner,
        }
    }

    pub(super) fn push(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.format.push(bytes, &mut self.out)
    }

    /// Fails if the file was cut short.
    pub(super) fn finish(mut self) -> io::Result<W> {
        if self.format.decoder.is_some_and(|mut decoder| !decoder.is_at_end()) {
            return Err(io::Error::other("it is cut short"));
        }
        self.out.write_all(&self.format.start.unwrap_or_default()).map(|()| self.out)
    }
}

impl Compression {
    fn push(&mut self, bytes: &[u8], out: &mut dyn Write) -> io::Result<()> {
        for bytes in bytes.chunks(STEP) {
            match (&mut self.start, &mut self.decoder) {
                (Some(start), _) => start.extend(bytes),
                (None, None) => out.write_all(bytes)?,
                (None, Some(decoder)) => {
                    self.taken.grow_to(decoder.memory())?;
                    self.allowed += bytes.len() as u64 * MAX_RATIO;
                    decoder.push(bytes, &mut Limited { inner: out, allowed: &mut self.allowed })?;
                }
            }
            if let Some(start) = self.start.take_if(|start| start.len() >= MAGIC) {
                let rest = self.choose_decoder(&start)?;
                self.push(rest, out)?;
            }
        }
        Ok(())
    }

    /// Returns the part of `start` that is for the decoder.
    fn choose_decoder<'a>(&mut self, start: &'a [u8]) -> io::Result<&'a [u8]> {
        let memory = self.memory;
        let (decoder, rest): (Box<dyn Decompressor>, _) = match start {
            [0x1f, 0x8b, ..] => (Box::new(Inflater::gzip()), start),
            [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => (xz::decoder(memory)?, start),
            [b'B', b'Z', b'h', b'1'..=b'9', ..] => (bzip2::decoder(memory)?, start),
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
                (zstd::decoder(memory)?, start)
            }
            // apk names the compression, and then its level, before the stream.
            [b'A', b'D', b'B', b'd', rest @ ..] | [b'A', b'D', b'B', b'c', 1, _, rest @ ..] => {
                (Box::new(Inflater::deflate()), rest)
            }
            [b'A', b'D', b'B', b'c', 2, _, rest @ ..] => (zstd::decoder(memory)?, rest),
            [b'A', b'D', b'B', b'c', 0, _, rest @ ..] => return Ok(rest),
            [4, 0x22, 0x4d, 0x18, ..] | [0x5d, 0, 0, ..] => {
                return Err(io::Error::other(
                    "only plain text, gzip, xz, zstd and bzip2 can be read",
                ));
            }
            _ => return Ok(start),
        };
        self.decoder = Some(decoder);
        Ok(rest)
    }
}
