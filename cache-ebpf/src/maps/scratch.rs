//! Working memory for each CPU. A program's stack has only 512 bytes, and the verifier copies what
//! it knows of them into every state that it keeps.

use aya_ebpf::macros::map;
use aya_ebpf::maps::PerCpuArray;

use crate::inbound::Inbound;
use crate::outbound::Outbound;
use crate::tables::Decision;

#[repr(C, align(8))]
pub(crate) struct Scratch {
    pub inbound: Inbound,
    pub decision: Decision,
    pub outbound: Outbound,
}

#[map]
static SCRATCH: PerCpuArray<Scratch> = PerCpuArray::with_max_entries(1, 0);

/// To be called once in a program's run. It holds what the last run left.
#[inline(always)]
pub(crate) fn take() -> Option<&'static mut Scratch> {
    // SAFETY: it starts as zeros, which are valid. Ingress programs do not nest on a CPU: what one sends is queued
    // before another receives it.
    Some(unsafe { &mut *SCRATCH.get_ptr_mut(0)? })
}
