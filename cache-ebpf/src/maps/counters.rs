//! A counter for each outcome. Each CPU has its own, so none needs an atomic.

use aya_ebpf::macros::map;
use aya_ebpf::maps::PerCpuArray;
use cache_common::Outcome;

#[map]
static COUNTERS: PerCpuArray<u64> = PerCpuArray::with_max_entries(Outcome::COUNT as u32, 0);

#[inline(always)]
pub(crate) fn count(outcome: Outcome) {
    if let Some(counter) = COUNTERS.get_ptr_mut(outcome as u32) {
        // SAFETY: only this CPU writes it.
        unsafe { *counter += 1 };
    }
}
