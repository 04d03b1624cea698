//! Opening a reader, giving it its pieces in order, and closing it.

use std::ops::Range;
use std::time::Duration;

use cache_common::{Addr, ItemId};

use super::read_ahead;
use crate::catalog::Priority;
use crate::node::env::Env;
use crate::node::fetch::driver;
use crate::node::fetch::fetcher::Fetcher;
use crate::node::readers::{Reader, ReaderKind, Readers};
use crate::pieces::{File, PieceSet, Run, SEGMENT_PIECES};
use crate::{Counter, DropCause, Failure, Read, ReaderId, Refusal};

/// A range of this many pieces, a megabyte, is a long download.
const BULK: usize = 32;

pub(crate) fn open(
    fetcher: &mut Fetcher,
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
    if long && fetcher.readers.unread(file).is_empty() && fetcher.env.keeps_anything() {
        fetcher.store.placement.make_plan(fetcher.env, file, first);
    }
    let mut reader = Reader::new(file.clone(), kind, bulk, pieces, PieceSet::ALL);
    let can_rebuild = fetcher.readers.rebuilds.is_on && fetcher.env.shares_holdings();
    if can_rebuild && bulk && file.announced_len().is_some() {
        reader.recipes_from = 0;
    }
    let shared =
        |run: &Run| run.file.id() == file.id() && reader.lacks(run.segment).meets(run.pieces);
    let joins = !fetcher.fetches.select_runs(|_, run| shared(run)).is_empty();
    fetcher.env.add(Counter::Collapsed, joins.into());
    add(fetcher.env, fetcher.readers, reader)
}

pub(super) fn add(
    env: &mut Env,
    readers: &mut Readers,
    reader: Reader,
) -> Result<ReaderId, Refusal> {
    let id = readers.open(reader);
    if id.is_none() {
        env.count_drop(DropCause::Busy, Addr::NONE);
    }
    if readers.downloads_and_serves() {
        env.cx.state.contention.see(env.now);
    }
    id.inspect(|&id| enter_segment(env, readers, id)).ok_or(Refusal::Busy)
}

pub(crate) fn read(fetcher: &mut Fetcher, id: ReaderId) -> Read {
    fetcher.readers.get_mut(id).into_iter().for_each(|it| it.resume(fetcher.env.now));
    if fetcher.fetches.is_turn_of(id) {
        read_ahead::fill_window(fetcher, id);
    }
    let read = find_next(fetcher, id);
    fetcher.fetches.set_queued(fetcher.env, id, read.is_none());
    read.unwrap_or(Read::Pending)
}

/// `None` if an application's next piece has yet to be asked for.
fn find_next(fetcher: &Fetcher, id: ReaderId) -> Option<Read> {
    let Some(reader) = fetcher.readers.get(id) else { return Some(Read::End) };
    let Some(piece) = reader.next().map(|index| reader.file.piece(index)) else {
        return Some(Read::End);
    };
    if let Some(received) = reader.waiting.iter().find(|received| received.id == piece) {
        return Some(Read::Arrived(received.clone()));
    }
    let segment = piece.segment_id();
    if fetcher.env.catalog().files.pieces(&segment).contains(piece.index) {
        return Some(Read::Stored(piece));
    }
    if let Some(received) = fetcher.store.recent.get(&piece) {
        return Some(Read::Arrived(received.clone()));
    }
    let rebuilt = fetcher.readers.rebuilds.pieces(&reader.file, piece.segment());
    if reader.is_local() && rebuilt.contains(piece.index) {
        return Some(Read::Pending);
    }
    let coming = fetcher.fetches.bringing(&segment, PieceSet::only(piece.index));
    Some(match reader.failed.filter(|&(failed, ..)| failed == piece.segment()) {
        // A fetch that is still looking could be waiting for the puller.
        _ if coming.is_some_and(|it| reader.is_local() || it.stage.is_with_host()) => Read::Pending,
        Some((_, failure, _)) => Read::Failed(failure),
        None if reader.is_local() => return None,
        None => Read::Failed(Failure::Refused(Refusal::NotHeld)),
    })
}

pub(crate) fn consume(env: &mut Env, readers: &mut Readers, id: ReaderId, len: usize) {
    let Some(reader) = readers.get_mut(id) else { return };
    let Some(index) = reader.next() else { return };
    let last = reader.file.ends_with(index, len).is_some();
    reader.unread.start = if last { reader.unread.end } else { index + 1 };
    (reader.streak, reader.paused) = (reader.streak.saturating_add(1), Some(env.now));
    reader.waiting.retain(|received| received.id.index > index);
    reader.recipes.retain(|recipe| recipe.index > index);
    if reader.unread.start.is_multiple_of(SEGMENT_PIECES) {
        enter_segment(env, readers, id);
    }
}

pub(crate) fn close(fetcher: &mut Fetcher, id: ReaderId) {
    let Some(reader) = fetcher.readers.remove(id) else { return };
    fetcher.fetches.set_queued(fetcher.env, id, false);
    reader.watched.iter().for_each(|&segment| fetcher.env.cx.hint_changed(segment));

    let unwanted = fetcher.fetches.select_runs(|fetch, run| {
        let wants = |reader: &Reader| reader.awaits(run);
        wants(&reader)
            && !fetcher.readers.iter().any(|(_, other)| wants(other))
            && fetch.waiters.is_empty()
    });
    for tag in unwanted {
        driver::finish(fetcher, tag);
    }
    fetcher.readers.rebuilds.look_within(fetcher.env, Duration::ZERO);
    // The next router's download may begin at once.
    if reader.is_local() && fetcher.store.placement.announcer.has_changes() {
        announce_holdings(fetcher);
    }
}

pub(crate) fn announce_holdings(fetcher: &mut Fetcher) {
    // A plan says nothing once no more pieces are coming.
    fetcher.store.placement.announce(fetcher.env, |extent| {
        let runs = fetcher.fetches.select_runs(|fetch, _| fetch.id.extent() == *extent);
        !runs.is_empty() || fetcher.readers.watch_extent(extent)
    });
}

pub(crate) fn measure(env: &Env, file: &File) -> File {
    let len = env.catalog().files.measured_len(&file.key().id(), file.id());
    len.map_or_else(|| file.clone(), |len| file.measured(len))
}

pub(crate) fn holds(env: &Env, file: &File, bytes: Range<u64>) -> bool {
    let pieces = file.pieces_of(bytes);
    (pieces.start / SEGMENT_PIECES..pieces.end.div_ceil(SEGMENT_PIECES)).all(|segment| {
        let id = file.piece(segment * SEGMENT_PIECES).segment_id();
        (PieceSet::within(segment, pieces.clone()) - env.catalog().files.pieces(&id)).is_empty()
    })
}

/// The first of `pieces` for which `is_held` says so of whether it is here or at a known holder.
pub(crate) fn find_held(
    fetcher: &mut Fetcher,
    file: &File,
    pieces: Range<u32>,
    is_held: bool,
) -> Option<u32> {
    (pieces.start / SEGMENT_PIECES..pieces.end.div_ceil(SEGMENT_PIECES)).find_map(|segment| {
        let id = file.piece(segment * SEGMENT_PIECES).segment_id();
        let held = match fetcher.store.placement.segment_holders(fetcher.env, &id)[..] {
            [] => fetcher.env.catalog().files.pieces(&id),
            _ => PieceSet::ALL,
        };
        let (first, end) = (segment * SEGMENT_PIECES, (segment + 1).saturating_mul(SEGMENT_PIECES));
        (first.max(pieces.start)..end.min(pieces.end)).find(|&at| held.contains(at) == is_held)
    })
}

/// The reader has come to a segment, which counts as a use of that.
fn enter_segment(env: &mut Env, readers: &mut Readers, id: ReaderId) {
    let Some(reader) = readers.get_mut(id) else { return };
    let near = reader.near_segments().map(|at| reader.file.piece(at * SEGMENT_PIECES));
    let near: Vec<_> = near.map(|piece| piece.segment_id()).collect();
    if let Some(first) = near.first() {
        env.cx.state.catalog.touch_segment(first, env.now);
        if !reader.bulk {
            env.cx.state.catalog.files.raise(first, Priority::LATEST);
        }
    }
    // Where the end is unknown, a segment ahead may not exist.
    if reader.is_local() && reader.file.body_len().is_some() {
        let new = near.iter().map(ItemId::fingerprint).collect();
        let old = std::mem::replace(&mut reader.watched, new);
        old.iter().chain(&reader.watched).for_each(|&segment| env.cx.hint_changed(segment));
    }
}
