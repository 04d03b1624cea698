//! Getting pieces from their origin.
//!
//! A response is read only as far as pieces are wanted, and then left open for a while. So a
//! download from start to end is one request, a range is a request for that range, and nothing
//! more is read once the last reader has left.

use std::cell::Cell;
use std::num::NonZeroUsize;
use std::ops::Range;
use std::rc::Rc;
use std::time::{Duration, Instant};

use cache_core::Refusal;
use cache_core::pieces::{File, FileId, Generation, SEGMENT_PIECES};
use http::{HeaderMap, Method};
use lru::LruCache;
use tokio::sync::Mutex;
use tokio::task::spawn_local;

use super::manifest;
use super::origin::OriginError;
use super::origin_stream::{Digests, OriginStream, VERSION_GONE};
use super::payload::Payload;
use super::target::Target;
use crate::engine::PieceJob;

/// How long a response is left open, and how long if another would have to start from the top.
const LINGER: Duration = Duration::from_secs(5);
const LINGER_UNSEEKABLE: Duration = Duration::from_secs(25);

/// The most responses that are left open.
const MAX_IDLE: usize = 16;

/// A response is read on over a gap of up to so many pieces. Pulls can overtake each other.
const MAX_GAP: u32 = 2 * SEGMENT_PIECES;

/// Once so many pieces have been read in a row, each request asks for as many again.
const SEQUENTIAL: u32 = 4 * SEGMENT_PIECES;

/// The files whose first request is remembered, and the digests of all of them together.
const FILES: NonZeroUsize = NonZeroUsize::new(64).unwrap();
const MAX_DIGESTS: usize = 1 << 16;

/// An origin that takes this long to fail is not tried again for every segment.
const SLOW_FAILURE: Duration = Duration::from_secs(2);

/// What is known of a file whose manifest this node made.
struct Source {
    /// The fields of the request for it, which an application's own downloads go on with.
    request: HeaderMap,
    digests: Digests,
}

/// A position in a file, where jobs queue for the response that is there.
struct Cursor {
    file: FileId,
    source: Option<Rc<Source>>,
    stream: Mutex<Option<OriginStream>>,
    /// From the next piece that it will read, to the last that a job waits for.
    next: Cell<u32>,
    promised: Cell<u32>,
    /// Pieces that it has read in a row.
    read: Cell<u32>,
    seekable: Cell<bool>,
    used: Cell<Instant>,
}

pub struct OriginFiles {
    sources: LruCache<FileId, Rc<Source>>,
    cursors: Vec<Rc<Cursor>>,
}

impl Default for OriginFiles {
    fn default() -> Self {
        Self { sources: LruCache::new(FILES), cursors: Vec::new() }
    }
}

impl Cursor {
    fn reaches(&self, index: u32) -> bool {
        let gap = if self.seekable.get() { MAX_GAP } else { u32::MAX };
        (self.next.get()..=self.promised.get().saturating_add(gap)).contains(&index)
    }

    fn is_idle(self: &Rc<Self>) -> bool {
        Rc::strong_count(self) == 1
    }

    fn deadline(&self) -> Instant {
        self.used.get() + if self.seekable.get() { LINGER } else { LINGER_UNSEEKABLE }
    }
}

impl Target {
    /// Leaves the response that `file`'s manifest was made from open for the pulls that follow.
    pub fn adopt(&self, file: &File, request: HeaderMap, stream: OriginStream) {
        {
            let sources = &mut self.front.origin_files.borrow_mut().sources;
            sources.put(file.id(), Rc::new(Source { request, digests: Digests::default() }));
            while sources.iter().map(|(_, it)| it.digests.len()).sum::<usize>() > MAX_DIGESTS {
                sources.pop_lru();
            }
        }
        self.add_cursor(file, stream.pieces.start, Some(stream));
    }

    /// Supplies the job's pieces. `request` has the fields that select the file's variant.
    pub async fn fetch_pieces(&self, job: &PieceJob, request: HeaderMap) -> Result<(), Refusal> {
        let Some(pieces) = span(job) else { return Ok(()) };
        let cursor = self.cursor_at(&job.file, pieces.start);
        cursor.promised.set(cursor.promised.get().max(pieces.end));
        let own = cursor.source.as_ref().filter(|_| job.for_application);
        let request = own.map_or(request, |source| source.request.clone());
        let fetched = self.read_pieces(job, &cursor, &request).await;
        cursor.used.set(Instant::now());
        if fetched == Err(VERSION_GONE) {
            self.forget_version(&job.file);
        }
        fetched
    }

    /// Drops `file`, which its origin no longer has, unless a newer one has taken its place.
    pub fn forget_version(&self, file: &File) {
        let held = self.front.engine.held(&file.key().id());
        if held.is_none_or(|item| manifest::read(&item).is_some_and(|it| it.id() == file.id())) {
            self.front.purge(&self.url);
        }
    }

    async fn read_pieces(
        &self,
        job: &PieceJob,
        cursor: &Cursor,
        request: &HeaderMap,
    ) -> Result<(), Refusal> {
        let (file, mut slot) = (&job.file, cursor.stream.lock().await);
        let unvalidated = !matches!(file.generation(), Generation::Validator(_));
        let source = unvalidated.then(|| cursor.source.as_ref().ok_or(VERSION_GONE)).transpose()?;
        // A response that was left open may have died meanwhile, so one break is no failure.
        let mut broke = false;
        while let Some(wanted) = span(job) {
            let mut stream = match slot.take().filter(|it| it.pieces.contains(&wanted.start)) {
                Some(stream) => stream,
                None => self.request_pieces(job, cursor, wanted.clone(), request.clone()).await?,
            };
            let (index, data) = match stream.next(file).await {
                Ok(piece) => piece,
                Err(_) if !std::mem::replace(&mut broke, true) => continue,
                Err(_) => return Err(Refusal::OriginFailed),
            };
            let (end, piece) = (file.ends_with(index, data.len()), job.seal(index, data));
            if source.is_some_and(|source| !source.digests.admit(index, &piece, stream.first)) {
                return Err(VERSION_GONE);
            }
            broke &= index < wanted.start;
            cursor.next.set(index + 1);
            cursor.read.set(cursor.read.get().saturating_add(1));
            // At its end it is dropped, which frees its connection.
            *slot = Some(stream).filter(|stream| !stream.pieces.is_empty());
            if let Some(len) = end.filter(|_| file.announced_len().is_none()) {
                self.note_length(file, len).await;
            }
            job.supply(index, piece).await;
            if end.is_some() && index < wanted.start {
                return Err(Refusal::OriginFailed);
            }
        }
        Ok(())
    }

    async fn request_pieces(
        &self,
        job: &PieceJob,
        cursor: &Cursor,
        wanted: Range<u32>,
        mut request: HeaderMap,
    ) -> Result<OriginStream, Refusal> {
        let file = &job.file;
        if self.front.recall.borrow().is_silent(&self.url) {
            return Err(Refusal::OriginFailed);
        }
        if cursor.next.get() != wanted.start {
            cursor.read.set(0);
        }
        let ahead = Some(cursor.read.get()).filter(|&read| read >= SEQUENTIAL).unwrap_or(0);
        let end = wanted.end.saturating_add(ahead).min(job.until).max(wanted.end);
        OriginStream::narrow(&mut request, file, wanted.start..end);
        let began = Instant::now();
        let response = match self.send(&Method::GET, request.clone(), Payload::EMPTY).await {
            Ok(response) => response,
            Err(OriginError::Forbidden(_)) => return Err(Refusal::Forbidden),
            Err(error) => {
                self.front
                    .recall
                    .borrow_mut()
                    .set_silent(&self.url, began.elapsed() >= SLOW_FAILURE);
                self.warn_of_failure(&error);
                return Err(Refusal::OriginFailed);
            }
        };
        let stream = OriginStream::open(self, file, wanted.start, &request, response)?;
        cursor.seekable.set(stream.seekable);
        Ok(stream)
    }

    /// Gives the manifest of a file whose origin announced no length the one that it has.
    async fn note_length(&self, file: &File, len: u64) {
        let Some(held) = self.front.engine.held(&file.key().id()) else { return };
        if manifest::read(&held).is_some_and(|it| it.id() == file.id() && it.body_len().is_none()) {
            let (permit, body) =
                (self.front.engine.permit(file.key().clone()), file.measured(len).manifest());
            permit.supply(held.head().clone(), body.into(), held.remaining()).await;
        }
    }

    fn cursor_at(&self, file: &File, index: u32) -> Rc<Cursor> {
        let near = {
            let cursors = &self.front.origin_files.borrow().cursors;
            let near = cursors.iter().filter(|it| it.file == file.id() && it.reaches(index));
            near.max_by_key(|cursor| cursor.next.get()).cloned()
        };
        near.unwrap_or_else(|| self.add_cursor(file, index, None))
    }

    fn add_cursor(&self, file: &File, index: u32, stream: Option<OriginStream>) -> Rc<Cursor> {
        let files = &mut *self.front.origin_files.borrow_mut();
        let cursor = Rc::new(Cursor {
            file: file.id(),
            source: files.sources.get(&file.id()).cloned(),
            next: index.into(),
            promised: index.into(),
            read: 0.into(),
            seekable: stream.as_ref().is_none_or(|stream| stream.seekable).into(),
            stream: Mutex::new(stream),
            used: Instant::now().into(),
        });
        let idle = || (0..files.cursors.len()).filter(|&at| files.cursors[at].is_idle());
        if idle().count() >= MAX_IDLE
            && let Some(first) = idle().min_by_key(|&at| files.cursors[at].deadline())
        {
            files.cursors.swap_remove(first);
        }
        files.cursors.push(Rc::clone(&cursor));

        let (front, watched) = (self.front.clone(), Rc::downgrade(&cursor));
        spawn_local(async move {
            while watched.strong_count() > 0 {
                tokio::time::sleep(LINGER / 4).await;
                let cursors = &mut front.origin_files.borrow_mut().cursors;
                cursors.retain(|cursor| !cursor.is_idle() || Instant::now() < cursor.deadline());
            }
        });
        cursor
    }
}

/// From the first to the last of the pieces that `job` still wants.
fn span(job: &PieceJob) -> Option<Range<u32>> {
    let run = job.remaining()?;
    Some(run.indexes().next()?..run.indexes().next_back()? + 1)
}
