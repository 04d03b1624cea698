//! Which bytes of a stored body a Range field asks for (RFC 9110 section 14).

use std::ops::Range;

use http::header::{self, HeaderMap};

use super::{conditional, fields};

#[derive(Debug, PartialEq, Eq)]
pub enum Selection {
    Whole,
    Part(Range<u64>),
    Unsatisfiable,
}

/// A malformed field selects the whole body, and so do ranges with gaps between them: a server
/// may always answer 200.
pub fn select(request: &HeaderMap, stored: &HeaderMap, len: u64) -> Selection {
    let Some(mut ranges) =
        request.get(header::RANGE).and_then(|field| parse(field.as_bytes(), len))
    else {
        return Selection::Whole;
    };
    if !conditional::range_applies(request, stored) {
        return Selection::Whole;
    }
    ranges.retain(|range| !range.is_empty());
    ranges.sort_by_key(|range| range.start);
    let mut ranges = ranges.into_iter();
    let Some(first) = ranges.next() else { return Selection::Unsatisfiable };
    let join = |all: Range<u64>, next: Range<u64>| {
        (next.start <= all.end).then(|| all.start..all.end.max(next.end))
    };
    ranges.try_fold(first, join).map_or(Selection::Whole, Selection::Part)
}

/// Each range cut to the body; one that lies beyond it is empty.
fn parse(field: &[u8], len: u64) -> Option<Vec<Range<u64>>> {
    let (unit, set) = field.split_at_checked("bytes=".len())?;
    let range = |spec: &[u8]| {
        let (first, last) = spec.split_at(spec.iter().position(|&byte| byte == b'-')?);
        match (first, &last[1..]) {
            // The end of an empty file is satisfiable, yet no Content-Range can name it.
            (b"", _) if len == 0 => None,
            (b"", suffix) => Some(len.saturating_sub(fields::number(suffix)?)..len),
            (first, b"") => Some(fields::number(first)?..len),
            (first, last) => {
                let (first, last) = (fields::number(first)?, fields::number(last)?);
                (first <= last).then(|| first..last.saturating_add(1).min(len))
            }
        }
    };
    let ranges: Vec<_> = fields::split_list(set).map(range).collect::<Option<_>>()?;
    (unit.eq_ignore_ascii_case(b"bytes=") && !ranges.is_empty()).then_some(ranges)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::Selection::*;
    use super::*;
    use crate::http::fixtures::{headers, seeded};

    fn ask(range: &str, len: u64) -> Selection {
        select(&headers(&format!("range: {range}")), &headers(r#"etag: "a""#), len)
    }

    #[test]
    fn ranges_select_as_the_rfc_says() {
        for (range, len, expected) in [
            ("bytes=2-4", 10, Part(2..5)),
            ("bytes=2-", 10, Part(2..10)),
            ("Bytes=-3", 10, Part(7..10)),
            ("bytes=-30", 10, Part(0..10)),
            ("bytes=9-99999999999999999999999", 10, Part(9..10)),
            ("bytes=4-6, 0-3, 50-", 10, Part(0..7)),
            ("bytes=0-1,5-6", 10, Whole),
            ("bytes=4-2", 10, Whole),
            ("items=0-1", 10, Whole),
            (r#"bytes=2-4 | if-range: "b""#, 10, Whole),
            ("bytes=10-", 10, Unsatisfiable),
            ("bytes=-0", 10, Unsatisfiable),
            ("bytes=0-", 0, Unsatisfiable),
            ("bytes=-1", 0, Whole),
        ] {
            assert_eq!(ask(range, len), expected, "{range} of {len}");
        }
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn a_part_lies_within_the_body(set in "([0-9]{0,2}-[0-9]{0,2},?){1,3}", len in 0..60u64) {
            if let Part(range) = ask(&format!("bytes={set}"), len) {
                prop_assert!(range.start < range.end && range.end <= len);
            }
        }
    }
}
