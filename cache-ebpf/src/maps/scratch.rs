//! Working memory for each CPU, since a program's stack has only 512 bytes.

use aya_ebpf::macros::map;
use aya_ebpf::maps::PerCpuArray;
use cache_common::batman::Unicast;
use cache_common::maps::Event;

use crate::headers::{Envelope, Ip, Ipv6, Macs};
use crate::outbound::Outbound;

#[repr(C, align(8))]
pub(crate) struct Scratch<I> {
    pub event: Event,
    pub outbound: Outbound<I>,
    pub envelope: Envelope<I>,
    pub macs: Macs,
    pub unicast: Unicast,
}

#[map]
static SCRATCH: PerCpuArray<Scratch<Ipv6>> = PerCpuArray::with_max_entries(1, 0);

/// To be called once in a program's run. It holds what the last run left.
#[inline(always)]
pub(crate) fn take<I: Ip>() -> Option<&'static mut Scratch<I>> {
    const { assert!(size_of::<Scratch<I>>() <= size_of::<Scratch<Ipv6>>()) };
    // SAFETY: it is large enough, and any bytes are valid. Ingress programs do not nest on a CPU:
    // what one sends is queued before another receives it.
    Some(unsafe { &mut *SCRATCH.get_ptr_mut(0)?.cast() })
}
