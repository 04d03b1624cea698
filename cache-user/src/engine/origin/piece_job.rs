//! Pieces that are to be fetched from their origin.

use std::time::Duration;

use cache_core::FetchId;
use cache_core::pieces::{File, Piece, Run};

use crate::engine::{Engine, disk};

/// How long a job may go on with a piece that is no longer wanted. To break off ends the origin's
/// response, which the next job may need.
const GRACE: Duration = Duration::from_secs(2);

pub(crate) struct PieceJob {
    engine: Engine,
    fetch: FetchId,
    pub file: File,
    /// The piece before which their reader will stop.
    pub until: u32,
    /// An application here waits for them, so this node must fetch them though it may be no server.
    pub for_application: bool,
}

impl PieceJob {
    pub(super) fn new(engine: &Engine, fetch: FetchId, run: Run, for_application: bool) -> Self {
        Self { engine: engine.clone(), fetch, file: run.file, until: run.until, for_application }
    }

    /// The pieces that are still wanted, if any are.
    pub(crate) fn remaining(&self) -> Option<Run> {
        let fetch = self.fetch;
        self.engine.host.event(|node| node.remaining(fetch))
    }

    /// Returns a while after the last of its pieces has stopped being wanted.
    pub(super) async fn abandoned(&self) {
        while self.remaining().is_some() {
            tokio::time::sleep(GRACE).await;
        }
        tokio::time::sleep(GRACE).await;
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
