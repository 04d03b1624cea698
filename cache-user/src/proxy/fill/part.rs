//! A client's range is widened to whole pieces, so that the answer can be kept. If it cannot be, it
//! is cut back to what the client asked for.

use std::io;
use std::ops::Range;

use bytes::{Buf, Bytes};
use cache_core::pieces::{MAX_BODY, MAX_WHOLE_BODY, PIECE_LEN};
use http::{HeaderMap, Response, StatusCode, header};
use http_body_util::BodyExt;
use hyper::body::Body;

use crate::message::payload::{Chunks, Payload};
use crate::proxy::items::respond;
use crate::rules::fields;
use crate::rules::range::{self, ContentRange, Selection};

/// Marks a 200 that was made from a 206, and has these bytes of its body.
#[derive(Clone)]
struct WidenedPart(ContentRange);

/// Whether the answer to a request with `Range` is a part. Some origins call that a 200.
pub(super) fn is_part(response: &Response<Payload>) -> bool {
    response.status() == StatusCode::PARTIAL_CONTENT
        || response.status() == StatusCode::OK
            && response.headers().contains_key(header::CONTENT_RANGE)
}

/// Turns a part into a 200, if it is all of the body, or the `pieces` of a large file that were
/// asked for. Says whether it did.
pub(super) fn widen(response: &mut Response<Payload>, pieces: Option<&Range<u32>>) -> bool {
    let Some(range) = ContentRange::of(response.headers()) else { return false };
    // Only a length in the framing would show a body that is cut short.
    if range.part != (0..range.len) || response.body().size_hint().exact() != Some(range.len) {
        let usable = pieces
            .is_some_and(|it| range.part.start == u64::from(it.start) * PIECE_LEN as u64)
            && is_large(range.len);
        if !usable {
            return false;
        }
        strip_digests(response.headers_mut());
    }
    response.extensions_mut().insert(WidenedPart(range));
    *response.status_mut() = StatusCode::OK;
    response.headers_mut().remove(header::CONTENT_RANGE);
    true
}

/// These describe the part alone.
fn strip_digests(response: &mut HeaderMap) {
    response.remove("content-digest");
    response.remove("content-md5");
}

pub(super) fn is_widened(response: &Response<Payload>) -> bool {
    response.extensions().get::<WidenedPart>().is_some()
}

/// The bytes that a widened response has, unless that is all of them.
pub(super) fn of(response: &Response<Payload>) -> Option<&ContentRange> {
    let WidenedPart(range) = response.extensions().get()?;
    let is_all =
        range.part == (0..range.len) && response.body().size_hint().exact() == Some(range.len);
    (!is_all).then_some(range)
}

/// Makes a part, widened or not, the answer to the range of `client`. `None` if it lacks that.
pub(super) fn cut(
    mut response: Response<Payload>,
    client: &HeaderMap,
) -> Option<Response<Payload>> {
    let widened = response.extensions_mut().remove().map(|WidenedPart(range)| range);
    let ContentRange { part, len } = widened.or_else(|| ContentRange::of(response.headers()))?;
    if response.body().size_hint().exact().is_some_and(|sent| sent != part.end - part.start) {
        return None;
    }
    // The origin has judged If-Range.
    let asked = HeaderMap::from_iter([(header::RANGE, client.get(header::RANGE)?.clone())]);
    let parts = match range::select(&asked, response.headers(), len) {
        Selection::Parts(parts) => parts,
        Selection::Whole => return None,
        Selection::Unsatisfiable => {
            *response.status_mut() = StatusCode::RANGE_NOT_SATISFIABLE;
            respond::refuse_range(response.headers_mut(), len);
            return Some(response.map(|_| Payload::EMPTY));
        }
    };
    let wanted = parts.first().filter(|it| parts.len() == 1 && part.contains(&it.start))?;
    let wanted = wanted.start..wanted.end.min(part.end);

    let (skip, left) = (wanted.start - part.start, wanted.end - wanted.start);
    *response.status_mut() = StatusCode::PARTIAL_CONTENT;
    let headers = response.headers_mut();
    if wanted != part {
        strip_digests(headers);
    }
    headers.insert(header::CONTENT_RANGE, fields::value(range::describe(&wanted, len)));
    headers.insert(header::CONTENT_LENGTH, left.into());
    Some(response.map(|body| Payload::generated(Cut { body, skip, left }, Some(left))))
}

struct Cut {
    body: Payload,
    skip: u64,
    left: u64,
}

impl Chunks for Cut {
    async fn next_chunk(&mut self) -> io::Result<Option<Bytes>> {
        while self.left > 0 {
            let frame = self.body.frame().await.ok_or(io::ErrorKind::UnexpectedEof)??;
            let mut data = frame.into_data().unwrap_or_default();
            let skipped = self.skip.min(data.len() as u64);
            data.advance(skipped as usize);
            data.truncate(self.left.min(data.len() as u64) as usize);
            (self.skip, self.left) = (self.skip - skipped, self.left - data.len() as u64);
            if !data.is_empty() {
                return Ok(Some(data));
            }
        }
        Ok(None)
    }
}

pub(super) fn is_large(len: u64) -> bool {
    (MAX_WHOLE_BODY + 1..=MAX_BODY).contains(&len)
}
