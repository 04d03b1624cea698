//! A rule may store a file under another URL than it is asked for. The gateway answers the one
//! with an alias: a redirect to the other, which the client's router follows by itself. So the
//! rule is needed on the gateway alone.

use cache_core::{Head, Lifetime};
use http::{HeaderMap, StatusCode, header};

use super::policy::fields;
use super::url::Url;
use crate::engine::WritePermit;

const LIFETIME: Lifetime = Lifetime(60);

/// Answers `permit` with an alias for `url`.
pub(super) fn write(permit: WritePermit, url: &Url) {
    let lines = format!(
        "{}location: {url}\r\ncache-control: public, max-age={}, stale-if-error={}\r\n",
        fields::ALIAS_LINE,
        LIFETIME.0,
        i32::MAX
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
