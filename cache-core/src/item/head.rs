//! All of an item but its body: key, status, lifetime and header fields.
//!
//! Of its freshness only spans travel, so no two clocks need agree.

use std::time::Duration;

use bytes::{Buf, BufMut, Bytes};
use cache_common::Time;

use super::error::ItemError;
use super::key::Key;

/// Lifetime, status, and the lengths of key and fields.
const FIXED: usize = 10;
const NANOS: i64 = 1_000_000_000;

/// An item's key, status, lifetime and header fields, with their encoding.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Head {
    key: Key,
    status: u16,
    lifetime: Lifetime,
    encoded: Bytes,
}

impl Head {
    /// The most bytes of header fields.
    pub const MAX_FIELDS: usize = u16::MAX as usize;
    /// The most bytes of an encoded head.
    pub const MAX_LEN: usize = FIXED + Key::MAX_LEN + Self::MAX_FIELDS;

    /// The name of the field that gives [`Self::grace`] in seconds.
    pub const GRACE_FIELD: &str = "cache-user-grace";

    /// `fields` are `name: value` lines, each ended by CRLF.
    pub fn new(
        key: Key,
        status: u16,
        lifetime: Lifetime,
        fields: &[u8],
    ) -> Result<Self, ItemError> {
        let name = key.as_bytes();
        if name.len() > Key::MAX_LEN || fields.len() > Self::MAX_FIELDS {
            return Err(ItemError::TooLong);
        }
        let mut out = Vec::with_capacity(FIXED + name.len() + fields.len());
        out.put_u32(lifetime.0);
        out.put_u16(status);
        out.put_u16(name.len() as u16);
        out.put_u16(fields.len() as u16);
        out.put_slice(name);
        out.put_slice(fields);
        Ok(Self { key, status, lifetime, encoded: out.into() })
    }

    /// Takes a head off the front of `bytes`.
    pub fn parse(bytes: &mut Bytes) -> Result<Self, ItemError> {
        let mut fixed = bytes.get(..FIXED).ok_or(ItemError::Malformed)?;
        let (lifetime, status) = (Lifetime(fixed.get_u32()), fixed.get_u16());
        let key_end = FIXED + usize::from(fixed.get_u16());
        let end = key_end + usize::from(fixed.get_u16());
        if bytes.len() < end {
            return Err(ItemError::Malformed);
        }
        let key = Key::parse(&bytes[FIXED..key_end])?;
        Ok(Self { key, status, lifetime, encoded: bytes.split_to(end) })
    }

    /// The same head on a copy of its bytes, so that its own buffer can go.
    pub(super) fn moved_to(self, encoded: Bytes) -> Self {
        Self { encoded, ..self }
    }

    /// What names the item.
    pub fn key(&self) -> &Key {
        &self.key
    }

    /// The HTTP status.
    pub fn status(&self) -> u16 {
        self.status
    }

    /// How long the item was fresh for at age zero.
    pub fn lifetime(&self) -> Lifetime {
        self.lifetime
    }

    /// For how long after its lifetime the item is still served if its origin fails, and so is
    /// worth as much room as a fresh one.
    pub fn grace(&self) -> Lifetime {
        let fields = &self.encoded[FIXED + self.key.as_bytes().len()..];
        // It is written last, or last but for a manifest's Vary.
        let seconds = fields.rsplit(|&byte| byte == b'\n').take(3).find_map(|line| {
            let value = line.strip_prefix(Self::GRACE_FIELD.as_bytes())?.strip_prefix(b":")?;
            str::from_utf8(value).ok()?.trim().parse().ok()
        });
        Lifetime(seconds.unwrap_or(0))
    }

    /// The `name: value` lines.
    pub fn fields(&self) -> Bytes {
        self.encoded.slice(FIXED + self.key.as_bytes().len()..)
    }

    /// As it travels, and as the digest covers it.
    pub fn encoded(&self) -> &Bytes {
        &self.encoded
    }

    /// Whether the two could be one response fetched at two times: a transfer that began under
    /// one head may then end under the other, whose digest still has to cover every byte.
    pub fn same_response(&self, other: &Self) -> bool {
        fn identity(fields: &[u8]) -> impl Iterator<Item = &[u8]> {
            const NAMES: [&[u8]; 4] =
                [b"etag:", b"last-modified:", b"content-type:", b"content-encoding:"];
            fields.split(|&byte| byte == b'\n').filter(|line| {
                let starts = |name: &&[u8]| {
                    line.get(..name.len()).is_some_and(|start| start.eq_ignore_ascii_case(name))
                };
                NAMES.iter().any(starts)
            })
        }
        self.key == other.key
            && self.status == other.status
            && identity(&self.fields()).eq(identity(&other.fields()))
    }
}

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
