//! A rule may store a file under another URL than it is asked for. The gateway answers the one
//! with an alias: a redirect to the other, which the client's router follows by itself. So the
//! rule is needed on the gateway alone. A registry's tags and branches are aliases too.

use cache_core::{Head, Lifetime};
use http::{HeaderMap, Response, StatusCode, header};

use crate::engine::WritePermit;
use crate::message::payload::Payload;
use crate::rules::fields;
use crate::rules::packages::registries::{LINKED_SIZE, SURVIVING};
use crate::rules::url::Url;

const LIFETIME: Lifetime = Lifetime(60);

/// Answers `permit` with an alias for `url`.
pub(crate) fn write(permit: WritePermit, url: &Url) {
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

/// An alias for `url`, which has all that a client needs of the origin's answer to a HEAD.
pub(crate) fn of_head(url: &Url, head: &HeaderMap) -> Response<Payload> {
    let mut alias = Response::new(Payload::EMPTY);
    *alias.status_mut() = StatusCode::TEMPORARY_REDIRECT;
    let own = alias.headers_mut();
    for name in [header::CONTENT_TYPE, header::DATE, header::ETAG, header::VARY]
        .into_iter()
        .chain(SURVIVING)
    {
        own.extend(head.get(&name).map(|value| (name, value.clone())));
    }
    if let Some(len) = head.get(header::CONTENT_LENGTH) {
        own.entry(LINKED_SIZE).or_insert(len.clone());
    }
    own.insert(fields::ALIAS, 1.into());
    own.insert(header::LOCATION, fields::value(url.as_str()));
    // A redirect with no lifetime would not be served in an outage.
    own.insert(header::CACHE_CONTROL, fields::value("public, max-age=1"));
    alias
}

/// Turns an alias back into the answer to a HEAD, if it was made from one.
pub(crate) fn to_head(alias: &mut Response<Payload>) -> Option<()> {
    let len = alias.headers().get(LINKED_SIZE)?.clone();
    *alias.status_mut() = StatusCode::OK;
    alias.headers_mut().insert(header::CONTENT_LENGTH, len);
    Some(())
}

/// Where a response leads, if it is an alias.
pub(crate) fn read(response: &HeaderMap) -> Option<Url> {
    response.get(fields::ALIAS)?;
    response.get(header::LOCATION)?.to_str().ok()?.parse().ok()
}
