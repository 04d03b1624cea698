//! Serving other daemons' pulls.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use cache_core::wire::stream::{Pull, Record, Start};
use cache_core::{Addr, Counter, Delivery, Refusal, Via};
use tokio::net::TcpListener;
use tokio::time::timeout;
use tracing::debug;

use super::Engine;
use super::records::Connection;
use crate::kernel::now;
use crate::net::{Acceptor, Arrival, Limits};

const CONNECTIONS: Limits = Limits { total: 256, per_address: 64 };

/// How long a connection may wait for its next pull.
const IDLE: Duration = Duration::from_secs(30);

const KEEP_ALIVE: Duration = Duration::from_secs(1);

/// How long a TCP handshake lifts the rate limit for its address.
const PROOF: Duration = Duration::from_secs(600);

impl Engine {
    pub async fn serve_pulls(self, listener: TcpListener) {
        let acceptor = Acceptor::new(listener, CONNECTIONS);
        loop {
            let Arrival { stream, from, seat } = acceptor.next().await;
            let peer = Addr::from(from.ip());
            if !self.admits(from) {
                self.with(|inner| inner.node.count(Counter::Denied, 1));
                continue;
            }
            let Ok(mut connection) = Connection::new(stream, Pull::MAX_LEN) else { continue };
            let Some(seat) = seat else {
                self.with(|inner| inner.node.count(Counter::Busy, 1));
                // An empty socket takes these few bytes at once.
                _ = connection.send(&Record::Refused(Refusal::Busy)).await;
                continue;
            };
            let engine = self.clone();
            tokio::task::spawn_local(async move {
                if let Err(error) = engine.serve_peer(peer, connection).await {
                    debug!("the connection from {peer} ended: {error}");
                }
                drop(seat);
            });
        }
    }

    /// Whether `from` may ask, and is reached through a mesh interface.
    fn admits(&self, from: SocketAddr) -> bool {
        let peer = Addr::from(from.ip());
        self.with(|inner| {
            let link = match from {
                SocketAddr::V6(from) if from.scope_id() != 0 => Some(from.scope_id()),
                _ => inner.routes.lookup(&peer, now()).map(|route| route.link),
            };
            link.is_some_and(|link| inner.interfaces.contains_key(&link))
                && inner.node.config().addresses.allows(&peer)
        })
    }

    async fn serve_peer(&self, peer: Addr, mut connection: Connection) -> io::Result<()> {
        loop {
            let Record::Pull(pull) = timeout(IDLE, connection.read(IDLE)).await?? else {
                return Err(io::ErrorKind::InvalidData.into());
            };
            self.with(|inner| {
                let until = now() + PROOF;
                inner.turn(|turn| turn.prove(peer, until));
                inner.maps.iter_mut().for_each(|maps| maps.kernel.prove(peer, until));
            });
            let last = self.send_item(&pull, &mut connection).await?;
            connection.send(&last).await?;
            connection.shrink();
        }
    }

    /// Sends all but the last record, which it returns.
    async fn send_item(&self, pull: &Pull, connection: &mut Connection) -> io::Result<Record> {
        let item = match self.patiently(pull, connection, self.open(pull)).await? {
            Ok(item) => item,
            Err(refusal) => return Ok(Record::Refused(refusal)),
        };
        if self.with(|inner| inner.node.config().delivery) != Delivery::CutThrough {
            self.patiently(pull, connection, item.taken_whole()).await?;
        }
        let sealed = item.sealed();
        let unchanged = sealed.as_ref().is_some_and(|(_, body_hash)| pull.have == Some(*body_hash));
        let (head, remaining, body_len) = (item.head().clone(), item.remaining(), item.body_len());
        connection.queue(&Record::Start(Start { head, remaining, body_len, unchanged, sealed }));

        if !unchanged {
            let mut body = item.body(pull.offset, None).for_peer();
            loop {
                match self.patiently(pull, connection, body.next()).await? {
                    Ok(Some(data)) => connection.flush(&data).await?,
                    Ok(None) => break,
                    // Asking again would only have the origin fail again.
                    Err(_) if item.provenance().via == Via::Origin && item.has_failed() => {
                        return Ok(Record::Refused(Refusal::OriginFailed));
                    }
                    Err(_) => return Err(io::Error::other("the item broke off")),
                }
            }
        }
        match item.sealed() {
            Some((seal, _)) => Ok(Record::End(seal)),
            // It ended under another head, which the peer gets by resuming.
            None => {
                self.with(|inner| inner.offers.withdraw(&pull.id));
                Err(io::Error::other("the item's head changed"))
            }
        }
    }

    /// Waits for `work`, and meanwhile shows the peer that this daemon is alive.
    async fn patiently<T>(
        &self,
        pull: &Pull,
        connection: &mut Connection,
        work: impl Future<Output = T>,
    ) -> io::Result<T> {
        let mut work = std::pin::pin!(work);
        // What is queued goes out with the work's result if that is ready, and else now.
        if let std::task::Poll::Ready(done) =
            std::future::poll_fn(|cx| work.as_mut().poll(cx).into()).await
        {
            return Ok(done);
        }
        connection.flush(&[]).await?;
        loop {
            match timeout(KEEP_ALIVE, &mut work).await {
                Ok(done) => return Ok(done),
                Err(_) => {
                    let progress = self.with(|inner| inner.progress.get(&pull.id).copied());
                    connection.send(&Record::KeepAlive(progress.unwrap_or(0))).await?;
                }
            }
        }
    }
}
