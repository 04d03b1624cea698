//! Keeping the kernel's queues for a TCP socket short. Left alone, each can grow to megabytes, and
//! stays full for as long as a client reads slowly.

use std::time::Duration;

use socket2::SockRef;
use tokio::net::TcpStream;
use tokio::time::Instant;

use crate::budget::BUDGET;
use crate::os::tcp;

/// The most that waits to be sent. The socket is writable below half of this, and then takes a
/// whole piece. What is in flight does not count, so this slows no link.
const UNSENT: u32 = 64 << 10;

/// The least receive buffer, and the size from which the kernel is left to choose.
const RECEIVE: (usize, usize) = (24 << 10, 256 << 10);

const PERIOD: Duration = Duration::from_millis(250);

/// Readies a socket for the daemon's way of writing.
pub(crate) fn limit_unsent(stream: &TcpStream) -> std::io::Result<()> {
    stream.set_nodelay(true)?;
    SockRef::from(stream).set_tcp_notsent_lowat(UNSENT)
}

/// In a crowd, holds a receive buffer to what is read from it in a second.
#[derive(Default)]
pub(crate) struct ReceiveBuffer {
    /// Unless the kernel chooses.
    size: Option<usize>,
    /// Since when it has counted how many bytes.
    read: Option<(Instant, usize)>,
}

impl ReceiveBuffer {
    /// The most that is worth reading at once.
    pub(crate) fn read_len(&self) -> usize {
        self.size.map_or(usize::MAX, |size| size / 6)
    }

    pub(crate) fn after_read(&mut self, stream: &TcpStream, len: usize) {
        let size = match &mut self.read {
            _ if !BUDGET.is_crowded() => None,
            None => Some(RECEIVE.0),
            Some((since, bytes)) => {
                *bytes += len;
                let millis = since.elapsed().as_millis().max(PERIOD.as_millis());
                let rate = (*bytes as u128 * 1000 / millis) as usize;
                if since.elapsed() < PERIOD && self.size.is_none_or(|size| rate < 8 * size) {
                    return;
                }
                Some(rate.max(RECEIVE.0)).filter(|&size| size < RECEIVE.1)
            }
        };
        self.read = BUDGET.is_crowded().then(|| (Instant::now(), 0));
        if std::mem::replace(&mut self.size, size) != size {
            // The kernel doubles it.
            _ = SockRef::from(stream).set_recv_buffer_size(size.unwrap_or(RECEIVE.1) / 2);
            if size.is_none() {
                tcp::unlock_buffers(stream);
            }
        }
    }
}
