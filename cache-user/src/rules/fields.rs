//! Header fields: their common syntax, which of them cross a hop, and their stored form.

use std::time::SystemTime;

use bytes::Bytes;
use cache_core::Head;
use http::header::{self, AsHeaderName, HeaderMap, HeaderName, HeaderValue};

/// Fields about one connection or one proxy (RFC 9110 section 7.6.1, RFC 9111 section 3.1).
const HOP_BY_HOP: [&str; 9] = [
    "connection",
    "keep-alive",
    "proxy-authenticate",
    "proxy-authentication-info",
    "proxy-authorization",
    "proxy-connection",
    "te",
    "transfer-encoding",
    "upgrade",
];

/// Fields with which a client asks for less than the whole response.
pub(crate) const NARROWING: [HeaderName; 6] = [
    header::IF_MATCH,
    header::IF_MODIFIED_SINCE,
    header::IF_NONE_MATCH,
    header::IF_RANGE,
    header::IF_UNMODIFIED_SINCE,
    header::RANGE,
];

/// Request fields that no rule reads when a stored response that does not vary is reused, but for
/// their [digest](super::unkeyed).
pub(crate) const INERT: [&str; 6] =
    ["host", "user-agent", "accept", "accept-encoding", "accept-language", "referer"];

/// Opens the names of the fields that only routers write and read, and a daemon's own name.
pub(crate) const INTERNAL: &str = "cache-user-";

/// In a stored response: see [`Head::grace`].
pub(crate) const GRACE: HeaderName = HeaderName::from_static(Head::GRACE_FIELD);

/// In a stored index: the origin's Date when this body was found in place of another.
pub(crate) const CHANGED: HeaderName = HeaderName::from_static("cache-user-changed");

/// In a stored response, a line for each validator that the origin has given these same bytes.
pub(crate) const VALIDATORS: HeaderName = HeaderName::from_static("cache-user-validator");

/// In a response that redirects led to: the most seconds that it is fresh under the first URL.
pub(crate) const MAX_LIFETIME: HeaderName = HeaderName::from_static("cache-user-max-lifetime");

/// In such a response: the name of its file, if that is not the one that was asked for.
pub(crate) const SOURCE: HeaderName = HeaderName::from_static("cache-user-source");

/// Marks a gateway's redirect to the URL that its rules store the file under.
pub(crate) const ALIAS: HeaderName = HeaderName::from_static("cache-user-alias");

/// How an alias's stored fields begin. The first release would store any other name from an origin,
/// but no release stores a hop-by-hop field.
pub(crate) const ALIAS_LINE: &str = "upgrade: cache-user-alias\r\n";

/// In a response: a rule added a credential to its request.
pub(crate) const AUTHORIZED: HeaderName = HeaderName::from_static("cache-user-by-rule");

/// In a variant, it has the gateway follow redirects.
pub(crate) const FOLLOW: HeaderName = HeaderName::from_static("cache-user-follow");

/// In a stored response: its age in whole seconds when it came.
pub(crate) const AGE: HeaderName = HeaderName::from_static("cache-user-age");

/// In a stored response: the origin's last word on it was a 304.
pub(crate) const VALIDATED: HeaderName = HeaderName::from_static("cache-user-validated");

/// In a manifest that came of a request for a range: 1 if the origin heeded that, and 0 if not.
pub(crate) const RANGES: HeaderName = HeaderName::from_static("cache-user-ranges");

/// In a stored response: the client with its ticket may claim fields that were withheld.
pub(crate) const WITHHELD: HeaderName = HeaderName::from_static("cache-user-withheld");

/// In a stored response: the ticket of the client that it was fetched for.
pub(crate) const TICKET: HeaderName = HeaderName::from_static("cache-user-ticket");

/// In a response: it is for the client that asked alone, whatever its other fields say.
pub(crate) const UNSHARED: HeaderName = HeaderName::from_static("cache-user-unshared");

/// In a redirect: following it has failed.
pub(crate) const UNFOLLOWED: HeaderName = HeaderName::from_static("cache-user-unfollowed");

/// In a response that could not be parsed: its body is all that the origin sent, head included.
pub(crate) const RAW: HeaderName = HeaderName::from_static("cache-user-raw");

/// On a response that a portal or a broken mirror gave in place of the file.
pub(crate) const IMPOSTOR: HeaderName = HeaderName::from_static("cache-user-impostor");

/// On an error whose body ends when the origin closes the connection.
pub(crate) const CLOSES: HeaderName = HeaderName::from_static("cache-user-closes");

/// On a response that is passed on only because there is no room to keep it just now.
pub(crate) const NO_ROOM: HeaderName = HeaderName::from_static("cache-user-no-room");

/// RFC 8586. It finds loops as Via does, but Via makes nginx stop compressing.
pub(crate) const CDN_LOOP: HeaderName = HeaderName::from_static("cdn-loop");

/// In a request it asks for the story; in the response each line is one step of it.
pub(crate) const STORY: HeaderName = HeaderName::from_static("cache-user-story");

/// In a registry's file: the start of the digest that it was checked against.
pub(crate) const DIGEST: HeaderName = HeaderName::from_static("cache-user-digest");

/// In a registry's index that a redirect has led to: the URL that its links are relative to.
pub(crate) const BASE: HeaderName = HeaderName::from_static("cache-user-base");

/// Of the cache's own requests.
pub(crate) const USER_AGENT: &str = concat!("cache-user/", env!("CARGO_PKG_VERSION"));

/// The most fields of a response that are parsed.
pub(crate) const MAX_FIELDS: usize = 512;

/// Parts of the names under which applications send secrets, such as `X-Api-Key`.
const SECRET_WORDS: [&str; 10] =
    ["auth", "cookie", "credential", "jwt", "key", "pass", "secret", "session", "sign", "token"];

pub(crate) fn is_hop_by_hop(name: &HeaderName) -> bool {
    HOP_BY_HOP.contains(&name.as_str())
}

/// Whether a request field's value may identify a user.
pub(crate) fn is_secret(name: &HeaderName) -> bool {
    !is_hop_by_hop(name) && SECRET_WORDS.iter().any(|word| name.as_str().contains(word))
}

pub(crate) fn strip_hop_by_hop(headers: &mut HeaderMap) {
    // RFC 9112 section 6.3: a length beside a transfer coding is not to be believed.
    if headers.contains_key(header::TRANSFER_ENCODING) {
        headers.remove(header::CONTENT_LENGTH);
    }
    let named: Vec<_> = members(headers, header::CONNECTION).map(HeaderName::from_bytes).collect();
    for name in named.into_iter().flatten() {
        headers.remove(name);
    }
    for name in HOP_BY_HOP {
        headers.remove(name);
    }
}

/// Removes what neither an origin may say nor a client need see. The story is for clients.
pub(crate) fn strip_internal(headers: &mut HeaderMap) {
    retain(headers, |name| !is_internal(name) || name == STORY);
}

pub(crate) fn is_internal(name: &HeaderName) -> bool {
    name.as_str().starts_with(INTERNAL)
}

/// The names of the proxies that `request` has passed.
pub(crate) fn hops(request: &HeaderMap) -> impl Iterator<Item = &[u8]> {
    let by_via = members(request, header::VIA).filter_map(|hop| hop.get("1.1 ".len()..));
    by_via.chain(members(request, CDN_LOOP))
}

/// Whether one of those is a daemon like this one.
pub(crate) fn has_passed_daemon(request: &HeaderMap) -> bool {
    hops(request).any(|name| name.starts_with(INTERNAL.as_bytes()))
}

pub(crate) fn retain(headers: &mut HeaderMap, keeps: impl Fn(&HeaderName) -> bool) {
    for name in headers.keys().filter(|name| !keeps(name)).cloned().collect::<Vec<_>>() {
        headers.remove(name);
    }
}

/// The members of a list-valued field, over all its lines.
pub(crate) fn members(headers: &HeaderMap, name: impl AsHeaderName) -> impl Iterator<Item = &[u8]> {
    headers.get_all(name).into_iter().flat_map(|line| split_list(line.as_bytes()))
}

/// Splits at the commas outside quoted strings, and drops empty members.
pub(crate) fn split_list(list: &[u8]) -> impl Iterator<Item = &[u8]> {
    let (mut quoted, mut escaped) = (false, false);
    list.split(move |&byte| {
        match byte {
            _ if escaped => escaped = false,
            b'\\' => escaped = quoted,
            b'"' => quoted = !quoted,
            _ => {}
        }
        byte == b',' && !quoted
    })
    .map(<[u8]>::trim_ascii)
    .filter(|member| !member.is_empty())
}

/// A run of decimal digits; too many saturate.
pub(crate) fn number(digits: &[u8]) -> Option<u64> {
    let append =
        |sum: u64, digit: &u8| sum.saturating_mul(10).saturating_add((digit - b'0').into());
    (!digits.is_empty() && digits.iter().all(u8::is_ascii_digit))
        .then(|| digits.iter().fold(0, append))
}

/// A delta-seconds value, which RFC 9111 section 1.2.2 lets saturate at 31 bits.
pub(crate) fn seconds(digits: &[u8]) -> Option<u32> {
    number(digits).map(|value| value.min(i32::MAX as u64) as u32)
}

/// The first number of seconds in a field.
pub(crate) fn count(headers: &HeaderMap, name: HeaderName) -> Option<u32> {
    members(headers, name).next().and_then(seconds)
}

/// The date in a field that has exactly one, in any case (RFC 9111 section 4.2) and whatever
/// weekday it claims.
pub(crate) fn date(headers: &HeaderMap, name: HeaderName) -> Option<SystemTime> {
    let mut lines = headers.get_all(name).into_iter();
    let (Some(line), None) = (lines.next(), lines.next()) else { return None };
    let text = line.to_str().ok()?;
    httpdate::parse_http_date(text).ok().or_else(|| {
        let text = recase(text);
        let (weekday, rest) = text.split_at(text.find([',', ' '])?);
        let days = ["Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"];
        let spelt = days.iter().map(|day| if weekday.len() == 3 { &day[..3] } else { day });
        spelt.map(|day| [day, rest].concat()).find_map(|date| httpdate::parse_http_date(&date).ok())
    })
}

/// `None` for a time that an HTTP date cannot hold.
pub(crate) fn date_value(time: SystemTime) -> Option<HeaderValue> {
    const YEAR_9999: u64 = 253_370_764_800;
    let since_epoch = time.duration_since(SystemTime::UNIX_EPOCH).ok()?;
    (since_epoch.as_secs() < YEAR_9999).then(|| value(httpdate::fmt_http_date(time)))
}

fn recase(date: &str) -> String {
    let mut in_word = false;
    let capitalise = |c: char| {
        let inner = std::mem::replace(&mut in_word, c.is_ascii_alphabetic());
        if inner { c.to_ascii_lowercase() } else { c.to_ascii_uppercase() }
    };
    date.chars().map(capitalise).collect::<String>().replace("Gmt", "GMT")
}

/// A field value from text that may hold anything: what a field cannot carry becomes `?`.
pub(crate) fn value(text: impl Into<String>) -> HeaderValue {
    let mut bytes = text.into().into_bytes();
    bytes.iter_mut().filter(|byte| byte.is_ascii_control()).for_each(|byte| *byte = b'?');
    HeaderValue::from_maybe_shared(Bytes::from(bytes)).unwrap_or(HeaderValue::from_static("?"))
}

/// The `name: value\r\n` lines of an item's head.
pub(crate) fn encode(headers: &HeaderMap) -> Vec<u8> {
    let mut lines = Vec::new();
    for (name, value) in headers {
        for piece in [name.as_str().as_bytes(), b": ", value.as_bytes(), b"\r\n"] {
            lines.extend_from_slice(piece);
        }
    }
    lines
}

/// Reads stored lines. Another router wrote them, so those that would reframe the response or set
/// a cookie are skipped.
pub(crate) fn decode(lines: &Bytes) -> HeaderMap {
    decode_if(lines, |name| {
        !is_hop_by_hop(name)
            && !matches!(*name, header::CONTENT_LENGTH | header::SET_COOKIE | header::TRAILER)
    })
}

/// Reads the lines that are well formed and `wanted`, without copying their values.
pub(crate) fn decode_if(lines: &Bytes, wanted: impl Fn(&HeaderName) -> bool) -> HeaderMap {
    let field = |line: &[u8]| {
        let (name, value) = line.split_at(line.iter().position(|&byte| byte == b':')?);
        let name = HeaderName::from_bytes(name).ok()?;
        let value =
            HeaderValue::from_maybe_shared(lines.slice_ref(value[1..].trim_ascii())).ok()?;
        wanted(&name).then_some((name, value))
    };
    let mut headers = HeaderMap::with_capacity(12);
    for (name, value) in lines.split(|&byte| byte == b'\n').take(2 * MAX_FIELDS).filter_map(field) {
        headers.append(name, value);
    }
    headers
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::rules::fixtures::{headers, seeded};

    #[test]
    fn lists_span_lines_and_respect_quotes() {
        let fields = headers(r#"x: a ,, b="c,\",d" | x: e"#);
        let found: Vec<_> = members(&fields, "x").collect();
        assert_eq!(found, [&b"a"[..], br#"b="c,\",d""#, b"e"]);
    }

    #[test]
    fn fields_named_by_connection_stay_on_their_hop() {
        let mut fields = headers("a: 1 | b: 2");
        fields.insert(header::CONNECTION, value("close, A"));
        fields.insert(header::PROXY_AUTHORIZATION, value("Basic eDp5"));
        strip_hop_by_hop(&mut fields);
        assert_eq!(fields, headers("b: 2"));
    }

    #[test]
    fn dates_come_in_three_forms_and_any_case() {
        let read = |text: &str| date(&headers(&format!("date: {text}")), header::DATE);
        let expected = read("Sun, 06 Nov 1994 08:49:37 GMT");
        assert!(expected.is_some());
        assert_eq!(read("SUNDAY, 06-nov-94 08:49:37 gmt"), expected);
        assert_eq!(read("Sun Nov  6 08:49:37 1994"), expected);
        assert_eq!(read("Tue, 06 Nov 1994 08:49:37 GMT"), expected);
        assert_eq!(read("Sun, 06 Nov 1994 08:49:37 UTC"), None);
    }

    #[test]
    fn a_stored_head_cannot_reframe_a_response() {
        let lines = "content-length: 1\r\nTransfer-Encoding: chunked\r\na: b\rc\r\nset-cookie: x\r\nd: e\r\n";
        assert_eq!(encode(&decode(&Bytes::from(lines))), b"d: e\r\n");
        assert_eq!(value("a\r\nb: c"), "a??b: c");
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn any_bytes_decode_to_fields_that_round_trip(lines in "[aB:, \r\n\0é]{0,60}") {
            let fields = decode(&Bytes::from(lines));
            prop_assert_eq!(decode(&encode(&fields).into()), fields);
        }
    }
}
