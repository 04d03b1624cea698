//! Telling the host and the scheme what the catalog has gained and lost.

use cache_common::ItemId;

use super::Store;
use crate::node::env::Env;
use crate::{Action, Counter, PieceAction};

impl Store {
    pub(crate) fn catalog_changed(
        &mut self,
        env: &mut Env,
        stored: Option<&ItemId>,
        dropped: &[ItemId],
    ) {
        dropped.iter().for_each(|&id| env.act(Action::Evict(id)));
        self.report_dropped_segments(env);
        // An extent's entry says that it is the server's own only while its manifest does.
        if env.config().serves.anything() {
            let state = &mut *env.cx.state;
            let manifests = stored.into_iter().chain(dropped);
            let extents = manifests.flat_map(|id| state.catalog.files.extents_of(id));
            state.piece_actions.extend(extents.map(PieceAction::Index));
        }
        if stored.is_some() || !dropped.is_empty() {
            env.scheme.on_catalog(&mut env.cx, stored, dropped);
        }
    }

    /// Tells the host and the scheme of the segments that the catalog has dropped.
    fn report_dropped_segments(&mut self, env: &mut Env) {
        for dropped in env.cx.state.catalog.files.take_dropped() {
            let (file, extent, segments) = (dropped.file, dropped.number, dropped.segments);
            let id = file.extent(extent);
            let actions = [PieceAction::Index(id), PieceAction::Evict { file, extent, segments }];
            env.cx.state.piece_actions.extend(actions);
            let whole: Vec<_> = dropped.whole.iter().map(|position| id.segment(position)).collect();
            if !whole.is_empty() {
                env.add(Counter::Evicted, whole.len() as u64);
                self.segments_changed(env, id, None, &whole);
            }
        }
    }

    /// To a scheme that knows nothing of pieces, a whole segment is an item.
    pub(super) fn segments_changed(
        &mut self,
        env: &mut Env,
        extent: ItemId,
        stored: Option<&ItemId>,
        dropped: &[ItemId],
    ) {
        if env.shares_holdings() {
            self.placement.announcer.extent_changed(env, extent);
        } else {
            env.scheme.on_catalog(&mut env.cx, stored, dropped);
        }
    }
}
