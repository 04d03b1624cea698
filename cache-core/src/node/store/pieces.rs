//! Putting pieces into the catalog, offering them, and taking them out.

use cache_common::ItemId;
use cache_common::wire::Header;

use super::{Store, admission};
use crate::catalog::{NewPiece, Priority};
use crate::node::answer::{Answer, wanted};
use crate::node::env::Env;
use crate::node::fetch::table::Fetches;
use crate::node::readers::Readers;
use crate::pieces::{FileId, Piece, PieceId, PieceSet, Run, SEGMENT_PIECES};
use crate::schemes::Role;
use crate::{Counter, PieceAction};

impl Store {
    /// Stores a piece of `run`, and returns whether there was room.
    pub(crate) fn keep_piece(
        &mut self,
        env: &mut Env,
        (readers, fetches): (&Readers, &Fetches),
        run: &Run,
        index: u32,
        piece: &Piece,
        role: Role,
    ) -> bool {
        let (file, segment) = (&run.file, run.id());
        let before = env.catalog().files.pieces(&segment);
        if before.contains(index) {
            return true;
        }
        let priority = match run.bulk {
            true => self.placement.plan_for(env, file, run.segment).priorities[segment.position()],
            false => Priority::LATEST,
        };
        let (len, passing) = (piece.data.len(), role == Role::CacheList);
        let unread = &readers.unread(file);
        // Two segments that shared the room for one would both stay incomplete.
        let is_begun = |id: &ItemId| !env.catalog().files.pieces(id).is_empty();
        let opens = run.bulk && before.is_empty();
        let promised = if opens { fetches.pieces_due(|fetch| is_begun(&fetch.id)) } else { 0 };
        let (new, mut evicted) =
            (NewPiece { file, index, len, priority, passing, unread, promised }, Vec::new());
        let catalog = &mut env.cx.state.catalog;
        let stored = catalog.insert_piece(&new, env.now, &mut evicted);
        env.add(Counter::Evicted, evicted.len() as u64);
        self.catalog_changed(env, None, &evicted);
        if !stored {
            env.add(Counter::NotAdmitted, index.is_multiple_of(SEGMENT_PIECES).into());
            return false;
        }

        let (file, piece, own) = (file.clone(), piece.clone(), role == Role::Server);
        let more = !(fetches.coming(&segment, |_| true) - PieceSet::only(index)).is_empty();
        env.act_on_pieces(PieceAction::Store { file, index, piece, own, more });
        let whole = env.catalog().files.whole(&segment.extent()).contains(segment.position());
        if whole || before.is_empty() {
            env.act_on_pieces(PieceAction::Index(segment.extent()));
        }
        if whole {
            [Some(Counter::Stored), role.counter()]
                .into_iter()
                .flatten()
                .for_each(|it| env.count(it));
            self.segments_changed(env, segment.extent(), Some(&segment), &[]);
        } else if !run.bulk {
            self.placement.announcer.extent_changed(env, segment.extent());
        }
        true
    }

    /// An offer, if the first piece that `request` asks for is here.
    pub(super) fn offer_run(&self, env: &Env, request: &Header) -> Option<Answer> {
        let (id, files) = (&request.id, &env.catalog().files);
        let here = files.pieces(id) | self.recent.pieces(id);
        here.meets(wanted(request).first())
            .then(|| Answer::of_segment(admission::is_own_extent(env, id)))
    }

    pub(crate) fn lose_piece(&mut self, env: &mut Env, id: &PieceId) {
        env.cx.state.catalog.files.remove_segment(&id.segment_id());
        self.catalog_changed(env, None, &[]);
    }

    pub(crate) fn purge_pieces(&mut self, env: &mut Env, manifest: &ItemId) {
        env.cx.state.catalog.files.remove_file(manifest);
        self.recent.purge(env, |of, _| of == manifest);
        self.chunks.forget(|file| file.key().id() == *manifest);
        self.catalog_changed(env, None, &[]);
    }

    pub(crate) fn purge_version(&mut self, env: &mut Env, file: FileId) -> bool {
        let had = env.cx.state.catalog.files.remove_version(file);
        self.recent.purge(env, |_, version| version == file);
        self.chunks.forget(|other| other.id() == file);
        self.catalog_changed(env, None, &[]);
        had
    }
}
