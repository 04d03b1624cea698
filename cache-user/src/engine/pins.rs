//! Pins as the rest of the daemon holds them, and the versions that pinned items had before.
//!
//! Any client's request may replace a pinned item by a newer version, or by an error. The earlier
//! one is then kept aside, until its pin has followed the change or has put it back.

use std::rc::Rc;

use cache_core::catalog::Pin;
use cache_core::pieces::{File, FileId, SegmentRanges};
use cache_core::replication::ContentId;
use cache_core::{Expiry, Hops, ItemId, LruMap};

use super::host::NodeHost;
use super::{Cache, Engine};
use crate::os::now;
use crate::store::{Draft, Object};

/// The most earlier versions that are kept. Each has memory or an open file.
const MAX_REPLACED: usize = 256;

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

#[derive(Default)]
pub(super) struct ReplacedItems(LruMap<ItemId, Rc<Object>>);

pub(super) fn content_of(object: &Object) -> ContentId {
    let file = object.whole().and_then(|body| File::of_item(&object.head, &body));
    let whole = || ContentId::of_item(&object.head.key().id(), &object.body_hash);
    file.map_or_else(whole, |file| file.id().into())
}

impl NodeHost {
    /// Stores `object`. A pinned item keeps its last file as a spare until the disk has the new one.
    pub(super) fn put(&mut self, object: &Object, draft: Option<Draft>, distance: Hops) {
        let id = object.head.key().id();
        self.set_aside_if_pinned(&id, Some(object));
        let is_pinned = self.node.catalog().is_pinned(&id);
        self.store.queue(object, draft, distance, now(), is_pinned);
        self.drop_spare_file(&id);
    }

    /// Unless the pin still wants the spare's version, or has no other file.
    pub(super) fn drop_spare_file(&mut self, id: &ItemId) {
        if !self.replaced.0.contains(id) && !self.store.is_unwritten(id) {
            self.store.drop_spare_file(id);
        }
    }

    /// Item `id` is about to be dropped, or to be replaced by `new`.
    pub(super) fn set_aside_if_pinned(&mut self, id: &ItemId, new: Option<&Object>) {
        if !self.node.catalog().is_pinned(id) {
            return;
        }
        let is_same = |old: &Object| new.is_some_and(|new| content_of(new) == content_of(old));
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
        let object = old.renewed(old.head.clone(), old.seal.clone(), expiry);
        let descriptor = object.descriptor();
        self.0.offers.withdraw(id);
        if self.0.host.event(|node| node.put_back(*id, descriptor, distance)) {
            self.0.host.keep(&object, None);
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
                host.store.inspect(&id).is_some_and(|object| content_of(&object) == content)
            });
            if is_stored {
                self.0.event(|node| node.remove(&id));
            }
            had |= is_stored;
        }
        had
    }
}
