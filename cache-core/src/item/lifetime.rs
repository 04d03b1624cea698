//! How long an item is fresh. Only spans travel, so no two clocks need agree.

use std::time::Duration;

use cache_common::Time;

const NANOS: i64 = 1_000_000_000;

/// Whole seconds of freshness that an item had at age zero.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Lifetime(pub u32);

/// Nanoseconds of freshness left; negative once the item is stale.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Remaining(pub i64);

/// When an item goes stale, on this node's clock. It may be before that clock's zero.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Expiry(pub i64);

impl Lifetime {
    /// What is left of it at `age`.
    pub fn less(self, age: Duration) -> Remaining {
        let age = i64::try_from(age.as_nanos()).unwrap_or(i64::MAX);
        Remaining(Remaining::from(self).0.saturating_sub(age))
    }

    /// The age of an item that has `remaining` left.
    pub fn age(self, remaining: Remaining) -> Duration {
        Duration::from_nanos(Remaining::from(self).0.saturating_sub(remaining.0).max(0) as u64)
    }
}

impl From<Lifetime> for Remaining {
    fn from(lifetime: Lifetime) -> Self {
        Self(i64::from(lifetime.0) * NANOS)
    }
}

impl Remaining {
    /// Whether any is left.
    pub const fn is_fresh(self) -> bool {
        self.0 > 0
    }

    /// Rounded down.
    pub const fn as_secs(self) -> i64 {
        self.0.div_euclid(NANOS)
    }

    /// When it runs out.
    pub const fn from_now(self, now: Time) -> Expiry {
        Expiry((now.0 as i64).saturating_add(self.0))
    }
}

impl Expiry {
    /// The freshness that is left at `now`.
    pub const fn remaining(self, now: Time) -> Remaining {
        Remaining(self.0.saturating_sub(now.0 as i64))
    }

    /// Whether it is later than `now`.
    pub const fn is_fresh(self, now: Time) -> bool {
        self.remaining(now).is_fresh()
    }

    /// No later than `lifetime` from now, whatever a peer said.
    pub fn within(self, lifetime: Lifetime, now: Time) -> Self {
        self.min(Remaining::from(lifetime).from_now(now))
    }

    /// As a time, which cannot be before the clock's zero.
    pub fn time(self) -> Time {
        Time(self.0.max(0) as u64)
    }
}
