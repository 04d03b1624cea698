//! Running the node's downloads over connections to other daemons.

use std::io;
use std::rc::Rc;
use std::time::Duration;

use cache_core::transfer::{
    Decoder, ItemDownload, ItemEvent, PieceDownload, PieceEvent, SILENCE, TransferRecord,
};
use cache_core::wire::PiecePull;
use cache_core::wire::stream::Pull;
use cache_core::{Endpoint, FetchId, ItemId, TransferError};
use tokio::time::timeout;
use tracing::debug;

use super::Engine;
use super::connection::Connection;
use super::inflow::Inflow;
use crate::net::connect;
use crate::store::Object;

/// A shorter body is not passed on to other routers until it is verified, so that a bad one can
/// still be fetched from elsewhere.
const VERIFIED_FIRST: u64 = 16 << 10;

/// Why a pull stopped short.
enum Stop {
    Io(io::Error),
    Broke(TransferError),
    Unwanted,
}

impl From<io::Error> for Stop {
    fn from(error: io::Error) -> Self {
        Self::Io(error)
    }
}

impl From<TransferError> for Stop {
    fn from(breakage: TransferError) -> Self {
        Self::Broke(breakage)
    }
}

/// Whom a pull goes to, and how soon to race another connection against the first.
#[derive(Clone, Copy)]
pub(super) struct Peer {
    pub endpoint: Endpoint,
    pub redial: Option<Duration>,
}

/// An item's download, and where its bytes go.
struct Transfer {
    fetch: FetchId,
    id: ItemId,
    download: ItemDownload,
    /// The copy whose body need not be sent again.
    held: Option<Rc<Object>>,
    inflow: Option<Inflow>,
}

impl Engine {
    pub(super) async fn pull(self, fetch: FetchId, peer: Peer, pull: Pull) {
        let (id, broken) = (pull.id, self.with(|inner| inner.pending(fetch).broken.take()));
        let held = self.held(&id).and_then(|item| item.object()).filter(|_| broken.is_none());
        let (download, inflow) = match broken {
            Some((partial, inflow)) => (ItemDownload::resume(pull, partial), Some(inflow)),
            None => {
                (ItemDownload::new(pull, held.as_ref().map(|it| (it.body_hash, it.body_len))), None)
            }
        };
        let mut transfer = Transfer { fetch, id, download, held, inflow };
        let breakage = match self.receive_item(peer, &mut transfer).await {
            Ok(()) => return,
            Err(Stop::Unwanted) => return self.abandon(fetch),
            Err(Stop::Broke(breakage)) => breakage,
            Err(Stop::Io(error)) => {
                debug!("a pull from {} broke: {error}", peer.endpoint);
                transfer.download.lost()
            }
        };
        // What nobody has seen is not worth resuming, and may be what was wrong.
        let broken =
            transfer.download.into_partial().zip(transfer.inflow.filter(Inflow::has_begun));
        self.with(|inner| inner.pending(fetch).broken = broken);
        self.turn(|turn| turn.handle_transfer_error(fetch, breakage));
    }

    async fn receive_item(&self, peer: Peer, transfer: &mut Transfer) -> Result<(), Stop> {
        let Transfer { fetch, id, download, held, inflow } = transfer;
        let (mut connection, mut record) = self.ask(peer, download.request()).await?;
        loop {
            match self.with(|inner| inner.turn(|turn| download.handle(turn, record)))? {
                ItemEvent::Progress => self.note_progress(*id),
                ItemEvent::Started { head, body_len, expiry } => {
                    *held = None;
                    let new = || Inflow::new(self.clone(), *fetch, head.clone(), body_len, expiry);
                    let inflow = inflow.get_or_insert_with(new);
                    (inflow.head, inflow.body_len, inflow.expiry) = (head, body_len, expiry);
                    if body_len.is_none_or(|len| len >= VERIFIED_FIRST) && !inflow.has_begun() {
                        inflow.begin().ok_or(Stop::Unwanted)?;
                    }
                }
                ItemEvent::Data(data) => {
                    let inflow = inflow.as_mut().ok_or(Stop::Unwanted)?;
                    inflow.push(&data).await.map_err(|_| Stop::Unwanted)?;
                }
                ItemEvent::Finished { seal, body_hash } => {
                    break inflow.take().ok_or(Stop::Unwanted)?.finish(seal, body_hash);
                }
                ItemEvent::Renewed { head, seal, expiry } => {
                    let renewed = held.take().ok_or(Stop::Unwanted)?.renewed(head, seal, expiry);
                    break self.complete_at_once(*fetch, &Rc::new(renewed));
                }
                _ => {}
            }
            record = connection.read(SILENCE).await?;
        }
        self.with(|inner| inner.idle.put(peer.endpoint, connection));
        Ok(())
    }

    pub(super) async fn pull_pieces(self, fetch: FetchId, peer: Peer, pull: PiecePull) {
        let mut download = PieceDownload::new(fetch, pull);
        let breakage = match self.receive_pieces(peer, &mut download).await {
            Ok(()) | Err(Stop::Unwanted) => return,
            Err(Stop::Broke(breakage)) => breakage,
            Err(Stop::Io(error)) => {
                debug!("a pull of pieces from {} broke: {error}", peer.endpoint);
                download.lost()
            }
        };
        self.turn(|turn| turn.handle_transfer_error(fetch, breakage));
    }

    async fn receive_pieces(&self, peer: Peer, download: &mut PieceDownload) -> Result<(), Stop> {
        let (mut connection, mut record) = self.ask(peer, download.request()).await?;
        loop {
            match self.turn(|turn| download.handle(turn, record))? {
                PieceEvent::Finished => break,
                PieceEvent::Unwanted => return Err(Stop::Unwanted),
                _ => self.keep_pace_with_disk().await,
            }
            record = connection.read(SILENCE).await?;
        }
        self.with(|inner| inner.idle.put(peer.endpoint, connection));
        Ok(())
    }

    /// Sends a pull, and waits for the first record of its answer.
    async fn ask(
        &self,
        peer: Peer,
        pull: TransferRecord,
    ) -> io::Result<(Connection, TransferRecord)> {
        let ask = async |mut connection: Connection| {
            connection.send(std::slice::from_ref(&pull)).await?;
            connection.read(SILENCE).await.map(|record| (connection, record))
        };
        if let Some(connection) = self.with(|inner| inner.idle.take(&peer.endpoint)) {
            match ask(connection).await {
                // The peer closed it while it was idle.
                Err(error) if error.kind() != io::ErrorKind::TimedOut => {}
                result => return result,
            }
        }
        let own = self.with(|inner| inner.node.config().addresses.toward(&peer.endpoint.addr));
        let stream = timeout(SILENCE, connect(&peer.endpoint, own, peer.redial)).await??;
        ask(Connection::new(stream, Decoder::for_puller())?).await
    }
}
