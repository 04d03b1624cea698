//! Which addresses are this router's own, and which may ask, by longest prefix.

use core::ptr;

use aya_ebpf::macros::map;
use aya_ebpf::maps::LpmTrie;
use aya_ebpf::maps::lpm_trie::Key;
use cache_common::Addr;
use cache_common::maps::Access;

use super::SET_BY_LOADER;

#[map]
static ACL: LpmTrie<Addr, Access> = LpmTrie::with_max_entries(SET_BY_LOADER, 0);

#[inline(always)]
pub(crate) fn get(addr: &Addr) -> Access {
    // aya's `Key` is packed, and would be written a byte at a time.
    let words = [128, addr.0[0], addr.0[1], addr.0[2], addr.0[3]];
    // SAFETY: a key is a prefix length and an address, with no padding.
    let key = unsafe { &*ptr::from_ref(&words).cast::<Key<Addr>>() };
    ACL.get(key).copied().unwrap_or(Access::DENIED)
}
