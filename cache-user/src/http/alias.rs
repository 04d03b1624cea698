//! A rule may store a file under another URL than it is asked for. The gateway answers the one
//! with an alias: a redirect to the other, which the client's router follows by itself. So the
//! rule is needed on the gateway alone.

use std::time::Duration;

use cache_core::{FetchOptions, FetchRequest, Head, Key, Lifetime, Refusal};
use http::{HeaderMap, StatusCode, header};

use super::policy::fields;
use super::target::Target;
use super::url::Url;
use crate::engine::{Fetched, WritePermit};

const LIFETIME: Lifetime = Lifetime(60);

/// A variant that every gateway refuses.
const NO_ITEM: &str = ":alias\n";

/// With no gateway in reach, a neighbour may still have the file.
const INTRODUCTION_TIME: Duration = Duration::from_secs(2);

/// Answers `permit` with an alias for `url`.
pub(super) fn write(permit: WritePermit, url: &Url) {
    let lines = format!(
        "location: {url}\r\ncache-control: public, max-age={}, stale-if-error={}\r\n{}: 1\r\n",
        LIFETIME.0,
        i32::MAX,
        fields::ALIAS
    );
    let status = StatusCode::TEMPORARY_REDIRECT.as_u16();
    if let Ok(head) = Head::new(permit.key().clone(), status, LIFETIME, lines.as_bytes())
        && let Some((writer, _)) = permit.fill(head, Some(0), LIFETIME.into())
    {
        writer.finish();
    }
}

/// Where a response leads, if it is an alias.
pub(super) fn read(response: &HeaderMap) -> Option<Url> {
    response.get(fields::ALIAS)?;
    response.get(header::LOCATION)?.to_str().ok()?.parse().ok()
}

/// Tells the gateway of query fields that the key lacks, since the origin may need them: a
/// signature, say. It heeds them only if its own rules drop them too.
pub(super) async fn introduce(target: &Target) {
    let asked = target.as_asked();
    if asked.query() != target.url.query() && !target.options().gateway {
        let request =
            FetchRequest { reload: true, ..FetchRequest::new(Key::new(asked.as_str(), NO_ITEM)) };
        let fetch = target.shared.cache.fetch(request, FetchOptions::default());
        if let Ok(Fetched::FromOrigin(permit)) =
            tokio::time::timeout(INTRODUCTION_TIME, fetch).await
        {
            permit.refuse(Refusal::NotShareable);
        }
    }
}
