//! Fetching the pieces that an application is about to read.

use std::time::Duration;

use cache_common::ItemId;

use crate::ReaderId;
use crate::node::fetch::fetcher::Fetcher;
use crate::node::lookup::start;
use crate::node::readers::ReaderKind;
use crate::pieces::{PieceSet, Run, SEGMENT_PIECES};

/// A segment that could not be fetched is tried again by a reader that gets there after this long.
const FAILURE_LIFE: Duration = Duration::from_secs(15);

/// Fetches what the reader's window lacks. A segment is asked for once all of it is in the
/// window, so that it takes one request.
pub(super) fn fill_window(fetcher: &mut Fetcher, id: ReaderId) {
    let (readers, now) = (&mut *fetcher.readers, fetcher.env.now);
    let window = readers.window(id, fetcher.env.is_contended(), now);
    let window = window.min(fetcher.store.recent.most_ahead().unwrap_or(window));
    let Some(reader) = readers.get_mut(id).filter(|it| it.is_local()) else { return };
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
        fetch_for(fetcher, id, segment, PieceSet::within(segment, within));
    }
}

/// A neighbour asks for segment `id`. If an application here will soon need that too, it is
/// fetched now, and crosses the link behind this router once.
pub(crate) fn fetch_early(fetcher: &mut Fetcher, id: &ItemId) {
    let watcher = fetcher.readers.iter().find_map(|(reader_id, reader)| {
        let ahead = reader.watched.iter().position(|watched| *watched == id.fingerprint())?;
        reader.failed.is_none().then(|| (reader_id, reader.segments().start + ahead as u32))
    });
    if let Some((reader, segment)) = watcher.filter(|_| fetcher.readers.have_room()) {
        fetch_for(fetcher, reader, segment, PieceSet::ALL);
    }
}

/// Fetches those of `pieces` that the reader wants, and that are neither here nor on their way.
fn fetch_for(fetcher: &mut Fetcher, id: ReaderId, segment: u32, pieces: PieceSet) {
    let has_room = fetcher.readers.have_room();
    let Some(reader) = fetcher.readers.get_mut(id) else { return };
    let ReaderKind::Application { direct } = reader.kind else { return };
    let (file, bulk, until) = (reader.file.clone(), reader.bulk, reader.unread.end);
    let mut run = Run { file, segment, pieces: reader.lacks(segment) & pieces, bulk, until };
    let (segment_id, takes_recipes) = (run.id(), reader.takes_recipes(segment));
    run.pieces = run.pieces - fetcher.env.catalog().files.pieces(&segment_id);
    if has_room {
        let recent = run.indexes().filter_map(|at| fetcher.store.recent.get(&run.file.piece(at)));
        reader.waiting.extend(recent.cloned());
    }
    let coming = fetcher.fetches.coming(&segment_id, |_| true);
    run.pieces = run.pieces - fetcher.store.recent.pieces(&segment_id) - coming;
    run.pieces = run.pieces - fetcher.readers.rebuilds.pieces(&run.file, segment);
    if !run.pieces.is_empty() {
        start::for_reader(fetcher, run, direct, takes_recipes);
    }
}
