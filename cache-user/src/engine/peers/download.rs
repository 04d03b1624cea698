//! Running the node's downloads over connections to other daemons.

use std::cell::Cell;
use std::convert::Infallible;
use std::io;
use std::rc::Rc;
use std::time::Duration;

use cache_core::pieces::PIECE_LEN;
use cache_core::transfer::{
    Decoder, ItemDownload, ItemEvent, PieceDownload, PieceEvent, SILENCE, TransferRecord,
};
use cache_core::wire::PiecePull;
use cache_core::wire::stream::Pull;
use cache_core::{Endpoint, FetchId, Flow, ItemId, TransferError, timers};
use log::debug;
use tokio::time::{sleep, timeout};

use super::bursts::{Bursts, RECEIVE_BUFFER};
use super::connection::PeerConnection;
use crate::engine::disk::keep_pace;
use crate::engine::statistics::Meter;
use crate::engine::{BodyWriter, Cache, Engine, fetches, memory};
use crate::net::connect;
use crate::os::now;
use crate::runtime::budget::{BUDGET, Use};
use crate::store::StoredItem;

/// A shorter body is not passed on to other routers until it is verified, so that a bad one can
/// still be fetched from elsewhere.
const VERIFIED_FIRST: u64 = 16 << 10;

/// Data is gathered only for a download of more pieces than this. Each relay that gathers delays
/// the whole download once, which a short one would notice.
const GATHER_PAST: u32 = 128;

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
    fn from(error: TransferError) -> Self {
        Self::Broke(error)
    }
}

/// Whom a pull goes to, and how soon to race another connection against the first.
#[derive(Clone, Copy)]
pub(in crate::engine) struct Peer {
    pub endpoint: Endpoint,
    pub connect_retry: Option<Duration>,
}

/// An item's download, and where its bytes go.
struct Transfer {
    fetch: FetchId,
    id: ItemId,
    download: ItemDownload,
    /// The copy whose body need not be sent again.
    held: Option<Rc<StoredItem>>,
    writer: Option<BodyWriter>,
}

pub(in crate::engine) async fn download_item(
    engine: Engine,
    fetch: FetchId,
    peer: Peer,
    pull: Pull,
) {
    let (id, broken) = (pull.id, engine.fetches.swap_interrupted(fetch, None));
    let held = engine.stored(&id).and_then(|item| item.stored_item()).filter(|_| broken.is_none());
    let (download, writer) = match broken {
        Some((partial, writer)) => (ItemDownload::resume(pull, partial), Some(writer)),
        None => {
            (ItemDownload::new(pull, held.as_ref().map(|it| (it.body_hash, it.body_len))), None)
        }
    };
    let mut transfer = Transfer { fetch, id, download, held, writer };
    let error = match receive_item(&engine, peer, &mut transfer).await {
        Ok(()) => return,
        Err(Stop::Unwanted) => return fetches::cancel(&engine, fetch),
        Err(Stop::Broke(error)) => error,
        Err(Stop::Io(error)) => {
            debug!("a pull from {} broke: {error}", peer.endpoint);
            transfer.download.lost()
        }
    };
    // What nobody has seen is not worth resuming, and may be what was wrong.
    let broken =
        transfer.download.into_partial().zip(transfer.writer.filter(BodyWriter::has_begun));
    engine.fetches.swap_interrupted(fetch, broken);
    engine.event(|node| node.handle_transfer_error(fetch, error));
}

async fn receive_item(engine: &Engine, peer: Peer, transfer: &mut Transfer) -> Result<(), Stop> {
    let Transfer { fetch, id, download, held, writer } = transfer;
    let (mut connection, mut record) = ask(engine, peer, download.request()).await?;
    let mut due = None;
    loop {
        match engine.host.event(|node| download.handle(node, record))? {
            ItemEvent::Progress => engine.fetches.note_progress(*id),
            ItemEvent::Started { head, body_len, expiry } => {
                *held = None;
                if writer.is_none() {
                    let admitted = memory::admit_body(engine, *fetch, body_len.unwrap_or(0));
                    due = Some(admitted.await.ok_or(Stop::Unwanted)?);
                }
                let new =
                    || BodyWriter::new(engine.clone(), *fetch, head.clone(), body_len, expiry);
                let writer = writer.get_or_insert_with(new);
                (writer.head, writer.body_len, writer.expiry) = (head, body_len, expiry);
                if body_len.is_none_or(|len| len >= VERIFIED_FIRST) && !writer.has_begun() {
                    writer.begin().ok_or(Stop::Unwanted)?;
                }
            }
            ItemEvent::Data(data) => {
                let writer = writer.as_mut().ok_or(Stop::Unwanted)?;
                engine.item_meter(&writer.head).count_received(data.len());
                writer.push(&data).await.map_err(|_| Stop::Unwanted)?;
                due.iter_mut().for_each(|due| Cache(engine.clone()).count_arrived(due, data.len()));
            }
            ItemEvent::Finished { seal, body_hash } => {
                break writer.take().ok_or(Stop::Unwanted)?.finish(seal, body_hash);
            }
            ItemEvent::Renewed { head, seal, expiry } => {
                let renewed = held.take().ok_or(Stop::Unwanted)?.renewed(head, seal, expiry);
                break fetches::complete_at_once(engine, *fetch, &Rc::new(renewed));
            }
            _ => {}
        }
        record = connection.read(SILENCE).await?;
    }
    engine.pool.put(peer.endpoint, connection);
    Ok(())
}

pub(in crate::engine) async fn download_pieces(
    engine: Engine,
    fetch: FetchId,
    peer: Peer,
    pull: PiecePull,
) {
    note_link(&engine, &pull, Flow::In, peer.endpoint);
    if pull.contended {
        engine.turns.give_way().await;
    }
    let _piece = BUDGET.charge(Use::Transfers, PIECE_LEN);
    let meter = engine.piece_meter(&pull);
    let mut download = PieceDownload::new(fetch, pull);
    let records = Cell::new(0);
    let received = tokio::select! {
        biased;
        received = receive_pieces(&engine, peer, &mut download, &records, &meter) => received,
        never = report_silence(&engine, peer, &records) => match never {},
    };
    let error = match received {
        Ok(()) | Err(Stop::Unwanted) => return,
        Err(Stop::Broke(error)) => error,
        Err(Stop::Io(error)) => {
            debug!("a pull of pieces from {} broke: {error}", peer.endpoint);
            download.lost()
        }
    };
    engine.event(|node| node.handle_transfer_error(fetch, error));
}

async fn receive_pieces(
    engine: &Engine,
    peer: Peer,
    download: &mut PieceDownload,
    records: &Cell<u32>,
    meter: &Meter,
) -> Result<(), Stop> {
    let (mut connection, mut record) = ask(engine, peer, download.request()).await?;
    loop {
        records.update(|it| it.wrapping_add(1));
        meter.count_received(record.body_len());
        match engine.event(|node| download.handle(node, record))? {
            PieceEvent::Finished => break,
            PieceEvent::Unwanted => return Err(Stop::Unwanted),
            _ => keep_pace(engine).await,
        }
        record = connection.read(SILENCE).await?;
    }
    engine.pool.put(peer.endpoint, connection);
    Ok(())
}

/// Tells the node whenever the count of `records` has stood still for longer than keep-alives allow.
async fn report_silence(engine: &Engine, peer: Peer, records: &Cell<u32>) -> Infallible {
    const LOOKS: u32 = 5;
    let (mut seen, mut quiet) = (0, 0);
    loop {
        sleep(timers::LATE_AGAIN / LOOKS).await;
        quiet = if std::mem::replace(&mut seen, records.get()) == seen { quiet + 1 } else { 1 };
        if quiet % LOOKS == 0 {
            engine.event(|node| node.suspect_peer(peer.endpoint.addr));
        }
    }
}

/// Sends a pull, and waits for the first record of its answer.
pub(super) async fn ask(
    engine: &Engine,
    peer: Peer,
    pull: TransferRecord,
) -> io::Result<(PeerConnection, TransferRecord)> {
    let (bulk, in_bursts) = match &pull {
        TransferRecord::PiecePull(pull) => {
            (pull.run.bulk && pull.run.until > GATHER_PAST, pull.contended)
        }
        _ => (false, false),
    };
    let ask = async |mut connection: PeerConnection| {
        connection.gathers = bulk && !in_bursts;
        connection.send(std::slice::from_ref(&pull)).await?;
        connection.read(SILENCE).await.map(|record| (connection, record))
    };
    if let Some(connection) = engine.pool.take(&peer.endpoint, in_bursts) {
        match ask(connection).await {
            // The peer closed it while it was idle.
            Err(error) if error.kind() != io::ErrorKind::TimedOut => {}
            result => return result,
        }
    }
    let own = engine.host.with(|host| host.node.config().addresses.toward(&peer.endpoint.addr));
    let stream =
        connect(&peer.endpoint, own, peer.connect_retry, in_bursts.then_some(RECEIVE_BUFFER));
    let mut connection =
        PeerConnection::new(timeout(SILENCE, stream).await??, Decoder::for_puller())?;
    connection.bursts = in_bursts.then(Bursts::default);
    ask(connection).await
}

/// Tells the node which interface the pieces of `pull` cross, to or from `peer`.
pub(super) fn note_link(engine: &Engine, pull: &PiecePull, flow: Flow, peer: Endpoint) {
    engine.host.with(|host| {
        let link = peer.link.or_else(|| Some(host.routes.lookup(&peer.addr, now())?.link.0));
        if let Some(link) = link.filter(|_| pull.run.bulk) {
            host.event(|node| node.note_link(flow, link));
        }
    });
}
