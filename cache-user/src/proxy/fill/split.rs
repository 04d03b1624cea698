//! Reading ahead in an origin's response, to decide whether it is a large file.
//!
//! A body that comes slowly and has no length goes to its client as it comes. A copy is taken on
//! the way, in case it ends while it is still short.

use std::io;
use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use cache_core::pieces::{MAX_WHOLE_BODY, PIECE_LEN};
use http::{HeaderMap, Response};
use http_body_util::BodyExt;
use hyper::body::Body;
use tokio::time::{Instant, timeout_at};

use super::part::{self, is_large};
use crate::message::payload::{Chunks, Payload};
use crate::runtime::budget::{BUDGET, Permit, SPARE, Use};
use crate::timers::{BODY_START_TIME, COMPARE_TIME, ERROR_LENGTH_TIME};

/// How much of a body tells a page from a file.
const START_LEN: u64 = 15;

/// An empty permit for bytes of a body that are read ahead.
pub(super) fn ahead_permit() -> Permit {
    BUDGET.charge(Use::Transfers, 0)
}

/// Whether more may be read ahead.
pub(super) fn may_read_ahead() -> bool {
    BUDGET.room() > SPARE
}

/// Whether its body has more than an item may, as far as a short wait tells.
pub(crate) async fn is_long(response: &mut Response<Payload>) -> bool {
    let body = Probed::read(response, ERROR_LENGTH_TIME).await;
    let len = body.len.unwrap_or(body.ahead.len() as u64);
    *response.body_mut() = body.into_body();
    len > MAX_WHOLE_BODY
}

/// A response's body, of which the start may have been read.
pub(super) struct Probed {
    pub ahead: Bytes,
    pub charge: Permit,
    pub rest: Payload,
    /// What broke it while it was read ahead.
    error: Option<io::Error>,
    /// Those that were read ahead.
    pub trailers: HeaderMap,
    pub len: Option<u64>,
    pub part: Option<Range<u64>>,
}

impl Probed {
    /// Reads a body of unknown length until it ends, proves large, or has taken `time`.
    pub(super) async fn read(response: &mut Response<Payload>, time: Duration) -> Self {
        let body = Self::new(response);
        if body.len.is_some() { body } else { body.read_ahead(MAX_WHOLE_BODY, time).await }
    }

    /// Reads any body until it ends, or has more than `len` bytes.
    pub(super) async fn read_past(response: &mut Response<Payload>, len: u64) -> Self {
        Self::new(response).read_ahead(len, COMPARE_TIME).await
    }

    /// Reads the first bytes of a 200's body, which mostly come with its head.
    pub(super) async fn read_start(response: &mut Response<Payload>) -> Self {
        let body = Self::new(response);
        if response.status() == http::StatusCode::OK {
            body.read_ahead(START_LEN, BODY_START_TIME).await
        } else {
            body
        }
    }

    fn new(response: &mut Response<Payload>) -> Self {
        let (len, part) = match part::of(response) {
            Some(range) => (Some(range.len), Some(range.part.clone())),
            None => (response.body().size_hint().exact(), None),
        };
        let rest = std::mem::replace(response.body_mut(), Payload::EMPTY);
        let charge = ahead_permit();
        Self {
            ahead: Bytes::new(),
            charge,
            rest,
            error: None,
            trailers: HeaderMap::new(),
            len,
            part,
        }
    }

    async fn read_ahead(mut self, len: u64, time: Duration) -> Self {
        let (deadline, mut ahead) = (Instant::now() + time, Vec::new());
        while self.error.is_none()
            && ahead.len() as u64 <= len
            && (may_read_ahead() || ahead.is_empty())
            && let Ok(frame) = timeout_at(deadline, self.rest.frame()).await
        {
            match frame {
                Some(Ok(frame)) => match frame.into_data() {
                    Ok(data) => ahead.extend(data),
                    Err(frame) => self.trailers = frame.into_trailers().unwrap_or_default(),
                },
                Some(Err(error)) => self.error = Some(error),
                None => {
                    (self.len, self.rest) = (Some(ahead.len() as u64), Payload::EMPTY);
                    break;
                }
            }
            self.charge.set(ahead.len());
        }
        Self { ahead: ahead.into(), ..self }
    }

    /// Whether all of it has been read ahead.
    pub(super) fn is_complete(&self) -> bool {
        self.error.is_none() && self.len == Some(self.ahead.len() as u64)
    }

    /// A body that trickles stays whole, so that it need not wait for each piece to fill.
    pub(super) fn is_large(&self) -> bool {
        self.error.is_none() && self.len.map_or(self.ahead.len() >= PIECE_LEN, is_large)
    }

    /// All of it, as it was.
    pub(super) fn into_body(self) -> Payload {
        if self.ahead.is_empty() && self.error.is_none() {
            return self.rest;
        }
        let len = self.len;
        Payload::generated(self, len)
    }
}

impl Chunks for Probed {
    async fn next_chunk(&mut self) -> io::Result<Option<Bytes>> {
        if !self.ahead.is_empty() {
            self.charge.set(0);
            return Ok(Some(std::mem::take(&mut self.ahead)));
        }
        self.error.take().map_or(Ok(()), Err)?;
        self.rest.next_data(&mut self.trailers).await
    }

    fn into_trailers(self) -> HeaderMap {
        self.trailers
    }
}

struct Tee<F> {
    body: Payload,
    trailers: HeaderMap,
    copy: Option<(Vec<u8>, Permit, F)>,
}

/// `keep` gets all of `body`, once that has been read to its end.
pub(super) fn tee(body: Payload, keep: impl FnOnce(Bytes) + 'static) -> Payload {
    let copy = Some((Vec::new(), ahead_permit(), keep));
    Payload::generated(Tee { body, trailers: HeaderMap::new(), copy }, None)
}

impl<F: FnOnce(Bytes) + 'static> Chunks for Tee<F> {
    async fn next_chunk(&mut self) -> io::Result<Option<Bytes>> {
        let data = self.body.next_data(&mut self.trailers).await?;
        match (&data, self.copy.take()) {
            (Some(data), Some((mut copy, mut charge, keep)))
                if (copy.len() + data.len()) as u64 <= MAX_WHOLE_BODY && may_read_ahead() =>
            {
                copy.extend_from_slice(data);
                charge.set(copy.len());
                self.copy = Some((copy, charge, keep));
            }
            (None, Some((copy, _, keep))) => keep(copy.into()),
            _ => {}
        }
        Ok(data)
    }

    fn into_trailers(self) -> HeaderMap {
        self.trailers
    }
}
