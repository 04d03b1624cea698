//! What passes through the cache without being stored: other methods, and tunnels.

use std::rc::Rc;
use std::time::Duration;

use cache_core::sources::Way;
use cache_core::{Failure, Refusal};
use http::{HeaderMap, Method, Request, Response, header};
use hyper::body::{Body, Incoming};
use hyper::upgrade::Parts;
use hyper_util::rt::TokioIo;

use super::cache_status::{self, Forwarded};
use super::client_stream::ClientStream;
use super::error::ProxyError;
use super::pass;
use super::payload::Payload;
use super::race::{BusyWait, Event, Race};
use super::shared::{Settings, Shared};
use super::target::Target;
use super::tunnel::carry;
use super::upstream::client::OriginError;
use super::upstream::contact::Contact;
use super::upstream::guard::Reach;
use crate::net::ConnectionPermit;
use crate::task;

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
                    Way::Origin => Sent::Direct(
                        directly(target, method, headers.clone(), Payload::EMPTY).await,
                    ),
                    _ => Sent::Passed(pass::send(target, method, headers, why(method), None).await),
                }
            }),
            Event::Ended(_, Sent::Direct(Err(error))) if error.is_unsent() => direct = error,
            Event::Ended(_, Sent::Direct(sent)) => return Ok(sent?),
            Event::Ended(_, Sent::Passed(Some(Ok(response)))) => {
                target.hear_through_server(true);
                return Ok(response);
            }
            Event::Ended(_, Sent::Passed(passed)) => {
                mesh = passed.and_then(Result::err);
                if mesh == Some(Failure::Refused(Refusal::OriginFailed)) {
                    race.plan.stop_sending();
                }
            }
        }
    }
    Err(ProxyError::unreached(target, mesh, direct))
}

enum Sent {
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
    let (url, to) = (format!("https://{host}:{port}"), (host.trim_matches(['[', ']']), port));
    let contact = Contact::new(&shared.cache, &url, to);
    let connecting = origins.connector.connect(to, reach, true, Some(&contact));
    let connected = contact.connect(connecting, contact.deadline());
    let origin = connected.await?.stream;
    let upgrade = hyper::upgrade::on(request);
    task::spawn(async move {
        let client = upgrade.await.ok().and_then(|it| it.downcast::<TokioIo<ClientStream>>().ok());
        if let Some(Parts { io, read_buf, .. }) = client {
            let mut client = io.into_inner().stream;
            client.put_back(read_buf);
            let (client, ahead) = client.into_parts();
            _ = carry(&client, ahead, origin, IDLE_TIMEOUT).await;
        }
        drop(permit);
    });
    Ok(Response::new(Payload::EMPTY))
}
