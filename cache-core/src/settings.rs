//! The parameters of the schemes and of the protocol, by the names that `--set` takes.

use std::fmt;
use std::ops::RangeInclusive;
use std::str::FromStr;

use cache_common::Hops;

use crate::quantity::{Size, Span};

/// Why [`Settings::set`] failed.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum SettingError {
    /// No setting has that name.
    #[error("there is no setting `{key}`; the nearest is `{nearest}`")]
    Unknown {
        /// As it was typed.
        key: String,
        /// The setting that looks most like it.
        nearest: &'static str,
    },
    /// The value does not parse, or is out of range.
    #[error("`{value}` will not do for `{key}`: {reason}")]
    Invalid {
        /// The setting.
        key: &'static str,
        /// As it was typed.
        value: String,
        /// What would be valid.
        reason: String,
    },
}

/// The one of `known` that looks most like `word`.
pub fn nearest<'a>(word: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let likeness = |other: &&str| strsim::jaro_winkler(word, other);
    known.into_iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b)))
}

/// COOP's flood radius.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Radius {
    /// Always this far.
    Fixed(Hops),
    /// Chosen for each flood, to cost the least.
    Adaptive,
}

impl FromStr for Radius {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.parse() {
            Ok(hops @ 1..=4) => Ok(Self::Fixed(Hops(hops))),
            _ if text == "adaptive" => Ok(Self::Adaptive),
            _ => Err("use 1 to 4, or `adaptive`"),
        }
    }
}

impl fmt::Display for Radius {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Fixed(hops) => hops.fmt(f),
            Self::Adaptive => f.write_str("adaptive"),
        }
    }
}

/// One copy of it serves all settings of a type.
#[inline(never)]
fn parse_within<T>(text: &str, range: &RangeInclusive<T>, field: &mut T) -> Result<(), String>
where
    T: FromStr<Err: fmt::Display> + PartialOrd + fmt::Display + Copy,
{
    let mut value = *field;
    parse(text, &mut value)?;
    if !range.contains(&value) {
        return Err(format!("use {} to {}", range.start(), range.end()));
    }
    *field = value;
    Ok(())
}

#[inline(never)]
fn parse<T: FromStr<Err: fmt::Display>>(text: &str, field: &mut T) -> Result<(), String> {
    *field = text.parse().map_err(|error: T::Err| error.to_string())?;
    Ok(())
}

macro_rules! parse {
    ($text:expr, $field:expr) => {
        parse($text, $field)
    };
    ($text:expr, $field:expr, $range:expr) => {
        parse_within($text, &const { $range }, $field)
    };
}

macro_rules! settings {
    ($(
        $(#[doc = $doc:literal])+
        $key:literal => $field:ident: $type:ty = $default:expr $(, in $range:expr)?;
    )*) => {
        /// Defaults are the papers' values wherever a paper gives one.
        #[derive(Clone, Debug, PartialEq)]
        pub struct Settings {
            $($(#[doc = $doc])+ pub $field: $type,)*
        }

        impl Default for Settings {
            fn default() -> Self {
                Self { $($field: $default,)* }
            }
        }

        impl Settings {
            /// The name of every setting.
            pub const KEYS: &[&str] = &[$($key,)*];

            /// Parses `value`, and checks its range.
            pub fn set(&mut self, key: &str, value: &str) -> Result<(), SettingError> {
                let (key, text) = (key.trim(), value.trim());
                let Some(at) = Self::KEYS.iter().position(|known| *known == key) else {
                    let nearest = nearest(key, Self::KEYS.iter().copied()).unwrap_or_default();
                    return Err(SettingError::Unknown { key: key.to_owned(), nearest });
                };
                const PARSERS: &[fn(&mut Settings, &str) -> Result<(), String>] =
                    &[$(|all, text| parse!(text, &mut all.$field $(, $range)?),)*];
                PARSERS[at](self, text).map_err(|reason| {
                    SettingError::Invalid { key: Self::KEYS[at], value: value.to_owned(), reason }
                })
            }

            /// Each setting's key, value and meaning.
            pub fn describe(&self) -> Vec<(&'static str, String, &'static str)> {
                const MEANINGS: &[&str] = &[$(concat!($($doc),+),)*];
                let values: &[&dyn fmt::Display] = &[$(&self.$field,)*];
                let describe = |at: usize| (Self::KEYS[at], values[at].to_string(), MEANINGS[at].trim());
                (0..values.len()).map(describe).collect()
            }
        }
    };
}

const TABLE: RangeInclusive<usize> = 1..=65_536;
const TIMER: RangeInclusive<Span> = Span::millis(1)..=Span::secs(600);

settings! {
    /// How long to wait for a reply until a round trip has been measured.
    "retry.first" => retry_first: Span = Span::millis(300), in TIMER;
    /// The least wait for a reply.
    "retry.floor" => retry_floor: Span = Span::millis(100), in TIMER;
    /// How long a request is tried without progress.
    "retry.patience" => retry_patience: Span = Span::secs(10), in TIMER;
    /// Whether every other round of retries goes from daemon to daemon, which outlasts heavy loss.
    "retry.relay" => retry_relay: bool = true;

    /// Bytes a second of frames to an address that has not proved itself; 0 lifts the limit.
    "limit.rate" => limit_rate: Size = Size(256 << 10), in Size(0)..=Size(512 << 20);
    /// Bytes of frames that such an address may get at once.
    "limit.burst" => limit_burst: Size = Size(1 << 20), in Size(16 << 10)..=Size(1 << 30);
    /// Zone messages a second taken from one router; 0 lifts the limit.
    "limit.floods" => limit_floods: u32 = 100;

    /// The most routers on a Cache_List that get a copy.
    "cache-list.copies" => list_copies: u8 = 2, in 0..=8;
    /// Whether to join every Cache_List, whatever the scheme thinks of the item.
    "cache-list.always" => list_always: bool = false;
    /// The least hops between two routers that get one, and between one and a holder.
    "cache-list.spacing" => list_spacing: u8 = 2, in 1..=32;

    /// Time between hellos, for schemes that keep a zone and for the socket datapath; 0 sends none.
    "zone.hello" => zone_hello: Span = Span::secs(10);
    /// How long a silent router still counts as a neighbour.
    "zone.expiry" => zone_expiry: Span = Span::secs(35);
    /// The longest random delay before a rebroadcast.
    "zone.jitter" => zone_jitter: Span = Span::millis(10), in Span::secs(0)..=Span::secs(1);

    /// How far a search for a copy goes when the server is out of reach or silent.
    "search.radius" => search_radius: u8 = 16, in 1..=32;
    /// How long such a search waits for an answer.
    "search.timer" => search_timer: Span = Span::millis(500), in TIMER;

    /// Items whose popularity `auto` tracks.
    "auto.entries" => auto_entries: usize = 4096, in TABLE;
    /// Neighbours' copies that `auto` knows of.
    "auto.listings" => auto_listings: usize = 8192, in 8..=1 << 20;
    /// The percentage of its item traffic that `auto` may add by telling its neighbours what it
    /// holds; 0 tells them nothing.
    "auto.overhead" => auto_overhead: u8 = 15, in 0..=100;
    /// How long `auto` waits for a neighbour, for each hop, before it asks the server.
    "auto.timer" => auto_timer: Span = Span::millis(150), in TIMER;
    /// The least wait before `auto` hedges a late request, where some get lost; 0 hedges none.
    "auto.hedge" => auto_hedge: Span = Span::millis(5), in Span::secs(0)..=Span::secs(600);

    /// Requests that make an item popular. With 1, any router that has several neighbours asking
    /// through it wants every item, as on Zhao and Cao's testbed.
    "cache-data.requests" => data_requests: u8 = 2, in 1..=255;
    /// How long a request counts towards popularity.
    "cache-data.window" => data_window: Span = Span::secs(3600);

    /// The least hops that a path must save.
    "cache-path.hops" => path_hops: u8 = 1, in 1..=32;
    /// Paths kept, by `cache-path` and `hybrid`.
    "cache-path.entries" => path_entries: usize = 4096, in TABLE;

    /// Items below this size are kept as data.
    "hybrid.size" => hybrid_size: Size = Size(1000);
    /// A path is kept only for an item with more life left than this.
    "hybrid.ttl" => hybrid_ttl: Span = Span::secs(2000);
    /// A path is kept only if it saves more hops than this.
    "hybrid.hops" => hybrid_hops: u8 = 2, in 0..=32;
    /// SXO's K: the uses from which an item's access rate is taken.
    "sxo.uses" => sxo_uses: usize = 2, in 1..=4;

    /// The zone's radius: 1 to 4, or `adaptive`.
    "coop.radius" => coop_radius: Radius = Radius::Fixed(Hops(2));
    /// How long a flood waits, for each hop of its radius.
    "coop.timer" => coop_timer: Span = Span::millis(25), in TIMER;
    /// Entries in the Recent Requests Table.
    "coop.entries" => coop_entries: usize = 128, in 1..=4096;
    /// How long one is believed.
    "coop.lifetime" => coop_lifetime: Span = Span::secs(5000);

    /// The zone's radius, for `ixp` and `dpip`.
    "ixp.radius" => ixp_radius: u8 = 1, in 1..=4;
    /// Entries in the index vector, for `ixp` and `dpip`.
    "ixp.entries" => ixp_entries: usize = 4096, in TABLE;
    /// How long a pull broadcast waits.
    "dpip.timer" => dpip_timer: Span = Span::millis(150), in TIMER;

    /// Entries in the Redirection Cache.
    "clir.entries" => clir_entries: usize = 35, in TABLE;
    /// The shortest route that gets a copy in its middle.
    "clir.middle" => clir_middle: u8 = 4, in 2..=32;

    /// Only an item from this many hops away or more is kept.
    "simple-search.admit" => search_admit: u8 = 5;
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_default_reads_back() {
        let mut settings = Settings::default();
        for (key, value, _) in Settings::default().describe() {
            settings.set(key, &value).unwrap();
        }
        assert_eq!(settings, Settings::default());
    }

    #[test]
    fn mistakes_are_named() {
        let error = |key, value| Settings::default().set(key, value).unwrap_err().to_string();
        assert!(error("coop.raduis", "2").contains("`coop.radius`"));
        assert!(error("coop.radius", "5").contains("1 to 4"));
        assert!(error("cache-list.copies", "9").contains("0 to 8"));
    }
}
