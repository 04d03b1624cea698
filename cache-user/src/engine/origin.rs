//! Fetches that this node must make itself, as a server or because it knows none.

use cache_core::pieces::{Piece, Run};
use cache_core::{FetchId, Key, Refusal};

use super::{Engine, FetchOutcome, PieceJob, WritePermit, disk};
use crate::runtime::task;
use crate::timers::PIECE_JOB_GRACE;

/// The first application that waits for the item asks the origin, with its own header fields. If
/// only other routers wait, the [`Origin`](super::Origin) does.
pub(super) fn fetch_item(engine: &Engine, fetch: FetchId, key: Key) {
    let application = engine.fetches.take_application(fetch);
    let permit = WritePermit::issue(engine, fetch, key, engine.fetches.has_reader(fetch));
    if let Some(application) = application {
        _ = application.send(FetchOutcome::FromOrigin(permit));
    } else if let Some(origin) = engine.origin.get().cloned() {
        task::spawn(async move { origin.fetch_item(permit).await });
    }
}

pub(super) fn fetch_pieces(engine: &Engine, fetch: FetchId, run: Run, for_application: bool) {
    let (engine, job) = (engine.clone(), PieceJob::new(engine, fetch, run, for_application));
    task::spawn(async move {
        let fetched = match engine.origin.get() {
            Some(origin) => tokio::select! {
                fetched = origin.fetch_pieces(&job) => fetched,
                () = job.abandoned() => Ok(()),
            },
            None => Err(Refusal::OriginFailed),
        };
        if let Err(refusal) = fetched {
            engine.event(|node| node.refuse(fetch, refusal));
        }
    });
}

impl PieceJob {
    fn new(engine: &Engine, fetch: FetchId, run: Run, for_application: bool) -> Self {
        Self { engine: engine.clone(), fetch, file: run.file, until: run.until, for_application }
    }

    /// The pieces that are still wanted, if any are.
    pub(crate) fn remaining(&self) -> Option<Run> {
        let fetch = self.fetch;
        self.engine.host.event(|node| node.remaining(fetch))
    }

    /// Returns a while after the last of its pieces has stopped being wanted.
    async fn abandoned(&self) {
        while self.remaining().is_some() {
            tokio::time::sleep(PIECE_JOB_GRACE).await;
        }
        tokio::time::sleep(PIECE_JOB_GRACE).await;
    }

    pub(crate) fn signs(&self) -> bool {
        self.engine.host.with(|host| host.signer.is_some())
    }

    /// Signs `pieces` together, and passes them on. They need not be those that were asked for.
    pub(crate) async fn supply(&self, mut pieces: Vec<(u32, Piece)>) {
        let file = &self.file;
        self.engine.host.with(|host| {
            host.signer
                .iter()
                .for_each(|signer| Piece::sign_together(file.id(), &mut pieces, signer));
        });
        for (index, piece) in pieces {
            self.engine.event(|node| node.supply_piece(file, index, piece));
        }
        disk::keep_pace(&self.engine).await;
    }
}
