//! Keeping the kernel's queues for a TCP socket short. Left alone, each can grow to megabytes, and
//! stays full for as long as a client reads slowly.

use socket2::SockRef;
use tokio::net::TcpStream;
use tokio::time::Instant;

use crate::os::tcp;
use crate::runtime::budget::BUDGET;
use crate::timers::RECEIVE_BUFFER_PERIOD;

/// The most that waits to be sent. The socket is writable below half of this, and then takes a
/// whole piece. What is in flight does not count, so this slows no link.
const UNSENT: u32 = 64 << 10;

/// The least receive buffer, and the size from which the kernel is left to choose.
const RECEIVE: (usize, usize) = (24 << 10, 256 << 10);

pub(crate) const LEAST_READ: usize = 8 << 10;

/// Readies a socket for the daemon's way of writing.
pub(crate) fn limit_unsent(stream: &TcpStream) -> std::io::Result<()> {
    stream.set_nodelay(true)?;
    SockRef::from(stream).set_tcp_notsent_lowat(UNSENT)
}

/// In a crowd, holds a receive buffer to what is read from it in a second, and to an eighth of all
/// that has been. A slow client's first bytes go quickly too.
#[derive(Default)]
pub(crate) struct ReceiveBuffer {
    /// Unless the kernel chooses.
    size: Option<usize>,
    total: usize,
    /// When it was last sized, and the total then.
    sized: Option<(Instant, usize)>,
}

impl ReceiveBuffer {
    /// Whether it is held short.
    pub(crate) fn is_limited(&self) -> bool {
        self.size.is_some()
    }

    /// The most to read at once, for a reader that keeps up to three reads in hand. hyper's buffer
    /// grows only when a read fills it, and so stays at this size.
    pub(crate) fn read_len(&self) -> usize {
        let earned = if self.is_limited() { 0 } else { self.total / 32 };
        earned.clamp(LEAST_READ, 64 << 10).next_power_of_two() - 1
    }

    /// Another response is about to begin.
    pub(crate) fn restart(&mut self, stream: &TcpStream) {
        (self.total, self.sized) = (0, None);
        self.after_read(stream, 0);
    }

    pub(crate) fn after_read(&mut self, stream: &TcpStream, len: usize) {
        self.total = self.total.saturating_add(len);
        let size = match self.sized {
            _ if !BUDGET.is_crowded() => None,
            None => Some(RECEIVE.0),
            Some((since, _)) if since.elapsed() < RECEIVE_BUFFER_PERIOD => return,
            Some((since, before)) => {
                let rate = ((self.total - before) as f32 / since.elapsed().as_secs_f32()) as usize;
                Some(rate.min(self.total / 8).max(RECEIVE.0)).filter(|&size| size < RECEIVE.1)
            }
        };
        self.sized = BUDGET.is_crowded().then(|| (Instant::now(), self.total));
        if std::mem::replace(&mut self.size, size) != size {
            // The kernel doubles it.
            _ = SockRef::from(stream).set_recv_buffer_size(size.unwrap_or(RECEIVE.1) / 2);
            if size.is_none() {
                tcp::unlock_buffers(stream);
            }
        }
    }
}
