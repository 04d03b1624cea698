//! zstd (RFC 8878), with any number of frames. The library takes only whole blocks.

use std::io::{self, Write};

use ruzstd::decoding::{BlockDecodingStrategy, FrameDecoder};

use crate::inflate::Decompressor;
use crate::pins::limits;

const MAGIC: [u8; 4] = [0x28, 0xb5, 0x2f, 0xfd];
const MAX_BLOCK: usize = 128 << 10;

/// What it needs beside the window: a block packed, one unpacked, and tables.
const SLACK: usize = 3 * MAX_BLOCK;

/// Bits of a frame's descriptor.
const SINGLE_SEGMENT: u8 = 0x20;
const CHECKSUM: u8 = 0x04;

struct Zstd {
    /// Less than a block.
    pending: Vec<u8>,
    frame: Option<Frame>,
    /// What is left of a skippable frame.
    skip: usize,
    window_log: u8,
}

struct Frame {
    decoder: FrameDecoder,
    has_checksum: bool,
    /// It may need a larger window than it has been given.
    is_narrowed: bool,
    window: usize,
    /// The most that its blocks so far have unpacked to.
    unpacked: usize,
}

pub(super) fn decoder(memory: usize) -> io::Result<Box<dyn Decompressor>> {
    // The library keeps a window in a ring of twice its size.
    let memory = memory.min(limits::reading().saturating_sub(SLACK) / 2).max(1);
    let window_log = memory.ilog2().clamp(17, 27) as u8;
    Ok(Box::new(Zstd { pending: Vec::new(), frame: None, skip: 0, window_log }))
}

impl Zstd {
    /// Takes a header or a block, and returns its length. That is 0 if not all of it has come.
    fn step(&mut self, bytes: &[u8], out: &mut dyn Write) -> io::Result<usize> {
        if self.skip > 0 {
            let len = self.skip.min(bytes.len());
            self.skip -= len;
            return Ok(len);
        }
        let Some(frame) = &mut self.frame else { return self.begin_frame(bytes) };
        let &[low, middle, high, ..] = bytes else { return Ok(0) };
        let header = u32::from_le_bytes([low, middle, high, 0]) as usize;
        let (is_last, is_run) = (header & 1 != 0, header >> 1 & 3 == 1);
        if header >> 3 > MAX_BLOCK {
            return Err(io::Error::other("a zstd block is too long"));
        }
        let checksum = if is_last && frame.has_checksum { 4 } else { 0 };
        let len = 3 + if is_run { 1 } else { header >> 3 } + checksum;
        let Some(block) = bytes.get(..len) else { return Ok(0) };
        if frame.decoder.decode_blocks(block, BlockDecodingStrategy::UptoBlocks(1)).is_err() {
            return Err(match frame.is_narrowed {
                true => io::Error::new(
                    io::ErrorKind::OutOfMemory,
                    format!("it is damaged, or {}", limits::out_of_memory(frame.window)),
                ),
                false => io::Error::other("its zstd data is damaged"),
            });
        }
        frame.unpacked = frame.unpacked.saturating_add(MAX_BLOCK);
        frame.decoder.collect_to_writer(out)?;
        self.frame.take_if(|_| is_last);
        Ok(len)
    }

    fn begin_frame(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let (descriptor, window) = match *bytes {
            [0x50..=0x5f, 0x2a, 0x4d, 0x18, a, b, c, d, ..] => {
                self.skip = u32::from_le_bytes([a, b, c, d]) as usize;
                return Ok(8);
            }
            [_, _, _, _, descriptor, window, ..] if bytes.starts_with(&MAGIC) => {
                (descriptor, window)
            }
            _ if bytes.len() < 8 => return Ok(0),
            _ => return Err(io::Error::other("something else follows its zstd data")),
        };
        let is_single = descriptor & SINGLE_SEGMENT != 0;
        let len = 5
            + usize::from(!is_single)
            + [0, 1, 2, 4][usize::from(descriptor & 3)]
            + [usize::from(is_single), 2, 4, 8][usize::from(descriptor >> 6)];
        if bytes.len() < len {
            return Ok(0);
        }
        // A frame may claim a far larger window than it uses, so the library is told a bounded one.
        let most = (self.window_log - 10) << 3;
        let is_narrowed = is_single || window > most;
        let header = [descriptor & CHECKSUM, if is_narrowed { most } else { window }];
        let mut decoder = FrameDecoder::new();
        decoder
            .init(&[&MAGIC[..], &header].concat()[..])
            .map_err(|_| io::Error::other("its zstd header is damaged"))?;
        let window = (8 + usize::from(header[1] & 7)) << (7 + (header[1] >> 3));
        let has_checksum = descriptor & CHECKSUM != 0;
        self.frame = Some(Frame { decoder, has_checksum, is_narrowed, window, unpacked: 0 });
        Ok(len)
    }
}

impl Decompressor for Zstd {
    fn push(&mut self, bytes: &[u8], out: &mut dyn Write) -> io::Result<()> {
        let (mut pending, mut taken) = (std::mem::take(&mut self.pending), 0);
        pending.extend(bytes);
        while let len @ 1.. = self.step(&pending[taken..], out)? {
            taken += len;
        }
        pending.drain(..taken);
        self.pending = pending;
        Ok(())
    }

    fn is_at_end(&mut self) -> bool {
        self.frame.is_none() && self.pending.is_empty() && self.skip == 0
    }

    fn memory(&self) -> usize {
        let filled = self.frame.as_ref().map_or(0, |it| it.window.min(it.unpacked));
        2 * filled.next_power_of_two() + SLACK
    }
}
