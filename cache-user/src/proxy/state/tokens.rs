//! The tokens that container registries have given this router as a guest.

use std::num::NonZeroUsize;
use std::time::{Duration, Instant};

use http::HeaderValue;
use http_body_util::{BodyExt, Limited};
use lru::LruCache;
use serde::Deserialize;

use crate::message::payload::Payload;
use crate::rules::packages::registries;
use crate::rules::url::Url;

const REPOSITORIES: NonZeroUsize = NonZeroUsize::new(16).unwrap();
const MAX_ANSWER: usize = 32 << 10;
const MAX_TOKEN: usize = 12 << 10;

/// Each is for one repository at one origin, and so goes nowhere else.
pub(crate) struct GuestTokens(LruCache<blake3::Hash, GuestToken>);

impl Default for GuestTokens {
    fn default() -> Self {
        Self(LruCache::new(REPOSITORIES))
    }
}

impl GuestTokens {
    /// The Authorization field for `url`.
    pub(crate) fn get(&mut self, url: &Url) -> Option<HeaderValue> {
        let token = self.0.get(&key(url)).filter(|it| Instant::now() < it.end)?;
        Some(token.field.clone())
    }

    pub(crate) fn put(&mut self, url: &Url, token: GuestToken) {
        self.0.put(key(url), token);
    }
}

fn key(url: &Url) -> blake3::Hash {
    blake3::hash(registries::repository(url).as_bytes())
}

pub(crate) struct GuestToken {
    pub field: HeaderValue,
    pub(in crate::proxy) end: Instant,
}

impl GuestToken {
    /// From the realm's answer.
    pub(crate) async fn read(body: Payload) -> Option<Self> {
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
