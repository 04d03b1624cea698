//! Both ends of a pass, on connections between daemons.

use std::io;

use cache_core::transfer::{
    KEEP_ALIVE, Pass, PassDownload, PassPart, PassUpload, SILENCE, TransferRecord,
};
use cache_core::wire::stream::Record;
use cache_core::{Endpoint, Failure, Refusal, TransferError};
use tokio::sync::mpsc;
use tokio::time::timeout;

use super::connection::PeerConnection;
use super::download::{Peer, ask};
use crate::engine::Engine;
use crate::engine::statistics::Meter;

/// The response to a pass, as it arrives. Dropping it ends the pass.
pub(crate) struct PassReader {
    engine: Engine,
    server: Endpoint,
    download: PassDownload,
    /// `None` after the end.
    connection: Option<PeerConnection>,
    first: Option<TransferRecord>,
    meter: Meter,
}

impl PassReader {
    pub(in crate::engine) async fn open(
        engine: &Engine,
        server: Endpoint,
        download: PassDownload,
        meter: Meter,
    ) -> Result<Self, Failure> {
        let asked = ask(engine, Peer { endpoint: server, connect_retry: None }, download.request());
        let (connection, first) = asked.await.map_err(|_| Failure::Unreachable)?;
        let (engine, connection, first) = (engine.clone(), Some(connection), Some(first));
        Ok(Self { engine, server, download, connection, first, meter })
    }

    pub(crate) fn server(&self) -> cache_core::Addr {
        self.server.addr
    }

    pub(crate) async fn next(&mut self) -> Result<PassPart, Failure> {
        let Self { engine, server, download, connection, first, meter } = self;
        loop {
            let open = connection.as_mut().ok_or(Failure::Unreachable)?;
            let record = match first.take() {
                Some(record) => record,
                None => open.read(SILENCE).await.map_err(|_| Failure::Unreachable)?,
            };
            engine.host.event(|node| node.hear_peer(server.addr));
            match engine.host.event(|node| download.handle(node, record)) {
                Ok(None) => {}
                Ok(Some(part)) => {
                    meter.count_received(body_len(&part));
                    if let Some(free) = connection.take_if(|_| matches!(part, PassPart::End(_))) {
                        engine.pool.put(*server, free);
                    }
                    return Ok(part);
                }
                Err(TransferError::Refused(refusal)) => return Err(Failure::Refused(refusal)),
                Err(TransferError::Bad(error)) => {
                    return Err(Failure::Rejected { holder: server.addr, error });
                }
                Err(_) => return Err(Failure::Unreachable),
            }
        }
    }
}

fn body_len(part: &PassPart) -> usize {
    if let PassPart::Data(data) = part { data.len() } else { 0 }
}

/// Answers another router's pass.
pub(super) async fn serve(
    engine: &Engine,
    pass: &Pass,
    connection: &mut PeerConnection,
) -> io::Result<()> {
    let ((sender, mut parts), mut upload) = (mpsc::channel(1), PassUpload::new(pass));
    let meter = engine.meter(pass.host());
    let fetching = async move {
        Ok(match engine.origin.get() {
            Some(origin) => origin.pass(pass, sender).await,
            None => Err(Refusal::Busy),
        })
    };
    let sending = async {
        loop {
            let part = tokio::select! {
                biased;
                part = timeout(KEEP_ALIVE, parts.recv()) => part,
                () = connection.closed() => return Err(io::ErrorKind::ConnectionAborted.into()),
            };
            let Ok(part) = part else {
                connection.send(&[Record::KeepAlive(0).into()]).await?;
                continue;
            };
            let Some(part) = part else { return io::Result::Ok(()) };
            meter.count_sent(body_len(&part));
            let records = engine.host.with(|host| upload.records(part, host.signer.as_ref()));
            connection.send(&records.map_err(io::Error::other)?).await?;
        }
    };
    match tokio::try_join!(fetching, sending)? {
        (Ok(()), ()) => Ok(()),
        (Err(refusal), ()) => connection.send(&[Record::Refused(refusal).into()]).await,
    }
}
