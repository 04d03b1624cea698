//! Cutting text that comes in any chunks into lines.

use std::io;

/// Longer lines name no file.
const MAX_LINE: usize = 8192;

#[derive(Default)]
pub(crate) struct Lines(Vec<u8>);

impl Lines {
    /// Gives `take` each line that `bytes` end, without trailing space.
    pub(crate) fn push(
        &mut self,
        bytes: &[u8],
        take: &mut dyn FnMut(&str) -> io::Result<()>,
    ) -> io::Result<()> {
        let line = &mut self.0;
        for part in bytes.split_inclusive(|&byte| byte == b'\n') {
            line.extend(part.iter().take((MAX_LINE + 1).saturating_sub(line.len())));
            if part.ends_with(b"\n") {
                if let Some(text) = str::from_utf8(line).ok().filter(|_| line.len() <= MAX_LINE) {
                    take(text.trim_start_matches('\u{feff}').trim_end())?;
                }
                line.clear();
            }
        }
        Ok(())
    }
}
