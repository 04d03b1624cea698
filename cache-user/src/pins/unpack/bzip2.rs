//! bzip2, with any number of streams.

use std::io::{self, Write};

use bzip2::{Decompress, Status};

use crate::inflate::Decompressor;

/// `None` between streams.
struct Bzip2(Option<Decompress>);

pub(super) fn decoder(_memory: usize) -> io::Result<Box<dyn Decompressor>> {
    Ok(Box::new(Bzip2(None)))
}

impl Decompressor for Bzip2 {
    fn push(&mut self, mut bytes: &[u8], out: &mut dyn Write) -> io::Result<()> {
        let mut text = vec![0; 16 << 10];
        while !bytes.is_empty() || self.0.is_some() {
            let stream = self.0.get_or_insert_with(|| Decompress::new(true));
            let before = (stream.total_in(), stream.total_out());
            let status = stream.decompress(bytes, &mut text).map_err(io::Error::other)?;
            let (read, written) = (stream.total_in() - before.0, stream.total_out() - before.1);
            bytes = &bytes[read as usize..];
            out.write_all(&text[..written as usize])?;
            match status {
                Status::StreamEnd => self.0 = None,
                Status::MemNeeded => return Err(io::ErrorKind::OutOfMemory.into()),
                _ if read + written == 0 => break,
                _ => {}
            }
        }
        Ok(())
    }

    fn is_at_end(&mut self) -> bool {
        self.0.is_none()
    }

    /// For the largest blocks.
    fn memory(&self) -> usize {
        2_350_000
    }
}
