//! A TCP stream that fails when nothing moves on it, so that no silent peer holds it for ever.

use std::io::ErrorKind::WouldBlock;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use tokio::io::{AsyncRead, AsyncWrite, Interest, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::{Instant, Sleep};

use super::queues::{LEAST_READ, ReceiveBuffer, limit_unsent};
use crate::os::tcp;
use crate::runtime::budget::{BUDGET, Permit, Use};

/// Is told when the stream writes, and when it waits.
pub(crate) trait Watch: Unpin {
    fn sent(&mut self) {}
    fn poll(&mut self, _: &mut Context<'_>, _: &TcpStream) {}
}

impl Watch for () {}

/// Its reads and writes must be polled by one task.
pub(crate) struct IdleTimeout<W = ()> {
    stream: TcpStream,
    /// Looked at four times in each span of patience, so that moving bytes reads no clock.
    check: Pin<Box<Sleep>>,
    period: Duration,
    quiet_checks: u8,
    times_reads: bool,
    unread: Bytes,
    received: ReceiveBuffer,
    /// What its reader holds beyond the least.
    buffers: Permit,
    watch: W,
}

const CHECKS: u8 = 4;

impl IdleTimeout {
    pub(crate) fn new(stream: TcpStream, patience: Duration) -> Self {
        Self::watched(stream, patience, ())
    }
}

impl<W: Watch> IdleTimeout<W> {
    pub(crate) fn watched(stream: TcpStream, patience: Duration, watch: W) -> Self {
        _ = limit_unsent(&stream);
        let period = patience / CHECKS.into();
        let check = Box::pin(tokio::time::sleep(period));
        Self {
            stream,
            check,
            period,
            quiet_checks: 0,
            times_reads: true,
            unread: Bytes::new(),
            received: ReceiveBuffer::default(),
            buffers: BUDGET.charge(Use::Connections, 0),
            watch,
        }
    }

    /// For a peer that is rightly silent for as long as it waits for this node.
    pub(crate) fn on_writes_only(mut self) -> Self {
        self.times_reads = false;
        self
    }

    /// Ends it with a reset. To an HTTP/1.0 client, an orderly close would pass a broken body off
    /// as whole.
    pub(crate) fn abort(self) {
        tcp::reset(&self.stream);
    }

    /// The next reads give these bytes again, before any that were put back earlier.
    pub(crate) fn put_back(&mut self, bytes: Bytes) {
        self.unread =
            if self.unread.is_empty() { bytes } else { [&bytes[..], &self.unread].concat().into() };
    }

    /// Whether the peer has closed its side, and nothing that it sent is left to read.
    pub(crate) fn poll_ended(&mut self, cx: &mut Context<'_>) -> io::Result<bool> {
        Ok(self.poll_closed(cx)? && self.unread.is_empty())
    }

    /// The same, whatever has been put back.
    pub(crate) fn poll_closed(&mut self, cx: &mut Context<'_>) -> io::Result<bool> {
        match self.stream.poll_peek(cx, &mut ReadBuf::new(&mut [0])) {
            Poll::Ready(len) => Ok(len? == 0),
            Poll::Pending => Ok(false),
        }
    }

    /// The socket, and the bytes that were put back.
    pub(crate) fn into_parts(self) -> (TcpStream, Bytes) {
        (self.stream, self.unread)
    }

    /// Ready once a read would not wait.
    pub(crate) fn poll_readable(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.unread.is_empty() { self.stream.poll_read_ready(cx) } else { Poll::Ready(Ok(())) }
    }

    /// Ready once the socket has sent enough to take a whole piece.
    pub(crate) fn poll_drained(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.pace(cx, |stream, cx| {
            let ask = || tcp::is_writable(&*stream).then_some(()).ok_or(WouldBlock.into());
            loop {
                ready!(stream.poll_write_ready(cx))?;
                if stream.try_io(Interest::WRITABLE, ask).is_ok() {
                    return Poll::Ready(Ok(()));
                }
            }
        })
    }

    fn pace<T>(
        &mut self,
        cx: &mut Context<'_>,
        operation: impl FnOnce(Pin<&mut TcpStream>, &mut Context<'_>) -> Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        if let Poll::Ready(result) = operation(Pin::new(&mut self.stream), cx) {
            self.quiet_checks = 0;
            return Poll::Ready(result);
        }
        self.watch.poll(cx, &self.stream);
        while self.quiet_checks <= CHECKS {
            ready!(self.check.as_mut().poll(cx));
            self.check.as_mut().reset(Instant::now() + self.period);
            self.quiet_checks += 1;
        }
        Poll::Ready(Err(io::ErrorKind::TimedOut.into()))
    }
}

impl<W: Watch> AsyncRead for IdleTimeout<W> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if !self.unread.is_empty() {
            let len = self.unread.len().min(buf.remaining());
            let rest = self.unread.split_off(len);
            buf.put_slice(&std::mem::replace(&mut self.unread, rest));
            return Poll::Ready(Ok(()));
        }
        let (this, before) = (&mut *self, buf.filled().len());
        let most = this.received.read_len();
        this.buffers.set(3 * most.saturating_sub(LEAST_READ));
        let mut read = |stream: Pin<&mut TcpStream>, cx: &mut Context<'_>| {
            if buf.remaining() <= most {
                return stream.poll_read(cx, buf);
            }
            let mut part = ReadBuf::new(buf.initialize_unfilled_to(most));
            ready!(stream.poll_read(cx, &mut part))?;
            let len = part.filled().len();
            buf.advance(len);
            Poll::Ready(Ok(()))
        };
        ready!(match this.times_reads {
            true => this.pace(cx, read),
            false => read(Pin::new(&mut this.stream), cx),
        })?;
        this.received.after_read(&this.stream, buf.filled().len() - before);
        Poll::Ready(Ok(()))
    }
}

impl<W: Watch> AsyncWrite for IdleTimeout<W> {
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
        let Self { watch, received, stream, times_reads, .. } = &mut *self;
        watch.sent();
        if *times_reads {
            received.restart(stream);
        }
        self.pace(cx, |stream, cx| stream.poll_write_vectored(cx, bufs))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    use tokio::net::TcpListener;

    use super::*;

    #[tokio::test]
    async fn a_peer_that_stops_reading_is_timed_out_and_reset() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let mut peer = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        let mut paced =
            IdleTimeout::new(listener.accept().await.unwrap().0, Duration::from_millis(40));
        let error = paced.write_all(&vec![0; 64 << 20]).await.unwrap_err();
        assert_eq!(error.kind(), io::ErrorKind::TimedOut);
        paced.abort();
        let error = peer.read_to_end(&mut Vec::new()).await.unwrap_err();
        assert_eq!(error.kind(), io::ErrorKind::ConnectionReset);
    }
}
