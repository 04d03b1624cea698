//! The versions that pinned items had before.
//!
//! Any client's request may replace a pinned item by a newer version, or by an error. The earlier
//! one is then kept aside, until its pin has followed the change or has put it back.

use cache_core::pieces::File;
use cache_core::replication::ContentId;
use cache_core::{Hops, ItemId};

use super::NodeHost;
use crate::os::now;
use crate::store::{Draft, StoredItem};

/// The most earlier versions that are kept. Each has memory or an open file.
const MAX_REPLACED: usize = 256;

pub(in crate::engine) fn content_of(stored_item: &StoredItem) -> ContentId {
    let file = stored_item.whole().and_then(|body| File::of_item(&stored_item.head, &body));
    let whole = || ContentId::of_item(&stored_item.head.key().id(), &stored_item.body_hash);
    file.map_or_else(whole, |file| file.id().into())
}

impl NodeHost {
    /// Stores `stored_item`. A pinned item keeps its last file as a spare until the disk has the new one.
    pub(in crate::engine) fn put(
        &mut self,
        stored_item: &StoredItem,
        draft: Option<Draft>,
        distance: Hops,
    ) {
        let id = stored_item.head.key().id();
        self.set_aside_if_pinned(&id, Some(stored_item));
        let is_pinned = self.node.catalog().is_pinned(&id);
        self.store.queue(stored_item, draft, distance, now(), is_pinned);
        self.drop_spare_file(&id);
    }

    /// Unless the pin still wants the spare's version, or has no other file.
    pub(in crate::engine) fn drop_spare_file(&mut self, id: &ItemId) {
        if !self.replaced.0.contains(id) && !self.store.is_unwritten(id) {
            self.store.drop_spare_file(id);
        }
    }

    /// Item `id` is about to be dropped, or to be replaced by `new`.
    pub(in crate::engine) fn set_aside_if_pinned(&mut self, id: &ItemId, new: Option<&StoredItem>) {
        if !self.node.catalog().is_pinned(id) {
            return;
        }
        let is_same = |old: &StoredItem| new.is_some_and(|new| content_of(new) == content_of(old));
        let replaced = &mut self.replaced.0;
        match replaced.get(id) {
            Some(old) if is_same(old) => {
                replaced.remove(id);
                self.store.take_file_back(id);
            }
            None if replaced.len() < MAX_REPLACED => {
                if let Some(old) = self.store.inspect(id).filter(|old| !is_same(old)) {
                    replaced.insert(*id, old);
                    self.store.set_file_aside(id);
                }
            }
            _ => {}
        }
    }
}
