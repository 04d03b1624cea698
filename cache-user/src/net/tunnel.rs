//! Carrying bytes both ways between two sockets. They wait in the kernel's queues alone, so that an
//! idle or slow tunnel takes no buffer.

use std::cell::Cell;
use std::io::{self, ErrorKind};
use std::net::Shutdown;
use std::os::fd::AsRawFd;
use std::time::Duration;

use bytes::Bytes;
use nix::sys::socket::{MsgFlags, recv};
use socket2::SockRef;
use tokio::io::{AsyncWriteExt, Interest};
use tokio::net::TcpStream;

use super::queues::{ReceiveBuffer, limit_unsent};
use crate::runtime::budget::{BUDGET, Use};

const COST: usize = 2 << 10;
const STALLED: usize = 12 << 10;

/// Runs until both have closed, or nothing has moved for `patience`. The client has sent `ahead`.
pub(crate) async fn carry(
    client: &TcpStream,
    ahead: Bytes,
    mut server: TcpStream,
    patience: Duration,
) -> io::Result<()> {
    let (_memory, has_moved) = (BUDGET.charge(Use::Connections, COST), Cell::new(false));
    [client, &server].into_iter().try_for_each(limit_unsent)?;
    let both_ways = async {
        server.write_all(&ahead).await?;
        drop(ahead);
        tokio::try_join!(pump(client, &server, &has_moved), pump(&server, client, &has_moved))
    };
    let mut both_ways = std::pin::pin!(both_ways);
    loop {
        match tokio::time::timeout(patience, &mut both_ways).await {
            Err(_) if has_moved.take() => {}
            ended => return ended?.map(drop),
        }
    }
}

async fn pump(from: &TcpStream, to: &TcpStream, has_moved: &Cell<bool>) -> io::Result<()> {
    let mut received = ReceiveBuffer::default();
    loop {
        from.readable().await?;
        // One that is held up counts towards a crowd, in which the receive buffers shrink.
        let stalled = BUDGET.charge(Use::Requests, STALLED);
        to.writable().await?;
        drop(stalled);
        match pass_some(from, to) {
            Ok(0) => return SockRef::from(to).shutdown(Shutdown::Write),
            Ok(len) => {
                received.after_read(from, len);
                has_moved.set(true);
            }
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            Err(error) => return Err(error),
        }
        tokio::task::consume_budget().await;
    }
}

/// Takes out of `from` only what `to` has taken. Returns how much that was, which is 0 at the end.
fn pass_some(from: &TcpStream, to: &TcpStream) -> io::Result<usize> {
    let (mut bytes, fd) = ([0; 32 << 10], from.as_raw_fd());
    let peek = || Ok(recv(fd, &mut bytes, MsgFlags::MSG_PEEK)?);
    match from.try_io(Interest::READABLE, peek)? {
        0 => Ok(0),
        len => {
            let taken = to.try_write(&bytes[..len])?;
            Ok(recv(fd, &mut bytes[..taken], MsgFlags::MSG_TRUNC)?)
        }
    }
}
