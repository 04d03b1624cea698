//! What the daemon knows of items that are not here: the Redirection Cache, and fetches under way.

use aya_ebpf::bindings::BPF_F_NO_PREALLOC;
use aya_ebpf::macros::map;
use aya_ebpf::maps::HashMap;
use cache_common::Fingerprint;
use cache_common::maps::Hint;

use super::SET_BY_LOADER;

#[map]
static HINTS: HashMap<Fingerprint, Hint> =
    HashMap::with_max_entries(SET_BY_LOADER, BPF_F_NO_PREALLOC);

#[inline(always)]
pub(crate) fn get(fingerprint: &Fingerprint) -> Option<Hint> {
    // SAFETY: an element's memory outlives the program's run, and any bytes are valid.
    unsafe { HINTS.get(fingerprint) }.copied()
}
