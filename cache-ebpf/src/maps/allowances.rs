//! What each address may still be sent. A flood of forged sources only displaces the idlest.

use aya_ebpf::macros::map;
use aya_ebpf::maps::LruHashMap;
use cache_common::maps::{Allowance, RateLimit};
use cache_common::{Addr, Time};

use super::SET_BY_LOADER;

#[map]
static ALLOWANCES: LruHashMap<Addr, Allowance> = LruHashMap::with_max_entries(SET_BY_LOADER, 0);

/// Two CPUs that charge one address at once may lose one of the charges.
#[inline(always)]
pub fn spend(to: &Addr, limit: &RateLimit, now: Time, bytes: u32) -> bool {
    if let Some(allowance) = ALLOWANCES.get_ptr_mut(to) {
        // SAFETY: an element's memory outlives the program's run, and any bytes are valid.
        return unsafe { &mut *allowance }.spend(limit, now, bytes);
    }
    let mut allowance = Allowance::default();
    allowance.spend(limit, now, bytes) && ALLOWANCES.insert(to, allowance, 0).is_ok()
}
