//! Sizes and times as people type them: `64M`, `64 MiB`, `90s`, `1h 30m`.

use std::fmt;
use std::ops::{AddAssign, Sub, SubAssign};
use std::str::FromStr;
use std::time::Duration;

/// A number of bytes. `K`, `KB` and `KiB` are all 1,024, as they are for memory everywhere.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Size(pub u64);

/// A length of time. A bare number is seconds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Span(pub Duration);

/// The standard parser would bring 10 KB of tables that do not compress.
fn decimal(text: &str) -> Option<f64> {
    let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
    // All that a `u64` has room for, which is more than an `f64` has.
    let kept = fraction.len().min(19_usize.saturating_sub(whole.len()));
    let digits: u64 = [whole, &fraction[..kept]].concat().parse().ok()?;
    (!fraction.contains('.')).then(|| digits as f64 / 10_u64.pow(kept as u32) as f64)
}

/// Splits off a leading number and the letters after it.
fn term(text: &str) -> Option<(f64, String, &str)> {
    let digits = text.find(|c: char| !matches!(c, '0'..='9' | '.' | '_')).unwrap_or(text.len());
    let number = decimal(&text[..digits].replace('_', ""))?;
    let rest = text[digits..].trim_start();
    let letters = rest.find(|c: char| !c.is_alphabetic()).unwrap_or(rest.len());
    Some((number, rest[..letters].to_lowercase(), rest[letters..].trim_start()))
}

impl FromStr for Size {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let parse = || {
            let (number, unit, "") = term(text.trim())? else { return None };
            let power = match unit.as_str() {
                "" | "b" | "byte" | "bytes" if number.fract() == 0.0 => 0,
                "k" | "kb" | "ki" | "kib" => 1,
                "m" | "mb" | "mi" | "mib" => 2,
                "g" | "gb" | "gi" | "gib" => 3,
                "t" | "tb" | "ti" | "tib" => 4,
                _ => return None,
            };
            let bytes = number * 1024_f64.powi(power);
            (bytes < 2_f64.powi(62)).then_some(Self(bytes as u64))
        };
        parse().ok_or_else(|| "write a size such as 4096, 512K, 64M or 1.5 GiB".to_owned())
    }
}

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let power = (self.0.max(1).ilog2() / 10).min(4);
        let unit = ["B", "KiB", "MiB", "GiB", "TiB"][power as usize];
        let tenths = (self.0 as f64 / 1024_f64.powi(power as i32) * 10.0).round();
        f.pad(&format!("{} {unit}", tenths / 10.0))
    }
}

impl Sub for Size {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self(self.0 - other.0)
    }
}

impl AddAssign for Size {
    fn add_assign(&mut self, other: Self) {
        self.0 += other.0;
    }
}

impl SubAssign for Size {
    fn sub_assign(&mut self, other: Self) {
        self.0 -= other.0;
    }
}

impl Span {
    /// So many milliseconds.
    pub const fn millis(millis: u64) -> Self {
        Self(Duration::from_millis(millis))
    }

    /// So many seconds.
    pub const fn secs(secs: u64) -> Self {
        Self(Duration::from_secs(secs))
    }
}

impl FromStr for Span {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let parse = || {
            let (mut rest, mut total) = (text.trim(), 0.0);
            loop {
                let (number, unit, after) = term(rest)?;
                total += number
                    * match unit.as_str() {
                        "" if rest.len() == text.trim().len() && after.is_empty() => 1.0,
                        "us" | "µs" => 1e-6,
                        "ms" | "msec" => 1e-3,
                        "s" | "sec" | "secs" | "second" | "seconds" => 1.0,
                        "m" | "min" | "mins" | "minute" | "minutes" => 60.0,
                        "h" | "hr" | "hour" | "hours" => 3600.0,
                        "d" | "day" | "days" => 86_400.0,
                        "w" | "week" | "weeks" => 7.0 * 86_400.0,
                        "y" | "year" | "years" => 365.0 * 86_400.0,
                        _ => return None,
                    };
                if after.is_empty() {
                    // A century fits every clock here.
                    return (total < 3.2e9).then(|| Self(Duration::from_secs_f64(total)));
                }
                rest = after;
            }
        };
        parse().ok_or_else(|| "write a time such as 150ms, 90s, 1h 30m or 7d".to_owned())
    }
}

impl fmt::Display for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.0.subsec_nanos() == 0 {
            f.pad(&format!("{}s", self.0.as_secs()))
        } else {
            f.pad(&format!("{}ms", self.0.as_micros() as f64 / 1e3))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    proptest::proptest! {
        #![proptest_config(crate::seeded(256))]

        #[test]
        fn a_number_reads_as_the_standard_library_reads_it(text in "[0-9]{0,8}[.]{0,2}[0-9]{0,7}") {
            proptest::prop_assert_eq!(decimal(&text), text.parse().ok());
        }
    }

    #[test]
    fn sizes_read_as_people_type_them() {
        for text in ["64M", "64 MiB", "64mb", " 64 m ", "65536K", "67_108_864", "0.0625G"] {
            assert_eq!(text.parse(), Ok(Size(64 << 20)), "{text}");
        }
        for text in ["", "M", "-1", "1,5G", "1.5", "64 bits", "1M 2K", "99999999T"] {
            assert!(text.parse::<Size>().is_err(), "{text}");
        }
        assert_eq!(Size(1536).to_string(), "1.5 KiB");
    }

    #[test]
    fn times_read_as_people_type_them() {
        for text in ["90", "90s", "90 seconds", "1.5m", "1m30s", "1 min 30 s", "90000ms"] {
            assert_eq!(text.parse(), Ok(Span::secs(90)), "{text}");
        }
        for text in ["", "s", "-1s", "1m30", "5 parsecs", "1000y"] {
            assert!(text.parse::<Span>().is_err(), "{text}");
        }
    }
}
