//! Trailer fields. Those of a response that is passed on follow its body. An item keeps them in its
//! head, apart from the header fields (RFC 9111 section 3.1).

use std::io;

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode, header};
use http_body_util::BodyExt;

use super::payload::{Chunks, Payload};
use crate::rules::fields;

/// Each line of it holds one trailer field, name and all.
const STORED: HeaderName = HeaderName::from_static("cache-user-trailer");

/// Whether a client takes trailers. TE is about one hop, so this is said anew on each.
pub(crate) fn are_accepted(request: &HeaderMap) -> bool {
    fields::members(request, header::TE).any(|member| member.eq_ignore_ascii_case(b"trailers"))
}

pub(crate) fn accept(request: &mut HeaderMap) {
    request.insert(header::TE, HeaderValue::from_static("trailers"));
}

/// The lines that keep `trailers` in an item's head.
pub(crate) fn to_stored(trailers: &HeaderMap) -> Vec<u8> {
    let shared = trailers.iter().filter(|(name, _)| *name != header::SET_COOKIE);
    let line = |(name, value): (&HeaderName, &HeaderValue)| {
        [STORED.as_ref(), &b": "[..], name.as_ref(), b": ", value.as_bytes(), b"\r\n"].concat()
    };
    shared.flat_map(line).collect()
}

/// Puts the trailers that a response's item kept after its body.
pub(crate) fn restore(response: &mut Response<Payload>) {
    let lines = response.headers().get_all(STORED).into_iter().map(HeaderValue::as_bytes);
    let trailers = fields::decode(&lines.collect::<Vec<_>>().join(&b'\n').into());
    if response.status() == StatusCode::OK && !trailers.is_empty() {
        for name in trailers.keys() {
            response.headers_mut().append(header::TRAILER, name.clone().into());
        }
        let body = std::mem::replace(response.body_mut(), Payload::EMPTY);
        *response.body_mut() = Payload::generated(Trailed(body, trailers), None);
    }
}

struct Trailed(Payload, HeaderMap);

impl Chunks for Trailed {
    async fn next_chunk(&mut self) -> io::Result<Option<Bytes>> {
        Ok(self.0.frame().await.transpose()?.map(|frame| frame.into_data().unwrap_or_default()))
    }

    fn into_trailers(self) -> HeaderMap {
        self.1
    }
}
