//! What this router keeps, and what it leaves to its neighbours.
//!
//! Items and pieces enter and leave the catalog through [`Contents`], which tells the host, the
//! scheme and the neighbours. Their bytes are the host's to store.

pub(crate) mod admission;
mod answer;
mod chunks;
mod holders;
mod plans;
mod recent;

use cache_common::wire::{Flags, Header};
use cache_common::{Addr, Hops, ItemId};

use crate::catalog::Entry;
use crate::context::NodeContext;
use crate::host::{Action, Counter, PieceAction, Provenance};
use crate::item::Descriptor;
use crate::pieces::{FileId, PieceId, SignatureCache};
use crate::schemes::Role;
use recent::RecentPieces;

pub(crate) use answer::{Answer, primary_of, wanted};
pub(crate) use chunks::ChunkIndex;
pub(crate) use plans::{ANNOUNCE_RADIUS, NEEDED, Placement};

/// The catalog is in the shared state, because schemes read it. Items and pieces enter and leave
/// it through here.
#[derive(Default)]
pub(crate) struct Contents {
    pub placement: Placement,
    pub recent: RecentPieces,
    pub signatures: SignatureCache,
    pub chunks: ChunkIndex,
}

impl Contents {
    /// Stores an admitted item, and returns whether there was room.
    pub(crate) fn keep(
        &mut self,
        node: &mut NodeContext,
        id: ItemId,
        mut item: Descriptor,
        role: Role,
        provenance: &Provenance,
        holders_primary: Option<(Addr, Hops)>,
    ) -> bool {
        item.primary = admission::primary_copy(node, provenance, holders_primary);
        let (entry, mut dropped) = (Entry::new(item, provenance.hops, node.now), Vec::new());
        let stored = node.shared.state.catalog.insert(id, entry, &mut dropped);
        if stored {
            let secondary = item.primary.map(|_| Counter::SecondaryCopies);
            for counter in [Some(Counter::Stored), role.counter(), secondary].into_iter().flatten()
            {
                node.count(counter);
            }
        } else {
            node.count(Counter::NotAdmitted);
        }
        node.add(Counter::Evicted, dropped.len() as u64);
        self.catalog_changed(node, stored.then_some(&id), &dropped);
        stored
    }

    pub(crate) fn remove(&mut self, node: &mut NodeContext, id: &ItemId) {
        if node.shared.state.catalog.remove(id).is_some() {
            self.catalog_changed(node, None, &[*id]);
        }
    }

    /// The answer that the store has for `request`.
    pub(crate) fn answer(
        &mut self,
        node: &mut NodeContext,
        request: &Header,
        stale_ok: bool,
    ) -> Option<Answer> {
        if request.flags.any(Flags::PIECES) {
            return self.offer_run(node, request);
        }
        let id = &request.id;
        let entry = node.catalog().get(id)?;
        if !stale_ok && !entry.item.expiry.is_fresh(node.now) {
            return None;
        }
        let mut answer = Answer::of(&entry.item, admission::is_own(node, entry));
        if answer.entry.is_small() {
            answer.bytes = node.shared.host.small_item(id);
            if answer.bytes.is_none() {
                if node.shared.host.has_lost(id) {
                    self.remove(node, id);
                }
                return None;
            }
        }
        Some(answer)
    }

    /// An offer, if the first piece that `request` asks for is here.
    pub(super) fn offer_run(&self, node: &NodeContext, request: &Header) -> Option<Answer> {
        let (id, files) = (&request.id, &node.catalog().files);
        let here = files.pieces(id) | self.recent.pieces(id);
        here.meets(wanted(request).first())
            .then(|| Answer::of_segment(admission::is_own_extent(node, id)))
    }

    pub(crate) fn lose_piece(&mut self, node: &mut NodeContext, id: &PieceId) {
        node.shared.state.catalog.files.remove_segment(&id.segment_id());
        self.catalog_changed(node, None, &[]);
    }

    pub(crate) fn purge_pieces(&mut self, node: &mut NodeContext, manifest: &ItemId) {
        node.shared.state.catalog.files.remove_file(manifest);
        self.recent.purge(node, |of, _| of == manifest);
        self.chunks.forget(|file| file.key().id() == *manifest);
        self.catalog_changed(node, None, &[]);
    }

    pub(crate) fn purge_version(&mut self, node: &mut NodeContext, file: FileId) -> bool {
        let had = node.shared.state.catalog.files.remove_version(file);
        self.recent.purge(node, |_, version| version == file);
        self.chunks.forget(|other| other.id() == file);
        self.catalog_changed(node, None, &[]);
        had
    }

    /// Tells the host and the scheme what the catalog has gained and lost.
    pub(crate) fn catalog_changed(
        &mut self,
        node: &mut NodeContext,
        stored: Option<&ItemId>,
        dropped: &[ItemId],
    ) {
        dropped.iter().for_each(|&id| node.act(Action::Evict(id)));
        self.report_dropped_segments(node);
        // An extent's entry says that it is the server's own only while its manifest does.
        if node.config().serves.anything() {
            let state = &mut *node.shared.state;
            let manifests = stored.into_iter().chain(dropped);
            let extents = manifests.flat_map(|id| state.catalog.files.extents_of(id));
            state.piece_actions.extend(extents.map(PieceAction::Index));
        }
        if stored.is_some() || !dropped.is_empty() {
            node.scheme.on_catalog(&mut node.shared, stored, dropped);
        }
    }

    /// Tells the host and the scheme of the segments that the catalog has dropped.
    fn report_dropped_segments(&mut self, node: &mut NodeContext) {
        for dropped in node.shared.state.catalog.files.take_dropped() {
            let (file, extent, segments) = (dropped.file, dropped.number, dropped.segments);
            let id = file.extent(extent);
            let actions = [PieceAction::Index(id), PieceAction::Evict { file, extent, segments }];
            node.shared.state.piece_actions.extend(actions);
            let whole: Vec<_> = dropped.whole.iter().map(|position| id.segment(position)).collect();
            if !whole.is_empty() {
                node.add(Counter::Evicted, whole.len() as u64);
                self.segments_changed(node, id, None, &whole);
            }
        }
    }

    /// To a scheme that knows nothing of pieces, a whole segment is an item.
    pub(crate) fn segments_changed(
        &mut self,
        node: &mut NodeContext,
        extent: ItemId,
        stored: Option<&ItemId>,
        dropped: &[ItemId],
    ) {
        if node.announces_segments() {
            self.placement.announcer.extent_changed(node, extent);
        } else {
            node.scheme.on_catalog(&mut node.shared, stored, dropped);
        }
    }
}
