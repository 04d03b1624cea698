//! A router with no route to an origin has its gateway pass a request on. The response is for that
//! one client, and is stored nowhere.

use std::io;

use bytes::Bytes;
use cache_core::transfer::{Pass, PassPart};
use cache_core::{Failure, Refusal};
use http::{HeaderMap, Method, Response, StatusCode, header};
use http_body_util::BodyExt;
use tokio::sync::mpsc;

use super::cache_status::{self, CacheName, Forwarded};
use super::interim::Interim;
use super::payload::{Chunks, Payload};
use super::policy::storing::Identity;
use super::policy::{fields, rules};
use super::refused::Outcome;
use super::target::Target;
use super::upstream::client::OriginError;
use crate::engine::PassReader;

/// Whether a request with no body may cross the mesh: it changes nothing, and holds no secret.
pub(super) fn is_allowed(method: &Method, request: &HeaderMap) -> bool {
    matches!(*method, Method::GET | Method::HEAD | Method::OPTIONS)
        && Identity::of(request) == Identity::Anonymous
}

/// Sends a request that [`is_allowed`] through the gateway, which may have just `refused` to share
/// the response. `None` if there is no gateway to ask.
pub(super) async fn send(
    target: &Target,
    method: &Method,
    mut request: HeaderMap,
    why: Forwarded,
    refused: bool,
) -> Option<Result<Response<Payload>, Failure>> {
    let shared = &target.shared;
    let added = rules::added_fields(&target.options().rules, &target.url).iter();
    request.extend(added.filter(|(name, _)| rules::is_harmless(name)).cloned());
    fields::strip_internal(&mut request);
    request.extend(target.treatment.follow.then(|| (fields::FOLLOW, 1.into())));
    request.extend(refused.then(|| (fields::REFUSED, 1.into())));
    request.append(header::VIA, shared.via.clone());
    let lines = fields::encode(&request);
    let (url, lines) = (target.as_asked().as_str(), String::from_utf8_lossy(&lines));
    let pass = Pass::new(url, method.as_str(), &lines, rand::random())?;
    let response = match shared.cache.pass(pass).await {
        Some(Ok(reader)) => Some(receive(target, method, reader, why).await),
        Some(Err(failure)) => Some(Err(failure)),
        None => None,
    };
    shared.url_state.borrow_mut().set_only_by_gateway(&target.url, matches!(response, Some(Ok(_))));
    response
}

async fn receive(
    target: &Target,
    method: &Method,
    mut reader: PassReader,
    why: Forwarded,
) -> Result<Response<Payload>, Failure> {
    let malformed =
        Failure::Rejected { holder: reader.server(), error: cache_core::ItemError::Malformed };
    let (status, mut headers) = loop {
        let PassPart::Head(status, lines) = reader.next().await? else { return Err(malformed) };
        let status = StatusCode::from_u16(status).map_err(|_| malformed)?;
        let headers = fields::decode_if(&lines, |name| !fields::is_hop_by_hop(name));
        match &target.interim {
            _ if !status.is_informational() => break (status, headers),
            Some(interim) => interim.push(status, headers),
            None => {}
        }
    };
    fields::strip_internal(&mut headers);
    let len = headers.remove(header::CONTENT_LENGTH).and_then(|it| fields::number(it.as_bytes()));
    headers.extend(len.map(|len| (header::CONTENT_LENGTH, len.into())));

    let gateway = CacheName(reader.server());
    let mut body = PassBody { reader, left: len, trailers: None };
    let has_none = method == Method::HEAD || matches!(status.as_u16(), 204 | 304) || len == Some(0);
    let mut response = Response::new(if has_none {
        // Its end frees the connection.
        _ = body.next_chunk().await;
        Payload::EMPTY
    } else {
        Payload::generated(body, len)
    });
    (*response.status_mut(), *response.headers_mut()) = (status, headers);
    cache_status::passed_by(gateway, target.shared.name(), why, &mut response);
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

/// The gateway's end: asks the origin, and sends its response to `parts`.
pub(super) async fn serve(
    mut target: Target,
    pass: &Pass,
    parts: mpsc::Sender<PassPart>,
) -> Result<(), Refusal> {
    let request = fields::decode_if(&Bytes::copy_from_slice(pass.fields().as_bytes()), |name| {
        let is_about_body =
            matches!(*name, header::CONTENT_LENGTH | header::EXPECT | header::TRAILER);
        name == header::TE || !fields::is_hop_by_hop(name) && !is_about_body
    });
    let method = pass.method().parse().ok().filter(|method| is_allowed(method, &request));
    let method = method.ok_or(Refusal::Forbidden)?;
    if fields::members(&request, header::VIA).any(|hop| target.shared.via == *hop) {
        return Err(Refusal::OriginFailed);
    }
    target.treatment.follow |= request.contains_key(fields::FOLLOW);

    let interim = target.interim.insert(Interim::default()).clone();
    let send = async |part| parts.send(part).await.map_err(|_| Refusal::Unreachable);
    let head = |status: StatusCode, headers: HeaderMap| {
        PassPart::Head(status.as_u16(), fields::encode(&headers).into())
    };
    let send_interim = async |status, headers| _ = send(head(status, headers)).await;
    let earlier = (method == Method::GET && request.contains_key(fields::REFUSED))
        .then(|| target.shared.refused.take(&target.url, &request));
    let response = match earlier.unwrap_or(Outcome::Unknown) {
        Outcome::Response(response) => response,
        Outcome::NoResponse => return Err(Refusal::OriginFailed),
        Outcome::Unknown => {
            match interim.during(target.send(&method, request, Payload::EMPTY), send_interim).await
            {
                Ok(response) => response,
                Err(OriginError::Forbidden(_)) => return Err(Refusal::Forbidden),
                Err(error) => {
                    target.warn_of_failure(&error);
                    return Err(Refusal::OriginFailed);
                }
            }
        }
    };

    let ((response, mut body), mut trailers) = (response.into_parts(), HeaderMap::new());
    send(head(response.status, response.headers)).await?;
    while let Some(frame) = body.frame().await {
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
