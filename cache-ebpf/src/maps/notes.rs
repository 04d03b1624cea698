//! The ring that tells the daemon what the programs did, mostly without waking it.

use aya_ebpf::bindings::{
    BPF_RB_AVAIL_DATA, BPF_RB_FORCE_WAKEUP, BPF_RB_NO_WAKEUP, BPF_RB_RING_SIZE,
};
use aya_ebpf::macros::map;
use aya_ebpf::maps::RingBuf;
use cache_common::Outcome;
use cache_common::maps::Note;

use super::SET_BY_LOADER;

#[map]
static NOTES: RingBuf = RingBuf::with_byte_size(SET_BY_LOADER, 0);

/// Only the few notes that take the ring past half wake the daemon, since each wake-up is an
/// interrupt. There are several so that CPUs that race cannot all miss the mark.
const WAKING_BYTES: u64 = 4 * size_of::<Note>() as u64;

#[derive(Clone, Copy)]
pub enum Urgency {
    /// It can wait, or be lost.
    Idle,
    /// The daemon should act on it now, but it can be lost.
    Prompt,
    /// It can wait, but not be lost. The last quarter of the ring is kept for these.
    Needed,
}

/// False if there is no room.
#[inline(always)]
pub fn send(note: &mut Note, outcome: Outcome, urgency: Urgency) -> bool {
    let used = NOTES.query(BPF_RB_AVAIL_DATA.into());
    let size = NOTES.query(BPF_RB_RING_SIZE.into());
    if !matches!(urgency, Urgency::Needed) && used >= size - size / 4 {
        return false;
    }
    let wake = matches!(urgency, Urgency::Prompt) || used.wrapping_sub(size / 2) < WAKING_BYTES;
    let flags = if wake { BPF_RB_FORCE_WAKEUP } else { BPF_RB_NO_WAKEUP };
    note.arrival.outcome = outcome as u8;
    NOTES.output::<Note>(&*note, flags.into()).is_ok()
}
