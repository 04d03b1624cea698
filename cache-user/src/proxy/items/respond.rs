//! Makes a client's response from an item or a large file: conditions, ranges, Age.

use std::collections::VecDeque;
use std::io;
use std::ops::Range;

use bytes::Bytes;
use http::{HeaderMap, Method, Response, StatusCode, header};
use http_body_util::BodyExt;

use crate::engine::{BodyReader, Item};
use crate::message::payload::{Chunks, Payload};
use crate::rules::conditional::{self, Precondition};
use crate::rules::fields;
use crate::rules::range::{self, Selection};
use crate::rules::reuse::StoredHead;

/// What a request gets of a stored response.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Outline {
    PreconditionFailed,
    NotModified,
    HeadOnly,
    Body(Selection),
}

impl Outline {
    /// `len` is the length of the body, if that is known.
    pub(crate) fn of(
        method: &Method,
        request: &HeaderMap,
        stored: &StoredHead,
        len: Option<u64>,
    ) -> Self {
        let precondition = match stored.status.is_success() {
            true => conditional::evaluate(request, &stored.headers),
            false => Precondition::Proceed,
        };
        match (precondition, len) {
            (Precondition::Failed, _) => Self::PreconditionFailed,
            (Precondition::NotModified, _) => Self::NotModified,
            _ if method == Method::HEAD => Self::HeadOnly,
            (_, Some(len)) if stored.status == StatusCode::OK => {
                Self::Body(range::select(request, &stored.headers, len))
            }
            _ => Self::Body(Selection::Whole),
        }
    }

    /// The bytes of the body that it takes, in order.
    pub(crate) fn ranges(&self, len: Option<u64>) -> Vec<Range<u64>> {
        match self {
            Self::Body(Selection::Whole) => vec![whole(len)],
            Self::Body(Selection::Parts(parts)) => parts.clone(),
            _ => Vec::new(),
        }
    }

    /// `open` gives each of [`Self::ranges`], once the one before it has been sent.
    pub(crate) fn respond(
        self,
        stored: StoredHead,
        len: Option<u64>,
        mut open: impl FnMut(Range<u64>) -> Payload + 'static,
    ) -> Response<Payload> {
        let StoredHead { mut status, mut headers, age, .. } = stored;
        headers.insert(header::AGE, age.as_secs().min(1 << 31).into());
        let (mut body, total) = (Payload::EMPTY, len.unwrap_or_default());
        match self {
            Self::PreconditionFailed => {
                status = StatusCode::PRECONDITION_FAILED;
                fields::retain(&mut headers, is_for_cors);
            }
            Self::NotModified => {
                status = StatusCode::NOT_MODIFIED;
                for name in
                    [header::CONTENT_ENCODING, header::CONTENT_LANGUAGE, header::CONTENT_TYPE]
                {
                    headers.remove(name);
                }
            }
            Self::HeadOnly => headers.extend(len.map(|len| (header::CONTENT_LENGTH, len.into()))),
            Self::Body(Selection::Whole) => body = open(whole(len)),
            Self::Body(Selection::Parts(parts)) => {
                status = StatusCode::PARTIAL_CONTENT;
                body = if let [part] = &parts[..] {
                    headers
                        .insert(header::CONTENT_RANGE, fields::value(range::describe(part, total)));
                    open(part.clone())
                } else {
                    multipart(&mut headers, parts, total, open)
                };
            }
            Self::Body(Selection::Unsatisfiable) => {
                status = StatusCode::RANGE_NOT_SATISFIABLE;
                refuse_range(&mut headers, total);
            }
        }
        let mut response = Response::new(body);
        (*response.status_mut(), *response.headers_mut()) = (status, headers);
        response
    }
}

/// Makes the fields of a response those of a 416.
pub(crate) fn refuse_range(headers: &mut HeaderMap, len: u64) {
    fields::retain(headers, is_for_cors);
    headers.insert(header::CONTENT_RANGE, fields::value(format!("bytes */{len}")));
}

/// Without these a page's script does not even learn the status.
fn is_for_cors(name: &http::HeaderName) -> bool {
    name.as_str().starts_with("access-control-")
}

fn whole(len: Option<u64>) -> Range<u64> {
    0..len.unwrap_or(u64::MAX)
}

/// The length of a range that [`Outline::respond`] opens, unless it runs to an unknown end.
pub(crate) fn length_of(range: &Range<u64>) -> Option<u64> {
    (range.end != u64::MAX).then(|| range.end - range.start)
}

pub(crate) fn respond(
    method: &Method,
    request: &HeaderMap,
    item: &Item,
    stored: StoredHead,
) -> Response<Payload> {
    let (item, len) = (item.clone(), item.body_len());
    let outline = match Outline::of(method, request, &stored, len) {
        // Each part of an item that only passes through would fetch all of it again.
        Outline::Body(Selection::Parts(parts)) if parts.len() > 1 && !item.is_whole() => {
            Outline::Body(Selection::Whole)
        }
        outline => outline,
    };
    outline.respond(stored, len, move |range| match item.whole() {
        Some(bytes) => Payload::Whole(bytes.slice(range.start as usize..range.end as usize)),
        None => {
            let len = length_of(&range);
            Payload::generated(item.body(range.start, len.map(|_| range.end)), len)
        }
    })
}

/// RFC 9110 section 14.6.
fn multipart(
    headers: &mut HeaderMap,
    parts: Vec<Range<u64>>,
    total: u64,
    open: impl FnMut(Range<u64>) -> Payload + 'static,
) -> Payload {
    let boundary = format!("{:032x}", rand::random::<u128>());
    let multipart = fields::value(format!("multipart/byteranges; boundary={boundary}"));
    let kind = headers.insert(header::CONTENT_TYPE, multipart);
    let kind = kind.map(|kind| [b"Content-Type: ", kind.as_bytes(), b"\r\n"].concat());
    let body = Multipart {
        boundary,
        kind: kind.unwrap_or_default(),
        total,
        parts: parts.into(),
        open,
        current: None,
    };
    let part_len = |part: &Range<u64>| body.preamble(part).len() as u64 + (part.end - part.start);
    let len = body.parts.iter().map(part_len).sum::<u64>() + body.closing().len() as u64;
    Payload::generated(body, Some(len))
}

struct Multipart<F> {
    /// Empty once it has been closed.
    boundary: String,
    /// The Content-Type line of each part.
    kind: Vec<u8>,
    total: u64,
    parts: VecDeque<Range<u64>>,
    open: F,
    current: Option<Payload>,
}

impl<F> Multipart<F> {
    fn preamble(&self, part: &Range<u64>) -> Bytes {
        let boundary = format!("\r\n--{}\r\n", self.boundary);
        let range = format!("Content-Range: {}\r\n\r\n", range::describe(part, self.total));
        [boundary.as_bytes(), &self.kind, range.as_bytes()].concat().into()
    }

    fn closing(&self) -> Bytes {
        format!("\r\n--{}--\r\n", self.boundary).into()
    }
}

impl<F: FnMut(Range<u64>) -> Payload + 'static> Chunks for Multipart<F> {
    async fn next_chunk(&mut self) -> io::Result<Option<Bytes>> {
        if let Some(current) = &mut self.current
            && let Some(frame) = current.frame().await
        {
            return Ok(Some(frame?.into_data().unwrap_or_default()));
        }
        self.current = None;
        if let Some(part) = self.parts.pop_front() {
            self.current = Some((self.open)(part.clone()));
            return Ok(Some(self.preamble(&part)));
        }
        let closing = (!self.boundary.is_empty()).then(|| self.closing());
        self.boundary.clear();
        Ok(closing)
    }
}

impl Chunks for BodyReader {
    async fn next_chunk(&mut self) -> io::Result<Option<Bytes>> {
        self.next().await.map_err(io::Error::other)
    }
}
