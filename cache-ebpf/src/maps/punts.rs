//! The ring of requests that only the daemon can decide.

use aya_ebpf::bindings::{BPF_RB_FORCE_WAKEUP, BPF_RB_NO_WAKEUP};
use aya_ebpf::macros::map;
use aya_ebpf::maps::RingBuf;
use cache_common::maps::{PacketInfo, Punt};

use super::{SET_BY_LOADER, queues};
use crate::packet::Packet;

#[map]
static PUNTS: RingBuf = RingBuf::with_byte_size(SET_BY_LOADER, 0);

/// Copies the datagram at `offset` to the daemon, and wakes it. `None` if the ring is full.
#[inline(always)]
pub(crate) fn send(packet: &impl Packet, arrival: &PacketInfo, offset: usize) -> Option<()> {
    if queues::in_use() {
        return queues::send_punt(packet, arrival, offset);
    }
    let mut slot = PUNTS.reserve::<Punt>(0)?;
    // SAFETY: a ring starts out zeroed, and any bytes are a valid record.
    let record = unsafe { slot.assume_init_mut() };
    record.arrival = *arrival;
    if packet.load_part(offset, &mut record.datagram, arrival.len.into()).is_none() {
        slot.discard(BPF_RB_NO_WAKEUP.into());
        return None;
    }
    slot.submit(BPF_RB_FORCE_WAKEUP.into());
    Some(())
}
