//! xz, with any number of streams.

use std::io::{self, Write};

use lzma_rust2::{Action, Status, XzStream};

use crate::inflate::Decompressor;
use crate::pins::limits::{self, out_of_memory};

/// How far the library decodes ahead of what it has given out, and what it needs beside that.
const SLACK: u64 = 256 << 10;

struct Xz {
    stream: XzStream,
    memory: u64,
}

pub(super) fn decoder(memory: usize) -> io::Result<Box<dyn Decompressor>> {
    let memory = memory.min(limits::reading().saturating_sub(SLACK as usize)).max(1);
    // The dictionary grows by doubling.
    Ok(Box::new(Xz { stream: XzStream::new(true), memory: 1 << memory.ilog2() }))
}

impl Decompressor for Xz {
    fn push(&mut self, mut bytes: &[u8], out: &mut dyn Write) -> io::Result<()> {
        let mut text = vec![0; 16 << 10];
        loop {
            let step = self.stream.process(bytes, &mut text, Action::Run)?;
            bytes = &bytes[step.bytes_consumed..];
            out.write_all(&text[..step.bytes_produced])?;
            // `xz -9` claims 64 MiB, but no more of that is used than the text is long.
            let claimed = u64::from(self.stream.memory_usage().unwrap_or(0)) << 10;
            if claimed > self.memory + SLACK && self.stream.total_out() + SLACK > self.memory {
                return Err(out_of_memory(self.memory as usize));
            }
            if step.bytes_consumed + step.bytes_produced == 0 {
                return Ok(());
            }
        }
    }

    fn is_at_end(&mut self) -> bool {
        let step = self.stream.process(&[], &mut [0], Action::Finish);
        step.is_ok_and(|step| step.status == Status::StreamEnd)
    }

    fn memory(&self) -> usize {
        let claimed = u64::from(self.stream.memory_usage().unwrap_or(0)) << 10;
        let filled = (self.stream.total_out() + 2 * SLACK).next_power_of_two();
        claimed.min(filled.min(self.memory) + SLACK) as usize
    }
}
