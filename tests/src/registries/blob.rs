//! A registry's file: its digest, how much of it was sent, and a lie on cue.

use std::io::{self, Write};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use sha2::{Digest, Sha256};

use crate::content::content_at;

const BLOCK: u64 = 64 << 10;

#[derive(Clone)]
pub struct Blob {
    pub size: u64,
    /// In hexadecimal.
    pub sha256: String,
    source: Source,
    sent: Arc<AtomicU64>,
    lies: Arc<AtomicBool>,
}

#[derive(Clone)]
enum Source {
    Given(Arc<[u8]>),
    Seed(String),
}

impl Blob {
    pub fn of(bytes: impl AsRef<[u8]>) -> Self {
        Self::new(bytes.as_ref().len() as u64, Source::Given(bytes.as_ref().into()))
    }

    /// Never held in memory, so it may be of any size.
    pub fn generated(seed: &str, size: u64) -> Self {
        Self::new(size, Source::Seed(seed.to_owned()))
    }

    fn new(size: u64, source: Source) -> Self {
        let (sent, lies) = Default::default();
        let blob = Self { size, sha256: String::new(), source, sent, lies };
        let mut hasher = Sha256::new();
        blocks(0..size).for_each(|block| hasher.update(blob.part(block)));
        Self { sha256: format!("{:x}", hasher.finalize()), ..blob }
    }

    pub fn bytes(&self) -> Vec<u8> {
        self.part(0..self.size)
    }

    /// The bytes that the origin has sent of it.
    pub fn sent(&self) -> u64 {
        self.sent.load(Relaxed)
    }

    /// Has the origin change the middle byte, the next time that it sends it.
    pub fn lie_once(&self) {
        self.lies.store(true, Relaxed);
    }

    pub(super) fn send(&self, range: Range<u64>, stream: &mut impl Write) -> io::Result<()> {
        let middle = self.size / 2;
        for block in blocks(range) {
            let mut bytes = self.part(block.clone());
            if block.contains(&middle) && self.lies.swap(false, Relaxed) {
                bytes[(middle - block.start) as usize] ^= 1;
            }
            self.sent.fetch_add(bytes.len() as u64, Relaxed);
            stream.write_all(&bytes)?;
        }
        Ok(())
    }

    fn part(&self, range: Range<u64>) -> Vec<u8> {
        match &self.source {
            Source::Given(bytes) => bytes[range.start as usize..range.end as usize].to_vec(),
            Source::Seed(seed) => content_at(seed, range),
        }
    }
}

fn blocks(Range { start, end }: Range<u64>) -> impl Iterator<Item = Range<u64>> {
    (start..end).step_by(BLOCK as usize).map(move |at| at..end.min(at + BLOCK))
}
