//! Reading a large file: opening a reader, giving it its pieces in order, fetching those that it is
//! about to read, and closing it.

use std::ops::Range;
use std::time::Duration;

use cache_common::pieces::SEGMENT_PIECES;
use cache_common::{Addr, ItemId};

use super::driver::FetchContext;
use super::readers::{Reader, ReaderKind, Readers};
use super::{driver, start};
use crate::catalog::Priority;
use crate::context::NodeContext;
use crate::host::{Counter, DropCause, Failure, Read, ReaderId};
use crate::pieces::{File, PieceSet, Run};
use crate::timers;
use crate::wire::Refusal;

/// A range of this many pieces, a megabyte, is a long download.
const BULK: usize = 32;

pub(crate) fn open(
    cx: &mut FetchContext,
    file: &File,
    bytes: Range<u64>,
    direct: bool,
    is_part: bool,
) -> Result<ReaderId, Refusal> {
    let (pieces, all) = (file.pieces_of(bytes), file.pieces_of(0..u64::MAX));
    let long = pieces.len() >= BULK || pieces == all;
    let bulk = long || is_part;
    let (first, kind) = (pieces.start / SEGMENT_PIECES, ReaderKind::Application { direct });
    // What it planned as a relay, it planned without knowing that it would see all the file.
    if long && cx.readers.unread(file).is_empty() && cx.node.keeps_anything() {
        cx.contents.placement.make_plan(cx.node, file, first);
    }
    let mut reader = Reader::new(file.clone(), kind, bulk, pieces, PieceSet::ALL);
    let can_rebuild = cx.readers.rebuilds.is_on && cx.node.announces_segments();
    if can_rebuild && bulk && file.announced_len().is_some() {
        reader.recipes_from = 0;
    }
    let shared =
        |run: &Run| run.file.id() == file.id() && reader.lacks(run.segment).meets(run.pieces);
    let joins = !cx.fetches.select_runs(&|_, run| shared(run)).is_empty();
    cx.node.add(Counter::Collapsed, joins.into());
    add(cx.node, cx.readers, reader)
}

pub(crate) fn add(
    node: &mut NodeContext,
    readers: &mut Readers,
    reader: Reader,
) -> Result<ReaderId, Refusal> {
    let id = readers.open(reader);
    if id.is_none() {
        node.count_drop(DropCause::Busy, Addr::NONE);
    }
    if readers.downloads_and_serves() {
        node.shared.state.contention.see(node.now);
    }
    id.inspect(|&id| enter_segment(node, readers, id)).ok_or(Refusal::Busy)
}

pub(crate) fn read(cx: &mut FetchContext, id: ReaderId) -> Read {
    cx.readers.get_mut(id).into_iter().for_each(|it| it.resume(cx.node.now));
    if cx.fetches.is_turn_of(id) {
        fill_window(cx, id);
    }
    let read = find_next(cx, id);
    cx.fetches.set_queued(cx.node, id, read.is_none());
    read.unwrap_or(Read::Pending)
}

/// `None` if an application's next piece has yet to be asked for.
fn find_next(cx: &FetchContext, id: ReaderId) -> Option<Read> {
    let Some(reader) = cx.readers.get(id) else { return Some(Read::End) };
    let Some(piece) = reader.next().map(|index| reader.file.piece(index)) else {
        return Some(Read::End);
    };
    if let Some(received) = reader.waiting.iter().find(|received| received.id == piece) {
        return Some(Read::Arrived(received.clone()));
    }
    let segment = piece.segment_id();
    if cx.node.catalog().files.pieces(&segment).contains(piece.index) {
        return Some(Read::Stored(piece));
    }
    if let Some(received) = cx.contents.recent.get(&piece) {
        return Some(Read::Arrived(received.clone()));
    }
    let rebuilt = cx.readers.rebuilds.pieces(&reader.file, piece.segment());
    if reader.is_local() && rebuilt.contains(piece.index) {
        return Some(Read::Pending);
    }
    let coming = cx.fetches.bringing(&segment, PieceSet::only(piece.index));
    Some(match reader.failed.filter(|&(failed, ..)| failed == piece.segment()) {
        // A fetch that is still looking could be waiting for the puller.
        _ if coming.is_some_and(|it| reader.is_local() || it.stage.is_with_host()) => Read::Pending,
        Some((_, failure, _)) => Read::Failed(failure),
        None if reader.is_local() => return None,
        None => Read::Failed(Failure::Refused(Refusal::NotHeld)),
    })
}

pub(crate) fn consume(node: &mut NodeContext, readers: &mut Readers, id: ReaderId, len: usize) {
    let Some(reader) = readers.get_mut(id) else { return };
    let Some(index) = reader.next() else { return };
    let last = reader.file.ends_with(index, len).is_some();
    reader.unread.start = if last { reader.unread.end } else { index + 1 };
    (reader.streak, reader.paused) = (reader.streak.saturating_add(1), Some(node.now));
    reader.waiting.retain(|received| received.id.index > index);
    reader.recipes.retain(|recipe| recipe.index > index);
    if reader.unread.start.is_multiple_of(SEGMENT_PIECES) {
        enter_segment(node, readers, id);
    }
}

pub(crate) fn close(cx: &mut FetchContext, id: ReaderId) {
    let Some(reader) = cx.readers.remove(id) else { return };
    cx.fetches.set_queued(cx.node, id, false);
    reader.watched.iter().for_each(|&segment| cx.node.shared.hint_changed(segment));

    let unwanted = cx.fetches.select_runs(&|fetch, run| {
        let wants = |reader: &Reader| reader.awaits(run);
        wants(&reader)
            && !cx.readers.iter().any(|(_, other)| wants(other))
            && fetch.waiters.is_empty()
    });
    for tag in unwanted {
        driver::finish(cx, tag);
    }
    cx.readers.rebuilds.look_within(cx.node, Duration::ZERO);
    // The next router's download may begin at once.
    if reader.is_local() && cx.contents.placement.announcer.has_changes() {
        announce_segments(cx);
    }
}

pub(crate) fn announce_segments(cx: &mut FetchContext) {
    // A plan says nothing once no more pieces are coming.
    cx.contents.placement.announce(cx.node, |extent| {
        let runs = cx.fetches.select_runs(&|fetch, _| fetch.id.extent() == *extent);
        !runs.is_empty() || cx.readers.watch_extent(extent)
    });
}

pub(crate) fn measure(node: &NodeContext, file: &File) -> File {
    let len = node.catalog().files.measured_len(&file.key().id(), file.id());
    len.map_or_else(|| file.clone(), |len| file.measured(len))
}

pub(crate) fn holds(node: &NodeContext, file: &File, bytes: Range<u64>) -> bool {
    let pieces = file.pieces_of(bytes);
    (pieces.start / SEGMENT_PIECES..pieces.end.div_ceil(SEGMENT_PIECES)).all(|segment| {
        let id = file.piece(segment * SEGMENT_PIECES).segment_id();
        (PieceSet::within(segment, pieces.clone()) - node.catalog().files.pieces(&id)).is_empty()
    })
}

/// The first of `pieces` for which `is_held` says so of whether it is here or at a known holder.
pub(crate) fn find_held(
    cx: &mut FetchContext,
    file: &File,
    pieces: Range<u32>,
    is_held: bool,
) -> Option<u32> {
    (pieces.start / SEGMENT_PIECES..pieces.end.div_ceil(SEGMENT_PIECES)).find_map(|segment| {
        let id = file.piece(segment * SEGMENT_PIECES).segment_id();
        let held = match cx.contents.placement.segment_holders(cx.node, &id)[..] {
            [] => cx.node.catalog().files.pieces(&id),
            _ => PieceSet::ALL,
        };
        let (first, end) = (segment * SEGMENT_PIECES, (segment + 1).saturating_mul(SEGMENT_PIECES));
        (first.max(pieces.start)..end.min(pieces.end)).find(|&at| held.contains(at) == is_held)
    })
}

/// The reader has come to a segment, which counts as a use of that.
fn enter_segment(node: &mut NodeContext, readers: &mut Readers, id: ReaderId) {
    let Some(reader) = readers.get_mut(id) else { return };
    let near = reader.near_segments().map(|at| reader.file.piece(at * SEGMENT_PIECES));
    let near: Vec<_> = near.map(|piece| piece.segment_id()).collect();
    if let Some(first) = near.first() {
        node.shared.state.catalog.touch_segment(first, node.now);
        if !reader.bulk {
            node.shared.state.catalog.files.raise(first, Priority::LATEST);
        }
    }
    // Where the end is unknown, a segment ahead may not exist.
    if reader.is_local() && reader.file.body_len().is_some() {
        let new = near.iter().map(ItemId::fingerprint).collect();
        let old = std::mem::replace(&mut reader.watched, new);
        old.iter().chain(&reader.watched).for_each(|&segment| node.shared.hint_changed(segment));
    }
}

/// Fetches what the reader's window lacks. A segment is asked for once all of it is in the
/// window, so that it takes one request.
fn fill_window(cx: &mut FetchContext, id: ReaderId) {
    let (readers, now) = (&mut *cx.readers, cx.node.now);
    let window = readers.window(id, cx.node.is_contended(), now);
    let window = window.min(cx.contents.recent.most_ahead().unwrap_or(window));
    let Some(reader) = readers.get_mut(id).filter(|it| it.is_local()) else { return };
    reader.failed = reader.failed.filter(|&(.., at)| now.since(at) < timers::SEGMENT_FAILURE_LIFE);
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
        fetch_for(cx, id, segment, PieceSet::within(segment, within));
    }
}

/// A neighbour asks for segment `id`. If an application here will soon need that too, it is
/// fetched now, and crosses the link behind this router once.
pub(crate) fn fetch_early(cx: &mut FetchContext, id: &ItemId) {
    let watcher = cx.readers.iter().find_map(|(reader_id, reader)| {
        let ahead = reader.watched.iter().position(|watched| *watched == id.fingerprint())?;
        reader.failed.is_none().then(|| (reader_id, reader.segments().start + ahead as u32))
    });
    if let Some((reader, segment)) = watcher.filter(|_| cx.readers.have_room()) {
        fetch_for(cx, reader, segment, PieceSet::ALL);
    }
}

/// Fetches those of `pieces` that the reader wants, and that are neither here nor on their way.
fn fetch_for(cx: &mut FetchContext, id: ReaderId, segment: u32, pieces: PieceSet) {
    let has_room = cx.readers.have_room();
    let Some(reader) = cx.readers.get_mut(id) else { return };
    let ReaderKind::Application { direct } = reader.kind else { return };
    let (file, bulk, until) = (reader.file.clone(), reader.bulk, reader.unread.end);
    let mut run = Run { file, segment, pieces: reader.lacks(segment) & pieces, bulk, until };
    let (segment_id, takes_recipes) = (run.id(), reader.takes_recipes(segment));
    run.pieces = run.pieces - cx.node.catalog().files.pieces(&segment_id);
    if has_room {
        let recent = run.indexes().filter_map(|at| cx.contents.recent.get(&run.file.piece(at)));
        reader.waiting.extend(recent.cloned());
    }
    let coming = cx.fetches.coming(&segment_id, &|_| true);
    run.pieces = run.pieces - cx.contents.recent.pieces(&segment_id) - coming;
    run.pieces = run.pieces - cx.readers.rebuilds.pieces(&run.file, segment);
    if !run.pieces.is_empty() {
        start::for_reader(cx, run, direct, takes_recipes);
    }
}
