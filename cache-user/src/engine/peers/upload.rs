//! Serving other daemons' pulls.

use std::io;
use std::net::SocketAddr;
use std::os::fd::AsRawFd;
use std::task::Poll;

use cache_core::transfer::{
    Decoder, ItemUpload, KEEP_ALIVE, Pass, PieceUpload, TransferRecord, UploadStep,
};
use cache_core::wire::PiecePull;
use cache_core::wire::stream::{Pull, Record};
use cache_core::{Addr, DropCause, Endpoint, Flow, Hops, PullAnswer, Refusal, Via};
use log::debug;
use tokio::net::TcpListener;
use tokio::time::{Instant, timeout, timeout_at};

use super::connection::PeerConnection;
use crate::engine::file_reader::OpenReader;
use crate::engine::piece_loader::PieceLoader;
use crate::engine::{Engine, FetchOutcome, Item, WaiterKind, fetches};
use crate::net::{Accepted, Acceptor, IfIndex, Limits};
use crate::os::now;
use crate::runtime::task;
use crate::timers::{PEER_IDLE, PEER_VALIDATION};

const CONNECTIONS: Limits = Limits { total: 1024, per_address: 384 };

pub(in crate::engine) async fn accept(engine: Engine, listener: TcpListener) {
    let acceptor = Acceptor::new(listener, CONNECTIONS);
    loop {
        let Accepted { stream, from, permit } = acceptor.next().await;
        let peer = Addr::from(from.ip());
        if let Some((cause, link)) = objection(&engine, from) {
            engine.count_drop(cause, peer, link);
            continue;
        }
        let socket = stream.as_raw_fd();
        let Ok(mut connection) = PeerConnection::new(stream, Decoder::for_sender()) else {
            continue;
        };
        let Some(permit) = permit else {
            engine.count_drop(DropCause::Busy, peer, None);
            // An empty socket takes these few bytes at once.
            _ = connection.send(&[Record::Refused(Refusal::Busy).into()]).await;
            continue;
        };
        connection.sender = Some(engine.send_queues.join(peer, socket));
        let link = scope_of(from).map(|link| link.0);
        let (engine, endpoint) = (engine.clone(), Endpoint { addr: peer, port: from.port(), link });
        task::spawn(async move {
            if let Err(error) = serve_peer(&engine, endpoint, connection).await {
                debug!("the connection from {peer} ended: {error}");
                if error.kind() == io::ErrorKind::InvalidData {
                    engine.count_drop(DropCause::Malformed, peer, None);
                }
            }
            drop(permit);
        });
    }
}

fn scope_of(from: SocketAddr) -> Option<IfIndex> {
    match from {
        SocketAddr::V6(from) if from.scope_id() != 0 => Some(IfIndex(from.scope_id())),
        _ => None,
    }
}

/// `None` if `from` may ask, and is reached through a mesh interface.
fn objection(engine: &Engine, from: SocketAddr) -> Option<(DropCause, Option<IfIndex>)> {
    let peer = Addr::from(from.ip());
    engine.host.with(|host| {
        let link = scope_of(from).or_else(|| Some(host.routes.lookup(&peer, now())?.link));
        if !link.is_some_and(|link| host.interfaces.contains_key(&link)) {
            return Some((DropCause::NotMeshInterface, link));
        }
        (!host.node.config().addresses.allows(&peer)).then_some((DropCause::NotAllowed, None))
    })
}

async fn serve_peer(
    engine: &Engine,
    from: Endpoint,
    mut connection: PeerConnection,
) -> io::Result<()> {
    let peer = from.addr;
    loop {
        let record = timeout(PEER_IDLE, connection.read(PEER_IDLE)).await??;
        match &record {
            TransferRecord::Basic(Record::Pull(pull)) => {
                mark_validated(engine, peer);
                if let Some(pass) = Pass::of(pull) {
                    Box::pin(super::pass::serve(engine, &pass, &mut connection)).await?;
                } else {
                    let last = Box::pin(send_item(engine, pull, &mut connection)).await?;
                    connection.send(&[last]).await?;
                }
            }
            TransferRecord::PiecePull(pull) => {
                mark_validated(engine, peer);
                super::download::note_link(engine, pull, Flow::Out, from);
                Box::pin(send_pieces(engine, pull, &mut connection)).await?;
            }
            _ => return Err(io::ErrorKind::InvalidData.into()),
        }
        connection.shrink();
    }
}

fn mark_validated(engine: &Engine, peer: Addr) {
    engine.host.with(|host| {
        let until = now() + PEER_VALIDATION;
        host.event(|node| node.mark_validated(peer, until));
        host.maps.iter_mut().for_each(|maps| maps.kernel.mark_validated(peer, until));
    });
}

/// Sends all but the last record, which it returns.
async fn send_item(
    engine: &Engine,
    pull: &Pull,
    connection: &mut PeerConnection,
) -> io::Result<TransferRecord> {
    let keep_alive = || Record::KeepAlive(engine.fetches.progress(&pull.id)).into();
    let item = match with_keep_alives(connection, keep_alive, open(engine, pull)).await? {
        Ok(item) => item,
        Err(refusal) => return Ok(Record::Refused(refusal).into()),
    };
    let mut upload = engine.host.event(|node| ItemUpload::new(node, pull));
    if upload.waits_for_whole() {
        with_keep_alives(connection, keep_alive, item.taken_whole()).await?;
    }
    let head = item.head().clone();
    let meter = engine.item_meter(&head);
    connection.queue(&upload.start(head, item.remaining(), item.body_len(), item.sealed()));

    if let Some(offset) = upload.offset() {
        let mut body = item.body(offset, None).for_peer();
        loop {
            match with_keep_alives(connection, keep_alive, body.next()).await? {
                Ok(Some(data)) => {
                    meter.count_sent(data.len());
                    connection.send(&[Record::Data(data).into()]).await?;
                }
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
            engine.offers.withdraw(&pull.id);
            Err(io::Error::other("the item's head changed"))
        }
    }
}

async fn send_pieces(
    engine: &Engine,
    pull: &PiecePull,
    connection: &mut PeerConnection,
) -> io::Result<()> {
    let mut upload = match engine.event(|node| PieceUpload::accept(node, pull)) {
        Ok(upload) => upload,
        Err(refusal) => return connection.send(&[Record::Refused(refusal).into()]).await,
    };
    let reader = OpenReader::new(engine, upload.reader());
    let mut loader = PieceLoader::new(engine);
    let end = pull.run.pieces.indexes(pull.run.segment).last().map_or(0, |last| last + 1);
    // Wakes that bring nothing to send must not put off the keep-alive.
    let mut sent = Instant::now();
    let (mut turn, meter) = (None, engine.piece_meter(pull));
    loop {
        let records = match engine.event(|node| upload.poll(node)) {
            UploadStep::Send(records) => records,
            UploadStep::Load(id) => {
                let keep_alive = || engine.event(|node| upload.keep_alive(node));
                let loaded =
                    with_keep_alives(connection, keep_alive, loader.load(id, end)).await??;
                let Some(piece) = loaded else { continue };
                if !piece.seal.is_signed() && can_sign_anew(engine, pull) {
                    engine.event(|node| node.lose_piece(&id));
                    continue;
                }
                engine.event(|node| upload.loaded(node, id, piece))
            }
            UploadStep::Wait => match timeout_at(sent + KEEP_ALIVE, reader.woken()).await {
                Ok(()) if sent.elapsed() < KEEP_ALIVE => continue,
                _ => vec![engine.event(|node| upload.keep_alive(node))],
            },
            _ => break,
        };
        let ends_piece = matches!(records.last(), Some(TransferRecord::Basic(Record::End(_))));
        if pull.contended && ends_piece && turn.is_none() {
            let keep_alive = || engine.event(|node| upload.keep_alive(node));
            turn = Some(with_keep_alives(connection, keep_alive, engine.turns.take()).await?);
        }
        let has_data =
            records.iter().any(|it| matches!(it, TransferRecord::Basic(Record::Data(_))));
        if let Some(sender) = connection.sender.clone().filter(|_| pull.run.bulk && has_data) {
            // The data is here, so the puller must not take this wait for a stall.
            let keep_alive = || Record::KeepAlive(rand::random()).into();
            with_keep_alives(connection, keep_alive, sender.give_way()).await?;
        }
        meter.count_sent(records.iter().map(TransferRecord::body_len).sum());
        connection.send(&records).await?;
        sent = Instant::now();
    }
    drop(reader);
    if let Some(turn) = turn {
        turn.end(|| connection.unacknowledged()).await;
    }
    Ok(())
}

/// A server may have stored a file before it was given a key. It signs only what comes from the origin.
fn can_sign_anew(engine: &Engine, pull: &PiecePull) -> bool {
    let file = &pull.run.file;
    engine.host.with(|host| {
        let catalog = host.node.catalog();
        host.signer.is_some()
            && catalog.get(&file.key().id()).is_some_and(|it| it.distance == Hops(0))
            && catalog.pinned_segments(&file.id()).is_none()
            && (host.node.uplink_fault().is_none()
                || !host.node.is_on_web(file.key().host(), now()))
    })
}

/// The item that another daemon pulls.
async fn open(engine: &Engine, pull: &Pull) -> Result<Item, Refusal> {
    if let Some(offered) = engine.offers.get(pull) {
        return Ok(offered);
    }
    match engine.host.event(|node| node.handle_pull(pull)) {
        PullAnswer::Held => engine.stored(&pull.id).ok_or(Refusal::NotHeld),
        PullAnswer::Refused(refusal) => Err(refusal),
        PullAnswer::Fetch(fetch) => match fetches::join(engine, fetch, WaiterKind::Peer).await {
            FetchOutcome::Item(item) => Ok(item),
            FetchOutcome::Failed(failure) => Err(failure.refusal()),
            FetchOutcome::FromOrigin(_) => Err(Refusal::Unreachable),
        },
    }
}

/// Waits for `work`, and meanwhile shows the peer that this daemon is alive.
async fn with_keep_alives<T>(
    connection: &mut PeerConnection,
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
