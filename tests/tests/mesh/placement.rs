//! Settings that decide where copies are kept, so that no test leans on the judgement of `auto`.

/// A body of several frames.
pub const SMALL: usize = 3_000;
/// A body that travels over TCP.
pub const LARGE: usize = 200_000;

/// Relays answer from what they fetched for themselves, and keep nothing that passes.
pub const INTERCEPT: &str = "--scheme hop-by-hop";

/// Every relay joins every Cache_List, and none is trimmed.
pub const EVERY_RELAY: &str = "--scheme hop-by-hop --set cache-list.always=true \
    --set cache-list.copies=8 --set cache-list.spacing=1";
