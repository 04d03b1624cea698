//! Earlier releases' names for what has since been renamed. Each is exported at its old path.

#![allow(deprecated, missing_docs, reason = "each alias only points to its new name")]

use crate::batman::{Mac, Unicast};
use crate::maps::{self, Access, Features};
use crate::wire::{self, Reply};

/// A type alias cannot construct or match a tuple struct, so the constructors come from here. The
/// aliases below shadow only the types.
mod constructors {
    pub use crate::maps::Access as Standing;
    pub use crate::wire::CacheListMask as Kept;
}
#[allow(unreachable_pub, reason = "it is exported together with the aliases")]
pub use constructors::*;

#[deprecated = "renamed to `Access`"]
pub type Standing = Access;
#[deprecated = "renamed to `TokenBucket`"]
pub type Allowance = maps::TokenBucket;
#[deprecated = "renamed to `PacketInfo`"]
pub type Arrival = maps::PacketInfo;
#[deprecated = "renamed to `Features`"]
pub type Duties = Features;
#[deprecated = "renamed to `Punt`"]
pub type HandUp = maps::Punt;
#[deprecated = "renamed to `IndexEntry`"]
pub type Held = maps::IndexEntry;
#[deprecated = "renamed to `Event`"]
pub type Note = maps::Event;
#[deprecated = "renamed to `LocalMac`"]
pub type Station = maps::LocalMac;
#[deprecated = "renamed to `CacheListMask`"]
pub type Kept = wire::CacheListMask;
#[deprecated = "renamed to `Trailer`"]
pub type Tail = wire::Trailer;
#[deprecated = "renamed to `EVENT_INTERVAL`"]
pub const NOTE_INTERVAL: u64 = maps::EVENT_INTERVAL;

impl Access {
    #[deprecated = "renamed to `DENIED`"]
    pub const STRANGER: Self = Self::DENIED;
}

impl Features {
    #[deprecated = "renamed to `PUNT_MISSES`"]
    pub const HAND_UP_MISSES: Self = Self::PUNT_MISSES;
}

impl Reply {
    #[deprecated = "renamed to `is_first_datagram`"]
    #[inline(always)]
    pub const fn leads(&self) -> bool {
        self.is_first_datagram()
    }
}

impl Unicast {
    #[deprecated = "use `reroute`: batman-adv drops this frame if both hosts have one originator"]
    #[inline(always)]
    pub fn readdress(&mut self, destination: Mac) {
        self.destination = destination;
        self.ttvn = self.ttvn.wrapping_sub(64);
    }
}
