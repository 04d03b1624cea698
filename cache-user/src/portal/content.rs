//! A file of the mesh under a path of the portal: `http://a/b` is at `/http/a/b`. The links in pages
//! and style sheets are changed to match.

use std::io;

use bytes::Bytes;
use cache_core::Addr;
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Response, StatusCode, header};
use hyper::body::Body;

use crate::files::links::{self, MAX_DOCUMENT, PageLink, Syntax};
use crate::files::{UNKNOWN_TYPE, media_type};
use crate::message::payload::{Chunks, Payload};
use crate::proxy::Proxy;
use crate::rules::fields;
use crate::rules::url::Url;
use crate::runtime::budget::{BUDGET, Permit, Use};

/// A page can reach nothing but the portal. So the admin port is out of its reach, and it does not
/// wait for hosts that are.
const POLICY: &str = "default-src 'self' 'unsafe-inline' 'unsafe-eval' data: blob:; \
    form-action 'self'; frame-ancestors 'self'";

/// The fields of a response that a resident gets.
const PASSED: [HeaderName; 11] = [
    header::ACCEPT_RANGES,
    header::CACHE_STATUS,
    header::CONTENT_DISPOSITION,
    header::CONTENT_ENCODING,
    header::CONTENT_LANGUAGE,
    header::CONTENT_LENGTH,
    header::CONTENT_RANGE,
    header::CONTENT_TYPE,
    header::ETAG,
    header::LAST_MODIFIED,
    header::LOCATION,
];

pub(super) fn path_of(url: &Url) -> String {
    format!("/{}", url.as_str().replacen("://", "/", 1))
}

pub(super) fn url_at(path_and_query: &str) -> Option<Url> {
    let (scheme, rest) = path_and_query.strip_prefix('/')?.split_once('/')?;
    let url = format!("{scheme}://{rest}").parse().ok().filter(|_| scheme.starts_with("http"));
    url.map(Url::without_dot_segments)
}

/// With a `holder`, it is the copy that is pinned there. `None` if it cannot be had.
pub(super) async fn respond(
    proxy: &Proxy,
    request: &Parts,
    url: &Url,
    holder: Option<Addr>,
) -> Option<Response<Payload>> {
    let mut narrowing = request.headers.clone();
    fields::retain(&mut narrowing, |name| fields::NARROWING.contains(name));
    let read = |method, fields| Box::pin(proxy.read_for_resident(url, (method, fields), holder));
    let mut response = read(Method::GET, narrowing).await?;
    let syntax = Syntax::of(response.headers());
    if syntax.is_some() && response.status() == StatusCode::PARTIAL_CONTENT {
        response = read(Method::GET, HeaderMap::new()).await?;
    }
    let (mut head, mut body) = response.into_parts();
    let headers = &mut head.headers;
    fields::retain(headers, |name| PASSED.contains(name));
    if let Some(location) = headers.remove(header::LOCATION) {
        let next = url.join(location.to_str().ok()?).ok()?;
        headers.insert(header::LOCATION, fields::value(path_of(&next)));
    }
    if headers.get(header::CONTENT_TYPE).is_none_or(|it| it == UNKNOWN_TYPE)
        && head.status.is_success()
    {
        let guess = HeaderValue::from_static(media_type(&url.decoded_path()));
        headers.insert(header::CONTENT_TYPE, guess);
    }
    if let Some(syntax) = syntax.filter(|_| head.status == StatusCode::OK) {
        headers.remove(header::ACCEPT_RANGES);
        headers.remove(header::CONTENT_LENGTH);
        body = with_local_links(body, syntax, url).await.ok()?;
    }
    headers.insert(header::CONTENT_SECURITY_POLICY, HeaderValue::from_static(POLICY));
    headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("max-age=60"));
    headers.insert(header::REFERRER_POLICY, HeaderValue::from_static("same-origin"));
    Some(Response::from_parts(head, body))
}

/// A document that is too long, or finds no memory, stays as it is. Its relative links still work.
async fn with_local_links(mut rest: Payload, syntax: Syntax, url: &Url) -> io::Result<Payload> {
    let (mut memory, mut document) = (BUDGET.charge(Use::Transfers, 0), Vec::new());
    let len = rest.size_hint().exact();
    let mut fits = len.is_none_or(|len| len <= MAX_DOCUMENT as u64);
    while fits && let Some(data) = rest.next_data(&mut HeaderMap::new()).await? {
        document.extend_from_slice(&data);
        fits = document.len() <= MAX_DOCUMENT && memory.try_set(3 * document.len());
    }
    if fits {
        let mut localise = |PageLink { text, url, .. }: PageLink<'_>| {
            let stays =
                !text.starts_with(['/', '\\']) && !text.contains(':') && !text.contains("..");
            (!stays).then(|| path_of(&url))
        };
        document = links::apply(&document, &links::rewrite(&document, syntax, url, &mut localise));
    }
    memory.set(document.len());
    let len = if fits { Some(document.len() as u64) } else { len };
    Ok(Payload::generated(Document { start: document.into(), rest, _memory: memory }, len))
}

struct Document {
    start: Bytes,
    rest: Payload,
    _memory: Permit,
}

impl Chunks for Document {
    async fn next_chunk(&mut self) -> io::Result<Option<Bytes>> {
        match self.start.len() {
            0 => self.rest.next_data(&mut HeaderMap::new()).await,
            len => Ok(Some(self.start.split_to(len.min(32 << 10)))),
        }
    }
}
