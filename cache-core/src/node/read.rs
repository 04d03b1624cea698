//! Reading a large file in order, while the node fetches the pieces ahead.

use std::ops::Range;
use std::time::Duration;

use cache_common::ItemId;

use super::readers::{Reader, ReaderKind};
use super::{EventContext, Failure, PieceAction, Read, ReaderId};
use crate::catalog::Priority;
use crate::pieces::{File, PieceSet, Run, SEGMENT_PIECES};
use crate::{Counter, Refusal};

/// A range of this many pieces, a megabyte, is a long download.
const BULK: usize = 32;

/// A segment that could not be fetched is tried again by a reader that gets there after this long.
const FAILURE_LIFE: Duration = Duration::from_secs(15);

impl EventContext<'_> {
    /// Begins to read the pieces that hold `bytes` of `file`, for an application. With `direct`,
    /// this node fetched the manifest from the origin itself, and looks there first for pieces too.
    ///
    /// Call [`Self::read`] and [`Self::consume`] for each piece, and [`Self::close_reader`] last.
    pub fn open_reader(
        &mut self,
        file: &File,
        bytes: Range<u64>,
        direct: bool,
    ) -> Result<ReaderId, Refusal> {
        let (pieces, all) = (file.pieces_of(bytes), file.pieces_of(0..u64::MAX));
        let bulk = pieces.len() >= BULK || pieces == all;
        let (first, kind) = (pieces.start / SEGMENT_PIECES, ReaderKind::Application { direct });
        // What it planned as a relay, it planned without knowing that it would see all the file.
        if bulk && self.traffic.readers.unread(file).is_empty() && self.keeps_anything() {
            self.make_plan(file, first);
        }
        let reader = Reader::new(file.clone(), kind, bulk, pieces, PieceSet::ALL);
        let shared =
            |run: &Run| run.file.id() == file.id() && reader.lacks(run.segment).meets(run.pieces);
        let joins = !self.traffic.fetches.select_runs(|_, run| shared(run)).is_empty();
        self.cx.state.counters.add(Counter::Collapsed, joins.into());
        self.add_reader(reader)
    }

    pub(super) fn add_reader(&mut self, reader: Reader) -> Result<ReaderId, Refusal> {
        let id = self.traffic.readers.open(reader);
        self.cx.state.counters.add(Counter::Busy, id.is_none().into());
        id.inspect(|&id| self.enter_segment(id)).ok_or(Refusal::Busy)
    }

    /// The reader's next piece. It gives the same piece until that is consumed.
    pub fn read(&mut self, id: ReaderId) -> Read {
        self.read_ahead(id);
        let Some(reader) = self.traffic.readers.all.get(&id) else { return Read::End };
        let Some(piece) = reader.next().map(|index| reader.file.piece(index)) else {
            return Read::End;
        };
        if let Some(arrival) = reader.waiting.iter().find(|arrival| arrival.id == piece) {
            return Read::Arrived(arrival.clone());
        }
        let segment = piece.segment_id();
        if self.cx.catalog().files.pieces(&segment).contains(piece.index) {
            return Read::Stored(piece);
        }
        if let Some(arrival) = self.traffic.recent.get(&piece) {
            return Read::Arrived(arrival.clone());
        }
        let coming = self.traffic.fetches.bringing(&segment, PieceSet::only(piece.index));
        match reader.failed.filter(|&(failed, ..)| failed == piece.segment()) {
            // A fetch that is still looking could be waiting for the puller.
            _ if coming.is_some_and(|it| reader.is_local() || it.stage.is_with_host()) => {
                Read::Pending
            }
            Some((_, failure, _)) => Read::Failed(failure),
            None if reader.is_local() => Read::Pending,
            None => Read::Failed(Failure::Refused(Refusal::NotHeld)),
        }
    }

    /// The reader has its next piece, which is `len` bytes long.
    pub fn consume(&mut self, id: ReaderId, len: usize) {
        let Some(reader) = self.traffic.readers.all.get_mut(&id) else { return };
        let Some(index) = reader.next() else { return };
        let last = reader.file.ends_with(index, len).is_some();
        reader.unread.start = if last { reader.unread.end } else { index + 1 };
        reader.waiting.retain(|arrival| arrival.id.index > index);
        if reader.unread.start.is_multiple_of(SEGMENT_PIECES) {
            self.enter_segment(id);
        }
    }

    /// Ends a reader, and the fetches that nobody else waits for.
    pub fn close_reader(&mut self, id: ReaderId) {
        let Some(reader) = self.traffic.readers.all.remove(&id) else { return };
        reader.watched.iter().for_each(|&segment| self.cx.hint_changed(segment));
        let readers = &self.traffic.readers.all;
        let unwanted = self.traffic.fetches.select_runs(|fetch, run| {
            let wants = |reader: &Reader| reader.awaits(run);
            wants(&reader) && !readers.values().any(wants) && fetch.waiters.is_empty()
        });
        unwanted.into_iter().for_each(|fetch| self.cancel_fetch(fetch));
        if reader.is_local() {
            self.announce_now();
        }
    }

    /// `file`, with its length if the origin gave none and its last piece has been here.
    pub fn measure(&self, file: &File) -> File {
        let len = self.cx.catalog().files.measured_len(&file.key().id(), file.id());
        len.map_or_else(|| file.clone(), |len| file.measured(len))
    }

    /// Whether every piece that holds any of `bytes` is stored here.
    pub fn holds(&self, file: &File, bytes: Range<u64>) -> bool {
        let pieces = file.pieces_of(bytes);
        (pieces.start / SEGMENT_PIECES..pieces.end.div_ceil(SEGMENT_PIECES)).all(|segment| {
            let id = file.piece(segment * SEGMENT_PIECES).segment_id();
            (PieceSet::within(segment, pieces.clone()) - self.cx.catalog().files.pieces(&id))
                .is_empty()
        })
    }

    /// The reader has come to a segment, which counts as a use of that.
    fn enter_segment(&mut self, id: ReaderId) {
        let Some(reader) = self.traffic.readers.all.get_mut(&id) else { return };
        let near = reader.near_segments().map(|at| reader.file.piece(at * SEGMENT_PIECES));
        let near: Vec<_> = near.map(|piece| piece.segment_id()).collect();
        if let Some(first) = near.first() {
            self.cx.state.catalog.touch_segment(first, self.cx.now);
            if !reader.bulk {
                self.cx.state.catalog.files.raise(first, Priority::LATEST);
            }
        }
        // Where the end is unknown, a segment ahead may not exist.
        if reader.is_local() && reader.file.body_len().is_some() {
            let new = near.iter().map(ItemId::fingerprint).collect();
            let old = std::mem::replace(&mut reader.watched, new);
            old.iter().chain(&reader.watched).for_each(|&segment| self.cx.hint_changed(segment));
        }
    }

    /// Fetches what the reader's window lacks. A segment is asked for once all of it is in the
    /// window, so that it takes one request.
    fn read_ahead(&mut self, id: ReaderId) {
        let (readers, now) = (&mut self.traffic.readers, self.cx.now);
        let window = readers.window();
        let Some(reader) = readers.all.get_mut(&id).filter(|it| it.is_local()) else { return };
        reader.failed = reader.failed.filter(|&(.., at)| now.since(at) < FAILURE_LIFE);
        let (segments, reach) = (reader.segments(), reader.unread.start + window);
        let mut end = reach / SEGMENT_PIECES;
        if reach >= reader.unread.end {
            end = segments.end;
        } else if reader.file.body_len().is_none() {
            end = 0;
        }
        let end = end.max(segments.start + 1).min(segments.end);
        for segment in segments.start..end.min(reader.failed.map_or(end, |(failed, ..)| failed)) {
            // With many readers there is no room for a whole segment each.
            let within = if window < SEGMENT_PIECES { 0..reach } else { 0..u32::MAX };
            self.fetch_for(id, segment, PieceSet::within(segment, within));
        }
    }

    /// A neighbour asks for segment `id`. If an application here will soon need that too, it is
    /// fetched now, and crosses the link behind this router once.
    pub(super) fn fetch_early(&mut self, id: &ItemId) {
        let watcher = self.traffic.readers.all.iter().find_map(|(reader_id, reader)| {
            let ahead = reader.watched.iter().position(|watched| *watched == id.fingerprint())?;
            reader.failed.is_none().then(|| (*reader_id, reader.segments().start + ahead as u32))
        });
        if let Some((reader, segment)) = watcher.filter(|_| self.traffic.readers.have_room()) {
            self.fetch_for(reader, segment, PieceSet::ALL);
        }
    }

    /// Fetches those of `pieces` that the reader wants, and that are neither here nor on their way.
    fn fetch_for(&mut self, id: ReaderId, segment: u32, pieces: PieceSet) {
        let has_room = self.traffic.readers.have_room();
        let Some(reader) = self.traffic.readers.all.get_mut(&id) else { return };
        let ReaderKind::Application { direct } = reader.kind else { return };
        let (file, bulk, until) = (reader.file.clone(), reader.bulk, reader.unread.end);
        let mut run = Run { file, segment, pieces: reader.lacks(segment) & pieces, bulk, until };
        let segment_id = run.id();
        run.pieces = run.pieces - self.cx.catalog().files.pieces(&segment_id);
        if has_room {
            let recent =
                run.indexes().filter_map(|at| self.traffic.recent.get(&run.file.piece(at)));
            reader.waiting.extend(recent.cloned());
        }
        let coming = self.traffic.fetches.coming(&segment_id, |_| true);
        run.pieces = run.pieces - self.traffic.recent.pieces(&segment_id) - coming;
        if !run.pieces.is_empty() {
            self.fetch_run(run, direct);
        }
    }

    pub(super) fn wake_reader(&mut self, id: ReaderId) {
        self.cx.state.piece_actions.push_back(PieceAction::Wake(id));
    }
}
