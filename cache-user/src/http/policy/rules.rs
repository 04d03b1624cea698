//! Per-URL rules: the operator's, then defaults that tell package files from their indexes.

use cache_core::quantity::Span;
use http::StatusCode;
use serde::de::Error;
use serde::{Deserialize, Deserializer};

use crate::http::url::Url;

/// What a URL is to a package repository.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Kind {
    #[default]
    Plain,
    /// Lists other files by hash, and is replaced in place: validated whenever it is asked for.
    Index,
    /// Listed by an index: validated once after the index changes.
    Package,
    /// Named by its own hash.
    Immutable,
    /// Never stored, and always fetched from the origin.
    Direct,
}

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
        let kind =
            rule.and_then(|rule| rule.kind).unwrap_or_else(|| match default_kind(url.path()) {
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

/// Knows the layouts of apt, opkg, apk and dnf repositories, and of OpenWrt's firmware folders.
fn default_kind(path: &str) -> Kind {
    let name = path.rsplit('/').next().unwrap_or_default();
    let stem = name.split(['.', '-']).next().unwrap_or_default();
    let extension = name.rsplit_once('.').map_or("", |(_, extension)| extension);
    let is_list = matches!(
        extension,
        "" | "gz" | "xz" | "bz2" | "lzma" | "lz4" | "zst" | "sig" | "asc" | "gpg"
    );
    if path.contains("/by-hash/") {
        return Kind::Immutable;
    }
    match (stem, extension) {
        (_, "deb" | "udeb" | "ddeb" | "dsc" | "ipk" | "apk" | "rpm") => Kind::Package,
        ("InRelease" | "Release" | "Packages" | "Sources" | "APKINDEX" | "sha256sums", _)
            if is_list =>
        {
            Kind::Index
        }
        ("packages", "adb") | ("repomd", "xml" | "asc") => Kind::Index,
        ("openwrt", "bin" | "img" | "itb" | "gz") => Kind::Package,
        _ if is_list && path.contains("/dists/") => Kind::Index,
        _ if is_list && path.contains("/pool/") => Kind::Package,
        _ => Kind::Plain,
    }
}

fn matches(pattern: &str, text: &str) -> bool {
    let Some((head, pattern)) = pattern.split_once('*') else { return pattern == text };
    let (middle, tail) = pattern.rsplit_once('*').unwrap_or(("", pattern));
    let between = text.strip_prefix(head).and_then(|rest| rest.strip_suffix(tail));
    between.is_some_and(|between| {
        middle.split('*').try_fold(between, |rest, piece| Some(rest.split_once(piece)?.1)).is_some()
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::http::fixtures::url;

    #[test]
    fn defaults_know_packages_from_indexes() {
        for (path, kind) in [
            ("/debian/dists/stable/InRelease", Kind::Index),
            ("/debian/dists/stable/main/i18n/Translation-en.xz", Kind::Index),
            ("/debian/dists/stable/main/binary-all/by-hash/SHA256/0a1b", Kind::Immutable),
            ("/debian/pool/main/h/hello/hello_2.10-3_mips.deb", Kind::Package),
            ("/debian/pool/main/h/hello/hello_2.10.orig.tar.gz", Kind::Package),
            ("/packages/mips_24kc/base/Packages.sig", Kind::Index),
            ("/packages/mips_24kc/base/packages.adb", Kind::Index),
            ("/packages/mips_24kc/base/babeld_1.13-1_mips_24kc.ipk", Kind::Package),
            ("/targets/ath79/generic/openwrt-ath79-squashfs-sysupgrade.bin", Kind::Package),
            ("/docs/Release-notes.html", Kind::Plain),
            ("/tiles/3/4/5.png", Kind::Plain),
        ] {
            assert_eq!(default_kind(path), kind, "{path}");
        }
    }

    #[test]
    fn stars_match_any_run() {
        assert!(matches("http://*.org/*/*.png", "http://a.b.org/1/2/3.png"));
        assert!(matches("*", "") && matches("a", "a"));
        assert!(!matches("ab*ba", "aba") && !matches("*b*a*", "ab") && !matches("a", "ab"));
    }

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
