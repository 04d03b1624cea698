//! A client's connection, with what hyper's server cannot do by itself: sending the origin's interim
//! responses, passing on a response that is not HTTP, and noticing that the client has left.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use http::{HeaderMap, StatusCode};
use hyper::body::{Body, Frame, SizeHint};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::sync::mpsc;
use tokio::time::{Instant, Sleep, sleep};

use crate::message::payload::Payload;
use crate::net::idle_timeout::IdleTimeout;
use crate::rules::fields;
use crate::runtime::budget::BUDGET;
use crate::timers::{CLIENT_GONE_AFTER, HALF_CLOSE};

/// What hyper says to `Expect` as soon as the body is wanted, before the origin has had its say.
const CONTINUE: &[u8] = b"HTTP/1.1 100 Continue\r\n\r\n";

/// hyper wants a connection that it may upgrade to be `Send`.
#[derive(Default)]
pub(crate) struct StreamFlags {
    /// hyper has flushed since it last wrote, and so has nothing left to write.
    pub flushed: AtomicBool,
    /// A [`Paced`] body waits for that.
    is_awaited: AtomicBool,
    drops_continue: AtomicBool,
    drops_head: AtomicBool,
}

enum Closed {
    No,
    Half,
    Late(Pin<Box<Sleep>>),
}

pub(crate) struct ClientStream {
    pub stream: IdleTimeout,
    queued: mpsc::Receiver<Bytes>,
    /// The rest of the interim response that is being written.
    unwritten: Bytes,
    flags: Arc<StreamFlags>,
    last_read: Instant,
    closed: Closed,
}

/// What a request's handler can do to its connection.
pub(crate) struct ClientControl {
    interim: mpsc::Sender<Bytes>,
    pub flags: Arc<StreamFlags>,
}

impl ClientControl {
    /// Returns once nothing that hyper writes can come before it.
    pub(crate) async fn write_interim(&self, status: StatusCode, headers: HeaderMap) {
        let line =
            format!("HTTP/1.1 {} {}\r\n", status.as_str(), status.canonical_reason().unwrap_or(""));
        let head = [line.as_bytes(), &fields::encode(&headers), b"\r\n"].concat();
        self.write(head.into()).await;
    }

    /// The same for any bytes.
    pub(crate) async fn write(&self, bytes: Bytes) {
        _ = self.interim.send(bytes).await;
        _ = self.interim.reserve().await;
    }

    /// Whether it is left to the origin to ask for the request's body.
    pub(crate) fn drop_continue(&self, drops: bool) {
        self.flags.drops_continue.store(drops, Relaxed);
    }

    /// The next response's body has its head in it.
    pub(crate) fn drop_head(&self) {
        self.flags.drops_head.store(true, Relaxed);
    }
}

impl ClientStream {
    pub(crate) fn new(stream: IdleTimeout) -> (Self, ClientControl) {
        let ((interim, queued), flags) = (mpsc::channel(1), Arc::default());
        let control = ClientControl { interim, flags: Arc::clone(&flags) };
        let (unwritten, last_read) = (Bytes::new(), Instant::now());
        (Self { stream, queued, unwritten, flags, last_read, closed: Closed::No }, control)
    }

    fn poll_unwritten(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while !self.unwritten.is_empty() {
            match ready!(Pin::new(&mut self.stream).poll_write(cx, &self.unwritten))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                written => self.unwritten.advance(written),
            }
        }
        Poll::Ready(Ok(()))
    }

    /// How many of the first `bytes` of a write are hyper's own, and must not reach the client.
    fn unwanted(&self, bytes: &[u8]) -> Option<usize> {
        if self.flags.drops_continue.load(Relaxed) && bytes.starts_with(CONTINUE) {
            self.flags.drops_continue.store(false, Relaxed);
            return Some(CONTINUE.len());
        }
        // hyper writes a head in one piece.
        let is_head = self.flags.drops_head.load(Relaxed) && bytes.starts_with(b"HTTP/1.0 200 ");
        let end = is_head.then(|| bytes.windows(4).position(|it| it == b"\r\n\r\n"))??;
        self.flags.drops_head.store(false, Relaxed);
        Some(end + 4)
    }

    /// Fails once the client has left. hyper does not read while a response is due.
    fn watch(&mut self, cx: &mut Context<'_>) -> io::Result<()> {
        if matches!(self.closed, Closed::No) && self.stream.poll_ended(cx)? {
            self.closed = match self.last_read.elapsed() < HALF_CLOSE {
                true => Closed::Half,
                false => Closed::Late(Box::pin(sleep(CLIENT_GONE_AFTER))),
            };
        }
        let is_gone = match &mut self.closed {
            Closed::Late(silence) => silence.as_mut().poll(cx).is_ready(),
            _ => false,
        };
        if is_gone { Err(io::ErrorKind::ConnectionAborted.into()) } else { Ok(()) }
    }
}

impl AsyncRead for ClientStream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        ready!(Pin::new(&mut self.stream).poll_read(cx, buf))?;
        self.last_read = Instant::now();
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for ClientStream {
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
        self.flags.flushed.store(false, Relaxed);
        ready!(self.poll_unwritten(cx))?;
        if let Some(len) = bufs.iter().find(|it| !it.is_empty()).and_then(|it| self.unwanted(it)) {
            return Poll::Ready(Ok(len));
        }
        if matches!(self.closed, Closed::No) {
            self.watch(cx)?;
        }
        let written = ready!(Pin::new(&mut self.stream).poll_write_vectored(cx, bufs));
        if let Closed::Late(silence) = &mut self.closed {
            silence.as_mut().reset(Instant::now() + CLIENT_GONE_AFTER);
        }
        Poll::Ready(written)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    /// hyper flushes whenever it is woken, and only once it has written all of an earlier response.
    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        loop {
            ready!(self.poll_unwritten(cx))?;
            match self.queued.poll_recv(cx) {
                Poll::Ready(Some(next)) => self.unwritten = next,
                _ => break,
            }
        }
        if !self.flags.flushed.load(Relaxed) && BUDGET.is_crowded() {
            ready!(self.stream.poll_drained(cx))?;
        }
        self.flags.flushed.store(true, Relaxed);
        if self.flags.is_awaited.swap(false, Relaxed) {
            cx.waker().wake_by_ref();
        }
        Poll::Ready(self.watch(cx))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}

/// A response's body. In a crowd, its next chunk is not read until the socket can take it, so that
/// a slow client holds no bytes here. `_held` goes with it.
pub(crate) struct Paced<T> {
    pub body: Payload,
    pub flags: Arc<StreamFlags>,
    pub _held: T,
}

impl<T: Unpin> Body for Paced<T> {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        if !self.flags.flushed.load(Relaxed) && BUDGET.is_crowded() {
            self.flags.is_awaited.store(true, Relaxed);
            return Poll::Pending;
        }
        let frame = ready!(Pin::new(&mut self.body).poll_frame(cx));
        self.flags.flushed.store(false, Relaxed);
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
