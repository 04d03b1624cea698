//! The settings of pinning, and what the operator asks to have pinned.

use std::fmt;
use std::hash::Hasher;
use std::rc::Rc;
use std::str::FromStr;
use std::time::Duration;

use cache_core::quantity::Size;
use cache_core::{Signer, Trust};
use serde::de::value::SeqAccessDeserializer;
use serde::de::{SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize};

use super::index::hash::Hash;
use super::limits::MAX_PINS;
use crate::rules::url::Url;

#[derive(Clone)]
pub(crate) struct PinOptions {
    /// The pins of the configuration.
    pub pins: Vec<PinSpec>,
    /// Bytes a second; 0 lifts the limit.
    pub rate: u64,
    /// The percentage of the time in which pinning may use the links.
    pub duty: u8,
    pub hours: Option<Hours>,
    /// How often a pin is compared with its origin.
    pub interval: Duration,
    /// The size of the store.
    pub capacity: u64,
    /// `--memory`.
    pub memory: u64,
    /// `--spread-size`.
    pub spread_size: Option<u64>,
    pub trust: Trust,
    pub signer: Option<Signer>,
}

impl PinOptions {
    /// The most that pins and shares take together. The rest is for what passes.
    pub(super) fn limit(&self) -> u64 {
        self.capacity - self.capacity / 8
    }

    /// Whose orders count: the trusted keys, and this router's own.
    pub(super) fn authorities(&self) -> Trust {
        let own = self.signer.iter().map(|signer| signer.0.verifying_key());
        Trust(self.trust.0.iter().copied().chain(own).collect())
    }

    pub(super) fn fault(&self) -> Option<String> {
        let (asked, limit) =
            (Size(self.spread_size.filter(|&it| it > self.limit())?), Size(self.limit()));
        Some(format!(
            "--spread-size is {asked}, but this store has {limit} for pins and shares: raise \
             --memory or --store-size"
        ))
    }

    /// The most that shares take.
    pub(super) fn allowance(&self) -> u64 {
        let has_key = !self.trust.0.is_empty() || self.signer.is_some();
        self.spread_size.unwrap_or(if has_key { self.capacity / 2 } else { 0 }).min(self.limit())
    }
}

/// One pin, as a command or a `[[pin]]` gives it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Written", into = "Written")]
pub(crate) struct PinSpec {
    pub url: Rc<Url>,
    /// `url` lists the files to pin.
    pub is_index: bool,
    /// Which of them; all if there is none.
    pub patterns: Vec<String>,
    pub spread: bool,
    /// `url` is a page, whose links lead to the files to pin.
    pub site: Option<SiteLimits>,
    /// The one file must have it.
    pub hash: Option<Hash>,
    /// Set if the portal shows it: its title there, which may be empty.
    pub listed: Option<Box<str>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct SiteLimits {
    /// Links from the first page.
    pub depth: u8,
    pub files: u16,
    pub bytes: u64,
}

impl SiteLimits {
    pub(crate) fn new(depth: Option<u8>, files: Option<u16>, bytes: Option<u64>) -> Self {
        let files = files.unwrap_or(1000).min(MAX_PINS as u16);
        Self { depth: depth.unwrap_or(5), files, bytes: bytes.unwrap_or(256 << 20) }
    }
}

impl PinSpec {
    pub(crate) const MAX_TITLE: usize = 200;

    pub(crate) fn of_url(url: Url) -> Self {
        let (url, patterns) = (url.into(), Vec::new());
        Self { url, is_index: false, patterns, spread: false, site: None, hash: None, listed: None }
    }

    pub(super) fn key(&self) -> PinKey {
        PinKey(Rc::clone(&self.url), [self.is_index, self.site.is_some()], self.patterns.clone())
    }
}

/// The same for pins that name the same files.
#[derive(PartialEq, Eq)]
pub(super) struct PinKey(Rc<Url>, [bool; 2], Vec<String>);

impl std::hash::Hash for PinKey {
    fn hash<H: Hasher>(&self, state: &mut H) {
        std::hash::Hash::hash(&(self.0.as_str(), &self.2), state);
    }
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
struct Written {
    #[serde(skip_serializing_if = "Option::is_none")]
    url: Option<Url>,
    #[serde(skip_serializing_if = "Option::is_none")]
    from: Option<Url>,
    #[serde(rename = "match", deserialize_with = "one_or_many")]
    patterns: Vec<String>,
    spread: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    site: Option<Url>,
    #[serde(skip_serializing_if = "Option::is_none")]
    depth: Option<u8>,
    #[serde(skip_serializing_if = "Option::is_none")]
    max_files: Option<u16>,
    #[serde(skip_serializing_if = "Option::is_none")]
    max_size: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    list: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    title: Option<Box<str>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    hash: Option<String>,
}

fn one_or_many<'de, D: Deserializer<'de>>(from: D) -> Result<Vec<String>, D::Error> {
    struct Patterns;
    impl<'de> Visitor<'de> for Patterns {
        type Value = Vec<String>;

        fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
            f.write_str("a pattern in quotes, or a list of them")
        }

        fn visit_str<E>(self, pattern: &str) -> Result<Vec<String>, E> {
            Ok(vec![pattern.into()])
        }

        fn visit_seq<A: SeqAccess<'de>>(self, patterns: A) -> Result<Vec<String>, A::Error> {
            Vec::deserialize(SeqAccessDeserializer::new(patterns))
        }
    }
    from.deserialize_any(Patterns)
}

impl TryFrom<Written> for PinSpec {
    type Error = &'static str;

    fn try_from(written: Written) -> Result<Self, Self::Error> {
        let Written { patterns, spread, depth, max_files, max_size, list, title, .. } = written;
        let size = max_size.map(|it| it.parse::<Size>().map(|it| it.0)).transpose();
        let size = size.or(Err("write `max-size` as a size in quotes, such as \"50M\""))?;
        let has_limits = depth.is_some() || max_files.is_some() || size.is_some();
        let (url, is_index, site) = match (written.url, written.from, written.site) {
            (_, None, _) if !patterns.is_empty() => {
                return Err("`match` goes with `from`, and not with `url`");
            }
            (.., None) if has_limits => {
                return Err("`depth`, `max-files` and `max-size` go with `site`");
            }
            (Some(url), None, None) => (url, false, None),
            (None, Some(url), None) => (url, true, None),
            (None, None, Some(_)) if cfg!(not(feature = "portal")) => {
                return Err(
                    "this small build cannot pin a site: install the full package, cache-user",
                );
            }
            (None, None, Some(url)) => (url, false, Some(SiteLimits::new(depth, max_files, size))),
            _ => {
                return Err(
                    "give either `url`, for one file, or `from`, for the URL of an index, or `site`",
                );
            }
        };
        if title.as_ref().is_some_and(|it| it.len() > Self::MAX_TITLE) {
            return Err("`title` may have 200 bytes");
        }
        let listed = list.unwrap_or(title.is_some()).then(|| title.unwrap_or_default());
        let hash = written.hash.map(|it| Hash::parse(&it).filter(|_| !is_index && site.is_none()));
        let hash = hash
            .map(|it| it.ok_or("`hash` goes with `url`, and is a SHA-256 or a SHA-512 in hex"))
            .transpose()?;
        Ok(Self { url: url.into(), is_index, patterns, spread, site, hash, listed })
    }
}

impl From<PinSpec> for Written {
    fn from(PinSpec { url, is_index, patterns, spread, site, hash, listed }: PinSpec) -> Self {
        let url = Some(Rc::unwrap_or_clone(url));
        let hash = hash.map(|it| it.as_str().into());
        let rest = Self { patterns, spread, hash, title: listed, ..Self::default() };
        match site {
            Some(SiteLimits { depth, files, bytes }) => {
                let max_size = Some(bytes.to_string());
                Self { site: url, depth: Some(depth), max_files: Some(files), max_size, ..rest }
            }
            None if is_index => Self { from: url, ..rest },
            None => Self { url, ..rest },
        }
    }
}

const DAY: u32 = 24 * 60;

/// A span of each day, in minutes since midnight. It may pass midnight.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Hours {
    start: u32,
    end: u32,
}

impl Hours {
    pub(super) fn contain(self, minute: u32) -> bool {
        (minute + DAY - self.start) % DAY <= (self.end + DAY - 1 - self.start) % DAY
    }
}

impl FromStr for Hours {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let minute = |time: &str| {
            let (hours, minutes) = time.trim().split_once(':').unwrap_or((time.trim(), "0"));
            let (hours, minutes) = (hours.parse::<u8>().ok()?, minutes.parse::<u8>().ok()?);
            Some(u32::from(hours) * 60 + u32::from(minutes)).filter(|&it| minutes < 60 && it <= DAY)
        };
        let ends =
            text.split_once(['-', '–']).and_then(|(start, end)| minute(start).zip(minute(end)));
        let (start, end) = ends
            .filter(|(start, end)| start != end)
            .ok_or("write a start and an end, such as 22-6 or 01:30-05:00")?;
        Ok(Self { start: start % DAY, end: end % DAY })
    }
}

impl fmt::Display for Hours {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { start, end } = self;
        write!(f, "{:02}:{:02}-{:02}:{:02}", start / 60, start % 60, end / 60, end % 60)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hours_may_pass_midnight_and_exclude_their_end() {
        let open = |hours: &str| {
            let hours: Hours = hours.parse().unwrap();
            (0..24).filter(|hour| hours.contain(hour * 60)).collect::<Vec<_>>()
        };
        assert_eq!(open("22-2"), [0, 1, 22, 23]);
        assert_eq!(open("01:30 - 4:01"), [2, 3, 4]);
        assert_eq!(open("0-24").len(), 24);
        for wrong in ["", "3", "3-3", "25-1", "1:60-2", "a-b"] {
            assert!(wrong.parse::<Hours>().is_err(), "{wrong}");
        }
    }
}
