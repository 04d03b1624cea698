//! Reading the files that an operator names. Any of them may be endless, as `/dev/zero` is.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use cache_core::quantity::Size;

pub(crate) fn read_at_most(from: impl Read, limit: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    from.take(limit + 1).read_to_end(&mut bytes)?;
    let too_long = || io::Error::other(format!("it is over the limit of {}", Size(limit)));
    (bytes.len() as u64 <= limit).then_some(bytes).ok_or_else(too_long)
}

pub(crate) fn read_file(path: &Path, limit: u64) -> io::Result<Vec<u8>> {
    read_at_most(File::open(path)?, limit)
}
