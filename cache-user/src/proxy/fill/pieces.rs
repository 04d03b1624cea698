//! Getting pieces from their origin.
//!
//! A response is read only as far as pieces are wanted, and then left open for a while. So a
//! download from start to end is one request, a range is a request for that range, and nothing
//! more is read once the last reader has left.

use std::cell::{Cell, RefCell};
use std::num::NonZeroUsize;
use std::ops::Range;
use std::rc::{Rc, Weak};
use std::time::Instant;

use cache_core::pieces::{File, FileId, PIECE_LEN, Piece, SEGMENT_PIECES};
use cache_core::sources::{Fault, Origin};
use cache_core::{Refusal, Version, timers};
use http::{HeaderMap, header};
use lru::LruCache;
use tokio::sync::Mutex;

use super::batch::Batch;
use super::send::Location;
use super::stream::{OriginStream, StreamDigests, VERSION_GONE};
use crate::engine::{Cache, Item, PieceJob};
use crate::proxy::items::manifest;
use crate::proxy::state::digests::{Check, Digest, warn_of_mismatch};
use crate::proxy::target::Target;
use crate::rules::fields;
use crate::rules::url::Url;
use crate::runtime::budget::{BUDGET, Use};
use crate::runtime::task;
use crate::timers::{RESPONSE_LINGER, RESPONSE_LONG_LINGER};
use crate::upstream::error::OriginError;

/// The responses that are left open even when memory is short.
const MAX_IDLE: usize = 16;
const MAX_POSITIONS: usize = 1024;

/// With less room than this, responses are closed. With less than twice as much, none asks ahead.
const SHORT: usize = 5 << 18;

/// A response is read on over a gap of up to so many pieces. Pulls can overtake each other.
const MAX_GAP: u32 = 2 * SEGMENT_PIECES;

/// Once so many pieces have been read in a row, each request asks for as many again.
const SEQUENTIAL: u32 = 4 * SEGMENT_PIECES;

/// A range of up to so many pieces is one request, as it is with no cache: the next one may reach a
/// server that has another validator for the file.
const ONE_REQUEST: u32 = 16 * SEGMENT_PIECES;

/// The files whose first request is remembered, and the digests of all of them together.
const FILES: NonZeroUsize = NonZeroUsize::new(256).unwrap();
const MAX_DIGESTS: usize = 1 << 16;

/// The longest file that is compared. Its clients wait until all of it has been read.
pub(super) const MAX_COMPARED: u64 = 64 << 20;

/// What is known of a file whose manifest this node made.
struct KnownFile {
    /// The fields of the request for it, with which its pieces are asked for too.
    request: HeaderMap,
    location: Option<Location>,
    digests: StreamDigests,
    /// Of the whole file, and the piece that it takes next.
    check: RefCell<Option<(Check, u32)>>,
    is_corrupt: Cell<bool>,
}

impl KnownFile {
    /// False at the last piece, if all have come in order and lack the file's digest.
    fn passes(&self, index: u32, data: &[u8], is_last: bool) -> bool {
        let checking = &mut *self.check.borrow_mut();
        if let Some((check, next)) = checking.as_mut().filter(|it| it.1 == index) {
            check.update(data);
            *next += 1;
            self.is_corrupt.set(checking.take_if(|_| is_last).is_some_and(|it| !it.0.passes()));
        }
        !self.is_corrupt.get()
    }
}

/// A position in a file, where jobs queue for the response that is there.
struct StreamPosition {
    file: FileId,
    source: Option<Rc<KnownFile>>,
    stream: Mutex<Option<OriginStream>>,
    start: u32,
    /// From the next piece that it will read, to the last that a job waits for.
    next: Cell<u32>,
    promised: Cell<u32>,
    /// Pieces that it has read in a row.
    read: Cell<u32>,
    seekable: Cell<bool>,
    used: Cell<Instant>,
    /// Where the response for a pull that has overtaken this one's begins.
    overtaken_at: Option<u32>,
    /// Why one job has failed, so that those which queue behind it do not ask too.
    failure: Cell<Option<Refusal>>,
}

struct OriginFiles {
    sources: LruCache<FileId, Rc<KnownFile>>,
    positions: Vec<Rc<StreamPosition>>,
    downloads: Vec<Weak<FileId>>,
    /// The URLs whose validator has stood for wrong bytes. Other routers may have pieces of those.
    corrupt: LruCache<blake3::Hash, ()>,
}

impl Default for OriginFiles {
    fn default() -> Self {
        let (sources, corrupt) = (LruCache::new(FILES), LruCache::new(FILES));
        Self { sources, positions: Vec::new(), downloads: Vec::new(), corrupt }
    }
}

impl OriginFiles {
    /// While memory is short, closes the responses that have been unused for longest, and first
    /// those that can be resumed.
    fn close_some(&mut self) {
        let is_spare = |it: &Rc<StreamPosition>| {
            let room = if it.seekable.get() { SHORT } else { 1 };
            BUDGET.room() < room
                && it.is_idle()
                && it.stream.try_lock().is_ok_and(|it| it.is_some())
        };
        let spare = (0..self.positions.len()).filter(|&at| is_spare(&self.positions[at]));
        if spare.clone().count() >= MAX_IDLE
            && let Some(first) = spare.min_by_key(|&at| self.positions[at].deadline())
        {
            self.positions.swap_remove(first);
        }
        // Those with no response cost little, but are not counted.
        if self.positions.len() > MAX_POSITIONS {
            self.positions
                .retain(|it| !it.is_idle() || it.used.get().elapsed() < RESPONSE_LINGER / 5);
        }
    }

    fn trim_digests(&mut self) {
        while self.sources.iter().map(|(_, it)| it.digests.len()).sum::<usize>() > MAX_DIGESTS {
            self.sources.pop_lru();
        }
    }
}

impl StreamPosition {
    fn reaches(&self, index: u32) -> bool {
        let gap = if self.seekable.get() { MAX_GAP } else { u32::MAX };
        (self.next.get()..=self.promised.get().saturating_add(gap)).contains(&index)
    }

    fn is_idle(self: &Rc<Self>) -> bool {
        Rc::strong_count(self) == 1
    }

    fn deadline(&self) -> Instant {
        let is_brief = self.seekable.get() && !BUDGET.is_crowded();
        self.used.get() + if is_brief { RESPONSE_LINGER } else { RESPONSE_LONG_LINGER }
    }
}

/// The large files that this node is fetching from their origins.
#[derive(Clone, Default)]
pub(crate) struct LargeFiles {
    files: Rc<RefCell<OriginFiles>>,
}

impl LargeFiles {
    /// Leaves the response that `file`'s manifest was made from open for the pulls that follow.
    pub(super) fn adopt(
        &self,
        file: &File,
        request: HeaderMap,
        (location, digest): (Option<Location>, Option<Digest>),
        stream: OriginStream,
    ) {
        let (check, digests) = (digest.map(|it| (it.check(), 0)).into(), StreamDigests::default());
        let known =
            Rc::new(KnownFile { request, location, digests, check, is_corrupt: false.into() });
        self.files.borrow_mut().sources.put(file.id(), known);
        self.add_position(file, stream.pieces.start, Some(stream));
    }

    pub(super) fn was_corrupt(&self, url: &Url) -> bool {
        self.files.borrow().corrupt.contains(&url.hash())
    }

    /// The digest that a piece had when this node read it from the origin, if it remembers.
    pub(super) fn digest(&self, file: &File, index: u32) -> Option<Version> {
        self.files.borrow().sources.peek(&file.id())?.digests.get(index)
    }

    /// Whether a download of `file` is likely to reach its end, without asking the origin: the mesh
    /// has all of it, or the origin is sending it.
    pub(crate) fn can_complete(&self, cache: &Cache, file: &File) -> bool {
        let all = 0..file.body_len().unwrap_or(u64::MAX);
        // With no validator, to ask is to fetch it again.
        let can_ask = file.has_validator();
        let is_new = |it: &StreamPosition| {
            it.read.get() == 0 && it.used.get().elapsed() < RESPONSE_LINGER / 5
        };
        let is_open = |it: &Rc<StreamPosition>| {
            it.file == file.id() && (!can_ask || !it.is_idle() || is_new(it))
        };
        let was_read = !can_ask
            && self.digest(file, file.pieces_of(all.clone()).end.saturating_sub(1)).is_some();
        was_read
            || self.files.borrow().positions.iter().any(is_open)
            || cache.is_held_nearby(file, all)
    }

    /// Counts a client's download of `file`, until the result is dropped.
    pub(crate) fn begin_download(&self, file: &File) -> Rc<FileId> {
        let (download, downloads) = (Rc::new(file.id()), &mut self.files.borrow_mut().downloads);
        downloads.retain(|it| it.strong_count() > 0);
        downloads.push(Rc::downgrade(&download));
        download
    }

    pub(crate) fn is_downloading(&self, file: &File) -> bool {
        self.files.borrow().downloads.iter().filter_map(Weak::upgrade).any(|it| *it == file.id())
    }

    /// Supplies the job's pieces. `request` has the fields that select the file's variant.
    pub(crate) async fn fetch(
        &self,
        target: &Target,
        job: &PieceJob,
        request: HeaderMap,
    ) -> Result<(), Refusal> {
        let _piece = BUDGET.charge(Use::Transfers, PIECE_LEN);
        let mut batch = Batch::new(job);
        let Some(pieces) = batch.wanted() else { return Ok(()) };
        if job.file.has_validator() && self.was_corrupt(&target.url) {
            return Err(VERSION_GONE);
        }
        let position = self.position_at(&job.file, pieces.start);
        position.promised.set(position.promised.get().max(pieces.end));
        let request = position.source.as_ref().map_or(request, |source| source.request.clone());
        // Where the uplink has gone, only another gateway is better than waiting for it.
        let is_outdone = async {
            while !target.outlook().has_better_gateway {
                tokio::time::sleep(timers::CHECK_GAP).await;
            }
        };
        let can_move = job.file.has_validator() && target.site().is_none();
        let fetched = tokio::select! {
            biased;
            fetched = read_pieces(target, job, &position, &request, &mut batch) => fetched,
            () = is_outdone, if can_move => Err(Refusal::OriginFailed),
        };
        if let Err(refusal) = fetched {
            position.failure.set(Some(refusal));
            self.files.borrow_mut().positions.retain(|other| !Rc::ptr_eq(other, &position));
        }
        batch.flush().await;
        self.close_if_overtaken(&position);
        position.used.set(Instant::now());
        self.files.borrow_mut().trim_digests();
        self.files.borrow_mut().close_some();
        if position.source.as_ref().is_some_and(|it| it.is_corrupt.get()) {
            warn_of_mismatch(&target.url);
            self.files.borrow_mut().corrupt.put(target.url.hash(), ());
        }
        if fetched == Err(VERSION_GONE) {
            forget_version(target, &job.file);
        }
        fetched
    }

    /// A download manager's connections each stop where the next began. A response that is left
    /// open there would fill its socket with bytes that the next one has brought.
    fn close_if_overtaken(&self, position: &StreamPosition) {
        let covers = |other: &Rc<StreamPosition>| {
            let end = other.promised.get();
            other.file == position.file
                && (position.start + 1..=position.next.get()).contains(&other.start)
                && end >= position.next.get().saturating_add(SEGMENT_PIECES)
        };
        if position.seekable.get()
            && self.files.borrow().positions.iter().any(covers)
            && let Ok(mut stream) = position.stream.try_lock()
        {
            *stream = None;
        }
    }

    fn position_at(&self, file: &File, index: u32) -> Rc<StreamPosition> {
        let near = {
            let positions = &self.files.borrow().positions;
            let near = positions.iter().filter(|it| it.file == file.id() && it.reaches(index));
            near.max_by_key(|position| (position.next.get(), position.promised.get())).cloned()
        };
        near.unwrap_or_else(|| self.add_position(file, index, None))
    }

    fn add_position(
        &self,
        file: &File,
        index: u32,
        stream: Option<OriginStream>,
    ) -> Rc<StreamPosition> {
        let files = &mut *self.files.borrow_mut();
        let has_overtaken = |it: &&Rc<StreamPosition>| {
            it.file == file.id()
                && (index.saturating_add(1)..=index.saturating_add(MAX_GAP)).contains(&it.start)
                && it.promised.get() >= it.start.saturating_add(SEGMENT_PIECES)
                && (!it.is_idle() || it.used.get().elapsed() < RESPONSE_LINGER / 5)
        };
        let position = Rc::new(StreamPosition {
            overtaken_at: files.positions.iter().filter(has_overtaken).map(|it| it.start).min(),
            file: file.id(),
            source: files.sources.get(&file.id()).cloned(),
            start: index,
            next: index.into(),
            promised: index.into(),
            read: 0.into(),
            seekable: stream.as_ref().is_none_or(|stream| stream.seekable).into(),
            stream: Mutex::new(stream),
            used: Instant::now().into(),
            failure: None.into(),
        });
        files.close_some();
        files.positions.push(Rc::clone(&position));

        let (files, watched) = (Rc::clone(&self.files), Rc::downgrade(&position));
        task::spawn(async move {
            while watched.strong_count() > 0 {
                tokio::time::sleep(RESPONSE_LINGER / 4).await;
                let positions = &mut files.borrow_mut().positions;
                positions
                    .retain(|position| !position.is_idle() || Instant::now() < position.deadline());
            }
        });
        position
    }
}

/// Drops `file`, which its origin no longer has, unless a newer one has taken its place.
pub(crate) fn forget_version(target: &Target, file: &File) {
    let Target { state, url, .. } = target;
    if held_manifest(target, file).is_some() {
        state.cache.purge(url.as_str());
    } else if state.cache.stored(&file.key().id()).is_some() {
        return;
    } else {
        // Another router may have made the file up, so nothing else of its URL goes.
        state.cache.purge_pieces(file);
    }
    state.url_state.borrow_mut().set_superseded(url, true);
}

/// The stored manifest and what it says, if it is of this very file.
fn held_manifest(target: &Target, file: &File) -> Option<(Item, File)> {
    let item = target.state.cache.stored(&file.key().id())?;
    manifest::read(&item).filter(|it| it.id() == file.id()).map(|file| (item, file))
}

async fn read_pieces(
    target: &Target,
    job: &PieceJob,
    position: &StreamPosition,
    request: &HeaderMap,
    batch: &mut Batch<'_>,
) -> Result<(), Refusal> {
    let (file, mut slot) = (&job.file, position.stream.lock().await);
    let unvalidated = !file.has_validator();
    // Without the digests nothing can be fetched again. That ends a version only once the origin
    // has answered, since what is left of it still serves while the origin is down.
    let admits = |index, piece: &Piece, first| {
        !unvalidated
            || position.source.as_ref().is_some_and(|it| it.digests.admit(index, piece, first))
    };
    // A response that was left open may have died meanwhile, so one break is no failure.
    let mut broke = false;
    while let Some(wanted) = batch.wanted() {
        let mut stream = match slot.take().filter(|it| it.pieces.contains(&wanted.start)) {
            Some(stream) => stream,
            None => {
                batch.flush().await;
                request_pieces(target, job, position, wanted.clone(), request.clone()).await?
            }
        };
        let (index, data) = match batch.during(stream.next(file)).await {
            Ok(piece) => piece,
            Err(_) if !std::mem::replace(&mut broke, true) => continue,
            // Each further response would begin at the top, so the file may never be whole.
            Err(_) if unvalidated => return Err(VERSION_GONE),
            Err(_) => {
                if !stream.seekable {
                    target.state.url_state.borrow_mut().found_broken(&target.url);
                }
                return Err(Refusal::OriginFailed);
            }
        };
        let end = file.ends_with(index, data.len());
        if position.source.as_ref().is_some_and(|it| !it.passes(index, &data, end.is_some())) {
            return Err(VERSION_GONE);
        }
        let piece = Piece::new(&file.piece(index), data, None);
        // A body that ends with its connection may only have been cut.
        let known_len = || held_manifest(target, file).and_then(|(_, it)| it.body_len());
        if let Some(len) = end
            && !stream.first
            && known_len().map_or(index < wanted.start, |known| known != len)
        {
            return Err(Refusal::OriginFailed);
        }
        if !admits(index, &piece, stream.first) {
            return Err(VERSION_GONE);
        }
        if let Some(source) = position.source.as_ref()
            && file.announced_len().is_some_and(|len| len <= MAX_COMPARED)
        {
            source.digests.note(index, &piece);
        }
        broke &= index < wanted.start;
        position.next.set(index + 1);
        position.read.set(position.read.get().saturating_add(1));
        // At its end it is dropped, which frees its connection.
        *slot = Some(stream).filter(|stream| !stream.pieces.is_empty());
        if let Some(len) = end.filter(|_| file.announced_len().is_none()) {
            note_length(target, file, len).await;
        }
        batch.push(index, piece).await;
        // Until it is supplied, the job would want what lies beyond the end.
        if end.is_some() {
            batch.flush().await;
        }
        if end.is_some() && index < wanted.start {
            return Err(Refusal::OriginFailed);
        }
    }
    Ok(())
}

async fn request_pieces(
    target: &Target,
    job: &PieceJob,
    position: &StreamPosition,
    wanted: Range<u32>,
    mut request: HeaderMap,
) -> Result<OriginStream, Refusal> {
    let file = &job.file;
    position.failure.get().map_or(Ok(()), Err)?;
    if target.outlook().is_stalled || target.state.url_state.borrow().has_just_broken(&target.url) {
        return Err(Refusal::OriginFailed);
    }
    if position.next.get() != wanted.start {
        position.read.set(0);
    }
    let ahead = Some(position.read.get()).filter(|&read| read >= SEQUENTIAL).unwrap_or(0);
    let mut end = wanted.end.saturating_add(ahead).min(job.until).max(wanted.end);
    if BUDGET.is_crowded() && BUDGET.room() < 2 * SHORT {
        end = wanted.end;
    } else if (end..=wanted.start.saturating_add(ONE_REQUEST)).contains(&job.until) {
        end = target.state.cache.first_held_nearby(file, end..job.until).unwrap_or(job.until);
    }
    end = position.overtaken_at.filter(|&at| at >= wanted.end).map_or(end, |at| at.min(end));
    OriginStream::narrow(&mut request, file, wanted.start..end);
    let stored = held_manifest(target, file).map(|(item, _)| target.read(&item).headers);
    let stored = stored.unwrap_or_default();
    // If-Range takes one validator, and the server that answers may know another.
    if stored.contains_key(fields::VALIDATORS) {
        request.remove(header::IF_RANGE);
        request.remove(header::IF_MATCH);
    }
    let location = position.source.as_ref().and_then(|it| it.location.as_ref());
    let target = &Target { is_patient: position.read.get() > 0, ..target.clone() };
    let response = match target.send_again(location, request.clone()).await {
        Ok(response) => response,
        Err(OriginError::Forbidden(_)) => return Err(Refusal::Forbidden),
        Err(error) => {
            // It is not to be waited for again for every segment.
            if matches!(error, OriginError::Timeout) {
                target
                    .state
                    .cache
                    .fail_origin(&Origin::named(target.origin_name()), Fault::Stalled);
            }
            target.warn_of_failure(&error);
            return Err(Refusal::OriginFailed);
        }
    };
    let stream = OriginStream::open(target, file, &stored, wanted.start, &request, response)?;
    position.seekable.set(stream.seekable);
    Ok(stream)
}

/// Gives the manifest of a file whose origin announced no length the one that it has.
async fn note_length(target: &Target, file: &File, len: u64) {
    if let Some((held, _)) = held_manifest(target, file).filter(|(_, it)| it.body_len().is_none()) {
        let (permit, body) =
            (target.state.cache.write_permit(file.key().clone()), file.measured(len).manifest());
        permit.supply(held.head().clone(), body.into(), held.remaining()).await;
    }
}
