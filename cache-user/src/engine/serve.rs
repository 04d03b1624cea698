//! Serving other daemons' pulls.

use std::io;
use std::net::SocketAddr;
use std::task::Poll;
use std::time::Duration;

use cache_core::transfer::{
    Decoder, ItemUpload, KEEP_ALIVE, PieceUpload, TransferRecord, UploadStep,
};
use cache_core::wire::PiecePull;
use cache_core::wire::stream::{Pull, Record};
use cache_core::{Addr, Counter, Refusal, Via};
use tokio::net::TcpListener;
use tokio::time::{Instant, timeout, timeout_at};
use tracing::debug;

use super::Engine;
use super::connection::Connection;
use super::file_reader::OpenReader;
use crate::kernel::now;
use crate::net::{Acceptor, Arrival, Limits};

const CONNECTIONS: Limits = Limits { total: 256, per_address: 64 };

/// How long a connection may wait for its next pull.
const IDLE: Duration = Duration::from_secs(30);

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
            let Ok(mut connection) = Connection::new(stream, Decoder::for_sender()) else {
                continue;
            };
            let Some(seat) = seat else {
                self.with(|inner| inner.node.count(Counter::Busy, 1));
                // An empty socket takes these few bytes at once.
                _ = connection.send(&[Record::Refused(Refusal::Busy).into()]).await;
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
            let record = timeout(IDLE, connection.read(IDLE)).await??;
            match &record {
                TransferRecord::Basic(Record::Pull(pull)) => {
                    self.prove(peer);
                    let last = self.send_item(pull, &mut connection).await?;
                    connection.send(&[last]).await?;
                }
                TransferRecord::PiecePull(pull) => {
                    self.prove(peer);
                    self.send_pieces(pull, &mut connection).await?;
                }
                _ => return Err(io::ErrorKind::InvalidData.into()),
            }
            connection.shrink();
        }
    }

    fn prove(&self, peer: Addr) {
        self.with(|inner| {
            let until = now() + PROOF;
            inner.turn(|turn| turn.mark_validated(peer, until));
            inner.maps.iter_mut().for_each(|maps| maps.kernel.prove(peer, until));
        });
    }

    /// Sends all but the last record, which it returns.
    async fn send_item(
        &self,
        pull: &Pull,
        connection: &mut Connection,
    ) -> io::Result<TransferRecord> {
        let keep_alive = || {
            let progress = self.with(|inner| inner.progress.get(&pull.id).copied());
            Record::KeepAlive(progress.unwrap_or(0)).into()
        };
        let item = match patiently(connection, keep_alive, self.open(pull)).await? {
            Ok(item) => item,
            Err(refusal) => return Ok(Record::Refused(refusal).into()),
        };
        let mut upload = self.with(|inner| inner.turn(|turn| ItemUpload::new(turn, pull)));
        if upload.waits_for_whole() {
            patiently(connection, keep_alive, item.taken_whole()).await?;
        }
        let head = item.head().clone();
        connection.queue(&upload.start(head, item.remaining(), item.body_len(), item.sealed()));

        if let Some(offset) = upload.offset() {
            let mut body = item.body(offset, None).for_peer();
            loop {
                match patiently(connection, keep_alive, body.next()).await? {
                    Ok(Some(data)) => connection.send(&[Record::Data(data).into()]).await?,
                    Ok(None) => break,
                    // Asking again would only have the origin fail again.
                    Err(_) if item.provenance().via == Via::Origin && item.error().is_some() => {
                        return Ok(Record::Refused(Refusal::OriginFailed).into());
                    }
                    Err(_) => return Err(io::Error::other("the item broke off")),
                }
            }
        }
        match item.sealed() {
            Some((seal, _)) => Ok(upload.end(seal)),
            // It ended under another head, which the peer gets by resuming.
            None => {
                self.with(|inner| inner.offers.withdraw(&pull.id));
                Err(io::Error::other("the item's head changed"))
            }
        }
    }

    async fn send_pieces(&self, pull: &PiecePull, connection: &mut Connection) -> io::Result<()> {
        let mut upload = match self.turn(|turn| PieceUpload::accept(turn, pull)) {
            Ok(upload) => upload,
            Err(refusal) => return connection.send(&[Record::Refused(refusal).into()]).await,
        };
        let reader = OpenReader::new(self, upload.reader());
        // Wakes that bring nothing to send must not put off the keep-alive.
        let mut sent = Instant::now();
        loop {
            let records = match self.turn(|turn| upload.poll(turn)) {
                UploadStep::Send(records) => records,
                UploadStep::Load(id) => {
                    let keep_alive = || self.turn(|turn| upload.keep_alive(turn));
                    let loaded = patiently(connection, keep_alive, self.load_piece(&id)).await??;
                    let Some(piece) = loaded else { continue };
                    self.turn(|turn| upload.loaded(turn, id, piece))
                }
                UploadStep::Wait => match timeout_at(sent + KEEP_ALIVE, reader.woken()).await {
                    Ok(()) if sent.elapsed() < KEEP_ALIVE => continue,
                    _ => vec![self.turn(|turn| upload.keep_alive(turn))],
                },
                _ => return Ok(()),
            };
            connection.send(&records).await?;
            sent = Instant::now();
        }
    }
}

/// Waits for `work`, and meanwhile shows the peer that this daemon is alive.
async fn patiently<T>(
    connection: &mut Connection,
    keep_alive: impl Fn() -> TransferRecord,
    work: impl Future<Output = T>,
) -> io::Result<T> {
    let mut work = std::pin::pin!(work);
    // What is queued goes out with the work's result if that is ready, and else now.
    if let Poll::Ready(done) = std::future::poll_fn(|cx| work.as_mut().poll(cx).into()).await {
        return Ok(done);
    }
    connection.send(&[]).await?;
    loop {
        match timeout(KEEP_ALIVE, &mut work).await {
            Ok(done) => return Ok(done),
            Err(_) => connection.send(&[keep_alive()]).await?,
        }
    }
}
