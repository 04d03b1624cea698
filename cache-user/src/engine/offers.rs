//! Items that were offered while they arrived or are not stored, kept for the pulls that follow.
//! A pull that comes too late fetches anew.

use cache_common::wire::Flags;
use cache_core::wire::stream::Pull;
use cache_core::{ItemId, Time, Version};

use super::buffer::PARKED;
use super::{Item, Offer, Offers};
use crate::os::now;
use crate::timers::{OFFER_LIFE, OFFER_PULL_TIME};

const MAX_ITEMS: usize = 64;

/// Of the bodies of those that have ended, besides the newest.
const MAX_BYTES: u64 = 1 << 20;

impl Offers {
    /// It does not hold the item's transfer up.
    pub(super) fn insert(&self, item: &Item) {
        let offers = &mut *self.0.borrow_mut();
        offers.insert(
            item.head().key().id(),
            Offer { item: item.with_cursor(PARKED), made: now(), is_awaited: false },
        );
        if let Some(oldest) = offers.oldest().filter(|_| offers.len() > MAX_ITEMS) {
            offers.remove(&oldest);
        }
    }

    /// Keeps `id` for its first pull, though a burst of others may push it out of the store.
    pub(super) fn expect_pull(&self, id: &ItemId) {
        self.0.borrow_mut().get_mut(id).into_iter().for_each(|offer| offer.is_awaited = true);
    }

    /// The item that `pull` was offered, if that can still be read from the pull's offset.
    pub(super) fn get(&self, pull: &Pull) -> Option<Item> {
        let item = self.0.borrow_mut().get_mut(&pull.id).map(|offer| {
            offer.is_awaited = false;
            offer.item.clone()
        })?;
        let is_meant = match pull.version {
            // A Cache_List node made no offer, and what it has from a moment ago may be outdated.
            Version::UNKNOWN => {
                !pull.flags.any(Flags::RELOAD)
                    && (pull.chain.is_empty() || pull.flags.any(Flags::RELAY))
            }
            version => item.sealed().is_some_and(|(seal, _)| seal.version() == version),
        };
        (is_meant && item.reaches(pull.offset)).then(|| item.with_cursor(pull.offset))
    }

    pub(super) fn withdraw(&self, id: &ItemId) {
        self.0.borrow_mut().remove(id);
    }

    pub(super) fn clear(&self) {
        self.0.take();
    }

    /// Forgets the oldest of those that have ended, to keep to [`MAX_BYTES`].
    pub(super) fn trim(&self) {
        let offers = &mut *self.0.borrow_mut();
        let is_spare =
            |id: &ItemId| !offers[id].is_awaited || now().since(offers[id].made) > OFFER_PULL_TIME;
        let spare = offers.by_age().filter(is_spare);
        let ended: Vec<_> =
            spare.filter_map(|id| Some((id, offers[&id].item.footprint()?))).collect();
        let mut total = 0;
        for (id, bytes) in ended.iter().rev().skip(1) {
            total += bytes;
            if total > MAX_BYTES {
                offers.remove(id);
            }
        }
    }

    pub(super) fn expire(&self, now: Time) {
        let offers = &mut *self.0.borrow_mut();
        while let Some(oldest) =
            offers.oldest().filter(|id| now.since(offers[id].made) > OFFER_LIFE)
        {
            offers.remove(&oldest);
        }
    }
}
