//! The kinds of value that parameters take, and how each is written.

use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use cache_core::named_enum;
use cache_core::pieces::MAX_BODY;
use cache_core::quantity::{Size, Span};

type Parsed<T> = Result<T, String>;

named_enum! {
    pub enum Standard {
        B => "802.11b",
        G => "802.11g",
    }
}

named_enum! {
    pub enum Channels {
        Shared => "shared",
        PerLink => "per-link",
    }
}

named_enum! {
    pub enum RoutingKind {
        OnDemand => "on-demand",
        Proactive => "proactive",
    }
}

named_enum! {
    pub enum Order {
        InTurn => "in-turn",
        AtOnce => "at-once",
    }
}

/// A position in metres.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Point {
    pub x: f64,
    pub y: f64,
}

impl Point {
    pub fn squared_distance(self, other: Self) -> f64 {
        (self.x - other.x).powi(2) + (self.y - other.y).powi(2)
    }

    /// The point that is `share` of the way to `other`.
    pub fn towards(self, other: Self, share: f64) -> Self {
        Self { x: self.x + (other.x - self.x) * share, y: self.y + (other.y - self.y) * share }
    }
}

fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split([',', ' ']).filter(|word| !word.is_empty())
}

pub(crate) fn number(text: &str) -> Parsed<f64> {
    let number = text.parse().ok().filter(|number| (0.0..1e12).contains(number));
    number.ok_or_else(|| "write a number, 0 or more, such as 250 or 0.8".to_owned())
}

pub(crate) fn count(text: &str, within: RangeInclusive<usize>) -> Parsed<usize> {
    let whole = number(text).ok().filter(|number| number.fract() == 0.0);
    whole
        .map(|number| number as usize)
        .filter(|count| within.contains(count))
        .ok_or_else(|| format!("write a whole number from {} to {}", within.start(), within.end()))
}

pub(crate) fn share(text: &str) -> Parsed<f64> {
    let share = match text.strip_suffix('%') {
        Some(percent) => number(percent.trim()).map(|percent| percent / 100.0),
        None => number(text),
    };
    share.ok().filter(|&share| share <= 1.0).ok_or_else(|| "write 0 to 1, or 0% to 100%".to_owned())
}

/// Bits a second, in powers of ten as radios count them.
pub(crate) fn rate(text: &str) -> Parsed<f64> {
    let text = text.to_lowercase();
    let digits = text.trim_end_matches(|c: char| c.is_alphabetic() || c == '/');
    let unit = ["bit/s", "bps", "bit"]
        .iter()
        .fold(&text[digits.len()..], |unit, suffix| unit.strip_suffix(suffix).unwrap_or(unit));
    let power = ["", "k", "m", "g"].iter().position(|&prefix| prefix == unit);
    let rate =
        power.zip(number(digits.trim()).ok()).map(|(power, n)| n * 1e3_f64.powi(power as i32));
    rate.filter(|&rate| rate >= 1e3)
        .ok_or_else(|| "write 1k or more, such as 2M or 54 Mbit/s".into())
}

pub(crate) fn flag(text: &str) -> Parsed<bool> {
    text.to_lowercase().parse().map_err(|_| "write true or false".to_owned())
}

pub(crate) fn span(text: &str) -> Parsed<Duration> {
    text.parse().map(|Span(duration)| duration)
}

pub(crate) fn size(text: &str) -> Parsed<u64> {
    text.parse().map(|Size(bytes)| bytes)
}

/// Sizes with commas between them.
pub(crate) fn images(text: &str) -> Parsed<Vec<u64>> {
    let image = |text: &str| match size(text)? {
        // Less is a slip, such as "6,5M" for 6.5M.
        bytes @ 1024..=MAX_BODY => Ok(bytes),
        _ => Err("write sizes from 1K to 1T, such as 6.5M,10M".to_owned()),
    };
    text.split_terminator(',').map(image).collect()
}

/// One value, or the least and the most with a comma between them.
pub(crate) fn range<T: PartialOrd>(text: &str, parse: fn(&str) -> Parsed<T>) -> Parsed<(T, T)> {
    let (least, most) = text.split_once(',').unwrap_or((text, text));
    let (least, most) = (parse(least.trim())?, parse(most.trim())?);
    if least <= most { Ok((least, most)) } else { Err("the least comes first".to_owned()) }
}

pub(crate) fn points(text: &str) -> Parsed<Vec<Point>> {
    let numbers = words(text).map(number).collect::<Parsed<Vec<_>>>()?;
    match numbers.as_chunks() {
        (pairs, []) => Ok(pairs.iter().map(|&[x, y]| Point { x, y }).collect()),
        _ => Err("an x has no y".to_owned()),
    }
}

pub(crate) fn point(text: &str) -> Parsed<Point> {
    match points(text).as_deref() {
        Ok(&[point]) => Ok(point),
        _ => Err("write two numbers, such as [1500, 300]".to_owned()),
    }
}

pub(crate) fn names(text: &str) -> Parsed<Vec<String>> {
    Ok(words(text).map(str::to_owned).collect())
}

pub(crate) fn name<T: FromStr<Err = String>>(text: &str) -> Parsed<Option<T>> {
    (!text.is_empty()).then(|| text.parse()).transpose()
}

pub(crate) fn path(text: &str) -> Parsed<Option<PathBuf>> {
    Ok((!text.is_empty()).then(|| text.into()))
}
