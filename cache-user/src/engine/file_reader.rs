//! Reading a range of a large file, a verified piece at a time.

use std::io;
use std::ops::Range;
use std::rc::Rc;

use bytes::Bytes;
use cache_core::pieces::{File, PIECE_LEN};
use cache_core::{Failure, Provenance, Read, ReaderId, Via};
use tokio::sync::Notify;

use super::Engine;

#[derive(Debug, thiserror::Error)]
pub enum FileError {
    #[error(transparent)]
    Unfetched(Failure),
    #[error("cannot read the store: {0}")]
    Store(#[from] io::Error),
}

/// One of the node's readers, which is closed when this is dropped.
pub(super) struct OpenReader {
    engine: Engine,
    id: ReaderId,
    wake: Rc<Notify>,
}

impl OpenReader {
    pub fn new(engine: &Engine, id: ReaderId) -> Self {
        let wake = Rc::new(Notify::new());
        engine.with(|inner| inner.readers.insert(id, Rc::clone(&wake)));
        Self { engine: engine.clone(), id, wake }
    }

    /// Waits until there may be more to read.
    pub async fn woken(&self) {
        self.wake.notified().await;
    }
}

impl Drop for OpenReader {
    fn drop(&mut self) {
        self.engine.with(|inner| inner.readers.remove(&self.id));
        self.engine.turn(|turn| turn.close_reader(self.id));
    }
}

pub struct FileReader {
    reader: OpenReader,
    /// The bytes that are still to be returned.
    unread: Range<u64>,
    /// The piece that has the first of them.
    next: Option<(Bytes, Provenance)>,
}

impl Engine {
    /// With `direct`, the file's manifest came to this node straight from the origin.
    pub fn read_file(
        &self,
        file: &File,
        bytes: Range<u64>,
        direct: bool,
    ) -> Result<FileReader, FileError> {
        let opened = self.turn(|turn| turn.open_reader(file, bytes.clone(), direct));
        let id = opened.map_err(|refusal| FileError::Unfetched(Failure::Refused(refusal)))?;
        Ok(FileReader { reader: OpenReader::new(self, id), unread: bytes, next: None })
    }

    /// `file`, with its length if only this node's store knows that.
    pub fn measure(&self, file: &File) -> File {
        self.turn(|turn| turn.measure(file))
    }

    /// Whether the store has all these bytes of `file`.
    pub fn holds(&self, file: &File, bytes: Range<u64>) -> bool {
        self.turn(|turn| turn.holds(file, bytes))
    }
}

impl FileReader {
    /// Waits for the next piece, and says where that came from. `None` at the end.
    pub async fn peek(&mut self) -> Result<Option<&Provenance>, FileError> {
        let OpenReader { engine, id, .. } = &self.reader;
        while self.next.is_none() {
            match engine.turn(|turn| turn.read(*id)) {
                Read::Arrived(arrival) => {
                    self.next = Some((arrival.piece.data, arrival.provenance))
                }
                Read::Stored(piece) => {
                    let piece = engine.load_piece(&piece).await?;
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
    pub async fn next(&mut self) -> Result<Option<Bytes>, FileError> {
        self.peek().await?;
        let Some((piece, provenance)) = self.next.take() else { return Ok(None) };
        let OpenReader { engine, id, .. } = &self.reader;
        engine.turn(|turn| turn.consume(*id, piece.len()));
        let mut bytes =
            piece.slice(piece.len().min((self.unread.start % PIECE_LEN as u64) as usize)..);
        bytes.truncate((self.unread.end - self.unread.start).min(PIECE_LEN as u64) as usize);
        self.unread.start += bytes.len() as u64;
        engine.with(|inner| inner.tally.count_bytes(&provenance, bytes.len() as u64));
        Ok(Some(bytes).filter(|bytes| !bytes.is_empty()))
    }
}
