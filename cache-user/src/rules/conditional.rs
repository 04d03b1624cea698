//! Validators and preconditions (RFC 9110 section 13, RFC 9111 section 4.3).

use std::time::SystemTime;

use http::header::{self, HeaderMap, HeaderName, HeaderValue};

use super::fields;

/// The most validators that are remembered for one body.
const MAX_VALIDATORS: usize = 8;

/// What a client's preconditions make of a stored response.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Precondition {
    Proceed,
    NotModified,
    Failed,
}

/// In the order of RFC 9110 section 13.2.2, for a GET or HEAD.
pub(crate) fn evaluate(request: &HeaderMap, stored: &HeaderMap) -> Precondition {
    let unchanged_since = |name, stored_date| {
        let since = fields::date(request, name)?;
        Some(fields::date(stored, stored_date)? <= since)
    };
    let tag_listed = |name: HeaderName, same: fn(&[u8], &[u8]) -> bool| {
        let matches = |tag| tag == b"*" || etag(stored).is_some_and(|etag| same(tag, etag));
        request.contains_key(&name).then(|| fields::members(request, name).any(matches))
    };
    let required = tag_listed(header::IF_MATCH, strongly_equal)
        .or_else(|| unchanged_since(header::IF_UNMODIFIED_SINCE, header::LAST_MODIFIED));
    let known = tag_listed(header::IF_NONE_MATCH, weakly_equal)
        .or_else(|| unchanged_since(header::IF_MODIFIED_SINCE, header::LAST_MODIFIED))
        // RFC 9111 section 4.3.2 allows Date for this condition alone.
        .or_else(|| unchanged_since(header::IF_MODIFIED_SINCE, header::DATE));
    match (required, known) {
        (Some(false), _) => Precondition::Failed,
        (_, Some(true)) => Precondition::NotModified,
        _ => Precondition::Proceed,
    }
}

/// Whether the part that the client has is of this very response (If-Range).
pub(crate) fn range_applies(request: &HeaderMap, stored: &HeaderMap) -> bool {
    let Some(validator) = request.get(header::IF_RANGE) else { return true };
    match fields::date(request, header::IF_RANGE) {
        Some(date) => strong_date(stored) == Some(date),
        None => etag(stored).is_some_and(|etag| strongly_equal(etag, validator.as_bytes())),
    }
}

/// A date is strong only if the file could not have changed again within its second.
fn strong_date(response: &HeaderMap) -> Option<SystemTime> {
    let sent = fields::date(response, header::DATE)?;
    fields::date(response, header::LAST_MODIFIED).filter(|&modified| modified < sent)
}

/// The validator that only these very bytes have, as If-Range takes it (RFC 9110 section 13.1.5).
/// A body that is compressed on the fly can differ from one response to the next, whatever it says.
pub(crate) fn strong_validator(response: &HeaderMap) -> Option<&HeaderValue> {
    let validator = match response.get(header::ETAG) {
        Some(etag) => Some(etag).filter(|etag| etag.as_bytes().starts_with(b"\"")),
        None => strong_date(response).and(response.get(header::LAST_MODIFIED)),
    };
    validator.filter(|_| !response.contains_key(header::CONTENT_ENCODING))
}

pub(crate) fn has_validator(response: &HeaderMap) -> bool {
    response.contains_key(header::ETAG) || response.contains_key(header::LAST_MODIFIED)
}

pub(crate) fn shares_validator(a: &HeaderMap, b: &HeaderMap) -> bool {
    [header::ETAG, header::LAST_MODIFIED]
        .iter()
        .any(|name| a.contains_key(name) && a.get(name) == b.get(name))
}

/// Whether the client's own copy is of a later version than `stored`.
pub(crate) fn knows_newer(request: &HeaderMap, stored: &HeaderMap) -> bool {
    let since = fields::date(request, header::IF_MODIFIED_SINCE);
    since.zip(fields::date(stored, header::LAST_MODIFIED)).is_some_and(|(new, old)| new > old)
}

/// Makes `request` ask whether `stored` is still current.
pub(crate) fn add_validators(request: &mut HeaderMap, stored: &HeaderMap) {
    for (validator, condition) in
        [(header::ETAG, header::IF_NONE_MATCH), (header::LAST_MODIFIED, header::IF_MODIFIED_SINCE)]
    {
        if let Some(value) = stored.get(validator) {
            request.insert(condition, value.clone());
        }
    }
    let known = stored.get_all(fields::VALIDATORS).into_iter().map(HeaderValue::as_bytes);
    let tags: Vec<_> = known.filter(|tag| tag.ends_with(b"\"")).collect();
    if !tags.is_empty()
        && let Ok(tags) = HeaderValue::from_bytes(&tags.join(&b", "[..]))
    {
        request.insert(header::IF_NONE_MATCH, tags);
    }
}

fn validator(response: &HeaderMap) -> Option<&HeaderValue> {
    response.get(header::ETAG).or(response.get(header::LAST_MODIFIED))
}

/// `response` has proved to have the very bytes of `stored`. Has it remember the validators of both.
pub(crate) fn merge_validators(response: &mut HeaderMap, stored: &HeaderMap) {
    let mut known = Vec::new();
    let both = validator(response).into_iter().chain(validator(stored));
    for value in both.chain(stored.get_all(fields::VALIDATORS)) {
        if known.len() < MAX_VALIDATORS && !known.contains(value) {
            known.push(value.clone());
        }
    }
    if known.len() > 1 {
        known.into_iter().for_each(|value| _ = response.append(fields::VALIDATORS, value));
    }
}

/// Whether `response` bears one of the validators that `stored` has been seen under.
pub(crate) fn has_merged_validator(response: &HeaderMap, stored: &HeaderMap) -> bool {
    let mut known = stored.get_all(fields::VALIDATORS).into_iter();
    validator(response).is_some_and(|new| known.any(|known| known == new))
}

/// Whether a 304, or the answer to a HEAD, speaks of the stored body and not of another.
pub(crate) fn describes(update: &HeaderMap, stored: &HeaderMap) -> bool {
    // Validators say nothing across files, and a redirect may lead to another by now.
    if update.get(fields::SOURCE) != stored.get(fields::SOURCE) {
        return false;
    }
    if has_merged_validator(update, stored) {
        return true;
    }
    if let (Some(new), Some(old)) = (etag(update), etag(stored)) {
        return weakly_equal(new, old);
    }
    let modified = |headers| fields::date(headers, header::LAST_MODIFIED);
    modified(update).zip(modified(stored)).is_none_or(|(new, old)| new == old)
}

/// `stored` with the fields of `update` in place of its own, but for those that describe the
/// stored bytes (RFC 9111 section 3.2).
pub(crate) fn freshen(mut stored: HeaderMap, update: &HeaderMap) -> HeaderMap {
    const OF_THE_BYTES: [&str; 5] =
        ["content-digest", "content-encoding", "content-length", "content-md5", "content-range"];
    // Clients that read ranges give up if the ETag changes between them.
    let keeps_etag = has_merged_validator(update, &stored);
    let is_kept = |name| OF_THE_BYTES.contains(&name) || keeps_etag && name == header::ETAG;
    stored.remove(fields::MAX_LIFETIME);
    stored.remove(header::CACHE_STATUS);
    for name in update.keys().filter(|name| !is_kept(name.as_str())) {
        stored.remove(name);
        for value in update.get_all(name) {
            stored.append(name, value.clone());
        }
    }
    stored
}

fn etag(headers: &HeaderMap) -> Option<&[u8]> {
    headers.get(header::ETAG).map(|value| value.as_bytes())
}

fn strongly_equal(a: &[u8], b: &[u8]) -> bool {
    a == b && !a.starts_with(b"W/")
}

fn weakly_equal(a: &[u8], b: &[u8]) -> bool {
    a.strip_prefix(b"W/").unwrap_or(a) == b.strip_prefix(b"W/").unwrap_or(b)
}

#[cfg(test)]
mod tests {
    use super::Precondition::*;
    use super::*;
    use crate::rules::fixtures::headers;

    const MONDAY: &str = "Mon, 01 Jan 2024 00:00:00 GMT";
    const TUESDAY: &str = "Tue, 02 Jan 2024 00:00:00 GMT";
    const FRIDAY: &str = "Fri, 05 Jan 2024 00:00:00 GMT";

    fn stored() -> HeaderMap {
        headers(&format!(r#"etag: "a" | last-modified: {TUESDAY} | date: {FRIDAY}"#))
    }

    #[test]
    fn tags_come_before_dates() {
        for (request, expected) in [
            (r#"if-none-match: "b", W/"a""#.to_owned(), NotModified),
            (format!(r#"if-none-match: "b" | if-modified-since: {FRIDAY}"#), Proceed),
            (format!("if-modified-since: {TUESDAY}"), NotModified),
            (format!("if-modified-since: {MONDAY}"), Proceed),
            ("if-modified-since: yesterday".to_owned(), Proceed),
            (r#"if-match: W/"a""#.to_owned(), Failed),
            (format!("if-match: * | if-unmodified-since: {MONDAY}"), Proceed),
            (format!("if-unmodified-since: {MONDAY}"), Failed),
        ] {
            assert_eq!(evaluate(&headers(&request), &stored()), expected, "{request}");
        }
    }

    #[test]
    fn if_unmodified_since_is_not_compared_with_the_date_of_the_response() {
        let request = headers(&format!("if-unmodified-since: {MONDAY}"));
        assert_eq!(evaluate(&request, &headers(&format!("date: {FRIDAY}"))), Proceed);
    }

    #[test]
    fn if_range_needs_a_strong_match() {
        let applies =
            |value: &str, stored| range_applies(&headers(&format!("if-range: {value}")), stored);
        let (settled, just_written) =
            (stored(), headers(&format!("last-modified: {TUESDAY} | date: {TUESDAY}")));
        assert!(applies(r#""a""#, &settled) && applies(TUESDAY, &settled));
        assert!(!applies(r#"W/"a""#, &settled) && !applies(FRIDAY, &settled));
        assert!(!applies(TUESDAY, &just_written));
    }

    #[test]
    fn only_a_validator_of_the_very_bytes_is_strong() {
        for (response, expected) in [
            (format!(r#"etag: "a" | last-modified: {TUESDAY} | date: {FRIDAY}"#), Some(r#""a""#)),
            (format!("last-modified: {TUESDAY} | date: {FRIDAY}"), Some(TUESDAY)),
            (format!("last-modified: {TUESDAY} | date: {TUESDAY}"), None),
            (format!(r#"etag: W/"a" | last-modified: {TUESDAY} | date: {FRIDAY}"#), None),
            (r#"etag: "a" | content-encoding: gzip"#.to_owned(), None),
        ] {
            let response = headers(&response);
            assert_eq!(strong_validator(&response).map(|it| it.to_str().unwrap()), expected);
        }
    }

    #[test]
    fn a_304_about_another_body_describes_nothing() {
        assert!(describes(&headers("x: y"), &stored()));
        assert!(!describes(&headers(r#"etag: "b""#), &stored()));
        assert!(!describes(&headers(&format!("last-modified: {MONDAY}")), &stored()));
    }

    #[test]
    fn the_same_bytes_are_asked_about_under_each_of_their_tags() {
        let mut merged = stored();
        for tag in 0..20 {
            let mut response = headers(&format!(r#"etag: "{}""#, tag % 10));
            merge_validators(&mut response, &merged);
            merged = response;
        }
        let mut request = HeaderMap::new();
        add_validators(&mut request, &merged);
        assert_eq!(request[header::IF_NONE_MATCH], r#""9", "8", "7", "6", "5", "4", "3", "2""#);
        assert!(describes(&headers(r#"etag: "3""#), &merged));
        assert!(!describes(&headers(r#"etag: "a""#), &merged));
        assert_eq!(freshen(merged, &headers(r#"etag: "3""#))[header::ETAG], r#""9""#);
    }

    #[test]
    fn freshening_keeps_what_describes_the_bytes() {
        let old = headers("a: 1 | a: 2 | b: 3 | content-encoding: gzip");
        let new = freshen(old, &headers("a: 4 | content-encoding: br"));
        assert_eq!(new, headers("a: 4 | b: 3 | content-encoding: gzip"));
    }
}
