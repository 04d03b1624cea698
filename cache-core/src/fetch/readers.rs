//! Who is reading which pieces: applications here, and other routers' pulls.

use std::ops::Range;

use cache_common::pieces::SEGMENT_PIECES;
use cache_common::{Fingerprint, ItemId, Time};

use super::rebuilds::Rebuilds;
use crate::host::{Failure, ReaderId, ReceivedPiece};
use crate::pieces::{File, PieceSet, Run, padded};
use crate::timers;
use crate::wire::Recipe;

/// The most readers of each kind.
const MAX_READERS: usize = 1024;
/// The pieces that may wait for readers, all together: two megabytes. A reader always gets the
/// very piece that it waits for.
const WAITING_PIECES: u32 = 64;
/// How far ahead of an application pieces are fetched. Two segments hide the time of a lookup.
const READ_AHEAD: u32 = 2 * SEGMENT_PIECES;
/// How far ahead of it a segment is fetched if a neighbour asks for that first.
const WATCHED_SEGMENTS: u32 = 4;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum ReaderKind {
    /// It has fetches started for it. With `direct`, they try the origin before the server.
    Application { direct: bool },
    /// It gets what is here or on its way, and nothing else.
    Peer,
}

pub(crate) struct Reader {
    pub file: File,
    pub kind: ReaderKind,
    pub bulk: bool,
    /// Its download goes on past its first segment. A pin's does not, since that rests in between.
    pub sustained: bool,
    /// The pieces that it has yet to read.
    pub unread: Range<u32>,
    /// Which of them it wants, in each segment.
    pub mask: PieceSet,
    /// Pieces that have arrived for it. The store may not keep them until it gets that far.
    pub waiting: Vec<ReceivedPiece>,
    /// A segment that could not be fetched, why, and when.
    pub failed: Option<(u32, Failure, Time)>,
    /// The segments that it will soon need.
    pub watched: Vec<Fingerprint>,
    /// Changes as its pieces arrive.
    pub progress: u32,
    /// Another router has sent it a piece, so the mesh is known to work.
    pub fed_by_mesh: bool,
    /// The pieces that it has taken since it last dawdled.
    pub streak: u32,
    /// When it took the last, until it asks for the next.
    pub paused: Option<Time>,
    /// The first segment for which a recipe will do.
    pub recipes_from: u32,
    /// How many segments in a row could not be rebuilt.
    pub misses: u32,
    /// Recipes that have arrived for a peer.
    pub recipes: Vec<Recipe>,
}

impl Reader {
    pub(crate) fn new(
        file: File,
        kind: ReaderKind,
        bulk: bool,
        unread: Range<u32>,
        mask: PieceSet,
    ) -> Self {
        let (waiting, watched) = Default::default();
        Self {
            file,
            kind,
            bulk,
            sustained: bulk && unread.len() > SEGMENT_PIECES as usize,
            unread,
            mask,
            waiting,
            failed: None,
            watched,
            progress: 0,
            fed_by_mesh: false,
            streak: 0,
            paused: None,
            recipes_from: u32::MAX,
            misses: 0,
            recipes: Vec::new(),
        }
    }

    pub(crate) fn takes_recipes(&self, segment: u32) -> bool {
        segment >= self.recipes_from
    }

    /// Each recipe that comes to nothing costs a round trip, so it goes ever longer without them.
    pub(crate) fn note_rebuild(&mut self, segment: u32, is_rebuilt: bool) {
        if self.takes_recipes(segment) {
            self.misses = if is_rebuilt { 0 } else { self.misses + 1 };
            if !is_rebuilt {
                self.recipes_from = segment + (1 << self.misses.saturating_sub(2).min(6));
            }
        }
    }

    /// It asks for its next piece.
    pub(crate) fn resume(&mut self, now: Time) {
        if self.paused.take().is_some_and(|since| now.since(since) > timers::DAWDLE) {
            self.streak = 0;
        }
    }

    /// Whether it has taken more at a stretch than its socket's buffers would.
    fn keeps_up(&self, now: Time) -> bool {
        self.streak > SEGMENT_PIECES
            && self.paused.is_none_or(|since| now.since(since) <= timers::DAWDLE)
    }

    pub(crate) fn is_local(&self) -> bool {
        self.kind != ReaderKind::Peer
    }

    /// The piece that it reads next.
    pub(crate) fn next(&self) -> Option<u32> {
        self.unread.clone().take(SEGMENT_PIECES as usize).find(|&index| self.mask.contains(index))
    }

    /// The segments that it has yet to read.
    pub(crate) fn segments(&self) -> Range<u32> {
        let end = if self.unread.is_empty() { 0 } else { self.unread.end.div_ceil(SEGMENT_PIECES) };
        self.unread.start / SEGMENT_PIECES..end
    }

    /// The first of them, which it takes if they come by.
    pub(crate) fn near_segments(&self) -> Range<u32> {
        let Range { start, end } = self.segments();
        start..end.min(start + WATCHED_SEGMENTS)
    }

    /// The pieces of this segment that it wants, and has not been given.
    pub(crate) fn lacks(&self, segment: u32) -> PieceSet {
        let wanted = PieceSet::within(segment, self.unread.clone()) & self.mask;
        let given = self.waiting.iter().map(|it| it.id.index);
        let given = given.chain(self.recipes.iter().map(|it| it.index));
        wanted.filter(segment, |index| given.clone().all(|other| other != index))
    }

    /// Whether it is soon going to need any piece of `run`.
    pub(crate) fn awaits(&self, run: &Run) -> bool {
        self.file.id() == run.file.id()
            && self.near_segments().contains(&run.segment)
            && self.lacks(run.segment).meets(run.pieces)
    }
}

#[derive(Default)]
pub(crate) struct Readers {
    /// In the order of their ids.
    all: Vec<(ReaderId, Box<Reader>)>,
    opened: u64,
    pub rebuilds: Rebuilds,
}

impl Readers {
    pub(crate) fn open(&mut self, reader: Reader) -> Option<ReaderId> {
        let alike = self.each().filter(|other| other.is_local() == reader.is_local());
        (alike.count() < MAX_READERS).then(|| {
            self.opened += 1;
            self.all.push((ReaderId(self.opened), reader.into()));
            ReaderId(self.opened)
        })
    }

    fn position(&self, id: ReaderId) -> Option<usize> {
        self.all.binary_search_by_key(&id, |&(id, _)| id).ok()
    }

    fn each(&self) -> impl Iterator<Item = &Reader> + Clone {
        self.all.iter().map(|(_, reader)| &**reader)
    }

    pub(crate) fn get(&self, id: ReaderId) -> Option<&Reader> {
        Some(&self.all[self.position(id)?].1)
    }

    pub(crate) fn get_mut(&mut self, id: ReaderId) -> Option<&mut Reader> {
        self.position(id).map(|at| &mut *self.all[at].1)
    }

    pub(crate) fn remove(&mut self, id: ReaderId) -> Option<Box<Reader>> {
        let reader = self.position(id).map(|at| self.all.remove(at).1);
        if !self.each().any(Reader::is_local) {
            self.rebuilds.unverified.clear();
        }
        reader
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (ReaderId, &Reader)> {
        self.all.iter().map(|(id, reader)| (*id, &**reader))
    }

    /// The piece at `index` has turned out to be the last of `file`.
    pub(crate) fn end_at(&mut self, file: &File, index: u32) {
        for (_, reader) in self.all.iter_mut().filter(|(_, it)| it.file.id() == file.id()) {
            reader.unread.end = reader.unread.end.min(index + 1);
        }
    }

    /// Whether `run` is for an application that has had pieces from the mesh already.
    pub(crate) fn is_under_way(&self, run: &Run) -> bool {
        self.each().any(|it| it.is_local() && it.fed_by_mesh && it.awaits(run))
    }

    /// Those that await any piece of `run`.
    pub(crate) fn awaiting(&mut self, run: &Run) -> impl Iterator<Item = (ReaderId, &mut Reader)> {
        self.all
            .iter_mut()
            .filter(|(_, reader)| reader.awaits(run))
            .map(|(id, it)| (*id, &mut **it))
    }

    /// Whether an application here will soon need the segment with this fingerprint.
    pub(crate) fn watch(&self, segment: &Fingerprint) -> bool {
        self.each().any(|reader| reader.watched.contains(segment))
    }

    /// Whether one is reading this extent.
    pub(crate) fn watch_extent(&self, extent: &ItemId) -> bool {
        let mut watched = self.each().flat_map(|reader| &reader.watched);
        watched.any(|segment| padded(segment).extent().fingerprint() == extent.fingerprint())
    }

    /// Whether more pieces may wait for readers that have not got that far.
    pub(crate) fn have_room(&self) -> bool {
        self.room() > 0
    }

    /// How many more may.
    pub(crate) fn room(&self) -> u32 {
        WAITING_PIECES.saturating_sub(self.waiting() as u32)
    }

    /// Readers of one file share the memory of a piece.
    pub(crate) fn distinct_waiting(&self) -> usize {
        let pieces = self.each().flat_map(|it| &it.waiting).map(|it| it.id);
        let distinct = foldhash::HashSet::from_iter(pieces.clone());
        self.waiting() - pieces.count() + distinct.len() + self.rebuilds.unverified.len()
    }

    fn waiting(&self) -> usize {
        let waiting = self.each().map(|it| it.waiting.len() + it.recipes.len());
        waiting.sum::<usize>() + self.rebuilds.all.len()
    }

    /// How many pieces ahead of an application to fetch. Slow ones do not hold back the others.
    pub(crate) fn window(&self, id: ReaderId, contended: bool, now: Time) -> u32 {
        let applications = || self.each().filter(|reader| reader.is_local());
        let mut share = WAITING_PIECES / applications().count().max(1) as u32;
        if share < READ_AHEAD && self.get(id).is_some_and(|reader| reader.keeps_up(now)) {
            let quick = applications().filter(|reader| reader.keeps_up(now)).count().max(1);
            share = share.max(READ_AHEAD / quick as u32);
        }
        share.clamp(1, if contended { SEGMENT_PIECES } else { READ_AHEAD })
    }

    /// Whether this router makes a long download and serves one.
    pub(crate) fn downloads_and_serves(&self) -> bool {
        let has = |local| self.each().any(|reader| reader.sustained && reader.is_local() == local);
        has(true) && has(false)
    }

    /// The segments of `file` that applications here have yet to read.
    pub(crate) fn unread(&self, file: &File) -> Vec<Range<u32>> {
        let readers = self.each().filter(|it| it.is_local() && it.file.id() == file.id());
        readers.map(Reader::segments).collect()
    }
}
