//! Which bytes of a stored body a Range field asks for (RFC 9110 section 14).

use std::ops::Range;

use cache_core::pieces::{MAX_BODY, PIECE_LEN};
use http::header::{self, HeaderMap, HeaderValue};

use super::{conditional, fields};

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Selection {
    Whole,
    /// At least one, in the client's order, and none touches another.
    Parts(Vec<Range<u64>>),
    Unsatisfiable,
}

/// A malformed field selects the whole body: a server may always answer 200.
pub(crate) fn select(request: &HeaderMap, stored: &HeaderMap, len: u64) -> Selection {
    let Some(mut ranges) =
        request.get(header::RANGE).and_then(|field| parse(field.as_bytes(), len))
    else {
        return Selection::Whole;
    };
    if !conditional::range_applies(request, stored) {
        return Selection::Whole;
    }
    ranges.retain(|range| !range.is_empty());
    let mut merged = ranges.clone();
    merged.sort_by_key(|range| range.start);
    merged.dedup_by(|next, earlier| {
        let joins = next.start <= earlier.end;
        earlier.end = if joins { earlier.end.max(next.end) } else { earlier.end };
        joins
    });
    match merged.len() {
        0 => Selection::Unsatisfiable,
        count => Selection::Parts(if count == ranges.len() { ranges } else { merged }),
    }
}

/// The ranges of a request, as if the body had no end. One from the end starts past [`MAX_BODY`].
pub(crate) fn asked(request: &HeaderMap) -> Vec<Range<u64>> {
    let ranges = request.get(header::RANGE).and_then(|field| parse(field.as_bytes(), 2 * MAX_BODY));
    ranges.unwrap_or_default()
}

/// The bytes that the pieces which hold `ranges` have besides those.
pub(crate) fn excess(ranges: &[Range<u64>], len: u64) -> u64 {
    let (piece, mut sorted) = (PIECE_LEN as u64, ranges.to_vec());
    sorted.sort_by_key(|range| range.start);
    let (mut fetched, mut reached) = (0, 0);
    for range in &sorted {
        let end = range.end.div_ceil(piece).saturating_mul(piece).min(len.max(range.end));
        fetched += end.saturating_sub(reached.max(range.start - range.start % piece));
        reached = reached.max(end);
    }
    fetched.saturating_sub(ranges.iter().map(|range| range.end - range.start).sum())
}

/// The pieces of the first range of a body whose length is not known yet, unless that is all of it.
/// For a range that counts from the end it is the first piece, whose response tells the length.
pub(crate) fn first_pieces(request: &HeaderMap) -> Option<Range<u32>> {
    let first =
        asked(request).into_iter().min_by_key(|range| range.start).filter(|it| !it.is_empty())?;
    let piece = PIECE_LEN as u64;
    match (first.start / piece, first.end.div_ceil(piece)) {
        _ if first.start >= MAX_BODY => Some(0..1),
        (0, _) if first.end > MAX_BODY => None,
        (start, _) if first.end > MAX_BODY => Some(start as u32..u32::MAX),
        (start, end) => Some(start as u32..end as u32),
    }
}

/// The Range field that asks for `pieces` of a body of `len`.
pub(crate) fn of_pieces(pieces: Range<u32>, len: Option<u64>) -> HeaderValue {
    let [start, end] = [pieces.start, pieces.end].map(|index| u64::from(index) * PIECE_LEN as u64);
    match end.min(len.unwrap_or(end)) {
        end if end > MAX_BODY => fields::value(format!("bytes={start}-")),
        end => fields::value(format!("bytes={start}-{}", end.saturating_sub(1))),
    }
}

/// The value of the Content-Range field for `part` of a body of `len`.
pub(crate) fn describe(part: &Range<u64>, len: u64) -> String {
    format!("bytes {}-{}/{len}", part.start, part.end - 1)
}

/// What a 206 says that it has.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct ContentRange {
    pub part: Range<u64>,
    pub len: u64,
}

impl ContentRange {
    pub(crate) fn of(response: &HeaderMap) -> Option<Self> {
        let text = response.get(header::CONTENT_RANGE)?.to_str().ok()?.strip_prefix("bytes ")?;
        let (first, rest) = text.split_once('-')?;
        let (last, len) = rest.split_once('/')?;
        let [first, last, len] = [first, last, len].map(|number| fields::number(number.as_bytes()));
        let (first, last, len) = (first?, last?, len?);
        (first <= last && last < len).then(|| Self { part: first..last + 1, len })
    }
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
    use crate::rules::fixtures::{headers, seeded};

    fn ask(range: &str, len: u64) -> Selection {
        select(&headers(&format!("range: {range}")), &headers(r#"etag: "a""#), len)
    }

    fn part(range: Range<u64>) -> Selection {
        Parts(vec![range])
    }

    #[test]
    fn the_origin_is_asked_for_whole_pieces() {
        for (asked, expected) in [
            ("bytes=40000-65535,900000-", Some("bytes=32768-65535")),
            ("bytes=65535-65536", Some("bytes=32768-98303")),
            ("bytes=40000-", Some("bytes=32768-")),
            ("bytes=-100", Some("bytes=0-32767")),
            ("bytes=0-", None),
            ("bytes=9-1", None),
            ("bytes=99999999999999999-", None),
        ] {
            let pieces = first_pieces(&headers(&format!("range: {asked}")));
            assert_eq!(
                pieces.map(|it| of_pieces(it, None)),
                expected.map(fields::value),
                "{asked}"
            );
        }
        assert_eq!(of_pieces(1..9, Some(40_000)), "bytes=32768-39999");
    }

    #[test]
    fn a_content_range_lies_within_a_known_length() {
        let read = |text| ContentRange::of(&headers(&format!("content-range: {text}")));
        assert_eq!(read("bytes 2-4/10"), Some(ContentRange { part: 2..5, len: 10 }));
        for bad in ["bytes 2-4/*", "bytes */10", "bytes 4-2/10", "bytes 2-10/10", "items 2-4/10"] {
            assert_eq!(read(bad), None, "{bad}");
        }
    }

    #[test]
    fn ranges_select_as_the_rfc_says() {
        for (range, len, expected) in [
            ("bytes=2-4", 10, part(2..5)),
            ("bytes=2-", 10, part(2..10)),
            ("Bytes=-3", 10, part(7..10)),
            ("bytes=-30", 10, part(0..10)),
            ("bytes=9-99999999999999999999999", 10, part(9..10)),
            ("bytes=4-6, 0-3, 50-", 10, part(0..7)),
            ("bytes=5-6,0-1,6-7", 10, Parts(vec![0..2, 5..8])),
            ("bytes=5-6,0-1", 10, Parts(vec![5..7, 0..2])),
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
            if let Parts(parts) = ask(&format!("bytes={set}"), len) {
                prop_assert!(parts.iter().all(|part| part.start < part.end && part.end <= len));
                prop_assert!(parts.is_sorted_by(|a, b| a.end < b.start) && !parts.is_empty());
            }
        }
    }
}
