//! Per-URL rules: the operator's, and then the defaults for the file's kind.

use cache_core::quantity::Span;
use http::StatusCode;
use serde::de::Error;
use serde::{Deserialize, Deserializer};

use super::kinds::{Kind, matches};
use crate::http::url::Url;

/// One `[[rule]]` of the configuration.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Rule {
    /// The URL without its query; `*` stands for any run of characters.
    #[serde(rename = "match", deserialize_with = "pattern")]
    pub pattern: String,
    /// Seconds of freshness, whatever the origin says.
    #[serde(default, deserialize_with = "seconds")]
    pub lifetime: Option<u32>,
    pub kind: Option<Kind>,
}

fn pattern<'de, D: Deserializer<'de>>(from: D) -> Result<String, D::Error> {
    let pattern = String::deserialize(from)?;
    let fixed = pattern.split('*').next().unwrap_or_default();
    let fits = |scheme: &&str| fixed.starts_with(scheme) || scheme.starts_with(fixed);
    if ["http://", "https://"].iter().any(fits) {
        return Ok(pattern);
    }
    Err(D::Error::custom(format!("`match` is a whole URL, such as \"http://{pattern}\"")))
}

fn seconds<'de, D: Deserializer<'de>>(from: D) -> Result<Option<u32>, D::Error> {
    #[derive(Deserialize)]
    #[serde(untagged, expecting = "a time such as 3600 or \"7d\"")]
    enum Written {
        Seconds(u32),
        Text(String),
    }
    Ok(Some(match Written::deserialize(from)? {
        Written::Seconds(seconds) => seconds,
        Written::Text(text) => {
            let Span(span) = text.parse().map_err(D::Error::custom)?;
            span.as_secs().try_into().unwrap_or(u32::MAX)
        }
    }))
}

/// What the rules say of one URL.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Treatment {
    pub kind: Kind,
    pub pinned: Option<u32>,
}

impl Treatment {
    /// The first rule that matches decides.
    pub(crate) fn of(url: &Url, rules: &[Rule]) -> Self {
        let rule = rules.iter().find(|rule| matches(&rule.pattern, url.without_query()));
        let pinned = rule.and_then(|rule| rule.lifetime);
        let kind = rule.and_then(|rule| rule.kind).unwrap_or_else(|| match Kind::of(url.path()) {
            // Pinning an index asks for it not to be validated every time.
            Kind::Index if pinned.is_some() => Kind::Plain,
            kind => kind,
        });
        Self { kind, pinned }
    }

    /// Seconds of freshness for a file whose origin states none.
    pub(crate) fn default_lifetime(self, status: StatusCode) -> Option<u32> {
        const HOUR: u32 = 3600;
        match (self.kind, status) {
            // apt tries several names, and gives up unless it is told which do not exist.
            (Kind::Index, StatusCode::OK | StatusCode::NOT_FOUND) => Some(HOUR),
            (Kind::Package | Kind::Immutable, StatusCode::OK) => Some(30 * 24 * HOUR),
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::http::fixtures::url;

    #[test]
    fn the_first_matching_rule_wins() {
        let rule = |pattern: &str, lifetime, kind| Rule { pattern: pattern.into(), lifetime, kind };
        let rules = [rule("*/live/*", None, Some(Kind::Direct)), rule("http://a/*", Some(9), None)];
        let treat = |text| Treatment::of(&url(text), &rules);
        assert_eq!(treat("http://a/live/x"), Treatment { kind: Kind::Direct, pinned: None });
        assert_eq!(treat("http://a/x.deb?v=1"), Treatment { kind: Kind::Package, pinned: Some(9) });
        assert_eq!(treat("http://a/InRelease"), Treatment { kind: Kind::Plain, pinned: Some(9) });
        assert_eq!(treat("http://b/x"), Treatment::default());
    }
}
