//! Undoing an index's compression as its bytes arrive. Its first bytes tell which that is.

use std::io::{self, Write};

use flate2::write::MultiGzDecoder;

/// Package lists shrink to a fifth or so. Far more is a file made to keep the daemon busy.
const MAX_RATIO: u64 = 100;

pub(super) struct Unpacker<W: Write> {
    format: Format<Limited<W>>,
}

enum Format<W: Write> {
    Plain(W),
    Gzip(Box<MultiGzDecoder<W>>),
    Xz(xz::Decoder, W),
}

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
    /// For a file that begins with `start`. Its plain text goes to `inner`.
    pub(super) fn new(start: &[u8], inner: W) -> io::Result<Self> {
        let out = Limited { inner, allowed: 1 << 20 };
        let format = match start {
            [0x1f, 0x8b, ..] => Format::Gzip(Box::new(MultiGzDecoder::new(out))),
            [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => Format::Xz(xz::Decoder::new()?, out),
            [b'B', b'Z', b'h', ..] | [0x28, 0xb5, 0x2f, 0xfd, ..] | [4, 0x22, 0x4d, 0x18, ..] => {
                return Err(io::Error::other("only plain text, gzip and xz can be read"));
            }
            _ => Format::Plain(out),
        };
        Ok(Self { format })
    }

    pub(super) fn push(&mut self, bytes: &[u8]) -> io::Result<()> {
        let earned = bytes.len() as u64 * MAX_RATIO;
        match &mut self.format {
            Format::Plain(out) => out.inner.write_all(bytes),
            Format::Gzip(decoder) => {
                decoder.get_mut().allowed += earned;
                decoder.write_all(bytes)
            }
            Format::Xz(decoder, out) => {
                out.allowed += earned;
                decoder.push(bytes, out)
            }
        }
    }

    /// Fails if the file was cut short.
    pub(super) fn finish(self) -> io::Result<W> {
        match self.format {
            Format::Plain(out) => Ok(out.inner),
            Format::Gzip(decoder) => Ok(decoder.finish()?.inner),
            Format::Xz(decoder, out) if decoder.has_ended() => Ok(out.inner),
            Format::Xz(..) => Err(io::Error::other("it is cut short")),
        }
    }
}

#[cfg(not(feature = "xz"))]
use crate::small_build::xz;

#[cfg(feature = "xz")]
mod xz {
    use std::io::{self, Write};

    use xz4rust::{XzDecoder, XzNextBlockResult};

    /// What `xz -7` uses. Debian's lists take half of that.
    const MAX_DICTIONARY: usize = 16 << 20;

    /// `None` once its stream has ended.
    pub(super) struct Decoder(Option<Box<XzDecoder<'static>>>);

    impl Decoder {
        pub(super) fn new() -> io::Result<Self> {
            Ok(Self(Some(XzDecoder::in_heap_with_alloc_dict_size(0, MAX_DICTIONARY))))
        }

        pub(super) fn push(&mut self, mut bytes: &[u8], out: &mut impl Write) -> io::Result<()> {
            let mut text = vec![0; 16 << 10];
            while let Some(decoder) = self.0.as_mut().filter(|_| !bytes.is_empty()) {
                let step = decoder
                    .decode(bytes, &mut text)
                    .map_err(|it| io::Error::other(it.to_string()))?;
                bytes = &bytes[step.input_consumed()..];
                out.write_all(&text[..step.output_produced()])?;
                if let XzNextBlockResult::EndOfStream(..) = step {
                    self.0 = None;
                }
            }
            Ok(())
        }

        pub(super) fn has_ended(&self) -> bool {
            self.0.is_none()
        }
    }
}

#[cfg(test)]
mod tests {
    use flate2::Compression;
    use flate2::write::GzEncoder;

    use super::*;

    fn unpack(file: &[u8], chunk: usize) -> io::Result<Vec<u8>> {
        let mut unpacker = Unpacker::new(file, Vec::new())?;
        file.chunks(chunk).try_for_each(|bytes| unpacker.push(bytes))?;
        unpacker.finish()
    }

    fn gzip(text: &[u8]) -> Vec<u8> {
        let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
        encoder.write_all(text).unwrap();
        encoder.finish().unwrap()
    }

    #[test]
    fn gzip_is_undone_in_any_chunks_unless_it_is_cut_or_a_bomb() {
        let text = b"Package: a\n".repeat(5000);
        let packed = gzip(&text);
        for chunk in [1, 7, 4096] {
            assert_eq!(unpack(&packed, chunk).unwrap(), text);
        }
        assert!(unpack(&packed[..packed.len() - 9], 64).is_err());
        let bomb = unpack(&gzip(&vec![0; 8 << 20]), 4096).unwrap_err();
        assert!(bomb.to_string().contains("hundred times"), "{bomb}");
    }
}
