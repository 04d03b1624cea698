//! The interfaces that belong to batman-adv, and the MAC addresses of the routers behind it.

use aya_ebpf::bindings::BPF_F_NO_PREALLOC;
use aya_ebpf::helpers::bpf_ktime_get_coarse_ns;
use aya_ebpf::macros::map;
use aya_ebpf::maps::{Array, HashMap, LruHashMap};
use cache_common::Addr;
use cache_common::batman::{Mac, Stack};
use cache_common::maps::Access;

use super::{SET_BY_LOADER, acl};

/// Half the time after which batman-adv forgets a silent client, in nanoseconds.
const NEXT_HOP_LIFE: u64 = 300_000_000_000;

#[map]
static BATMAN_STACKS: HashMap<u32, Stack> =
    HashMap::with_max_entries(SET_BY_LOADER, BPF_F_NO_PREALLOC);

/// How many there are. An array is far quicker to read, and on most routers it says none.
#[map]
static BATMAN_COUNT: Array<u32> = Array::with_max_entries(1, 0);

/// By hard interface: the version of this router's own list of clients, as it was seconds ago.
/// It has a size here too, for loaders that were written before it.
#[map]
static BATMAN_TTVNS: HashMap<u32, u8> = HashMap::with_max_entries(1, BPF_F_NO_PREALLOC);

#[repr(C)]
struct NextHop {
    /// By [`now`].
    expires: u64,
    mac: Mac,
    /// Not zero once another MAC address has claimed it. Then ARP or neighbour discovery decides.
    contested: u16,
}

#[map]
static NEXT_HOPS: LruHashMap<Addr, NextHop> = LruHashMap::with_max_entries(SET_BY_LOADER, 0);

/// Of a hard interface, or of a mesh interface above one.
#[inline(always)]
pub(crate) fn stack(ifindex: u32) -> Option<&'static Stack> {
    BATMAN_COUNT.get(0).filter(|&&count| count != 0)?;
    // SAFETY: an element's memory outlives the program's run, and any bytes are valid.
    unsafe { BATMAN_STACKS.get(ifindex) }
}

#[inline(always)]
pub(crate) fn ttvn(ifindex: u32) -> Option<u8> {
    // SAFETY: as above.
    unsafe { BATMAN_TTVNS.get(ifindex) }.copied()
}

/// Notes that a datagram from `addr` came in a frame from `mac`.
#[inline(always)]
pub(crate) fn learn(addr: &Addr, mac: Mac) {
    let now = now();
    let expires = now.wrapping_add(NEXT_HOP_LIFE);
    // SAFETY: as above. A race between CPUs leaves one of two times that are nearly the same.
    match NEXT_HOPS.get_ptr_mut(addr).map(|known| unsafe { &mut *known }) {
        Some(known) if now < known.expires => {
            if !same(known.mac, mac) {
                known.contested = 1;
            } else if known.contested == 0 {
                known.expires = expires;
            }
        }
        _ if acl::get(addr) == Access::ALLOWED => {
            let _ = NEXT_HOPS.insert(addr, NextHop { expires, mac, contested: 0 }, 0);
        }
        _ => {}
    }
}

#[inline(always)]
pub(crate) fn next_hop(addr: &Addr) -> Option<Mac> {
    // SAFETY: as above.
    let known = unsafe { NEXT_HOPS.get(addr) }?;
    (now() < known.expires && known.contested == 0).then_some(known.mac)
}

/// A clock that is cheap to read, since every datagram renews its sender's entry.
#[inline(always)]
fn now() -> u64 {
    // SAFETY: the helper takes nothing.
    unsafe { bpf_ktime_get_coarse_ns() }
}

/// `==` would call `memcmp`.
#[inline(always)]
pub(crate) fn same(a: Mac, b: Mac) -> bool {
    (a[0] ^ b[0]) | (a[1] ^ b[1]) | (a[2] ^ b[2]) == 0
}
