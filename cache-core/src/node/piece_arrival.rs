//! A piece arrives: it is verified, given to its readers, and kept if there is room.

use cache_common::{Hops, ItemId};

use super::answer::Answer;
use super::fetch::Fetch;
use super::segment::PartialPiece;
use super::{EventContext, FetchId, PieceAction, Provenance, ReceivedPiece, Timer, Via};
use crate::catalog::{NewPiece, Priority};
use crate::pieces::{File, Piece, PieceId, PieceSet, Run, SEGMENT_LEN, SEGMENT_PIECES};
use crate::schemes::{Candidate, Role};
use crate::{Counter, ItemError, Seal};

/// Where a piece came from, and what for.
struct Delivery {
    provenance: Provenance,
    /// Why it is kept; `None` if it is only passed on.
    role: Option<Role>,
    bulk: bool,
    attempt: Option<u32>,
}

impl EventContext<'_> {
    /// The origin gave a piece. The host may supply pieces that nobody has asked for yet.
    pub fn supply_piece(&mut self, file: &File, index: u32, piece: Piece) {
        let id = file.piece(index).segment_id();
        let asked = self.traffic.fetches.bringing(&id, PieceSet::only(index));
        let bulk = asked.and_then(|fetch| fetch.pieces.as_ref()).is_none_or(|it| it.run.bulk);
        let steps = asked.map(|fetch| fetch.provenance.steps.clone()).unwrap_or_default();
        let len = Some(SEGMENT_LEN);
        let candidate =
            Candidate { item: id.fingerprint(), len, hops: Hops(0), role: Role::Server };
        let role = (self.shares_holdings() || self.admits(&candidate)).then_some(Role::Server);
        let provenance = Provenance { steps, ..Provenance::here(Via::Origin) };
        self.deliver(file, index, piece, Delivery { provenance, role, bulk, attempt: None });
    }

    /// The host's store has lost a piece, so the rest of its segment goes too.
    pub fn lose_piece(&mut self, id: &PieceId) {
        self.cx.state.catalog.files.remove_segment(&id.segment_id());
        self.catalog_changed(None, &[]);
    }

    /// Drops the pieces of the file that has this manifest.
    pub fn purge_pieces(&mut self, manifest: &ItemId) {
        self.cx.state.catalog.files.remove_file(manifest);
        self.forget_recent(Some(manifest));
        self.catalog_changed(None, &[]);
    }

    /// The trusted keys have changed, so the pieces that the node itself has in memory go. The host
    /// checks those in its store.
    pub fn purge_unverified(&mut self) {
        self.forget_recent(None);
    }

    fn forget_recent(&mut self, manifest: Option<&ItemId>) {
        for segment in self.traffic.recent.purge(manifest) {
            self.cx.hint_changed(segment.fingerprint());
        }
    }

    pub(crate) fn begin_piece(&mut self, tag: FetchId, index: u32) {
        let attempt = self.traffic.fetches.next_attempt();
        if let Some(pieces) = self.traffic.fetches.run_mut(tag) {
            let data = Vec::with_capacity(pieces.run.file.piece_len(index));
            pieces.partial = Some(PartialPiece { index, data, attempt });
        }
    }

    pub(crate) fn extend_piece(&mut self, tag: FetchId, data: &[u8]) -> Result<(), ItemError> {
        let pieces = self.traffic.fetches.run_mut(tag).ok_or(ItemError::Malformed)?;
        let partial = pieces.partial.as_mut().ok_or(ItemError::Malformed)?;
        if partial.data.len() + data.len() > pieces.run.file.piece_len(partial.index) {
            return Err(ItemError::TooLong);
        }
        partial.data.extend_from_slice(data);
        self.note_progress(tag);
        Ok(())
    }

    /// The fetch's pieces are getting nearer, which the routers that pull them are to be told.
    pub(crate) fn note_progress(&mut self, tag: FetchId) {
        let Some(pieces) = self.traffic.fetches.run_mut(tag) else { return };
        for (id, reader) in self.traffic.readers.awaiting(&pieces.run).filter(|it| !it.1.is_local())
        {
            reader.progress = reader.progress.wrapping_add(1);
            self.cx.state.piece_actions.push_back(PieceAction::Wake(id));
        }
    }

    /// Verifies the piece that has come, and returns whether it is the last of its file.
    pub(crate) fn finish_piece(&mut self, tag: FetchId, seal: Seal) -> Result<bool, ItemError> {
        let pieces = self.traffic.fetches.run_mut(tag).ok_or(ItemError::Malformed)?;
        let PartialPiece { index, data, attempt } =
            pieces.partial.take().ok_or(ItemError::Malformed)?;
        let (file, bulk) = (pieces.run.file.clone(), pieces.run.bulk);
        if file.announced_len().is_some() && data.len() != file.piece_len(index) {
            return Err(ItemError::Malformed);
        }
        let (last, piece) = (file.ends_with(index, data.len()), Piece { data: data.into(), seal });
        piece.verify(&file.piece(index), &self.config().trust)?;

        let mut fetch = self.traffic.fetches.take(tag).ok_or(ItemError::Malformed)?;
        let (role, provenance) = (self.role_for_pieces(&mut fetch), fetch.provenance.clone());
        self.park(fetch);
        self.deliver(
            &file,
            index,
            piece,
            Delivery { provenance, role, bulk, attempt: Some(attempt) },
        );
        Ok(last.is_some())
    }

    fn role_for_pieces(&mut self, fetch: &mut Fetch) -> Option<Role> {
        let pieces = fetch.pieces.as_mut()?;
        pieces.gained = true;
        if let Some(role) = pieces.role {
            return role;
        }
        if self.traffic.readers.awaiting(&pieces.run).any(|(_, reader)| reader.is_local()) {
            fetch.role = Some(Role::Requester);
        }
        let role = self.role_for(fetch, Some(SEGMENT_LEN));
        fetch.pieces.as_mut()?.role = Some(role);
        role
    }

    fn deliver(&mut self, file: &File, index: u32, piece: Piece, delivery: Delivery) {
        let Delivery { mut provenance, role, bulk, attempt } = delivery;
        let (id, last) = (file.piece(index), file.ends_with(index, piece.data.len()).is_some());
        let run = Run {
            file: file.clone(),
            segment: id.segment(),
            pieces: PieceSet::only(index),
            bulk,
            until: index + 1,
        };
        provenance.stored = role.is_some_and(|role| self.keep_piece(&run, index, &piece, role));
        let arrival = ReceivedPiece { id, piece, provenance, attempt };

        let (has_room, mut taken) = (self.traffic.readers.have_room(), false);
        for (reader_id, reader) in self.traffic.readers.awaiting(&run) {
            if has_room || reader.next() == Some(index) {
                reader.waiting.push(arrival.clone());
                taken = true;
            }
            self.cx.state.piece_actions.push_back(PieceAction::Wake(reader_id));
        }
        let of_file = self.traffic.readers.all.values_mut().filter(|it| it.file.id() == file.id());
        for reader in of_file.filter(|_| last) {
            reader.unread.end = reader.unread.end.min(index + 1);
        }
        if !taken || self.keeps_anything() {
            self.remember(arrival, file.key().id());
        }

        let rest = if last { PieceSet::up_to(index) } else { PieceSet::ALL } - run.pieces;
        for tag in self.traffic.fetches.select_runs(|_, other| other.has(file, index)) {
            let Some(pieces) = self.traffic.fetches.run_mut(tag) else { continue };
            pieces.run.pieces = pieces.run.pieces & rest;
            if pieces.run.pieces.is_empty()
                && let Some(mut fetch) = self.traffic.fetches.take(tag)
            {
                self.answer_waiters(&mut fetch, &Answer::of_segment(false));
                self.end(&mut fetch);
            }
        }
    }

    fn remember(&mut self, arrival: ReceivedPiece, manifest: ItemId) {
        let (recent, segment) = (&mut self.traffic.recent, arrival.id.segment_id());
        let displaced = recent.insert(arrival, manifest, self.cx.now);
        if recent.due.is_none() {
            let end = recent.end();
            self.cx.state.move_timer(Timer::Recent, &mut recent.due, end);
        }
        displaced.iter().chain([&segment]).for_each(|id| self.cx.hint_changed(id.fingerprint()));
    }

    pub(super) fn on_recent_timer(&mut self) {
        let recent = &mut self.traffic.recent;
        let (expired, end) = (recent.expire(self.cx.now), recent.end());
        self.cx.state.move_timer(Timer::Recent, &mut recent.due, end);
        expired.iter().for_each(|id| self.cx.hint_changed(id.fingerprint()));
    }

    /// Stores a piece of `run`, and returns whether there was room.
    fn keep_piece(&mut self, run: &Run, index: u32, piece: &Piece, role: Role) -> bool {
        let (file, segment) = (&run.file, run.id());
        let before = self.cx.catalog().files.pieces(&segment);
        if before.contains(index) {
            return true;
        }
        let priority = match run.bulk {
            true => self.plan_for(file, run.segment).priorities[segment.position()],
            false => Priority::LATEST,
        };
        let (len, passing) = (piece.data.len(), role == Role::CacheList);
        let unread = &self.traffic.readers.unread(file);
        let (new, mut evicted) =
            (NewPiece { file, index, len, priority, passing, unread }, Vec::new());
        let catalog = &mut self.cx.state.catalog;
        let stored = catalog.insert_piece(&new, self.cx.now, &mut evicted);
        self.cx.state.counters.add(Counter::Evicted, evicted.len() as u64);
        self.catalog_changed(None, &evicted);
        if !stored {
            self.cx
                .state
                .counters
                .add(Counter::NotAdmitted, index.is_multiple_of(SEGMENT_PIECES).into());
            return false;
        }

        let (file, piece, own) = (file.clone(), piece.clone(), role == Role::Server);
        self.cx.state.piece_actions.push_back(PieceAction::Store { file, index, piece, own });
        let whole = self.cx.catalog().files.whole(&segment.extent()).contains(segment.position());
        if whole || before.is_empty() {
            self.cx.state.piece_actions.push_back(PieceAction::Index(segment.extent()));
        }
        if whole {
            [Some(Counter::Stored), role.counter()]
                .into_iter()
                .flatten()
                .for_each(|it| self.cx.count(it));
            self.segments_changed(segment.extent(), Some(&segment), &[]);
        }
        true
    }

    /// Tells the host and the scheme of the segments that the catalog has dropped.
    pub(super) fn report_dropped_segments(&mut self) {
        for dropped in self.cx.state.catalog.files.take_dropped() {
            let (file, extent, segments) = (dropped.file, dropped.number, dropped.segments);
            let id = file.extent(extent);
            let actions = [PieceAction::Index(id), PieceAction::Evict { file, extent, segments }];
            self.cx.state.piece_actions.extend(actions);
            let whole: Vec<_> = dropped.whole.iter().map(|position| id.segment(position)).collect();
            if !whole.is_empty() {
                self.cx.state.counters.add(Counter::Evicted, whole.len() as u64);
                self.segments_changed(id, None, &whole);
            }
        }
    }

    /// To a scheme that knows nothing of pieces, a whole segment is an item.
    fn segments_changed(&mut self, extent: ItemId, stored: Option<&ItemId>, dropped: &[ItemId]) {
        if self.shares_holdings() {
            self.announce_soon(extent);
        } else {
            self.scheme.on_catalog(&mut self.cx, stored, dropped);
        }
    }
}
