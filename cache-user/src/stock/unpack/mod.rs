//! Undoing an index's compression as its bytes arrive. Its first bytes tell which that is.

#[cfg(feature = "bzip2")]
mod bzip2;
#[cfg(feature = "xz")]
mod xz;
#[cfg(feature = "zstd")]
mod zstd;

use std::io::{self, Write};

use flate2::write::{DeflateDecoder, MultiGzDecoder};

use super::limits::ReadingMemory;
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

/// What gzip and deflate take.
const INFLATING: usize = 96 << 10;

/// A decoder that small builds leave out.
pub(crate) trait Decoder {
    /// Writes all that `bytes` complete.
    fn push(&mut self, bytes: &[u8], out: &mut dyn Write) -> io::Result<()>;

    /// Whether the file may end here.
    fn is_at_end(&mut self) -> bool;

    /// The memory that it has, or will have with a little more text.
    fn memory(&self) -> usize;
}

pub(super) struct Unpacker<W: Write> {
    /// `None` only between two states.
    format: Option<Format<Limited<W>>>,
    memory: usize,
    taken: ReadingMemory,
}

enum Format<W: Write> {
    /// Too few bytes have come to tell.
    Unknown(Vec<u8>, W),
    Plain(W),
    Gzip(Box<MultiGzDecoder<W>>),
    Deflate(Box<DeflateDecoder<W>>),
    Other(Box<dyn Decoder>, W),
}

/// The bytes that tell the format.
const MAGIC: usize = 6;

struct Limited<W> {
    inner: W,
    allowed: u64,
}

impl<W: Write> Write for Limited<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let allowed = self.allowed.checked_sub(bytes.len() as u64);
        self.allowed = allowed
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
        let out = Limited { inner, allowed: 1 << 20 };
        Self {
            format: Some(Format::Unknown(Vec::new(), out)),
            memory,
            taken: ReadingMemory::default(),
        }
    }

    pub(super) fn push(&mut self, bytes: &[u8]) -> io::Result<()> {
        bytes.chunks(STEP).try_for_each(|bytes| {
            self.taken.grow_to(match &self.format {
                Some(Format::Other(decoder, _)) => decoder.memory(),
                Some(Format::Gzip(_) | Format::Deflate(_)) => INFLATING,
                _ => 0,
            })?;
            self.step(bytes)
        })
    }

    fn step(&mut self, bytes: &[u8]) -> io::Result<()> {
        let earned = bytes.len() as u64 * MAX_RATIO;
        match &mut self.format {
            Some(Format::Unknown(start, _)) => {
                start.extend(bytes);
                if start.len() < MAGIC { Ok(()) } else { self.begin() }
            }
            Some(Format::Plain(out)) => out.inner.write_all(bytes),
            Some(Format::Gzip(decoder)) => {
                decoder.get_mut().allowed += earned;
                decoder.write_all(bytes)
            }
            Some(Format::Deflate(decoder)) => {
                decoder.get_mut().allowed += earned;
                decoder.write_all(bytes)
            }
            Some(Format::Other(decoder, out)) => {
                out.allowed += earned;
                decoder.push(bytes, out)
            }
            None => Ok(()),
        }
    }

    fn begin(&mut self) -> io::Result<()> {
        let Some(Format::Unknown(start, out)) = self.format.take() else { return Ok(()) };
        let memory = self.memory;
        let (format, rest) = match &start[..] {
            all @ [0x1f, 0x8b, ..] => (Format::Gzip(Box::new(MultiGzDecoder::new(out))), all),
            all @ [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => {
                (Format::Other(xz::decoder(memory)?, out), all)
            }
            all @ [b'B', b'Z', b'h', b'1'..=b'9', ..] => {
                (Format::Other(bzip2::decoder(memory)?, out), all)
            }
            all @ ([0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..]) => {
                (Format::Other(zstd::decoder(memory)?, out), all)
            }
            // apk names the compression, and then its level, before the stream.
            [b'A', b'D', b'B', b'd', rest @ ..] | [b'A', b'D', b'B', b'c', 1, _, rest @ ..] => {
                (Format::Deflate(Box::new(DeflateDecoder::new(out))), rest)
            }
            [b'A', b'D', b'B', b'c', 2, _, rest @ ..] => {
                (Format::Other(zstd::decoder(memory)?, out), rest)
            }
            [b'A', b'D', b'B', b'c', 0, _, rest @ ..] => (Format::Plain(out), rest),
            [4, 0x22, 0x4d, 0x18, ..] | [0x5d, 0, 0, ..] => {
                return Err(io::Error::other(
                    "only plain text, gzip, xz, zstd and bzip2 can be read",
                ));
            }
            all => (Format::Plain(out), all),
        };
        self.format = Some(format);
        self.push(rest)
    }

    /// Fails if the file was cut short.
    pub(super) fn finish(self) -> io::Result<W> {
        let cut = || io::Error::other("it is cut short");
        match self.format.ok_or_else(cut)? {
            Format::Unknown(start, mut out) => out.write_all(&start).map(|()| out.inner),
            Format::Plain(out) => Ok(out.inner),
            Format::Gzip(decoder) => Ok(decoder.finish()?.inner),
            Format::Deflate(decoder) => Ok(decoder.finish()?.inner),
            Format::Other(mut decoder, out) => {
                decoder.is_at_end().then_some(out.inner).ok_or_else(cut)
            }
        }
    }
}

#[cfg(all(test, feature = "bzip2", feature = "xz", feature = "zstd"))]
mod tests;
