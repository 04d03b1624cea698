//! The tokens that a container registry gives to anybody who asks.

use std::num::NonZeroUsize;
use std::time::{Duration, Instant};

use http::{HeaderMap, HeaderValue, header};
use http_body_util::{BodyExt, Limited};
use lru::LruCache;
use serde::Deserialize;

use crate::http::payload::Payload;
use crate::http::policy::{fields, registries};
use crate::http::url::{Url, encode};

const REPOSITORIES: NonZeroUsize = NonZeroUsize::new(16).unwrap();
const MAX_ANSWER: usize = 32 << 10;
const MAX_TOKEN: usize = 12 << 10;

/// Each is for one repository at one origin, and so goes nowhere else.
pub(in crate::http) struct Tokens(LruCache<blake3::Hash, Token>);

impl Default for Tokens {
    fn default() -> Self {
        Self(LruCache::new(REPOSITORIES))
    }
}

impl Tokens {
    /// The Authorization field for `url`.
    pub(in crate::http) fn get(&mut self, url: &Url) -> Option<HeaderValue> {
        let token = self.0.get(&key(url)).filter(|it| Instant::now() < it.end)?;
        Some(token.field.clone())
    }

    pub(in crate::http) fn put(&mut self, url: &Url, token: Token) {
        self.0.put(key(url), token);
    }
}

fn key(url: &Url) -> blake3::Hash {
    blake3::hash(registries::repository(url).as_bytes())
}

pub(in crate::http) struct Token {
    pub field: HeaderValue,
    end: Instant,
}

impl Token {
    /// From the realm's answer.
    pub(in crate::http) async fn read(body: Payload) -> Option<Self> {
        #[derive(Deserialize)]
        struct Answer {
            token: Option<String>,
            access_token: Option<String>,
            expires_in: Option<u64>,
        }
        let body = Limited::new(body, MAX_ANSWER).collect().await.ok()?.to_bytes();
        let Answer { token, access_token, expires_in } = serde_json::from_slice(&body).ok()?;
        let token = token.or(access_token).filter(|it| it.len() <= MAX_TOKEN)?;
        let life = Duration::from_secs(expires_in.unwrap_or(60).min(3600)) * 9 / 10;
        Some(Self { field: format!("Bearer {token}").parse().ok()?, end: Instant::now() + life })
    }
}

/// Where a 401 for `url` says that a token can be had.
pub(in crate::http) fn realm(url: &Url, response: &HeaderMap) -> Option<Url> {
    let mut members = fields::members(response, header::WWW_AUTHENTICATE);
    let first = members.find_map(|it| {
        it.split_at_checked(7).filter(|it| it.0.eq_ignore_ascii_case(b"bearer ")).map(|it| it.1)
    })?;
    let (mut realm, mut query) = (None, Vec::new());
    for member in [first].into_iter().chain(members) {
        let Some((name, value)) = str::from_utf8(member).ok()?.split_once('=') else { break };
        let value = value.trim().trim_matches('"');
        match &*name.trim().to_ascii_lowercase() {
            "realm" => realm = realm.or(url.join(value).ok()),
            name @ ("service" | "scope") => {
                query.push(format!("{name}={}", encode(value.as_bytes(), b"")));
            }
            _ => {}
        }
    }
    let realm = realm.filter(|it| it.is_tls() || !url.is_tls())?;
    query.splice(..0, realm.query().map(str::to_owned));
    realm.with_path(realm.path(), Some(&*query.join("&")).filter(|it| !it.is_empty())).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_challenge_names_the_realm() {
        let realm_of = |challenge: &str| {
            let response =
                HeaderMap::from_iter([(header::WWW_AUTHENTICATE, fields::value(challenge))]);
            realm(&"https://r/v2/a/manifests/1".parse().unwrap(), &response).map(|it| it.as_spelt())
        };
        assert_eq!(
            realm_of(
                r#"Basic realm="x", bearer service="r&s", realm="https://t/k?v=1",scope="a,b""#
            ),
            Some("https://t/k?v=1&service=r%26s&scope=a%2Cb".into())
        );
        for useless in [r#"Bearer realm="http://t/k""#, r#"Basic realm="https://t/""#, "Bearer x"] {
            assert_eq!(realm_of(useless), None, "{useless}");
        }
    }

    #[test]
    fn a_token_is_for_one_repository_at_one_origin() {
        let (mut tokens, url) = (Tokens::default(), |text: &str| text.parse::<Url>().unwrap());
        let end = Instant::now() + Duration::from_secs(60);
        tokens.put(&url("https://r/v2/a/b/manifests/1"), Token { field: fields::value("t"), end });
        assert!(tokens.get(&url("https://r/v2/a/b/blobs/sha256:0")).is_some());
        for other in
            ["https://r/v2/a/blobs/x", "https://cdn/v2/a/b/blobs/x", "http://r/v2/a/b/blobs/x"]
        {
            assert!(tokens.get(&url(other)).is_none(), "{other}");
        }
    }
}
