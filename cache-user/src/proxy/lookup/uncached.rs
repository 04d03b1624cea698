//! Requests that pass through the cache without being stored, such as those with other methods.

use cache_core::sources::Way;
use cache_core::{Failure, Refusal};
use http::{HeaderMap, Method, Response, header};
use hyper::body::Body;

use super::race::{BusyWait, Event, Race};
use crate::message::payload::Payload;
use crate::proxy::cache_status::{self, Forwarded};
use crate::proxy::error::ProxyError;
use crate::proxy::target::Target;
use crate::proxy::via_gateway::unshared;
use crate::upstream::error::OriginError;

/// Sends a request as it came: to the origin, or if that cannot be reached, through the gateway.
pub(crate) async fn forward(
    target: &Target,
    method: &Method,
    headers: HeaderMap,
    body: Payload,
) -> Result<Response<Payload>, ProxyError> {
    if !body.is_end_stream() || target.logins.is_some() || !unshared::is_allowed(method, &headers) {
        return Ok(directly(target, method, headers, body).await?);
    }
    let mut busy = BusyWait::new();
    loop {
        match by_either_way(target, method, &headers).await {
            Err(error) if busy.is_worth_repeating(&error).await => {}
            sent => return sent,
        }
    }
}

async fn by_either_way(
    target: &Target,
    method: &Method,
    headers: &HeaderMap,
) -> Result<Response<Payload>, ProxyError> {
    let mut race = Race::new(target, &[Way::Origin, Way::Gateway]);
    let (mut mesh, mut direct) = (None, OriginError::ConnectTimeout);
    while let Some(event) = race.next(|| false).await {
        match event {
            Event::Start(way) => race.run(way, async move {
                match way {
                    Way::Origin => Forwarding::Direct(
                        directly(target, method, headers.clone(), Payload::EMPTY).await,
                    ),
                    _ => Forwarding::Passed(
                        unshared::send(target, method, headers, why(method), None).await,
                    ),
                }
            }),
            Event::Ended(_, Forwarding::Direct(Err(error))) if error.is_unsent() => direct = error,
            Event::Ended(_, Forwarding::Direct(sent)) => return Ok(sent?),
            Event::Ended(_, Forwarding::Passed(Some(Ok(response)))) => {
                target.hear_through_server(true);
                return Ok(response);
            }
            Event::Ended(_, Forwarding::Passed(passed)) => {
                mesh = passed.and_then(Result::err);
                if mesh == Some(Failure::Refused(Refusal::OriginFailed)) {
                    race.plan.stop_sending();
                }
            }
        }
    }
    Err(ProxyError::unreached(target, mesh, direct))
}

enum Forwarding {
    Direct(Result<Response<Payload>, OriginError>),
    Passed(Option<Result<Response<Payload>, Failure>>),
}

fn why(method: &Method) -> Forwarded {
    if matches!(*method, Method::GET | Method::HEAD) {
        Forwarded::Bypass
    } else {
        Forwarded::Method
    }
}

/// Sends a request to the origin as it came.
pub(crate) async fn directly(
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
    cache_status::passed(target.state.name(), why(method), &mut response);
    Ok(response)
}

/// RFC 9111 section 4.4. An origin has no say over another's URLs.
fn invalidate(target: &Target, response: &HeaderMap) {
    let named = [header::LOCATION, header::CONTENT_LOCATION]
        .into_iter()
        .filter_map(|name| target.as_asked().join(response.get(name)?.to_str().ok()?).ok())
        .filter(|url| url.origin() == target.as_asked().origin());
    for url in named.chain([target.url.clone()]) {
        target.state.purge(&url);
    }
}
