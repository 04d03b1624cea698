//! How many pins and files there may be, and how much memory their lists and indexes may take.

use std::io;

use cache_core::quantity::Size;

use crate::runtime::budget::{BUDGET, Permit, Use};

/// The most pins of a router, and the most files that one index may select.
pub(crate) const MAX_PINS: usize = 4096;

/// The most bytes of the URLs of one command together, or of the paths that one index selects.
pub(crate) const MAX_NAMES: usize = 2 << 20;

/// What reading an index leaves of the budget to clients' requests.
const FOR_CLIENTS: usize = 512 << 10;

/// The memory that the lists of pins and of their files may take, with this `--memory`.
pub(super) fn lists(memory: u64) -> usize {
    usize::try_from(memory / 8 * 7).unwrap_or(usize::MAX).max(1 << 20)
}

/// The longest `pins.json`. It has each URL three times, and up to half of it has been replaced.
pub(super) fn saved_list(memory: u64) -> u64 {
    memory.saturating_mul(5).max(32 << 20)
}

/// The most that reading an index could take, if no client asked for anything.
pub(super) fn reading() -> usize {
    BUDGET.limit().saturating_sub(BUDGET.used_for(Use::Pins) + FOR_CLIENTS)
}

/// The memory that some part of reading an index has.
pub(super) struct ReadingMemory {
    permit: Permit,
    bytes: usize,
}

impl Default for ReadingMemory {
    fn default() -> Self {
        Self { permit: BUDGET.charge(Use::Decoders, 0), bytes: 0 }
    }
}

impl ReadingMemory {
    /// The error is `OutOfMemory` if there can be no room, and `ResourceBusy` if there is none now.
    pub(super) fn add(&mut self, more: usize) -> io::Result<()> {
        if more > 0 && BUDGET.used_for(Use::Decoders).saturating_add(more) > reading() {
            return Err(out_of_memory(reading()));
        }
        if !self.permit.try_set(self.bytes + more) {
            let why = "clients have the memory that reading it takes";
            return Err(io::Error::new(io::ErrorKind::ResourceBusy, why));
        }
        self.bytes += more;
        Ok(())
    }

    pub(super) fn grow_to(&mut self, bytes: usize) -> io::Result<()> {
        self.add(bytes.saturating_sub(self.bytes))
    }
}

pub(super) fn out_of_memory(limit: usize) -> io::Error {
    let limit = Size(limit as u64);
    let cures = "raise --memory, pin a .gz of it, or choose fewer files with --match";
    let words = format!("reading it takes over {limit} of memory: {cures}");
    io::Error::new(io::ErrorKind::OutOfMemory, words)
}

pub(super) fn is_about_memory(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::OutOfMemory | io::ErrorKind::ResourceBusy)
}
