//! What stands in for the rings on 32-bit machines: queues, which the daemon reads by system call.
//!
//! A queue cannot wake its reader, so the ring of events serves as a bell, with empty records.

use aya_ebpf::macros::map;
use aya_ebpf::maps::{Array, PerCpuArray, Queue};
use cache_common::maps::{Event, PacketInfo, Punt};

use super::events::{self, Urgency};
use crate::packet::Packet;

/// How many events the queue holds, or zero to use the rings. The loader sets it, so the verifier
/// removes the way that is not taken.
#[unsafe(no_mangle)]
static EVENT_QUEUE_LEN: u32 = 0;

#[map]
static EVENT_QUEUE: Queue<Event> = Queue::with_max_entries(1, 0);

#[map]
static PUNT_QUEUE: Queue<Punt> = Queue::with_max_entries(1, 0);

#[map]
static PUNT_SCRATCH: PerCpuArray<Punt> = PerCpuArray::with_max_entries(1, 0);

/// Events since the daemon last read the queue. A race between CPUs miscounts a few, until then.
#[map]
static EVENTS_WAITING: Array<u32> = Array::with_max_entries(1, 0);

/// Whether the bell failed the last time. The daemon polls for as long as it did.
#[map]
static BELL_FAILED: Array<u32> = Array::with_max_entries(1, 0);

#[inline(always)]
fn capacity() -> u32 {
    // SAFETY: it is a plain static, which the compiler must not take for zero.
    unsafe { core::ptr::read_volatile(&raw const EVENT_QUEUE_LEN) }
}

#[inline(always)]
pub(super) fn in_use() -> bool {
    capacity() != 0
}

#[inline(always)]
pub(super) fn send_event(event: &Event, urgency: Urgency) -> Option<()> {
    // SAFETY: an array's element is never freed.
    let waiting = unsafe { &mut *EVENTS_WAITING.get_ptr_mut(0)? };
    let (used, size) = (*waiting, capacity());
    if !matches!(urgency, Urgency::Needed) && used >= size - size / 4 {
        return None;
    }
    EVENT_QUEUE.push(event, 0).ok()?;
    *waiting += 1;
    if matches!(urgency, Urgency::Prompt) || used >= size / 2 {
        wake_daemon();
    }
    Some(())
}

#[inline(always)]
pub(super) fn send_punt(packet: &impl Packet, arrival: &PacketInfo, offset: usize) -> Option<()> {
    // SAFETY: only this CPU uses it, and any bytes are a valid record.
    let record = unsafe { &mut *PUNT_SCRATCH.get_ptr_mut(0)? };
    record.arrival = *arrival;
    packet.load_part(offset, &mut record.datagram, arrival.len.into())?;
    // By reference, since the stack has no room for a copy.
    let record: &Punt = record;
    PUNT_QUEUE.push(record, 0).ok()?;
    wake_daemon();
    Some(())
}

#[inline(always)]
fn wake_daemon() {
    let rang = events::ring_bell();
    if let Some(failed) = BELL_FAILED.get_ptr_mut(0) {
        // SAFETY: an array's element is never freed.
        unsafe { *failed = u32::from(!rang) };
    }
}
