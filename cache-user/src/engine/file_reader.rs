//! Reading a range of a large file, a verified piece at a time.

use std::cell::RefCell;
use std::io;
use std::ops::Range;
use std::rc::Rc;

use bytes::Bytes;
use cache_core::pieces::{File, PIECE_LEN, Piece, PieceId};
use cache_core::{Failure, Provenance, Read, ReaderId, Via};
use foldhash::HashMap;
use tokio::sync::Notify;
use tracing::warn;

use super::Engine;
use crate::os::now;
use crate::store::is_damage;

#[derive(Debug, thiserror::Error)]
pub(crate) enum FileError {
    #[error(transparent)]
    Unfetched(Failure),
    #[error("cannot read the store: {0}")]
    Store(#[from] io::Error),
}

/// What wakes the task of each of the node's readers.
#[derive(Default)]
pub(super) struct Wakers(RefCell<HashMap<ReaderId, Rc<Notify>>>);

impl Wakers {
    pub(super) fn wake(&self, reader: ReaderId) {
        if let Some(waker) = self.0.borrow().get(&reader) {
            waker.notify_one();
        }
    }
}

/// One of the node's readers. It is closed when this is dropped, which is all that the daemon
/// learns of a client that has left.
pub(super) struct OpenReader {
    engine: Engine,
    id: ReaderId,
    waker: Rc<Notify>,
}

impl OpenReader {
    pub(super) fn new(engine: &Engine, id: ReaderId) -> Self {
        let waker = Rc::new(Notify::new());
        engine.wakers.0.borrow_mut().insert(id, Rc::clone(&waker));
        Self { engine: engine.clone(), id, waker }
    }

    /// Waits until there may be more to read.
    pub(super) async fn woken(&self) {
        self.waker.notified().await;
    }
}

impl Drop for OpenReader {
    fn drop(&mut self) {
        let id = self.id;
        self.engine.wakers.0.borrow_mut().remove(&id);
        self.engine.event(|node| node.close_reader(id));
    }
}

pub(crate) struct FileReader {
    reader: OpenReader,
    /// The bytes that are still to be returned.
    unread: Range<u64>,
    /// The piece that has the first of them.
    next: Option<(Bytes, Provenance)>,
}

impl FileReader {
    pub(super) fn open(
        engine: &Engine,
        file: &File,
        bytes: Range<u64>,
        direct: bool,
    ) -> Result<Self, FileError> {
        let opened = engine.event(|node| node.open_reader(file, bytes.clone(), direct));
        let id = opened.map_err(|refusal| FileError::Unfetched(Failure::Refused(refusal)))?;
        Ok(Self { reader: OpenReader::new(engine, id), unread: bytes, next: None })
    }

    /// Waits for the next piece, and says where that came from. `None` at the end.
    pub(crate) async fn peek(&mut self) -> Result<Option<&Provenance>, FileError> {
        let OpenReader { engine, id, .. } = &self.reader;
        while self.next.is_none() {
            match engine.event(|node| node.read(*id)) {
                Read::Arrived(received) => {
                    self.next = Some((received.piece.data, received.provenance))
                }
                Read::Stored(piece) => {
                    let piece = load_piece(engine, &piece).await?;
                    self.next = piece.map(|piece| (piece.data, Provenance::here(Via::Local)));
                }
                Read::Pending => self.reader.woken().await,
                Read::Failed(failure) => return Err(FileError::Unfetched(failure)),
                _ => break,
            }
        }
        Ok(self.next.as_ref().map(|(_, provenance)| provenance))
    }

    /// The next bytes, or `None` at the end.
    pub(crate) async fn next(&mut self) -> Result<Option<Bytes>, FileError> {
        self.peek().await?;
        let Some((piece, provenance)) = self.next.take() else { return Ok(None) };
        let OpenReader { engine, id, .. } = &self.reader;
        engine.event(|node| node.consume(*id, piece.len()));
        let mut bytes =
            piece.slice(piece.len().min((self.unread.start % PIECE_LEN as u64) as usize)..);
        bytes.truncate((self.unread.end - self.unread.start).min(PIECE_LEN as u64) as usize);
        self.unread.start += bytes.len() as u64;
        engine.statistics.count_bytes(&provenance, bytes.len() as u64);
        Ok(Some(bytes).filter(|bytes| !bytes.is_empty()))
    }
}

/// A piece from the store. `None` if it turns out to be gone, which the node is then told.
pub(super) async fn load_piece(engine: &Engine, id: &PieceId) -> io::Result<Option<Piece>> {
    match engine.host.with(|host| host.store.piece(id)).await {
        Ok(piece) => Ok(Some(piece)),
        Err(error) if is_damage(&error) => {
            if engine.warnings.permits() {
                warn!("dropping segment {} of the stored file {}: {error}", id.segment(), id.file);
            }
            engine.event(|node| node.lose_piece(id));
            Ok(None)
        }
        Err(error) => Err(error),
    }
}

/// Waits while too many pieces have yet to be written.
pub(super) async fn keep_pace_with_disk(engine: &Engine) {
    while let Some(progress) = engine.host.with(|host| host.store.write_backlog(now())) {
        progress.await;
    }
}
