//! A response for one client, which crosses the mesh from the gateway and is stored nowhere. The
//! gateway holds it already, or sends the request for a router that has no route.

use std::io;

use bytes::Bytes;
use cache_core::transfer::{Pass, PassPart};
use cache_core::{Failure, Head, Refusal};
use http::{HeaderMap, Method, Response, StatusCode, header};
use http_body_util::BodyExt;
use tokio::sync::mpsc;

use super::attachment;
use crate::engine::PassReader;
use crate::message::interim::Interim;
use crate::message::payload::{Chunks, Payload};
use crate::proxy::cache_status::{self, Forwarded};
use crate::proxy::state::claims::{self, Claim, Otherwise};
use crate::proxy::state::{CacheName, ProxyState};
use crate::proxy::target::Target;
use crate::rules::fields;
use crate::rules::storing::Identity;
use crate::rules::treatment::{self, Follow};
use crate::runtime::budget::{BUDGET, Use};
use crate::runtime::task;
use crate::upstream::error::OriginError;

/// The method of a pass that withdraws a claim.
const CANCEL: &str = "CANCEL";

/// What is asked for in a pass whose fields are a question to a router's portal.
pub(crate) const PORTAL: &str = "http://portal.cache-user.invalid/";

/// The status of a part with the start of a head's fields, if one part cannot hold them all.
const MORE_FIELDS: u16 = 100;
const MAX_FIELD_BYTES: usize = 512 << 10;

/// The memory of a pass at the gateway, with two parts on their way.
const COST: usize = 28 << 10;

/// Whether a request with no body may cross the mesh: it changes nothing, and holds no secret.
pub(crate) fn is_allowed(method: &Method, request: &HeaderMap) -> bool {
    matches!(*method, Method::GET | Method::HEAD | Method::OPTIONS)
        && Identity::of(request) == Identity::Anonymous
}

/// Sends a request that [`is_allowed`] through the gateway, unless that holds a response for
/// `claim`. `None` if there is no gateway, or it cannot connect to the origin.
pub(crate) async fn send(
    target: &Target,
    method: &Method,
    request: &HeaderMap,
    why: Forwarded,
    claim: Option<(&Claim, Otherwise)>,
) -> Option<Result<Response<Payload>, Failure>> {
    let (state, mut request) = (&target.state, attachment::outgoing(target, request));
    if let Some(rule) = treatment::adding_fields(&target.options().rules, &target.url) {
        request
            .extend(rule.headers.iter().filter(|(name, _)| treatment::is_harmless(name)).cloned());
    }
    request
        .extend((target.follows_for_client() >= Follow::All).then(|| (fields::FOLLOW, 1.into())));
    request.extend(claim.map(|(claim, otherwise)| (claims::CLAIM, claim.to_field(otherwise))));
    request.append(fields::CDN_LOOP, state.hop_field());
    let lines = fields::encode(&request);
    let (url, lines) = (target.as_asked().as_str(), String::from_utf8_lossy(&lines));
    let pass = Pass::new(url, method.as_str(), &lines, rand::random())?;
    let response = match state.cache.pass(pass).await? {
        Ok(reader) => receive(target, method, reader, why, claim.is_some()).await,
        Err(failure) => Err(failure),
    };
    Some(response).filter(|it| !matches!(it, Err(Failure::Refused(Refusal::NotHeld))))
}

/// Tells the gateway that the client of `claim` has left.
pub(crate) fn cancel(target: &Target, claim: &Claim) {
    let request = HeaderMap::from_iter([(claims::CLAIM, claim.to_field(Otherwise::Refuse))]);
    // A released gateway refuses this method, and so does not ask the origin.
    let pass = Pass::new(
        target.url.as_str(),
        CANCEL,
        &String::from_utf8_lossy(&fields::encode(&request)),
        0,
    );
    let cache = target.state.cache.clone();
    if let Some(pass) = pass {
        task::spawn(async move { _ = cache.pass(pass).await });
    }
}

async fn receive(
    target: &Target,
    method: &Method,
    mut reader: PassReader,
    why: Forwarded,
    is_claim: bool,
) -> Result<Response<Payload>, Failure> {
    let malformed =
        Failure::Rejected { holder: reader.server(), error: cache_core::ItemError::Malformed };
    let mut lines = Vec::new();
    let (status, mut headers) = loop {
        let PassPart::Head(status, more) = reader.next().await? else { return Err(malformed) };
        lines.extend_from_slice(&more);
        match status {
            _ if lines.len() > MAX_FIELD_BYTES => return Err(malformed),
            MORE_FIELDS => continue,
            _ => {}
        }
        let status = StatusCode::from_u16(status).map_err(|_| malformed)?;
        let lines = std::mem::take(&mut lines).into();
        let headers = fields::decode_if(&lines, |name| !fields::is_hop_by_hop(name));
        match &target.interim {
            _ if !status.is_informational() => break (status, headers),
            Some(interim) => interim.push(status, headers),
            None => {}
        }
    };
    let is_for_us = |name: &_| {
        [
            claims::ASK_AGAIN,
            fields::RAW,
            fields::UNFOLLOWED,
            fields::IMPOSTOR,
            fields::CLOSES,
            fields::NO_ROOM,
        ]
        .contains(name)
    };
    fields::retain(&mut headers, |name| !fields::is_internal(name) || is_for_us(name));
    let len = headers.remove(header::CONTENT_LENGTH).and_then(|it| fields::number(it.as_bytes()));
    headers.extend(len.map(|len| (header::CONTENT_LENGTH, len.into())));

    let gateway = CacheName(reader.server());
    let mut body = PassBody { reader, left: len, trailers: None };
    let has_none = method == Method::HEAD || matches!(status.as_u16(), 204 | 304) || len == Some(0);
    let mut response = Response::new(if has_none && !headers.contains_key(fields::RAW) {
        // Its end frees the connection.
        _ = body.next_chunk().await;
        Payload::EMPTY
    } else {
        Payload::generated(body, len)
    });
    (*response.status_mut(), *response.headers_mut()) = (status, headers);
    if !response.headers().contains_key(claims::ASK_AGAIN) {
        cache_status::passed_by((gateway, is_claim), target.state.name(), why, &mut response);
    }
    Ok(response)
}

struct PassBody {
    reader: PassReader,
    /// Of the length that was announced.
    left: Option<u64>,
    /// Once it has ended.
    trailers: Option<HeaderMap>,
}

impl PassBody {
    async fn read(&mut self) -> io::Result<Option<Bytes>> {
        match self.reader.next().await.map_err(io::Error::other)? {
            PassPart::Data(data) => Ok(Some(data)),
            PassPart::End(lines) => {
                self.trailers = Some(fields::decode(&lines));
                Ok(None)
            }
            _ => Err(io::ErrorKind::InvalidData.into()),
        }
    }
}

impl Chunks for PassBody {
    async fn next_chunk(&mut self) -> io::Result<Option<Bytes>> {
        let data = if self.trailers.is_some() { None } else { self.read().await? };
        self.left =
            self.left.map(|left| left.saturating_sub(data.as_ref().map_or(0, Bytes::len) as u64));
        // Nobody reads past the announced length, but only the end frees the connection.
        if self.left == Some(0) && self.trailers.is_none() {
            self.read().await?;
        }
        Ok(data)
    }

    fn into_trailers(self) -> HeaderMap {
        self.trailers.unwrap_or_default()
    }
}

/// What the other router is told. It may try by itself unless the origin has seen the request.
pub(crate) fn refusal(error: &OriginError) -> Refusal {
    match error {
        OriginError::Forbidden(_) => Refusal::Forbidden,
        _ if error.is_unsent() => Refusal::NotHeld,
        _ => Refusal::OriginFailed,
    }
}

/// The end of a router whose portal is asked.
pub(crate) async fn serve_question(
    state: &ProxyState,
    pass: &Pass,
    parts: mpsc::Sender<PassPart>,
) -> Result<(), Refusal> {
    let _memory = crate::proxy::state::admission::for_other_router(&state.cache)?;
    let portal = state.portal.get().ok_or(Refusal::Forbidden)?;
    let answer = Bytes::from(portal.answer(pass.fields()).await.ok_or(Refusal::NotHeld)?);
    let data = answer.chunks(PassPart::MAX_DATA).map(|it| PassPart::Data(answer.slice_ref(it)));
    for part in data.chain([PassPart::End(Bytes::new())]) {
        parts.send(part).await.map_err(|_| Refusal::Unreachable)?;
    }
    Ok(())
}

/// The gateway's end: sends the response to `parts`.
pub(crate) async fn serve(
    target: Target,
    pass: &Pass,
    parts: mpsc::Sender<PassPart>,
) -> Result<(), Refusal> {
    let send = async |part| parts.send(part).await.map_err(|_| Refusal::Unreachable);
    if pass.method() == attachment::DEPOSIT {
        target.state.deposits.put(pass);
        return send(PassPart::End(Bytes::new())).await;
    }
    let request = attachment::incoming(&Bytes::copy_from_slice(pass.fields().as_bytes()));
    let claim = Claim::read(&request);
    if let Some((ticket, _)) = claim.filter(|_| pass.method() == CANCEL) {
        target.state.claims.settle(ticket);
        return send(PassPart::End(Bytes::new())).await;
    }
    let method = pass.method().parse().ok().filter(|method| is_allowed(method, &request));
    let method = method.ok_or(Refusal::Forbidden)?;
    if target.state.is_loop(&request) {
        return Err(Refusal::OriginFailed);
    }
    // Such a router would give its client a raw response's head as a part of the body.
    let is_released = !request.contains_key(fields::CDN_LOOP);
    let follow = if request.contains_key(fields::FOLLOW) { Follow::All } else { Follow::None };
    let mut target = attachment::adopt(target, &request).following(follow);

    let send_interim = async |status: StatusCode, headers: HeaderMap| {
        if status.as_u16() != MORE_FIELDS {
            _ = send(PassPart::Head(status.as_u16(), fields::encode(&headers).into())).await;
        }
    };
    let _memory = BUDGET.charge(Use::Requests, COST);
    let held = match claim {
        Some((ticket, _)) => target.state.claims.take(ticket, send_interim).await,
        None => None,
    };
    let is_unshareable = || target.state.url_state.borrow().is_unshareable(&target.url);
    let response = match (held, claim.map(|(_, otherwise)| otherwise)) {
        (Some(held), _) => held?,
        (None, Some(Otherwise::Refuse)) => return Err(Refusal::NotHeld),
        (None, Some(Otherwise::Again)) if !is_unshareable() => claims::ask_again(HeaderMap::new()),
        (None, _) => {
            drop(crate::proxy::state::admission::for_other_router(&target.state.cache)?);
            let interim = target.interim.insert(Interim::default()).clone();
            let sent = Box::pin(target.send(&method, request, Payload::EMPTY));
            interim
                .during(sent, send_interim)
                .await
                .inspect_err(|error| target.warn_of_failure(error))
                .map_err(|it| refusal(&it))?
        }
    };

    if response.headers().contains_key(fields::RAW) && is_released {
        return Err(Refusal::OriginFailed);
    }
    let ((response, mut body), mut trailers) = (response.into_parts(), HeaderMap::new());
    let mut lines = Bytes::from(fields::encode(&response.headers));
    while lines.len() > Head::MAX_FIELDS {
        send(PassPart::Head(MORE_FIELDS, lines.split_to(Head::MAX_FIELDS))).await?;
    }
    send(PassPart::Head(response.status.as_u16(), lines)).await?;
    drop(response);
    // No more is read than the other router is ready for.
    while parts.reserve().await.is_ok()
        && let Some(frame) = body.frame().await
    {
        match frame.map_err(|_| Refusal::OriginFailed)?.into_data() {
            Ok(data) => {
                for part in data.chunks(PassPart::MAX_DATA) {
                    send(PassPart::Data(data.slice_ref(part))).await?;
                }
            }
            Err(frame) => trailers = frame.into_trailers().unwrap_or_default(),
        }
    }
    send(PassPart::End(fields::encode(&trailers).into())).await
}
