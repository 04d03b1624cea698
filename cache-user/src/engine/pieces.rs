//! Carrying out what the node decides about pieces.

use std::io;

use bytes::Bytes;
use cache_core::pieces::{File, Piece, PieceId, Run};
use cache_core::{FetchId, PieceAction, Refusal};
use tracing::{debug, warn};

use super::pull::Peer;
use super::{Engine, OriginJob};
use crate::kernel::now;
use crate::store::{StoredPiece, is_damage};

/// Pieces to get from their origin. Whoever takes it supplies them all, or refuses.
pub struct PieceJob {
    engine: Engine,
    fetch: FetchId,
    pub file: File,
    /// The piece before which their reader will stop.
    pub until: u32,
    /// An application here waits for them, so this node must fetch them though it may be no server.
    pub for_application: bool,
}

impl PieceJob {
    /// The pieces that are still wanted, if any are.
    pub fn remaining(&self) -> Option<Run> {
        self.engine.turn(|turn| turn.remaining(self.fetch))
    }

    pub fn seal(&self, index: u32, data: Bytes) -> Piece {
        self.engine.with(|inner| Piece::new(&self.file.piece(index), data, inner.signer.as_ref()))
    }

    /// It need not be one that was asked for.
    pub async fn supply(&self, index: u32, piece: Piece) {
        self.engine.turn(|turn| turn.supply_piece(&self.file, index, piece));
        self.engine.keep_pace_with_disk().await;
    }

    pub fn refuse(self, refusal: Refusal) {
        self.engine.turn(|turn| turn.refuse(self.fetch, refusal));
    }
}

impl Engine {
    pub(super) fn carry_out_for_pieces(&self, action: PieceAction) {
        match action {
            PieceAction::Origin { fetch, run, for_application } => {
                let Run { file, until, .. } = run;
                let job = PieceJob { engine: self.clone(), fetch, file, until, for_application };
                _ = self.0.origin_jobs.send(OriginJob::Pieces(job));
            }
            PieceAction::Pull { fetch, from, pull, redial } => {
                let peer = Peer { endpoint: from, redial };
                tokio::task::spawn_local(self.clone().pull_pieces(fetch, peer, pull));
            }
            PieceAction::Store { file, index, piece, own } => {
                let (manifest, id) = (file.key().id(), file.piece(index));
                let last = file.ends_with(index, piece.data.len()).is_some();
                let stored = StoredPiece { manifest, id, piece, last, own };
                self.with(|inner| inner.store.put_piece(stored, now()));
            }
            PieceAction::Evict { file, extent, segments } => {
                self.with(|inner| inner.store.remove_segments(file, extent, segments));
            }
            PieceAction::Index(extent) => {
                self.with(|inner| inner.maps.iter_mut().for_each(|maps| maps.replace(extent)));
            }
            PieceAction::Wake(reader) => {
                self.with(|inner| {
                    inner.readers.get(&reader).inspect(|it| it.notify_one()).is_some()
                });
            }
            action => debug!("ignoring {action:?}"),
        }
    }

    /// A piece from the store. `None` if it turns out to be gone, which the node is then told.
    pub(super) async fn load_piece(&self, id: &PieceId) -> io::Result<Option<Piece>> {
        match self.with(|inner| inner.store.piece(id)).await {
            Ok(piece) => Ok(Some(piece)),
            Err(error) if is_damage(&error) => {
                if self.0.warnings.permits() {
                    warn!(
                        "dropping segment {} of the stored file {}: {error}",
                        id.segment(),
                        id.file
                    );
                }
                self.turn(|turn| turn.lose_piece(id));
                Ok(None)
            }
            Err(error) => Err(error),
        }
    }

    /// Waits while too many pieces have yet to be written.
    pub(super) async fn keep_pace_with_disk(&self) {
        while let Some(progress) = self.with(|inner| inner.store.write_backlog(now())) {
            progress.await;
        }
    }
}
