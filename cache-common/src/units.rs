//! Small quantities that must not be mistaken for one another.

use core::fmt;
use core::ops::Add;
use core::time::Duration;

use zerocopy::{FromBytes, Immutable, IntoBytes};

/// A number of links crossed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(transparent)]
pub struct Hops(pub u8);

impl Hops {
    /// Stands for "not known" in maps and frames, and compares as farther than anything.
    pub const UNKNOWN: Self = Self(u8::MAX);

    /// The links a datagram crossed to arrive with this IP TTL or hop limit.
    #[inline(always)]
    pub const fn from_ttl(ttl: u8) -> Self {
        Self(crate::wire::INITIAL_TTL.saturating_sub(ttl) + 1)
    }
}

impl Add for Hops {
    type Output = Self;

    #[inline(always)]
    fn add(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }
}

impl fmt::Display for Hops {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(&self.0, f)
    }
}

/// How much a router wants a copy. Zero is "not at all".
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(transparent)]
pub struct Score(pub u8);

/// Tells apart the neighbours that requests come from. Zero is nobody.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, FromBytes, IntoBytes, Immutable)]
#[repr(transparent)]
pub struct NeighbourKey(pub u32);

/// Nanoseconds on this node's `CLOCK_BOOTTIME`, or on a virtual clock. Never sent to a peer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(transparent)]
pub struct Time(pub u64);

impl Time {
    /// Later than every other time.
    pub const NEVER: Self = Self(u64::MAX);

    /// Zero if `earlier` is later.
    pub const fn since(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }
}

impl Add<Duration> for Time {
    type Output = Self;

    fn add(self, span: Duration) -> Self {
        let nanos = u64::try_from(span.as_nanos()).unwrap_or(u64::MAX);
        Self(self.0.saturating_add(nanos))
    }
}
