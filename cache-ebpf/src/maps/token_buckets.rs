//! What each address may still be sent. A flood of forged sources only displaces the idlest.

use aya_ebpf::macros::map;
use aya_ebpf::maps::LruHashMap;
use cache_common::maps::{RateLimit, TokenBucket};
use cache_common::{Addr, Time};

use super::SET_BY_LOADER;

#[map]
static TOKEN_BUCKETS: LruHashMap<Addr, TokenBucket> =
    LruHashMap::with_max_entries(SET_BY_LOADER, 0);

/// Two CPUs that charge one address at once may lose one of the charges.
#[inline(always)]
pub(crate) fn spend(to: &Addr, limit: &RateLimit, now: Time, bytes: u32) -> bool {
    if let Some(bucket) = TOKEN_BUCKETS.get_ptr_mut(to) {
        // SAFETY: an element's memory outlives the program's run, and any bytes are valid.
        return unsafe { &mut *bucket }.spend(limit, now, bytes);
    }
    let mut bucket = TokenBucket::default();
    bucket.spend(limit, now, bytes) && TOKEN_BUCKETS.insert(to, bucket, 0).is_ok()
}
