//! What passes through the cache without being stored: other methods, and tunnels.

use std::rc::Rc;
use std::time::Duration;

use http::{HeaderMap, Method, Request, Response, header};
use hyper::body::Incoming;
use hyper_util::rt::TokioIo;

use super::cache_status::{self, Forwarded};
use super::error::ProxyError;
use super::idle_timeout::IdleTimeout;
use super::payload::Payload;
use super::shared::Shared;
use super::target::Target;
use super::upstream::client::{self, OriginError};
use super::upstream::guard::Reach;
use crate::net::ConnectionPermit;

/// How long a tunnel may carry nothing.
const IDLE_TIMEOUT: Duration = Duration::from_secs(300);

/// Sends a request as it came.
pub(super) async fn forward(
    target: &Target,
    method: &Method,
    headers: HeaderMap,
    body: Payload,
) -> Result<Response<Payload>, OriginError> {
    let mut response = target.send(method, headers, body).await?;
    if !method.is_safe() && response.status().as_u16() < 400 {
        invalidate(target, response.headers());
    }
    let why = if matches!(*method, Method::GET | Method::HEAD) {
        Forwarded::Bypass
    } else {
        Forwarded::Method
    };
    cache_status::passed(target.shared.name(), why, &mut response);
    Ok(response)
}

/// RFC 9111 section 4.4. An origin has no say over another's URLs.
fn invalidate(target: &Target, response: &HeaderMap) {
    let named = [header::LOCATION, header::CONTENT_LOCATION]
        .into_iter()
        .filter_map(|name| target.as_asked().join(response.get(name)?.to_str().ok()?).ok())
        .filter(|url| url.origin() == target.as_asked().origin());
    for url in named.chain([target.url.clone()]) {
        target.shared.purge(&url);
    }
}

/// CONNECT. The tunnel keeps its connection's `permit`.
pub(super) async fn tunnel(
    shared: &Shared,
    request: Request<Incoming>,
    permit: Rc<ConnectionPermit>,
) -> Result<Response<Payload>, ProxyError> {
    let (host, port) =
        request.uri().host().zip(request.uri().port_u16()).ok_or(ProxyError::NoAuthority)?;
    let options = &shared.settings().options;
    if !options.connect_ports.contains(&port) {
        return Err(ProxyError::Port(port));
    }
    let reach = Reach::PublicAnd(&options.allow_origin);
    let mut origin = IdleTimeout::new(
        client::connect_guarded(host.trim_matches(['[', ']']), port, reach).await?,
        IDLE_TIMEOUT,
    );
    tokio::task::spawn_local(async move {
        if let Ok(client) = hyper::upgrade::on(request).await {
            let _ = tokio::io::copy_bidirectional(&mut TokioIo::new(client), &mut origin).await;
        }
        drop(permit);
    });
    Ok(Response::new(Payload::EMPTY))
}
