//! Makes a client's response from an item: conditions, ranges, Age.

use std::io;
use std::ops::Range;

use bytes::Bytes;
use http::{HeaderMap, Method, Response, StatusCode, header};

use super::payload::{Payload, Pieces};
use super::policy::conditional::{self, Precondition};
use super::policy::fields;
use super::policy::range::{self, Selection};
use super::policy::reuse::Stored;
use crate::engine::{Body, Item};

pub fn respond(
    method: &Method,
    request: &HeaderMap,
    item: &Item,
    stored: Stored,
) -> Response<Payload> {
    let Stored { mut status, mut headers, age, .. } = stored;
    headers.insert(header::AGE, age.as_secs().min(1 << 31).into());
    let precondition = match status.is_success() {
        true => conditional::evaluate(request, &headers),
        false => Precondition::Proceed,
    };
    let mut body = Payload::EMPTY;
    match (precondition, item.body_len()) {
        (Precondition::Failed, _) => {
            (status, headers) = (StatusCode::PRECONDITION_FAILED, HeaderMap::new())
        }
        (Precondition::NotModified, _) => {
            status = StatusCode::NOT_MODIFIED;
            for name in [header::CONTENT_ENCODING, header::CONTENT_LANGUAGE, header::CONTENT_TYPE] {
                headers.remove(name);
            }
        }
        (_, len) if method == Method::HEAD => {
            headers.extend(len.map(|len| (header::CONTENT_LENGTH, len.into())))
        }
        (_, Some(len)) if status == StatusCode::OK => match range::select(request, &headers, len) {
            Selection::Whole => body = whole(item),
            Selection::Part(part) => {
                status = StatusCode::PARTIAL_CONTENT;
                let range = format!("bytes {}-{}/{len}", part.start, part.end - 1);
                headers.insert(header::CONTENT_RANGE, fields::value(range));
                body = slice(item, part);
            }
            Selection::Unsatisfiable => {
                status = StatusCode::RANGE_NOT_SATISFIABLE;
                headers = HeaderMap::from_iter([(
                    header::CONTENT_RANGE,
                    fields::value(format!("bytes */{len}")),
                )]);
            }
        },
        _ => body = whole(item),
    }
    let mut response = Response::new(body);
    (*response.status_mut(), *response.headers_mut()) = (status, headers);
    response
}

fn whole(item: &Item) -> Payload {
    item.whole()
        .map_or_else(|| Payload::pulled(item.body(0, None), item.body_len()), Payload::Whole)
}

fn slice(item: &Item, Range { start, end }: Range<u64>) -> Payload {
    match item.whole() {
        Some(bytes) => Payload::Whole(bytes.slice(start as usize..end as usize)),
        None => Payload::pulled(item.body(start, Some(end)), Some(end - start)),
    }
}

impl Pieces for Body {
    async fn next_piece(&mut self) -> io::Result<Option<Bytes>> {
        self.next().await.map_err(io::Error::other)
    }
}
