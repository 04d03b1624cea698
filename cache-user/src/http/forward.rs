//! What passes through the cache without being stored: other methods, and tunnels.

use std::rc::Rc;
use std::time::Duration;

use cache_core::{Failure, Refusal};
use http::{HeaderMap, Method, Request, Response, header};
use hyper::body::{Body, Incoming};
use hyper_util::rt::TokioIo;

use super::cache_status::{self, Forwarded};
use super::error::ProxyError;
use super::idle_timeout::IdleTimeout;
use super::pass;
use super::payload::Payload;
use super::shared::{Settings, Shared};
use super::target::Target;
use super::upstream::client::OriginError;
use super::upstream::guard::Reach;
use crate::net::ConnectionPermit;

/// How long a tunnel may carry nothing.
const IDLE_TIMEOUT: Duration = Duration::from_secs(300);

/// Sends a request as it came: to the origin, or if that cannot be reached, through the gateway.
pub(super) async fn forward(
    target: &Target,
    method: &Method,
    headers: HeaderMap,
    body: Payload,
) -> Result<Response<Payload>, ProxyError> {
    if !body.is_end_stream() || target.logins.is_some() || !pass::is_allowed(method, &headers) {
        return Ok(directly(target, method, headers, body).await?);
    }
    let by_gateway = async || pass::send(target, method, &headers, why(method), None).await;
    let gateway_first = target.is_only_by_gateway();
    let mut passed = if gateway_first { by_gateway().await } else { None };
    let error = match passed {
        Some(Ok(response)) => return Ok(response),
        Some(Err(Failure::Refused(Refusal::OriginFailed))) => OriginError::Timeout,
        _ => match directly(target, method, headers.clone(), body).await {
            Err(error) if error.is_unsent() => error,
            sent => return Ok(sent?),
        },
    };
    if !gateway_first {
        passed = by_gateway().await;
    }
    target.set_only_by_gateway(matches!(passed, Some(Ok(_))));
    match passed {
        Some(passed) => passed.map_err(|failure| ProxyError::Everywhere(failure, error)),
        None => Err(error.into()),
    }
}

fn why(method: &Method) -> Forwarded {
    if matches!(*method, Method::GET | Method::HEAD) {
        Forwarded::Bypass
    } else {
        Forwarded::Method
    }
}

/// Sends a request to the origin as it came.
pub(super) async fn directly(
    target: &Target,
    method: &Method,
    headers: HeaderMap,
    body: Payload,
) -> Result<Response<Payload>, OriginError> {
    let mut response =
        target.clone().following(target.follows_for_client()).send(method, headers, body).await?;
    if !method.is_safe() && response.status().as_u16() < 400 {
        invalidate(target, response.headers());
    }
    cache_status::passed(target.shared.name(), why(method), &mut response);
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
    let Settings { options, origins } = &*shared.settings();
    if !options.connect_ports.contains(&port) {
        return Err(ProxyError::Port(port));
    }
    let reach = Reach::PublicAnd(&options.allow_origin);
    let connected = origins.connector.connect(host.trim_matches(['[', ']']), port, reach, true);
    let mut origin = IdleTimeout::new(connected.await?.stream, IDLE_TIMEOUT);
    tokio::task::spawn_local(async move {
        if let Ok(client) = hyper::upgrade::on(request).await {
            let _ = tokio::io::copy_bidirectional(&mut TokioIo::new(client), &mut origin).await;
        }
        drop(permit);
    });
    Ok(Response::new(Payload::EMPTY))
}
