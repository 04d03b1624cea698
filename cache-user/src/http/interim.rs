//! Interim (1xx) responses, on their way from an origin to the client whose request it is answering.
//!
//! hyper's server cannot send them, so they are written to the connection between its own writes.

use std::collections::VecDeque;
use std::io::{self, IoSlice};
use std::pin::{Pin, pin};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use http::{HeaderMap, StatusCode, header};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::sync::{Notify, mpsc};

use super::idle_timeout::IdleTimeout;
use super::policy::fields;

/// More than so many that wait for a slow client are dropped.
const MAX_WAITING: usize = 4;

/// Those of one request. hyper wants what it calls back to be `Send`.
#[derive(Clone, Default)]
pub(super) struct Interim(Arc<(Mutex<Heads>, Notify)>);

type Heads = VecDeque<(StatusCode, HeaderMap)>;

impl Interim {
    pub(super) fn push(&self, status: StatusCode, mut headers: HeaderMap) {
        let (waiting, added) = &*self.0;
        // hyper says "100 Continue" by itself, and a 101 is no interim response.
        if status.as_u16() > 101
            && let Ok(mut waiting) = waiting.lock()
            && waiting.len() < MAX_WAITING
        {
            fields::strip_hop_by_hop(&mut headers);
            headers.remove(header::CONTENT_LENGTH);
            waiting.push_back((status, headers));
            added.notify_one();
        }
    }

    /// Waits for `work`, and has `send` send each that comes before its result.
    pub(super) async fn during<T>(
        &self,
        work: impl Future<Output = T>,
        send: impl AsyncFn(StatusCode, HeaderMap),
    ) -> T {
        let ((waiting, added), mut work) = (&*self.0, pin!(work));
        loop {
            let done = tokio::select! {
                biased;
                done = &mut work => Some(done),
                () = added.notified() => None,
            };
            while let Some((status, headers)) =
                waiting.lock().ok().and_then(|mut it| it.pop_front())
            {
                send(status, headers).await;
            }
            if let Some(done) = done {
                return done;
            }
        }
    }
}

/// A client's connection, into which interim responses can be put.
pub(super) struct ClientStream {
    pub stream: IdleTimeout,
    queued: mpsc::Receiver<Bytes>,
    /// The rest of the one that is being written.
    unwritten: Bytes,
    flushed: Arc<AtomicBool>,
}

pub(super) struct InterimWriter(mpsc::Sender<Bytes>);

impl InterimWriter {
    /// Returns once nothing that hyper writes can come before it.
    pub(super) async fn write(&self, status: StatusCode, headers: HeaderMap) {
        let line =
            format!("HTTP/1.1 {} {}\r\n", status.as_str(), status.canonical_reason().unwrap_or(""));
        _ = self
            .0
            .send([line.as_bytes(), &fields::encode(&headers), b"\r\n"].concat().into())
            .await;
        _ = self.0.reserve().await;
    }
}

impl ClientStream {
    pub(super) fn new(stream: IdleTimeout) -> (Self, InterimWriter) {
        let (sender, queued) = mpsc::channel(1);
        (
            Self { stream, queued, unwritten: Bytes::new(), flushed: Arc::default() },
            InterimWriter(sender),
        )
    }

    /// Says whether hyper has flushed since it last wrote, and so has nothing left to write.
    pub(super) fn flushed(&self) -> Arc<AtomicBool> {
        Arc::clone(&self.flushed)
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
}

impl AsyncRead for ClientStream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(cx, buf)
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
        self.flushed.store(false, Ordering::Relaxed);
        ready!(self.poll_unwritten(cx))?;
        Pin::new(&mut self.stream).poll_write_vectored(cx, bufs)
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
        self.flushed.store(true, Ordering::Relaxed);
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
