//! The daemon's settings and heartbeat, and the clock that they refer to.

use aya_ebpf::helpers::bpf_ktime_get_boot_ns;
use aya_ebpf::macros::map;
use aya_ebpf::maps::Array;
use cache_common::Time;
use cache_common::maps::Policy;

#[map]
static POLICY: Array<Policy> = Array::with_max_entries(1, 0);

#[inline(always)]
pub(crate) fn get() -> Option<&'static Policy> {
    POLICY.get(0)
}

/// `CLOCK_BOOTTIME`: it is never stepped, and items age through a suspend.
#[inline(always)]
pub(crate) fn now() -> Time {
    // SAFETY: the helper takes nothing.
    Time(unsafe { bpf_ktime_get_boot_ns() })
}
