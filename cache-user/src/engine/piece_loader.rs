//! Reading stored pieces in order. Another thread reads and verifies the next ones meanwhile.

use std::collections::VecDeque;
use std::io;

use cache_core::pieces::{PIECE_LEN, Piece, PieceId};
use log::warn;

use super::Engine;
use crate::store::{PieceRead, is_damage, is_unmounted};

/// Pieces that are read ahead may take one part in so many of the memory, for all readers together.
const MEMORY_SHARE: u64 = 32;
const MOST_AHEAD: u64 = 32;

pub(super) struct PieceLoader {
    engine: Engine,
    /// Those after the piece that was loaded last.
    ahead: VecDeque<(PieceId, PieceRead)>,
}

impl PieceLoader {
    pub(super) fn new(engine: &Engine) -> Self {
        Self { engine: engine.clone(), ahead: VecDeque::new() }
    }

    /// `None` if it turns out to be gone, which the node is then told. The reader is going to want
    /// the pieces before index `end`.
    pub(super) async fn load(&mut self, id: PieceId, end: u32) -> io::Result<Option<Piece>> {
        let early = self.take(id);
        let was_early = early.is_some();
        let read = early.unwrap_or_else(|| self.read(id));
        self.read_ahead(id, end);
        let mut result = read.finish().await;
        // It may have been stored only since.
        if result.is_err() && was_early {
            result = self.read(id).finish().await;
        }
        match result {
            Ok(piece) => Ok(Some(piece)),
            Err(error) if is_damage(&error) => {
                if self.engine.warnings.permits() {
                    warn!(
                        "dropping segment {} of the stored file {}: {error}",
                        id.segment(),
                        id.file
                    );
                }
                self.engine.event(|node| node.lose_piece(&id));
                Ok(None)
            }
            Err(error) if is_unmounted(&error) => {
                self.engine.host.with(|host| host.store.note_absent(&id));
                self.engine.event(|node| node.lose_piece(&id));
                Ok(None)
            }
            Err(error) => Err(error),
        }
    }

    fn read(&self, id: PieceId) -> PieceRead {
        self.engine.host.with(|host| host.store.piece(&id))
    }

    /// Drops those that the reader has passed.
    fn take(&mut self, id: PieceId) -> Option<PieceRead> {
        std::iter::from_fn(|| self.pop()).find(|(other, _)| *other == id).map(|(_, read)| read)
    }

    fn pop(&mut self) -> Option<(PieceId, PieceRead)> {
        self.ahead.pop_front().inspect(|_| self.engine.read_ahead.0.update(|count| count - 1))
    }

    fn read_ahead(&mut self, id: PieceId, end: u32) {
        let budget =
            self.engine.host.with(|host| host.store.has_disk().then(|| host.store.budget()));
        let most = (budget.unwrap_or(0) / MEMORY_SHARE / PIECE_LEN as u64).min(MOST_AHEAD) as usize;
        // Several at a time, so that the thread is seldom woken.
        if self.ahead.len() > most / 2 {
            return;
        }
        let count = &self.engine.read_ahead.0;
        let next = self.ahead.back().map_or(id, |(last, _)| *last).index + 1;
        for index in (next..end).take(most.saturating_sub(count.get())) {
            let id = PieceId { index, ..id };
            self.ahead.push_back((id, self.read(id)));
            count.update(|count| count + 1);
        }
    }
}

impl Drop for PieceLoader {
    fn drop(&mut self) {
        while self.pop().is_some() {}
    }
}
