//! Per-URL rules: the operator's, and then the defaults for the file's kind.

use std::fmt;

use cache_core::quantity::Span;
use http::{HeaderName, HeaderValue, StatusCode, header};
use serde::de::{Error, Unexpected, Visitor};
use serde::{Deserialize, Deserializer};

use super::kinds::{self, FileKind, matches};
use super::url::Url;
use super::vary;
use crate::sorted::SortedMap;

/// One `[[rule]]` of the configuration.
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(crate) struct Rule {
    /// The URL without its query; `*` stands for any run of characters.
    #[serde(rename = "match", deserialize_with = "pattern")]
    pub pattern: Option<String>,
    /// Seconds of freshness, whatever the origin says.
    #[serde(deserialize_with = "seconds")]
    pub lifetime: Option<u32>,
    pub kind: Option<FileKind>,
    pub follow_redirects: Option<bool>,
    /// Folders with the same files, which are stored under the first one's URLs.
    #[serde(deserialize_with = "folders")]
    pub mirrors: Vec<String>,
    /// Patterns for the names of query fields that are no part of the key.
    pub drop_query: Vec<String>,
    /// Fields for requests to the origin.
    #[serde(deserialize_with = "request_fields")]
    pub headers: Vec<(HeaderName, HeaderValue)>,
    /// Responses are shared although those fields hold a credential.
    pub share: bool,
}

impl Rule {
    /// What is wrong with it as a whole, if anything.
    pub(crate) fn fault(&self) -> Option<&'static str> {
        let is_private = self.headers.iter().any(|(name, _)| !is_harmless(name));
        match (&self.pattern, self.mirrors.is_empty()) {
            (None, true) => Some("a [[rule]] needs `match` or `mirrors`"),
            (Some(_), true) if is_private && self.origin_pattern().is_none() => {
                Some("with these `headers`, `match` must name a host, as in \"https://a.org/*\"")
            }
            _ => None,
        }
    }

    /// The part of the pattern before its path, if that ends in a fixed name.
    fn origin_pattern(&self) -> Option<&str> {
        let pattern = self.pattern.as_ref()?;
        let host = pattern.find("://")? + 3;
        Some(&pattern[..host + pattern[host..].find('/')?]).filter(|it| !it.ends_with('*'))
    }

    /// The fields for a request to `url`. A `*` can stand for a slash, so for those that may be
    /// credentials the host must match by itself. They are also never lent to a request that writes.
    pub(crate) fn fields_for(
        &self,
        url: &Url,
        reads: bool,
    ) -> impl Iterator<Item = &(HeaderName, HeaderValue)> {
        let is_named = self.below_mirror(url).is_some()
            || self.origin_pattern().is_some_and(|pattern| matches(pattern, url.origin()));
        self.headers.iter().filter(move |(name, _)| is_harmless(name) || is_named && reads)
    }

    fn applies_to(&self, url: &Url) -> bool {
        self.pattern.as_ref().is_none_or(|pattern| matches(pattern, url.without_query()))
            && (self.mirrors.is_empty() || self.below_mirror(url).is_some())
    }

    fn below_mirror<'a>(&self, url: &'a Url) -> Option<&'a str> {
        let rests = self.mirrors.iter().filter_map(|folder| url.as_str().strip_prefix(folder));
        rests.min_by_key(|rest| rest.len())
    }

    /// Whether all that it says is how to fetch, so that it leaves kind and lifetime to later rules.
    fn is_for_fetching(&self) -> bool {
        let lists = self.mirrors.len() + self.drop_query.len() + self.headers.len();
        (self.lifetime, self.kind) == (None, None) && (self.follow_redirects.is_some() || lists > 0)
    }
}

fn applying<'a>(rules: &'a [Rule], url: &'a Url) -> impl Iterator<Item = &'a Rule> {
    rules.iter().filter(|rule| rule.applies_to(url))
}

/// The URL that `url` is stored under, if that is another.
pub(crate) fn stored_as(rules: &[Rule], url: &Url) -> Option<Url> {
    let first = on_mirrors(rules, url).next();
    let named = first.as_ref().unwrap_or(url);
    let mut dropping = applying(rules, url).chain(applying(rules, named));
    let dropped = dropping.find(|rule| !rule.drop_query.is_empty()).zip(named.query());
    let shortened = dropped.and_then(|(rule, query)| {
        let is_kept = |field: &&str| {
            let name = field.split('=').next().unwrap_or_default();
            !rule.drop_query.iter().any(|pattern| matches(pattern, name))
        };
        let kept = query.split('&').filter(is_kept).collect::<Vec<_>>().join("&");
        named.with_path(named.path(), Some(&*kept).filter(|kept| !kept.is_empty())).ok()
    });
    shortened.or(first.clone()).filter(|stored| stored != url)
}

/// The same file on each mirror of its repository, if a rule names any.
pub(crate) fn on_mirrors<'a>(rules: &'a [Rule], url: &'a Url) -> impl Iterator<Item = Url> {
    let found = applying(rules, url).find_map(|rule| Some((rule, rule.below_mirror(url)?)));
    found.into_iter().flat_map(|(rule, rest)| {
        rule.mirrors.iter().filter_map(move |folder| [folder, rest].concat().parse().ok())
    })
}

/// The rule that adds fields to requests for `url`.
pub(crate) fn adding_fields<'a>(rules: &'a [Rule], url: &'a Url) -> Option<&'a Rule> {
    applying(rules, url).find(|rule| !rule.headers.is_empty())
}

/// Whether a rule's field may go to other hosts too. Any other may be a credential.
pub(crate) fn is_harmless(name: &HeaderName) -> bool {
    matches!(*name, header::REFERER | header::USER_AGENT)
}

fn folders<'de, D: Deserializer<'de>>(from: D) -> Result<Vec<String>, D::Error> {
    let folder = |text: &String| match text.parse::<Url>() {
        Ok(url) if url.query().is_none() && !text.contains('*') => {
            Ok(format!("{}/", url.as_str().trim_end_matches('/')))
        }
        _ => Err(D::Error::custom(format!(
            "{text:?} in `mirrors` is not a folder's URL, such as \"http://deb.debian.org/debian\""
        ))),
    };
    Vec::<String>::deserialize(from)?.iter().map(folder).collect()
}

fn request_fields<'de, D: Deserializer<'de>>(
    from: D,
) -> Result<Vec<(HeaderName, HeaderValue)>, D::Error> {
    let field = |(name, value): (String, String)| match (name.parse(), value.parse()) {
        (Ok(name), _) if vary::is_ours_to_set(&name) || name == header::ACCEPT_ENCODING => {
            Err(D::Error::custom(format!("`headers` cannot set {name}: the cache does that")))
        }
        (Ok(name), Ok(value)) => Ok((name, value)),
        _ => Err(D::Error::custom(format!("{name:?} in `headers` is not a valid header field"))),
    };
    SortedMap::deserialize(from)?.into_iter().map(field).collect()
}

fn pattern<'de, D: Deserializer<'de>>(from: D) -> Result<Option<String>, D::Error> {
    let pattern = String::deserialize(from)?;
    let fixed = pattern.split('*').next().unwrap_or_default();
    let fits = |scheme: &&str| fixed.starts_with(scheme) || scheme.starts_with(fixed);
    if ["http://", "https://"].iter().any(fits) {
        return Ok(Some(pattern));
    }
    Err(D::Error::custom(format!("`match` is a whole URL, such as \"http://{pattern}\"")))
}

fn seconds<'de, D: Deserializer<'de>>(from: D) -> Result<Option<u32>, D::Error> {
    struct Seconds;
    impl Visitor<'_> for Seconds {
        type Value = u32;

        fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
            f.write_str("a time such as 3600 or \"7d\"")
        }

        fn visit_u64<E: Error>(self, seconds: u64) -> Result<u32, E> {
            seconds.try_into().map_err(|_| E::invalid_value(Unexpected::Unsigned(seconds), &self))
        }

        fn visit_i64<E: Error>(self, seconds: i64) -> Result<u32, E> {
            seconds.try_into().map_err(|_| E::invalid_value(Unexpected::Signed(seconds), &self))
        }

        fn visit_str<E: Error>(self, text: &str) -> Result<u32, E> {
            let Span(span) = text.parse().map_err(E::custom)?;
            Ok(span.as_secs().try_into().unwrap_or(u32::MAX))
        }
    }
    from.deserialize_any(Seconds).map(Some)
}

/// What the rules say of one URL.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Treatment {
    pub kind: FileKind,
    pub pinned: Option<u32>,
    /// The redirects that are followed. The result is kept under the URL that was asked for.
    pub follow: Follow,
    /// It changes too often for any lifetime to be guessed.
    pub is_live: bool,
    /// Every user gets the same file, whatever cookies they send.
    pub same_for_all: bool,
}

impl Treatment {
    /// The first rule that matches decides. `mirrored` URLs are reached under a path of the proxy.
    pub(crate) fn of(url: &Url, rules: &[Rule], mirrored: bool) -> Self {
        let rule = applying(rules, url).find(|rule| !rule.is_for_fetching());
        let pinned = rule.and_then(|rule| rule.lifetime);
        let kind =
            rule.and_then(|rule| rule.kind).unwrap_or_else(|| match FileKind::of(url.path()) {
                // Pinning an index asks for it not to be validated every time.
                FileKind::Index | FileKind::Direct if pinned.is_some() => FileKind::Plain,
                _ if pinned.is_none() && kinds::is_probe_host(url.host()) => FileKind::Direct,
                kind => kind,
            });
        let follow = match applying(rules, url).find_map(|rule| rule.follow_redirects) {
            Some(true) => Follow::ByRule,
            None if mirrored => Follow::All,
            // An index too, or it would belong to another repository than its packages.
            None if kind.is_published() || kind == FileKind::Firmware => Follow::Shareable,
            None if kind != FileKind::Direct && kinds::is_download(url.path()) => Follow::SameFile,
            _ => Follow::None,
        };
        let is_sure =
            rule.is_some_and(|rule| rule.kind.is_some()) || !kinds::is_common_name(url.path());
        let same_for_all = kind.is_published() && is_sure;
        Self { kind, pinned, follow, is_live: kinds::is_playlist(url.path()), same_for_all }
    }

    /// For a registry's file of this `kind`, as far as no rule says otherwise.
    pub(crate) fn as_registry(mut self, kind: FileKind, url: &Url, rules: &[Rule]) -> Self {
        if applying(rules, url).all(Rule::is_for_fetching) {
            (self.kind, self.same_for_all) = (kind, true);
        }
        // Its redirects to signed URLs are marked private, though anybody gets one.
        if applying(rules, url).all(|rule| rule.follow_redirects.is_none()) {
            self.follow = Follow::ByRule;
        }
        self
    }

    /// Whether the file is taken to be the same whatever program asks for it.
    pub(crate) fn is_static(self) -> bool {
        self.pinned.is_some()
            || !matches!(self.kind, FileKind::Plain | FileKind::Index | FileKind::Direct)
    }

    /// Seconds of freshness for a file whose origin states none.
    pub(crate) fn default_lifetime(self, status: StatusCode) -> Option<u32> {
        const HOUR: u32 = 3600;
        match (self.kind, status) {
            // apt tries several names, and gives up unless it is told which do not exist.
            (FileKind::Index, StatusCode::OK | StatusCode::NOT_FOUND) => Some(HOUR),
            (FileKind::Package | FileKind::Immutable, StatusCode::OK) => Some(30 * 24 * HOUR),
            _ => None,
        }
    }
}

/// Which redirects the cache follows in its client's place.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Follow {
    #[default]
    None,
    /// Those that are for anybody, and lead to a file of the same name on another server.
    SameFile,
    /// Those that are for anybody.
    Shareable,
    /// All, for a client that must stay on a mirror. The result of a private one is private.
    All,
    /// All, and the operator has said that the result may be shared.
    ByRule,
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rules::fixtures::url;

    fn rules(text: &str) -> Result<Vec<Rule>, toml::de::Error> {
        text.split(" | ").map(|rule| toml::from_str(&rule.replace("; ", "\n"))).collect()
    }

    #[test]
    fn the_first_matching_rule_wins() {
        let text = "match = '*.iso'; follow-redirects = false | match = '*/live/*'; kind = 'direct' \
            | match = 'http://a/*'; lifetime = 9";
        let rules = rules(text).unwrap();
        for (text, kind, pinned, follow) in [
            ("http://a/live/x", FileKind::Direct, None, false),
            ("http://a/x.deb?v=1", FileKind::Package, Some(9), true),
            ("http://a/InRelease", FileKind::Plain, Some(9), false),
            ("http://a/x.iso", FileKind::Firmware, Some(9), false),
            ("http://b/x", FileKind::Plain, None, false),
        ] {
            let found = Treatment::of(&url(text), &rules, false);
            assert_eq!(
                (found.kind, found.pinned, found.follow >= Follow::Shareable),
                (kind, pinned, follow)
            );
        }
    }

    #[test]
    fn mirrors_and_dropped_fields_lead_to_one_url() {
        let text = "mirrors = ['http://a/pub/', 'https://B/x', 'http://a'] \
            | match = 'http://a/*'; drop-query = ['sig', 'utm_*']";
        let rules = rules(text).unwrap();
        for (asked, stored) in [
            ("https://b/x/f?v=1&sig=2&utm_a&signal", Some("http://a/pub/f?v=1&signal")),
            ("http://a/f?sig=1", Some("http://a/pub/f")),
            ("http://a/pub/f?v=1", None),
            ("https://b/xy/f?sig=1", None),
        ] {
            let found = stored_as(&rules, &url(asked));
            assert_eq!(found, stored.map(url), "{asked}");
            assert_eq!(found.and_then(|found| stored_as(&rules, &found)), None);
        }
    }

    #[test]
    fn a_credential_goes_only_to_the_named_hosts_and_only_to_read() {
        let rule = |pattern| {
            let text =
                format!("match = '{pattern}'; headers = {{ Authorization = 'a', Referer = 'b' }}");
            rules(&text).unwrap().remove(0)
        };
        let named = rule("https://*.example.org/*");
        for (asked, reads, count) in [
            ("https://a.example.org/x", true, 2),
            ("https://a.example.org/x", false, 1),
            ("https://other.test/.example.org/x", true, 1),
        ] {
            assert_eq!(named.fields_for(&url(asked), reads).count(), count, "{asked}");
        }
        assert_eq!(named.fault(), None);
        for pattern in ["*.png", "https://example.org*", "https://*/x"] {
            assert!(rule(pattern).fault().is_some(), "{pattern}");
        }
    }

    #[test]
    fn bad_values_are_named() {
        for (text, cause) in [
            ("mirrors = ['a.org/debian']", "folder's URL"),
            ("mirrors = ['http://a/*']", "folder's URL"),
            ("headers = { Host = 'a' }", "cannot set host"),
            ("headers = { 'a b' = 'c' }", "not a valid header"),
        ] {
            assert!(rules(text).unwrap_err().message().contains(cause), "{text}");
        }
    }
}
