//! One connection to an origin: HTTP/1.1 as leniently as browsers read it, and plain bytes beyond that.

use std::cell::Cell;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use bytes::{Bytes, BytesMut};
use http::{Request, Response, header};
use hyper::body::Body;
use hyper::client::conn::http1::{self, SendRequest};
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf};
use tokio::sync::oneshot;

use crate::message::payload::{Chunks, Payload};
use crate::rules::fields;
use crate::runtime::budget::Permit;
use crate::runtime::task;

/// Of a response's head that is parsed.
const MAX_HEAD: usize = 256 << 10;

pub(super) trait Stream: AsyncRead + AsyncWrite + Unpin {}
impl<T: AsyncRead + AsyncWrite + Unpin> Stream for T {}

pub(super) struct Exchanges {
    pub sender: SendRequest<Payload>,
    /// The bytes that have come since the last request.
    read: Rc<Cell<u64>>,
    /// Gives the connection back if hyper could make nothing of those.
    unparsed: Option<oneshot::Receiver<Unparsed>>,
}

impl Exchanges {
    /// It has `memory` for as long as it is open.
    pub(super) async fn open(stream: Box<dyn Stream>, memory: Permit) -> hyper::Result<Self> {
        let mut builder = http1::Builder::new();
        builder
            .max_buf_size(MAX_HEAD)
            .max_headers(fields::MAX_FIELDS)
            .allow_spaces_after_header_name_in_responses(true)
            .allow_obsolete_multiline_headers_in_responses(true)
            .ignore_invalid_headers_in_responses(true)
            .title_case_headers(true);
        let read = Rc::default();
        let stream = TokioIo::new(OriginSocket { stream, read: Rc::clone(&read) });
        let ((sender, mut connection), (give_back, unparsed)) =
            (builder.handshake(stream).await?, oneshot::channel());
        task::spawn(async move {
            _ = std::future::poll_fn(|cx| connection.poll_without_shutdown(cx)).await;
            drop(memory);
            let http1::Parts { io, read_buf, .. } = connection.into_parts();
            let OriginSocket { stream, read } = io.into_inner();
            if read.get() > 0 && read.get() == read_buf.len() as u64 {
                _ = give_back.send(Unparsed { ahead: read_buf, stream });
            }
        });
        Ok(Self { sender, read, unparsed: Some(unparsed) })
    }

    /// The response has no hop-by-hop field, and none of the origin's is an internal one.
    pub(super) async fn send(
        &mut self,
        request: Request<Payload>,
    ) -> hyper::Result<Response<Payload>> {
        let is_first = self.read.replace(0) == 0;
        let sent = self.sender.send_request(request).await;
        let unparsed = self.unparsed.take_if(|_| sent.is_err());
        match (sent, unparsed) {
            (Ok(mut response), _) => {
                let closes = response.status().as_u16() >= 400
                    && response.body().size_hint().exact().is_none()
                    && !response.headers().contains_key(header::TRANSFER_ENCODING);
                fields::strip_hop_by_hop(response.headers_mut());
                fields::strip_internal(response.headers_mut());
                response.headers_mut().extend(closes.then(|| (fields::CLOSES, 1.into())));
                Ok(response.map(Payload::Relayed))
            }
            (Err(error), Some(unparsed)) if error.is_parse() => {
                // On a kept connection, it may be the late end of another client's response.
                let is_own = |it: &Unparsed| is_first || it.ahead.starts_with(b"ICY ");
                let unparsed = unparsed.await.ok().filter(is_own).ok_or(error)?;
                let mut response = Response::new(Payload::generated(unparsed, None));
                response.headers_mut().insert(fields::RAW, 1.into());
                response.headers_mut().insert(header::CACHE_CONTROL, fields::value("no-store"));
                Ok(response)
            }
            (Err(error), _) => Err(error),
        }
    }
}

/// A response that is not HTTP as hyper knows it, such as a radio station's `ICY 200 OK`.
struct Unparsed {
    ahead: Bytes,
    stream: Box<dyn Stream>,
}

impl Chunks for Unparsed {
    async fn next_chunk(&mut self) -> io::Result<Option<Bytes>> {
        if !self.ahead.is_empty() {
            return Ok(Some(std::mem::take(&mut self.ahead)));
        }
        let mut chunk = BytesMut::with_capacity(16 << 10);
        Ok((self.stream.read_buf(&mut chunk).await? > 0).then(|| chunk.freeze()))
    }
}

struct OriginSocket {
    stream: Box<dyn Stream>,
    read: Rc<Cell<u64>>,
}

impl AsyncRead for OriginSocket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buf.filled().len();
        ready!(Pin::new(&mut self.stream).poll_read(cx, buf))?;
        self.read.set(self.read.get() + (buf.filled().len() - before) as u64);
        Poll::Ready(Ok(()))
    }
}

/// An origin that refuses an upload may answer and close at once. The write then stalls for good,
/// so that hyper goes on to read that answer, or to find that there is none.
fn unless_closed<T>(written: Poll<io::Result<T>>) -> Poll<io::Result<T>> {
    use io::ErrorKind::{BrokenPipe, ConnectionReset};
    match written {
        Poll::Ready(Err(error)) if matches!(error.kind(), BrokenPipe | ConnectionReset) => {
            Poll::Pending
        }
        written => written,
    }
}

impl AsyncWrite for OriginSocket {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(buf)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        unless_closed(Pin::new(&mut self.stream).poll_write_vectored(cx, bufs))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        unless_closed(Pin::new(&mut self.stream).poll_flush(cx))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
