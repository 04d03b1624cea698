//! Vary (RFC 9111 section 4.1): the request fields that select a response become the variant
//! part of its key.
//!
//! A variant is a line for each selecting field: `name:value`, or `name` alone if the request
//! lacks it. A gateway rebuilds its origin request from those lines. Keys travel, so a request
//! whose selecting fields hold a secret has no variant, and its response is never stored.

use http::header::{self, HeaderMap, HeaderName, HeaderValue};

use super::fields;

const MAX_VARIANT: usize = 512;

/// The names in a response's Vary, sorted.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Selecting(Vec<HeaderName>);

impl Selecting {
    /// `None` if no request can match: `Vary: *`, or a malformed name.
    pub(crate) fn of(response: &HeaderMap) -> Option<Self> {
        let name = |member| HeaderName::from_bytes(member).ok().filter(|name| name != "*");
        let mut names: Vec<_> =
            fields::members(response, header::VARY).map(name).collect::<Option<_>>()?;
        names.sort_by(|a, b| a.as_str().cmp(b.as_str()));
        names.dedup();
        Some(Self(names))
    }

    /// The fields that a variant has lines for.
    pub(crate) fn of_variant(variant: &str) -> Self {
        let mut selecting = Self::default();
        let names = variant.lines().filter_map(|line| line.split(':').next()?.parse().ok());
        names.for_each(|name| selecting.add(name));
        selecting
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Adds Accept-Encoding for an origin that compressed on request and forgot to say so.
    pub(crate) fn mind_encoding(&mut self, request: &HeaderMap, response: &HeaderMap) {
        let name = header::ACCEPT_ENCODING;
        if request.contains_key(&name)
            && response.get(header::CONTENT_ENCODING).is_some_and(|coding| coding == "gzip")
        {
            self.add(name);
        }
    }

    pub(crate) fn has(&self, name: &HeaderName) -> bool {
        self.0.contains(name)
    }

    pub(crate) fn add(&mut self, name: HeaderName) {
        if let Err(at) = self.0.binary_search_by(|other| other.as_str().cmp(name.as_str())) {
            self.0.insert(at, name);
        }
    }

    pub(crate) fn extend(&mut self, other: &Self) {
        other.0.iter().for_each(|name| self.add(name.clone()));
    }

    /// Whether `variant` settles every one of these fields.
    pub(crate) fn settled_by(&self, variant: &str) -> bool {
        let names = || variant.lines().filter_map(|line| line.split(':').next());
        self.0.iter().all(|name| names().any(|settled| name == settled))
    }

    /// The value of a Vary field.
    pub(crate) fn to_field(&self) -> HeaderValue {
        fields::value(self.0.iter().map(HeaderName::as_str).collect::<Vec<_>>().join(", "))
    }

    /// The variant that `request` selects, unless that would carry a secret or be too long.
    pub(crate) fn variant(&self, request: &HeaderMap) -> Option<String> {
        let mut variant = String::new();
        for name in &self.0 {
            variant.push_str(name.as_str());
            match selecting_value(request, name) {
                Some(_) if fields::is_secret(name) => return None,
                Some(value) => variant.extend([":", str::from_utf8(&value).ok()?]),
                None => {}
            }
            variant.push('\n');
        }
        (variant.len() <= MAX_VARIANT).then_some(variant)
    }
}

/// The request that a variant stands for. `None` if it sets a field that no variant may.
pub(crate) fn request_of(variant: &str) -> Option<HeaderMap> {
    let mut request = HeaderMap::new();
    for line in variant.lines() {
        let (name, value) = line.split_once(':').map_or((line, None), |(n, v)| (n, Some(v)));
        let name: HeaderName = name.parse().ok()?;
        if let Some(value) = value {
            if fields::is_secret(&name) || is_ours_to_set(&name) {
                return None;
            }
            request.try_insert(name, value.parse().ok()?).ok()?;
        }
    }
    Some(request)
}

/// The client's fields as they go with a request for the whole response.
pub(crate) fn whole_request(client: &HeaderMap) -> HeaderMap {
    let mut request = client.clone();
    fields::retain(&mut request, |name| {
        !is_ours_to_set(name) || matches!(*name, header::VIA | header::TE)
    });
    request
}

/// Leaves in Accept-Encoding only what a shared response can have.
pub(crate) fn reduce_codings(request: &mut HeaderMap) {
    let gzip = accepts_gzip(request).then(|| HeaderValue::from_static("gzip"));
    request.remove(header::ACCEPT_ENCODING);
    request.extend(gzip.map(|gzip| (header::ACCEPT_ENCODING, gzip)));
}

/// Makes `request`, which another router sent, select `variant`. `None` as for [`request_of`].
pub(crate) fn conform(mut request: HeaderMap, variant: &str) -> Option<HeaderMap> {
    let named = request_of(variant)?;
    for name in Selecting::of_variant(variant).0 {
        if selecting_value(&request, &name) != selecting_value(&named, &name) {
            request.remove(&name);
            request.extend(named.get(&name).map(|value| (name.clone(), value.clone())));
        }
    }
    Some(request)
}

/// Whether the cache, and not its client or a rule, decides what the origin gets in this field.
pub(crate) fn is_ours_to_set(name: &HeaderName) -> bool {
    fields::is_hop_by_hop(name)
        || fields::NARROWING.contains(name)
        || [header::CONTENT_LENGTH, header::EXPECT, header::HOST, header::VIA].contains(name)
}

/// A field's value without the differences that carry no meaning.
fn selecting_value(request: &HeaderMap, name: &HeaderName) -> Option<Vec<u8>> {
    if name == header::ACCEPT_ENCODING {
        // Two copies in the mesh at most, whatever codings clients list.
        return accepts_gzip(request).then(|| b"gzip".to_vec());
    }
    if !request.contains_key(name) || is_ours_to_set(name) {
        return None;
    }
    if name == header::USER_AGENT {
        let lines = request.get_all(name).into_iter().map(HeaderValue::as_bytes);
        return Some(lines.collect::<Vec<_>>().join(&b','));
    }
    let mut value = fields::members(request, name).collect::<Vec<_>>().join(&b',');
    if name == header::ACCEPT_LANGUAGE {
        value.make_ascii_lowercase();
        value.retain(|byte| !byte.is_ascii_whitespace());
    }
    Some(value)
}

pub(crate) fn accepts_gzip(request: &HeaderMap) -> bool {
    fields::members(request, header::ACCEPT_ENCODING).any(|member| {
        let mut parts = member.split(|&byte| byte == b';').map(<[u8]>::trim_ascii);
        let is_zero = |weight: &[u8]| !weight.iter().any(|digit| matches!(digit, b'1'..=b'9'));
        parts.next().is_some_and(|coding| coding.eq_ignore_ascii_case(b"gzip"))
            && !parts.any(is_zero)
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rules::fixtures::headers;

    fn variant(response: &str, request: &str) -> String {
        Selecting::of(&headers(response)).unwrap().variant(&headers(request)).unwrap()
    }

    #[test]
    fn vary_is_read_from_every_line() {
        assert_eq!(variant("vary: B | vary: a, c", "a: 1 , 2 | a: 3 | b: "), "a:1,2,3\nb:\nc\n");
        assert_eq!(Selecting::of(&headers("vary: a | vary: , *")), None);
    }

    #[test]
    fn codings_fall_into_two_variants() {
        let coding = |value| variant("vary: accept-encoding", &format!("accept-encoding: {value}"));
        assert_eq!(coding("br, GZIP;q=0.5"), "accept-encoding:gzip\n");
        assert_eq!(coding("br, gzip; q=0.0"), "accept-encoding\n");
        assert_eq!(coding("identity"), "accept-encoding\n");
    }

    #[test]
    fn a_secret_never_enters_a_variant() {
        for name in ["cookie", "authorization", "x-api-key"] {
            let vary = format!("vary: {name}");
            let selecting = Selecting::of(&headers(&vary)).unwrap();
            assert_eq!(selecting.variant(&headers(&format!("{name}: hunter2"))), None);
            assert_eq!(request_of(&variant(&vary, "a: 1")), Some(HeaderMap::new()));
        }
    }

    #[test]
    fn a_gateway_takes_only_harmless_fields_from_a_variant() {
        assert_eq!(request_of("a:1\nb\n"), Some(headers("a: 1")));
        for line in
            ["host:other", "range:bytes=1-", "transfer-encoding:chunked", "cookie:x", "a b:1"]
        {
            assert_eq!(request_of(line), None, "{line}");
        }
    }

    #[test]
    fn a_request_cannot_differ_from_the_variant_that_it_is_for() {
        let conformed = conform(headers("a: 2 | b: 3 | c: 4 , 5 | d: 6"), "a:1\nb\nc:4,5\n");
        assert_eq!(conformed, Some(headers("a: 1 | c: 4 , 5 | d: 6")));
    }

    #[test]
    fn unannounced_compression_varies_all_the_same() {
        let mut selecting = Selecting::default();
        selecting
            .mind_encoding(&headers("accept-encoding: gzip"), &headers("content-encoding: gzip"));
        assert_eq!(selecting.to_field(), "accept-encoding");
    }
}
