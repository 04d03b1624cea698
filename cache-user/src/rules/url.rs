//! URLs in normal form (RFC 3986 section 6.2), so that every spelling of one names one item.
//!
//! The origin is asked for the path as it was spelt, because a signature may cover that.

use std::fmt::{self, Write};
use std::net::Ipv6Addr;
use std::str::FromStr;

use http::Uri;
use serde::{Deserialize, Serialize};

/// The longest URL accepted. RFC 9110 section 4.1 asks for 8,000 bytes.
const MAX_URL: usize = 8000;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum UrlError {
    #[error("the URL is longer than {MAX_URL} bytes")]
    TooLong,
    #[error("the URL is malformed")]
    Malformed,
    #[error("the URL must start with http:// or https://")]
    Scheme,
    #[error("the URL holds a user name or password; send an Authorization header instead")]
    Userinfo,
}

/// An absolute `http` or `https` URL.
#[derive(Clone, Debug, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub(crate) struct Url {
    text: String,
    host_end: usize,
    path_start: usize,
    port: u16,
    /// The path as it came, if that is not its normal form.
    spelt: Option<Box<str>>,
}

impl PartialEq for Url {
    fn eq(&self, other: &Self) -> bool {
        self.text == other.text
    }
}

impl Url {
    pub(crate) fn from_uri(uri: &Uri) -> Result<Self, UrlError> {
        let (scheme, default_port) = match uri.scheme_str() {
            Some("http") => ("http://", 80),
            Some("https") => ("https://", 443),
            _ => return Err(UrlError::Scheme),
        };
        let authority = uri.authority().ok_or(UrlError::Malformed)?;
        if authority.as_str().contains('@') {
            return Err(UrlError::Userinfo);
        }
        let port = match authority.as_str().strip_prefix(authority.host()) {
            Some("" | ":") => default_port,
            _ => authority.port_u16().ok_or(UrlError::Malformed)?,
        };
        let mut text = String::with_capacity(8 + authority.as_str().len() + uri.path().len());
        text.push_str(scheme);
        push_host(&mut text, authority.host())?;
        let host_end = text.len();
        if port != default_port {
            let _ = write!(text, ":{port}");
        }
        Self { host_end, path_start: text.len(), text, port, spelt: None }
            .ending_in(uri.path(), uri.query())
    }

    /// The URL of `path` and `query` at this one's origin.
    pub(crate) fn with_path(&self, path: &str, query: Option<&str>) -> Result<Self, UrlError> {
        let origin = Self { text: self.origin().to_owned(), spelt: None, ..*self };
        origin.ending_in(path, query).map(Self::without_dot_segments)
    }

    /// The same, but known by another `path`. `None` if that makes no difference, or is too long.
    pub(crate) fn keyed_as(&self, path: &str) -> Option<Self> {
        let keyed = self.with_path(path, self.query()).ok().filter(|keyed| keyed != self)?;
        let spelt = self.spelt.clone().unwrap_or_else(|| self.path().into());
        Some(Self { spelt: Some(spelt), ..keyed })
    }

    /// The same, in normal form if its spelling had dot segments.
    pub(crate) fn without_dot_segments(self) -> Self {
        if self.has_dot_segments() { Self { spelt: None, ..self } } else { self }
    }

    /// Whether it was spelt with `.` or `..`, which an origin may not resolve as the key does.
    pub(crate) fn has_dot_segments(&self) -> bool {
        let is_dots = |segment| matches!(&decode(segment)[..], b"." | b"..");
        self.spelt.as_ref().is_some_and(|path| path.split('/').any(is_dots))
    }

    /// Whether it was spelt with an escape that no program needs. An origin that routes by the raw
    /// path takes that for another URL.
    pub(crate) fn has_needless_escape(&self) -> bool {
        let is_needless = |(byte, escaped)| escaped && is_unreserved(byte) && byte != b'~';
        self.spelt.as_ref().is_some_and(|path| octets(path).any(is_needless))
    }

    pub(crate) fn is_respelt(&self) -> bool {
        self.spelt.is_some()
    }

    /// All of it, with the path as it came.
    pub(crate) fn as_spelt(&self) -> String {
        let query = &self.text[self.without_query().len()..];
        [self.origin(), self.spelt.as_deref().unwrap_or(self.path()), query].concat()
    }

    fn ending_in(mut self, path: &str, query: Option<&str>) -> Result<Self, UrlError> {
        push_path(&mut self.text, path);
        if path.starts_with('/') && path != &self.text[self.path_start..] {
            // apt asks a flat repository for `./Packages`.
            let spelt = if path.contains("/..") { path.into() } else { path.replace("/./", "/") };
            self.spelt = (spelt != self.text[self.path_start..]).then(|| spelt.into());
        }
        if let Some(query) = query {
            // Left as it came: signed URLs depend on its every byte.
            self.text.push('?');
            self.text.push_str(query);
        }
        if self.text.len() > MAX_URL { Err(UrlError::TooLong) } else { Ok(self) }
    }

    /// Resolves a reference such as the value of a `Location` field.
    pub(crate) fn join(&self, reference: &str) -> Result<Self, UrlError> {
        let before_query = reference.split(['?', '#']).next().unwrap_or_default();
        let base = match before_query.as_bytes() {
            [] => self.without_query(),
            [b'/', b'/', ..] => &self.text[..self.host_start() - 2],
            [b'/', ..] => self.origin(),
            _ if before_query.split('/').next().is_some_and(|first| first.contains(':')) => "",
            _ => self.without_query().trim_end_matches(|c| c != '/'),
        };
        format!("{base}{reference}").parse().map(Self::without_dot_segments)
    }

    pub(crate) fn as_str(&self) -> &str {
        &self.text
    }

    /// Stands for it in tables whose size must not depend on the length of URLs.
    pub(crate) fn hash(&self) -> blake3::Hash {
        blake3::hash(self.text.as_bytes())
    }

    /// The same for its origin.
    pub(crate) fn origin_hash(&self) -> blake3::Hash {
        blake3::hash(self.origin().as_bytes())
    }

    pub(crate) fn is_tls(&self) -> bool {
        self.text.starts_with("https")
    }

    /// Scheme, host and port.
    pub(crate) fn origin(&self) -> &str {
        &self.text[..self.path_start]
    }

    /// The value of a `Host` field.
    pub(crate) fn authority(&self) -> &str {
        &self.text[self.host_start()..self.path_start]
    }

    /// A name or an address, without brackets.
    pub(crate) fn host(&self) -> &str {
        self.text[self.host_start()..self.host_end].trim_matches(['[', ']'])
    }

    pub(crate) fn port(&self) -> u16 {
        self.port
    }

    pub(crate) fn path(&self) -> &str {
        &self.without_query()[self.path_start..]
    }

    pub(crate) fn path_and_query(&self) -> &str {
        &self.text[self.path_start..]
    }

    pub(crate) fn query(&self) -> Option<&str> {
        self.text.split_once('?').map(|(_, query)| query)
    }

    /// The last segment of the path.
    pub(crate) fn file_name(&self) -> &str {
        self.path().rsplit('/').next().unwrap_or_default()
    }

    pub(crate) fn without_query(&self) -> &str {
        self.text.split_once('?').map_or(&self.text, |(before, _)| before)
    }

    /// The path's bytes with every escape undone.
    pub(crate) fn decoded_path(&self) -> Vec<u8> {
        decode(self.path())
    }

    /// Whether it lies in `folder`, even at an origin that decodes before it resolves.
    pub(crate) fn is_under(&self, folder: &Self) -> bool {
        let climbs = || {
            let path = self.decoded_path();
            path.split(|byte| matches!(byte, b'/' | b'\\' | b';')).any(|segment| segment == b"..")
        };
        let base = folder.path().trim_end_matches('/');
        let rest = self.path().strip_prefix(base).filter(|it| it.is_empty() || it.starts_with('/'));
        self.origin() == folder.origin() && (base.is_empty() || rest.is_some() && !climbs())
    }

    fn host_start(&self) -> usize {
        if self.is_tls() { "https://".len() } else { "http://".len() }
    }
}

impl FromStr for Url {
    type Err = UrlError;

    fn from_str(text: &str) -> Result<Self, UrlError> {
        if text.len() > MAX_URL {
            return Err(UrlError::TooLong);
        }
        if !text.contains("://") {
            return Err(UrlError::Scheme);
        }
        Self::from_uri(&text.parse().map_err(|_| UrlError::Malformed)?)
    }
}

impl TryFrom<String> for Url {
    type Error = UrlError;

    fn try_from(text: String) -> Result<Self, UrlError> {
        text.parse()
    }
}

impl From<Url> for String {
    fn from(url: Url) -> Self {
        url.text
    }
}

impl fmt::Display for Url {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

fn push_host(text: &mut String, host: &str) -> Result<(), UrlError> {
    if let Some(literal) = host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
        let address: Ipv6Addr = literal.parse().map_err(|_| UrlError::Malformed)?;
        let _ = write!(text, "[{address}]");
    } else if !host.is_empty() && host.bytes().all(is_unreserved) {
        text.extend(host.chars().map(|c| c.to_ascii_lowercase()));
    } else {
        return Err(UrlError::Malformed);
    }
    Ok(())
}

/// Appends `path` with needless escapes undone and dot segments resolved.
fn push_path(text: &mut String, path: &str) {
    let root = text.len();
    let mut segments = path.strip_prefix('/').unwrap_or(path).split('/').peekable();
    while let Some(segment) = segments.next() {
        let start = text.len();
        text.push('/');
        for (byte, escaped) in octets(segment) {
            let needs_escape = escaped || byte == b'%' || !byte.is_ascii_graphic();
            if needs_escape && !is_unreserved(byte) {
                let _ = write!(text, "%{byte:02X}");
            } else {
                text.push(char::from(byte));
            }
        }
        let end = match &text[start..] {
            "/." => start,
            "/.." => root + text[root..start].rfind('/').unwrap_or(0),
            _ => continue,
        };
        text.truncate(end);
        if segments.peek().is_none() {
            text.push('/');
        }
    }
}

/// `bytes` as text, with an escape for each that is neither unreserved nor `kept`.
pub(crate) fn encode(bytes: &[u8], kept: &[u8]) -> String {
    let mut text = String::new();
    for &byte in bytes {
        match is_unreserved(byte) || kept.contains(&byte) {
            true => text.push(byte.into()),
            false => _ = write!(text, "%{byte:02X}"),
        }
    }
    text
}

/// The bytes of `text`, with every escape undone.
pub(crate) fn decode(text: &str) -> Vec<u8> {
    octets(text).map(|(byte, _)| byte).collect()
}

/// Each byte that `text` stands for, and whether it was written as an escape.
fn octets(text: &str) -> impl Iterator<Item = (u8, bool)> {
    let digit = |byte: &u8| char::from(*byte).to_digit(16).map(|value| value as u8);
    let mut rest = text.as_bytes();
    std::iter::from_fn(move || {
        if let [b'%', high, low, after @ ..] = rest
            && let (Some(high), Some(low)) = (digit(high), digit(low))
        {
            rest = after;
            return Some((high << 4 | low, true));
        }
        rest.split_off_first().map(|byte| (*byte, false))
    })
}

fn is_unreserved(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'.' | b'_' | b'~')
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::rules::fixtures::{seeded, url};

    #[test]
    fn spellings_of_one_url_agree() {
        for (spelling, normal) in [
            ("HTTP://Example.ORG:80", "http://example.org/"),
            ("https://example.org:443/a/./b/../c#part", "https://example.org/a/c"),
            ("http://example.org:/a%7eb%2b?q=%7e", "http://example.org/a~b%2B?q=%7e"),
            ("http://example.org/a/%2e%2E/../..", "http://example.org/"),
            ("http://example.org/a//b/..", "http://example.org/a//"),
            ("http://example.org/100%", "http://example.org/100%25"),
            ("http://[FD00:0::1]:8080/", "http://[fd00::1]:8080/"),
        ] {
            assert_eq!(url(spelling).as_str(), normal);
        }
    }

    #[test]
    fn a_spelling_is_kept_beside_the_normal_form() {
        let signed = url("http://A.org/%7Ea%2b?s=%7e");
        assert_eq!(signed, url("http://a.org/~a%2B?s=%7e"));
        assert_eq!(signed.as_spelt(), "http://a.org/%7Ea%2b?s=%7e");
        assert_eq!(signed.join("/%2f").unwrap().as_spelt(), "http://a.org/%2f");
        assert!(url("http://a/b/%2e./c").has_dot_segments() && !signed.has_dot_segments());
        assert_eq!(signed.with_path("/b/../c", None).unwrap().as_spelt(), "http://a.org/c");
    }

    #[test]
    fn bad_urls_say_why() {
        let long = format!("http://a/{}", "x".repeat(MAX_URL));
        for (text, error) in [
            ("ftp://example.org/", UrlError::Scheme),
            ("example.org/a", UrlError::Scheme),
            ("http://me:secret@example.org/", UrlError::Userinfo),
            ("http://example.org:99999/", UrlError::Malformed),
            ("http://:80/", UrlError::Malformed),
            (&long, UrlError::TooLong),
        ] {
            assert_eq!(text.parse::<Url>(), Err(error), "{text}");
        }
    }

    #[test]
    fn references_resolve_against_the_base() {
        let base = url("https://a.org/b/c?q");
        for (reference, resolved) in [
            ("d", "https://a.org/b/d"),
            ("../d?x=a:b", "https://a.org/d?x=a:b"),
            ("/d", "https://a.org/d"),
            ("?r", "https://a.org/b/c?r"),
            ("//e.org/d", "https://e.org/d"),
            ("http://e.org", "http://e.org/"),
        ] {
            assert_eq!(base.join(reference).unwrap().as_str(), resolved);
        }
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn the_normal_form_is_a_fixed_point_without_dot_segments(tail in "[a./%2eEfF5?é:]{0,24}") {
            if let Ok(once) = format!("http://h/{tail}").parse::<Url>() {
                prop_assert!(once.path().split('/').all(|part| part != "." && part != ".."));
                prop_assert_eq!(once.as_str().parse(), Ok(once));
            }
        }
    }
}
