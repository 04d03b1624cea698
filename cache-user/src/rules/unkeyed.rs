//! Request fields that go to the origin but are no part of the key. An origin may shape its response
//! by them without saying so in Vary, and one client must not choose what others get.
//!
//! So a stored response lists a digest of each set of such fields that the origin has given it for.
//! A client with another set gets it only after its own request has confirmed it. A response with
//! no list was fetched with no such field, and is for everybody.

use http::header::{self, HeaderMap, HeaderName, HeaderValue};

use super::fields;
use super::vary::{self, Selecting};

/// In a stored response, a line for each digest.
pub(crate) const ASKED_WITH: HeaderName = HeaderName::from_static("cache-user-asked-with");

/// Stands for a request with a cookie, of which not even a digest may be stored.
const COOKIE: &str = "cookie";

const MAX_DIGESTS: usize = 8;

/// What the cache acts on itself.
const NEUTRAL: [&str; 3] = ["accept-encoding", "cache-control", "pragma"];

/// What ordinary programs say of themselves. A name that ends in a dash stands for all that begin so.
#[rustfmt::skip]
const COMMON: [&str; 19] = [
    "accept", "accept-charset", "accept-language", "access-control-request-", "cdn-loop", "dnt",
    "from", "origin", "priority", "purpose", "referer", "save-data", "sec-",
    "upgrade-insecure-requests", "user-agent", "via", "want-", "x-firmware-version",
    "x-requested-with",
];

const TOOLS: [&str; 4] = ["curl", "Wget", "uclient-fetch", "cache-user"];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Class {
    Neutral,
    Common,
    Secret,
    /// Such as `X-Forwarded-Host`. It may put any text into the response.
    Unusual,
}

impl Class {
    pub(crate) fn of(name: &HeaderName) -> Self {
        let text = name.as_str();
        let fits = |it: &&str| text == *it || it.ends_with('-') && text.starts_with(it);
        if fields::is_secret(name) {
            Self::Secret
        } else if COMMON.iter().any(fits) {
            Self::Common
        } else if NEUTRAL.contains(&text) || vary::is_ours_to_set(name) || fields::is_internal(name)
        {
            Self::Neutral
        } else {
            Self::Unusual
        }
    }
}

/// The unkeyed fields of one request.
pub(crate) struct Unkeyed<'a>(Vec<(Class, &'a HeaderName, &'a HeaderValue)>);

impl<'a> Unkeyed<'a> {
    /// `keyed` names the fields that select the variant. With `trusts_vary`, the origin is taken to
    /// name in Vary any field that it reads, but for those that web frameworks and proxies read.
    pub(crate) fn of(request: &'a HeaderMap, keyed: &Selecting, trusts_vary: bool) -> Self {
        let counts = |&(class, name, _): &(Class, &HeaderName, _)| match class {
            Class::Neutral => false,
            Class::Common => true,
            _ => !trusts_vary || name.as_str().starts_with("x-") || name == header::FORWARDED,
        };
        let unkeyed = request.iter().filter(|(name, _)| !keyed.has(name));
        Self(unkeyed.map(|(name, value)| (Class::of(name), name, value)).filter(counts).collect())
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether they say no more than a neutral request does: that a download tool takes anything.
    pub(crate) fn are_harmless(&self) -> bool {
        let is_tool = |agent: &[u8]| {
            let version = TOOLS.iter().find_map(|tool| agent.strip_prefix(tool.as_bytes()));
            version.is_some_and(|it| {
                it.len() < 12 && it.iter().all(|byte| b"/.0123456789".contains(byte))
            })
        };
        self.0.iter().all(|&(_, name, value)| match *name {
            header::ACCEPT => value == "*/*",
            header::USER_AGENT => is_tool(value.as_bytes()),
            _ => false,
        })
    }

    pub(crate) fn has(&self, class: Class) -> bool {
        self.0.iter().any(|field| field.0 == class)
    }

    /// Of all but the secrets, whose rules are in `storing`.
    pub(crate) fn digest(&self) -> HeaderValue {
        let open = self.0.iter().filter(|field| field.0 != Class::Secret);
        digest(open.map(|(_, name, value)| (name.as_str(), value.as_bytes())).collect())
    }

    /// Whether the origin has given `stored` for these fields, or for none.
    pub(crate) fn fits(&self, stored: &HeaderMap) -> bool {
        let digest = self.digest();
        !stored.contains_key(ASKED_WITH) || stored.get_all(ASKED_WITH).iter().any(|it| it == digest)
    }

    /// The digests of a response to these fields that has the body of `earlier`. Unless the origin
    /// has said that it is `public`, a cookie may have shaped it.
    pub(crate) fn add_to(&self, earlier: Option<&HeaderMap>, public: bool) -> Vec<HeaderValue> {
        let is_personal = self.has(Class::Secret) && !public;
        let own = if is_personal { HeaderValue::from_static(COOKIE) } else { self.digest() };
        let others = earlier.into_iter().flat_map(|it| it.get_all(ASKED_WITH));
        let others = others.filter(|&it| *it != own && it != COOKIE).cloned();
        [own.clone()].into_iter().chain(others).take(MAX_DIGESTS).collect()
    }
}

/// The fields that need no digest for a `response` under `variant`.
pub(crate) fn keyed(variant: &str, response: &HeaderMap) -> Selecting {
    let mut keyed = Selecting::of_variant(variant);
    // It has said that it is the same for every site.
    if response.get(header::ACCESS_CONTROL_ALLOW_ORIGIN).is_some_and(|it| it == "*") {
        keyed.add(header::ORIGIN);
    }
    keyed
}

/// Whether `stored` was only ever given for a cookie, so that it will not do even in an outage.
pub(crate) fn is_personal(stored: &HeaderMap) -> bool {
    let mut digests = stored.get_all(ASKED_WITH).into_iter();
    digests.next().is_some_and(|it| it == COOKIE) && digests.next().is_none()
}

/// The same for any order of the fields. Their names are in lower case.
pub(crate) fn digest(mut fields: Vec<(&str, &[u8])>) -> HeaderValue {
    fields.sort_by_key(|(name, _)| *name);
    let mut hasher = blake3::Hasher::new();
    for (name, value) in fields {
        hasher.update(name.as_bytes()).update(b":").update(value).update(b"\n");
    }
    fields::value(&hasher.finalize().to_hex()[..20])
}

/// `request` with no unkeyed field.
pub(crate) fn neutral(request: &HeaderMap, keyed: &Selecting) -> HeaderMap {
    let mut neutral = request.clone();
    // These two tell another of our daemons that the mesh may be waiting for this request.
    let finds_loops = |name: &HeaderName| [header::VIA, fields::CDN_LOOP].contains(name);
    let is_ours = fields::has_passed_daemon(request);
    fields::retain(&mut neutral, |name| {
        Class::of(name) == Class::Neutral || keyed.has(name) || is_ours && finds_loops(name)
    });
    neutral
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::rules::fixtures::{headers, seeded};

    fn stored_for(request: &str, earlier: Option<&HeaderMap>) -> HeaderMap {
        let request = headers(request);
        let digests = Unkeyed::of(&request, &Selecting::default(), false).add_to(earlier, false);
        digests.into_iter().map(|digest| (ASKED_WITH, digest)).collect()
    }

    fn fits(request: &str, stored: &HeaderMap) -> bool {
        Unkeyed::of(&headers(request), &Selecting::default(), false).fits(stored)
    }

    #[test]
    fn a_response_fits_only_the_fields_that_it_was_given_for() {
        let first = stored_for("user-agent: a | accept: b", None);
        assert!(fits("accept: b | range: bytes=1- | user-agent: a | pragma: no-cache", &first));
        assert!(!fits("user-agent: a", &first) && !fits("", &first));
        let both = stored_for("user-agent: c", Some(&first));
        assert!(fits("user-agent: c", &both) && fits("user-agent: a | accept: b", &both));
        assert!(fits("x-any: 1", &HeaderMap::new()));
    }

    #[test]
    fn only_a_download_tools_own_words_are_harmless() {
        for (request, harmless) in [
            ("user-agent: curl/8.5.0 | accept: */*", true),
            ("user-agent: Wget", true),
            ("user-agent: curl/8 <script>", false),
            ("user-agent: curl/8 | accept: text/html", false),
            ("referer: curl", false),
        ] {
            let fields = headers(request);
            assert_eq!(Unkeyed::of(&fields, &Selecting::default(), false).are_harmless(), harmless);
        }
    }

    #[test]
    fn what_a_cookie_may_have_shaped_fits_nobody() {
        let stored = stored_for("cookie: a", None);
        assert!(is_personal(&stored) && !fits("cookie: a", &stored) && !fits("", &stored));
        assert!(!is_personal(&stored_for("accept: a", Some(&stored))));
    }

    #[test]
    fn trust_in_vary_does_not_cover_what_frameworks_read() {
        for (field, trusts_vary, unusual) in [
            ("foo: 1", false, true),
            ("foo: 1", true, false),
            ("x-forwarded-host: a", true, true),
            ("forwarded: host=a", true, true),
            ("sec-fetch-mode: cors", false, false),
        ] {
            let request = headers(field);
            let unkeyed = Unkeyed::of(&request, &Selecting::default(), trusts_vary);
            assert_eq!(unkeyed.has(Class::Unusual), unusual, "{field}");
        }
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn a_neutral_request_has_no_unkeyed_field(names in prop::collection::vec("(x-|sec-|via|accept|key)[a-c]{0,2}", 1..5)) {
            let request = names.iter().map(|name| (name.parse().unwrap(), 1.into())).collect();
            let keyed = Selecting::default();
            prop_assert!(Unkeyed::of(&neutral(&request, &keyed), &keyed, false).is_empty());
        }
    }
}
