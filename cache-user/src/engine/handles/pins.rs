//! The engine as the pins see it.

use std::rc::Rc;

use cache_core::catalog::Pin;
use cache_core::pieces::{FileId, SegmentRanges};
use cache_core::replication::ContentId;
use cache_core::{Expiry, Hops, ItemId};

use crate::engine::host::NodeHost;
use crate::engine::host::replaced::content_of;
use crate::engine::{Cache, Engine};
use crate::os::now;

/// Keeps its content from eviction until it is dropped.
pub(crate) struct PinGuard {
    engine: Engine,
    pin: Pin,
}

impl Drop for PinGuard {
    fn drop(&mut self) {
        let pin = &self.pin;
        self.engine.host.with(|host| {
            host.node.unpin(pin);
            if let Pin::Item { id, .. } = pin
                && !host.node.catalog().is_pinned(id)
            {
                host.replaced.0.remove(id);
                host.store.drop_spare_file(id);
            }
        });
    }
}

impl Cache {
    /// `None` if all pins would then take more than `limit` bytes.
    pub(crate) fn pin(&self, pin: Pin, limit: u64) -> Option<PinGuard> {
        let fits = self.0.host.with(|host| host.node.pin(&pin, limit));
        fits.then(|| PinGuard { engine: self.0.clone(), pin })
    }

    /// Evicts what a restart has left beyond the store's size.
    pub(crate) fn trim(&self) {
        let bytes = self.0.host.with(|host| host.node.catalog().capacity().bytes);
        self.0.event(|node| node.resize(bytes));
    }

    pub(crate) fn is_pinned(&self, id: &ItemId) -> bool {
        self.0.host.with(|host| host.node.catalog().is_pinned(id))
    }

    pub(crate) fn has_pinned_segments(&self, file: FileId) -> bool {
        self.0.host.with(|host| host.node.catalog().pinned_segments(&file).is_some())
    }

    /// The bytes that all pins have set aside.
    pub(crate) fn pinned_segments(&self, file: FileId) -> SegmentRanges {
        let pinned = |host: &mut NodeHost| host.node.catalog().pinned_segments(&file).cloned();
        self.0.host.with(pinned).unwrap_or_default()
    }

    pub(crate) fn bytes_for_pins(&self) -> u64 {
        self.0.host.with(|host| host.node.catalog().bytes_for_pins())
    }

    /// The bytes of seal, head and body, if the item is stored.
    pub(crate) fn stored_len(&self, id: &ItemId) -> Option<u64> {
        self.0.host.with(|host| Some(host.node.catalog().get(id)?.item.len))
    }

    /// Whether the pinned item is stored, and has not changed since [`Self::accept_change`].
    pub(crate) fn is_unchanged(&self, id: &ItemId) -> bool {
        self.0
            .host
            .with(|host| host.node.catalog().get(id).is_some() && !host.replaced.0.contains(id))
    }

    /// If the pinned item has `content` now, its earlier version is of no more use.
    pub(crate) fn accept_change(&self, id: &ItemId, content: ContentId) {
        self.0.host.with(|host| {
            let has_it = |host: &NodeHost| {
                host.store.inspect(id).is_some_and(|it| content_of(&it) == content)
            };
            if host.replaced.0.contains(id) && has_it(host) {
                host.replaced.0.remove(id);
                host.drop_spare_file(id);
            }
        });
    }

    /// Puts back the pinned item's earlier version. It is expired, so it is served only while the
    /// origin cannot be reached.
    pub(crate) fn undo_change(&self, id: &ItemId) {
        let found = self.0.host.with(|host| {
            let distance = host.node.catalog().get(id).map_or(Hops(0), |entry| entry.distance);
            Some((Rc::clone(host.replaced.0.get(id)?), distance))
        });
        let Some((old, distance)) = found else { return };
        let expiry = old.expiry.min(Expiry(now().0 as i64));
        let stored_item = old.renewed(old.head.clone(), old.seal.clone(), expiry);
        let descriptor = stored_item.descriptor();
        self.0.offers.withdraw(id);
        if self.0.host.event(|node| node.put_back(*id, descriptor, distance)) {
            self.0.host.keep(&stored_item, None);
        }
        self.0.event(|_| ());
    }

    /// The segments that are here whole, of this version of the file that has `manifest`.
    pub(crate) fn segments_of(&self, manifest: &ItemId, file: FileId) -> SegmentRanges {
        self.0.host.with(|host| host.node.catalog().segments_of(manifest, file))
    }

    /// The version of the file that has `manifest` whose pieces were stored last.
    pub(crate) fn latest_version(&self, manifest: &ItemId) -> Option<FileId> {
        self.0.host.with(|host| host.node.catalog().latest_version(manifest))
    }

    /// The ids that items of the URL whose own id is `bare` may have here.
    pub(crate) fn ids_of(&self, bare: ItemId) -> Vec<ItemId> {
        self.0.host.with(|host| [bare].into_iter().chain(host.store.variants_of(bare)).collect())
    }

    /// Drops `content` of the URL whose id is `bare`, pinned or not, from the kernel too. Returns
    /// whether any of it was here.
    pub(crate) fn withdraw(&self, bare: ItemId, content: ContentId) -> bool {
        let mut had = self.0.event(|node| node.purge_version(content.as_file()));
        for id in self.ids_of(bare) {
            self.0.offers.withdraw(&id);
            let is_stored = self.0.host.with(|host| {
                if host.replaced.0.get(&id).is_some_and(|old| content_of(old) == content) {
                    host.replaced.0.remove(&id);
                }
                if !host.replaced.0.contains(&id) {
                    host.store.drop_spare_file(&id);
                }
                host.store
                    .inspect(&id)
                    .is_some_and(|stored_item| content_of(&stored_item) == content)
            });
            if is_stored {
                self.0.event(|node| node.remove(&id));
            }
            had |= is_stored;
        }
        had
    }
}
