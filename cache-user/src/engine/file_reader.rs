//! Reading a range of a large file, a verified piece at a time.

use std::io;
use std::ops::Range;
use std::rc::Rc;

use bytes::Bytes;
use cache_core::pieces::{File, PIECE_LEN, SEGMENT_LEN};
use cache_core::{Failure, Provenance, Read, ReaderId, Refusal, Via};
use tokio::sync::Notify;

use super::piece_loader::PieceLoader;
use super::{Engine, Wakers, disk, surveys};

#[derive(Debug, thiserror::Error)]
pub(crate) enum FileError {
    #[error(transparent)]
    Unfetched(Failure),
    #[error("cannot read the store: {0}")]
    Store(#[from] io::Error),
}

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

/// What a [`FileReader`] reads, and how.
pub(super) struct FileRead {
    pub file: File,
    /// The manifest came straight from the origin.
    pub direct: bool,
    /// It is one part of a long download.
    pub is_part: bool,
}

impl FileRead {
    fn open(&self, engine: &Engine, bytes: Range<u64>) -> Result<OpenReader, FileError> {
        let opened = engine.event(|node| match self.is_part {
            true => node.open_bulk_reader(&self.file, bytes, self.direct),
            false => node.open_reader(&self.file, bytes, self.direct),
        });
        let id = opened.map_err(|refusal| FileError::Unfetched(Failure::Refused(refusal)))?;
        Ok(OpenReader::new(engine, id))
    }
}

pub(crate) struct FileReader {
    reading: FileRead,
    reader: OpenReader,
    loader: PieceLoader,
    /// The bytes that are still to be returned.
    unread: Range<u64>,
    /// The piece that has the first of them.
    next: Option<(Bytes, Provenance)>,
    /// The segment for which it last looked for a pinned copy.
    surveyed: Option<u32>,
}

impl FileReader {
    pub(super) fn open(
        engine: &Engine,
        reading: FileRead,
        bytes: Range<u64>,
    ) -> Result<Self, FileError> {
        let reader = reading.open(engine, bytes.clone())?;
        let loader = PieceLoader::new(engine);
        Ok(Self { reading, reader, loader, unread: bytes, next: None, surveyed: None })
    }

    /// Starts again if some router has pinned the next segment, since no scheme looks everywhere.
    async fn recover(&mut self, failure: Failure) -> Result<(), FileError> {
        let (engine, segment) = (&self.reader.engine, (self.unread.start / SEGMENT_LEN) as u32);
        // The origin has a newer version, which the client should get.
        let is_outdated = failure == Failure::Refused(Refusal::NotShareable);
        if is_outdated
            || self.surveyed.replace(segment) == Some(segment)
            || !surveys::find_pinned_segment(engine, &self.reading.file, segment).await
        {
            return Err(FileError::Unfetched(failure));
        }
        self.reader = self.reading.open(engine, self.unread.clone())?;
        Ok(())
    }

    /// Waits for the next piece, and says where that came from. `None` at the end.
    pub(crate) async fn peek(&mut self) -> Result<Option<&Provenance>, FileError> {
        while self.next.is_none() {
            let OpenReader { engine, id, .. } = &self.reader;
            match engine.event(|node| node.read(*id)) {
                Read::Arrived(received) => {
                    self.next = Some((received.piece.data, received.provenance))
                }
                Read::Stored(piece) => {
                    let end = self.unread.end.div_ceil(PIECE_LEN as u64).try_into();
                    let piece = self.loader.load(piece, end.unwrap_or(u32::MAX)).await?;
                    self.next = piece.map(|piece| (piece.data, Provenance::here(Via::Local)));
                }
                Read::Pending => self.reader.woken().await,
                Read::Failed(failure) => Box::pin(self.recover(failure)).await?,
                _ => break,
            }
        }
        Ok(self.next.as_ref().map(|(_, provenance)| provenance))
    }

    /// The next bytes, or `None` at the end.
    pub(crate) async fn next(&mut self) -> Result<Option<Bytes>, FileError> {
        if self.reading.is_part {
            Box::pin(disk::outwait_stall(&self.reader.engine)).await;
        }
        self.peek().await?;
        let Some((piece, provenance)) = self.next.take() else { return Ok(None) };
        let OpenReader { engine, id, .. } = &self.reader;
        engine.event(|node| node.consume(*id, piece.len()));
        let mut bytes =
            piece.slice(piece.len().min((self.unread.start % PIECE_LEN as u64) as usize)..);
        bytes.truncate((self.unread.end - self.unread.start).min(PIECE_LEN as u64) as usize);
        self.unread.start += bytes.len() as u64;
        if !self.reading.is_part {
            engine.statistics.count_bytes(&provenance, bytes.len() as u64);
        }
        Ok(Some(bytes).filter(|bytes| !bytes.is_empty()))
    }
}
