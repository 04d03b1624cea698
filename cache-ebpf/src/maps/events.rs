//! The ring that tells the daemon what the programs did. Hits and joins do not wake it.

use aya_ebpf::bindings::{
    BPF_RB_AVAIL_DATA, BPF_RB_CONS_POS, BPF_RB_FORCE_WAKEUP, BPF_RB_NO_WAKEUP, BPF_RB_RING_SIZE,
};
use aya_ebpf::macros::map;
use aya_ebpf::maps::{Array, RingBuf};
use cache_common::Outcome;
use cache_common::maps::Event;

use super::{SET_BY_LOADER, queues};

#[map]
static EVENTS: RingBuf = RingBuf::with_byte_size(SET_BY_LOADER, 0);

/// One past the position of the last event that woke the daemon.
#[map]
static WOKEN_AT: Array<u32> = Array::with_max_entries(1, 0);

#[derive(Clone, Copy)]
pub(crate) enum Urgency {
    /// It can wait, or be lost.
    Idle,
    /// The daemon should act on it now, but it can be lost.
    Prompt,
    /// It can wait, but not be lost. The last quarter of the ring is kept for these.
    Needed,
}

/// False if there is no room.
#[inline(always)]
pub(crate) fn send(event: &mut Event, outcome: Outcome, urgency: Urgency) -> bool {
    event.arrival.outcome = outcome as u8;
    if queues::in_use() {
        return queues::send_event(event, urgency).is_some();
    }
    let used = EVENTS.query(BPF_RB_AVAIL_DATA.into());
    let size = EVENTS.query(BPF_RB_RING_SIZE.into());
    if !matches!(urgency, Urgency::Needed) && used >= size - size / 4 {
        return false;
    }
    let wake = matches!(urgency, Urgency::Prompt) || used >= size / 2;
    let flags = if wake { wake_up(used as u32) } else { BPF_RB_NO_WAKEUP };
    EVENTS.output::<Event>(&*event, flags.into()).is_ok()
}

/// Wakes the daemon with an empty record. False if the ring takes none.
#[inline(always)]
pub(super) fn ring_bell() -> bool {
    let Some(record) = EVENTS.reserve::<()>(0) else { return false };
    record.discard(BPF_RB_FORCE_WAKEUP.into());
    true
}

/// The flags that get the next event read. Each wake-up is an interrupt, so none is forced while the
/// daemon has yet to act on the last. The kernel's own rule alone would not do: it wakes only a
/// reader that has caught up, and this one leaves silent events lying.
#[inline(always)]
fn wake_up(used: u32) -> u32 {
    const IF_CAUGHT_UP: u32 = 0;
    let read = EVENTS.query(BPF_RB_CONS_POS.into()) as u32;
    // SAFETY: an array's element is never freed. A race between CPUs costs a wake-up too many.
    let Some(woken_at) = WOKEN_AT.get_ptr_mut(0).map(|at| unsafe { &mut *at }) else {
        return BPF_RB_FORCE_WAKEUP;
    };
    if woken_at.wrapping_sub(read).wrapping_sub(1) < used {
        return IF_CAUGHT_UP;
    }
    *woken_at = read.wrapping_add(used).wrapping_add(1);
    BPF_RB_FORCE_WAKEUP
}
