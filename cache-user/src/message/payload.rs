//! The one body type of the proxy: bytes at hand, a peer's body passed on, or chunks read from a
//! file or an item. An error in it always breaks the connection that carries it.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::HeaderMap;
use http_body_util::BodyExt;
use hyper::body::{Body, Frame, Incoming, SizeHint};

use crate::engine::Meter;

/// Something that yields a body chunk by chunk.
pub(crate) trait Chunks: Sized + 'static {
    fn next_chunk(&mut self) -> impl Future<Output = io::Result<Option<Bytes>>>;

    /// The fields that follow the last chunk.
    fn into_trailers(self) -> HeaderMap {
        HeaderMap::new()
    }
}

pub(crate) enum Payload {
    Whole(Bytes),
    Relayed(Incoming),
    Generated {
        next: Option<NextChunk>,
        left: Option<u64>,
    },
    /// The function is told the length of each chunk.
    Counted(Box<Self>, Meter, fn(&Meter, usize)),
}

pub(crate) struct NextChunk(Pin<Box<dyn Future<Output = io::Result<Step>>>>);

enum Step {
    /// With the means to get the one after.
    Chunk(Bytes, NextChunk),
    End(HeaderMap),
}

impl NextChunk {
    fn new(mut chunks: impl Chunks) -> Self {
        Self(Box::pin(async move {
            Ok(match chunks.next_chunk().await? {
                Some(chunk) => Step::Chunk(chunk, Self::new(chunks)),
                None => Step::End(chunks.into_trailers()),
            })
        }))
    }
}

impl Payload {
    pub(crate) const EMPTY: Self = Self::Whole(Bytes::new());

    pub(crate) fn generated(chunks: impl Chunks, len: Option<u64>) -> Self {
        Self::Generated { next: Some(NextChunk::new(chunks)), left: len }
    }

    pub(crate) fn counted(self, meter: Meter, count: fn(&Meter, usize)) -> Self {
        Self::Counted(self.into(), meter, count)
    }

    /// Its next bytes. Its trailer fields go to `trailers`.
    pub(crate) async fn next_data(
        &mut self,
        trailers: &mut HeaderMap,
    ) -> io::Result<Option<Bytes>> {
        while let Some(frame) = self.frame().await {
            match frame?.into_data() {
                Ok(data) => return Ok(Some(data)),
                Err(frame) => *trailers = frame.into_trailers().unwrap_or_default(),
            }
        }
        Ok(None)
    }

    /// Reads it to its end for nobody, so that the transfer behind it is not given up.
    pub(crate) async fn drain(self) {
        self.drain_at_most(u64::MAX).await;
    }

    /// The same, but it gives up after `bytes`.
    pub(crate) async fn drain_at_most(mut self, mut bytes: u64) {
        while let Some(Ok(frame)) = self.frame().await
            && let Some(left) = bytes.checked_sub(frame.data_ref().map_or(0, Bytes::len) as u64)
        {
            bytes = left;
        }
    }
}

impl Body for Payload {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        match self.get_mut() {
            Self::Whole(bytes) => {
                Poll::Ready((!bytes.is_empty()).then(|| Ok(Frame::data(std::mem::take(bytes)))))
            }
            Self::Relayed(incoming) => Pin::new(incoming).poll_frame(cx).map_err(io::Error::other),
            Self::Counted(body, meter, count) => {
                Pin::new(&mut **body).poll_frame(cx).map_ok(|it| {
                    count(meter, it.data_ref().map_or(0, Bytes::len));
                    it
                })
            }
            Self::Generated { next, left } => {
                let Some(NextChunk(next_chunk)) = next else { return Poll::Ready(None) };
                let generated = ready!(next_chunk.as_mut().poll(cx));
                *next = None;
                Poll::Ready(match generated? {
                    Step::Chunk(chunk, after) => {
                        *next = Some(after);
                        *left = left.map(|left| left.saturating_sub(chunk.len() as u64));
                        Some(Ok(Frame::data(chunk)))
                    }
                    Step::End(fields) => (!fields.is_empty()).then(|| Ok(Frame::trailers(fields))),
                })
            }
        }
    }

    fn is_end_stream(&self) -> bool {
        match self {
            Self::Whole(bytes) => bytes.is_empty(),
            Self::Relayed(incoming) => incoming.is_end_stream(),
            Self::Generated { next, .. } => next.is_none(),
            Self::Counted(body, ..) => body.is_end_stream(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Whole(bytes) => SizeHint::with_exact(bytes.len() as u64),
            Self::Relayed(incoming) => incoming.size_hint(),
            Self::Generated { left, .. } => left.map(SizeHint::with_exact).unwrap_or_default(),
            Self::Counted(body, ..) => body.size_hint(),
        }
    }
}
