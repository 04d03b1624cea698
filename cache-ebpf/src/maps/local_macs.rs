//! The MAC address of each interface that has the XDP program.

use aya_ebpf::bindings::BPF_F_NO_PREALLOC;
use aya_ebpf::macros::map;
use aya_ebpf::maps::HashMap;
use cache_common::maps::LocalMac;

use super::SET_BY_LOADER;

#[map]
static LOCAL_MACS: HashMap<LocalMac, u8> =
    HashMap::with_max_entries(SET_BY_LOADER, BPF_F_NO_PREALLOC);

/// If the address has changed since the program was attached, this is false and TC answers.
#[inline(always)]
pub(crate) fn is_own(ifindex: u32, mac: [u16; 3]) -> bool {
    LOCAL_MACS.get_ptr(LocalMac { ifindex, mac, reserved: 0 }).is_some()
}
