//! gzip (RFC 1952) and bare deflate, undone as their bytes arrive.
//!
//! flate2 inflates. Its gzip reader is not used, because it brings 16 KB of CRC tables that do not
//! compress.

use std::io::{self, Write};

use flate2::{Decompress, FlushDecompress, Status};

const HEADER_CRC: u8 = 2;
const EXTRA: u8 = 4;
const NAME: u8 = 8;
const COMMENT: u8 = 16;

static CRC_TABLE: [u32; 256] = {
    let (mut table, mut step) = ([0; 256], 0);
    while step < 256 * 8 {
        let crc = if step % 8 == 0 { step as u32 / 8 } else { table[step / 8] };
        table[step / 8] = (crc >> 1) ^ ((crc & 1) * 0xedb8_8320);
        step += 1;
    }
    table
};

/// What gzip and deflate take.
const INFLATING: usize = 96 << 10;

#[derive(Clone, Copy, PartialEq)]
enum Part {
    Header,
    ExtraLen,
    Skipped(u16),
    /// A name or a comment.
    Text,
    Data,
    Trailer,
    /// Of bare deflate.
    End,
}

pub(crate) struct Inflater {
    stream: Decompress,
    is_gzip: bool,
    part: Part,
    /// What has come of a part with a fixed length.
    bytes: Vec<u8>,
    /// The header's optional parts that are still to come.
    flags: u8,
    crc: u32,
}

fn damaged(what: &'static str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, what)
}

impl Inflater {
    /// With any number of members.
    pub(crate) fn gzip() -> Self {
        Self { is_gzip: true, part: Part::Header, ..Self::deflate() }
    }

    pub(crate) fn deflate() -> Self {
        let (stream, bytes) = (Decompress::new(false), Vec::new());
        Self { stream, is_gzip: false, part: Part::Data, bytes, flags: 0, crc: !0 }
    }

    /// Whether the file may end here.
    pub(crate) fn is_at_end(&self) -> bool {
        let is_between = self.part == Part::Header && self.bytes.is_empty();
        self.part == Part::End || is_between && self.stream.total_in() > 0
    }

    /// Takes from `input`, and returns how much of `text` it has filled. That is 0 only when it
    /// needs more input.
    pub(crate) fn inflate(&mut self, input: &mut &[u8], text: &mut [u8]) -> io::Result<usize> {
        loop {
            if self.part != Part::Data {
                let Some(&byte) = input.split_off_first() else { return Ok(0) };
                self.take_framing(byte)?;
                continue;
            }
            let before = (self.stream.total_in(), self.stream.total_out());
            let status = self.stream.decompress(input, text, FlushDecompress::None);
            let status = status.map_err(|_| damaged("corrupt deflate stream"))?;
            let read = (self.stream.total_in() - before.0) as usize;
            let written = (self.stream.total_out() - before.1) as usize;
            *input = &input[read..];
            for &byte in if self.is_gzip { &text[..written] } else { &[] } {
                self.crc = CRC_TABLE[usize::from(self.crc as u8 ^ byte)] ^ (self.crc >> 8);
            }
            if status == Status::StreamEnd {
                self.part = if self.is_gzip { Part::Trailer } else { Part::End };
            }
            if written > 0 || read == 0 && self.part == Part::Data {
                return Ok(written);
            }
        }
    }

    fn take_framing(&mut self, byte: u8) -> io::Result<()> {
        self.bytes.push(byte);
        self.part = match (self.part, &self.bytes[..]) {
            (Part::Header, &[0x1f, 0x8b, 8, flags @ ..32, _, _, _, _, _, _]) => {
                self.stream.reset(false);
                (self.flags, self.crc) = (flags, !0);
                self.after_field()
            }
            (Part::Header, all) if all.len() == 10 => return Err(damaged("invalid gzip header")),
            (Part::ExtraLen, [0, 0]) | (Part::Skipped(1), _) | (Part::Text, [0]) => {
                self.after_field()
            }
            (Part::ExtraLen, &[low, high]) => Part::Skipped(u16::from_le_bytes([low, high])),
            (Part::Skipped(left), _) => Part::Skipped(left - 1),
            (Part::Text, _) => Part::Text,
            (Part::Trailer, all) if all.len() == 8 => {
                let sums = [!self.crc, self.stream.total_out() as u32].map(u32::to_le_bytes);
                if all != sums.as_flattened() {
                    return Err(damaged("corrupt gzip stream does not have a matching checksum"));
                }
                Part::Header
            }
            (Part::End, _) => return Err(damaged("more follows the end of its deflate stream")),
            _ => return Ok(()),
        };
        self.bytes.clear();
        Ok(())
    }

    fn after_field(&mut self) -> Part {
        let optional = [
            (EXTRA, Part::ExtraLen),
            (NAME, Part::Text),
            (COMMENT, Part::Text),
            (HEADER_CRC, Part::Skipped(2)),
        ];
        let next = optional.into_iter().find(|(flag, _)| self.flags & flag != 0);
        let (flag, part) = next.unwrap_or((0, Part::Data));
        self.flags &= !flag;
        part
    }
}

pub(crate) trait Decompressor {
    /// Writes all that `bytes` complete.
    fn push(&mut self, bytes: &[u8], out: &mut dyn Write) -> io::Result<()>;

    /// Whether the file may end here.
    fn is_at_end(&mut self) -> bool;

    /// The memory that it has, or will have with a little more text.
    fn memory(&self) -> usize;
}

impl Decompressor for Inflater {
    fn push(&mut self, mut bytes: &[u8], out: &mut dyn Write) -> io::Result<()> {
        let mut text = [0; 4 << 10];
        while let len @ 1.. = self.inflate(&mut bytes, &mut text)? {
            out.write_all(&text[..len])?;
        }
        Ok(())
    }

    fn is_at_end(&mut self) -> bool {
        Inflater::is_at_end(self)
    }

    fn memory(&self) -> usize {
        INFLATING
    }
}

#[cfg(test)]
mod tests {
    use std::io::Read;

    use flate2::{Compression, GzBuilder};
    use proptest::prelude::*;

    use super::*;
    use crate::rules::fixtures::seeded;

    fn undo(file: &[u8], chunk: usize) -> Option<Vec<u8>> {
        let (mut inflater, mut all, mut text) = (Inflater::gzip(), Vec::new(), [0; 7]);
        for mut input in file.chunks(chunk) {
            while let len @ 1.. = inflater.inflate(&mut input, &mut text).ok()? {
                all.extend(&text[..len]);
            }
            assert!(input.is_empty());
        }
        inflater.is_at_end().then_some(all)
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn it_agrees_with_flate2_on_any_members_fields_chunks_and_damage(
            members in prop::collection::vec(("[ab]{0,80}", any::<[Option<bool>; 3]>()), 1..3),
            chunk in 1..40_usize,
            (at, byte) in any::<(prop::sample::Index, u8)>(),
        ) {
            let mut file = Vec::new();
            for (text, fields) in &members {
                let [extra, name, comment] = fields.map(|it| it.map(|long| "x".repeat(300 * long as usize)));
                let mut header = GzBuilder::new();
                header = extra.into_iter().fold(header, GzBuilder::extra);
                header = name.into_iter().fold(header, GzBuilder::filename);
                header = comment.into_iter().fold(header, GzBuilder::comment);
                header.write(&mut file, Compression::default()).write_all(text.as_bytes()).unwrap();
            }
            let whole = String::from_iter(members.iter().map(|it| &*it.0));
            prop_assert_eq!(undo(&file, chunk), Some(whole.into_bytes()));
            prop_assert_eq!(undo(&file[..file.len() - 1], chunk), None);
            *at.get_mut(&mut file) = byte;
            let mut theirs = Vec::new();
            let read = flate2::read::MultiGzDecoder::new(&file[..]).read_to_end(&mut theirs);
            prop_assert_eq!(undo(&file, chunk), read.ok().map(|_| theirs));
        }
    }
}
