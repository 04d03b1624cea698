//! Putting items into the catalog, and taking them out.

use cache_common::wire::CacheListEntry;
use cache_common::{Addr, Hops, ItemId};

use super::answer::Answer;
use super::fetch::Fetch;
use super::{Action, EventContext, PieceAction, Provenance, Via};
use crate::catalog::{Entry, Replacement};
use crate::schemes::{Candidate, Role};
use crate::{Counter, Descriptor, Expiry, SmallItem};

impl EventContext<'_> {
    /// An application was served from the store.
    pub fn touch(&mut self, id: &ItemId) {
        self.cx.state.catalog.touch(id, self.cx.now);
        self.scheme.on_use(&mut self.cx, id.fingerprint());
    }

    /// Drops an item that was purged, or that the host has lost.
    pub fn remove(&mut self, id: &ItemId) {
        if self.cx.state.catalog.remove(id).is_some() {
            self.catalog_changed(None, &[*id]);
        }
    }

    pub(super) fn admits(&mut self, candidate: &Candidate) -> bool {
        let admitted = self.scheme.admits(&mut self.cx, candidate);
        self.cx.state.counters.add(Counter::NotAdmitted, u64::from(!admitted));
        admitted
    }

    /// Why this node keeps `fetch`'s item, if it does.
    pub(super) fn role_for(&mut self, fetch: &Fetch, len: Option<u64>) -> Option<Role> {
        let Provenance { hops, via, .. } = fetch.provenance;
        let role = fetch.role.or_else(|| {
            let entry = CacheListEntry::new(self.addresses().primary(), fetch.base, fetch.score);
            self.survives_trim(entry, fetch.base + hops, via == Via::Server)
                .then_some(Role::CacheList)
        })?;
        let candidate = Candidate { item: fetch.id.fingerprint(), len, hops, role };
        (fetch.pieces.is_some() && self.shares_holdings() || self.admits(&candidate))
            .then_some(role)
    }

    /// COOP, 4.3.1: who has the primary copy, if one taken from this holder is secondary.
    pub(super) fn label(
        &mut self,
        provenance: &Provenance,
        holders_primary: Option<(Addr, Hops)>,
    ) -> Option<(Addr, Hops)> {
        let rule = self.config().replacement.unwrap_or(self.scheme.replacement());
        let zone = self.scheme.profile(&self.cx).zone;
        let holder = provenance.holder.some()?;
        if rule != Replacement::PrimarySecondary || provenance.hops > zone {
            return None;
        }
        let Some((primary, beyond)) = holders_primary else {
            return Some((holder, provenance.hops));
        };
        let hops = self.cx.distance(&primary).unwrap_or(provenance.hops + beyond);
        (hops <= zone && !self.addresses().is_local(&primary)).then_some((primary, hops))
    }

    /// Stores an admitted item, and returns whether there was room.
    pub(super) fn keep(
        &mut self,
        id: ItemId,
        mut item: Descriptor,
        role: Role,
        provenance: &Provenance,
        holders_primary: Option<(Addr, Hops)>,
    ) -> bool {
        item.primary = self.label(provenance, holders_primary);
        let (entry, mut dropped) = (Entry::new(item, provenance.hops, self.cx.now), Vec::new());
        let stored = self.cx.state.catalog.insert(id, entry, &mut dropped);
        if stored {
            let secondary = item.primary.map(|_| Counter::SecondaryCopies);
            for counter in [Some(Counter::Stored), role.counter(), secondary].into_iter().flatten()
            {
                self.cx.count(counter);
            }
        } else {
            self.cx.count(Counter::NotAdmitted);
        }
        self.cx.state.counters.add(Counter::Evicted, dropped.len() as u64);
        self.catalog_changed(stored.then_some(&id), &dropped);
        stored
    }

    pub(super) fn catalog_changed(&mut self, stored: Option<&ItemId>, dropped: &[ItemId]) {
        dropped.iter().for_each(|&id| self.act(Action::Evict(id)));
        self.report_dropped_segments();
        // An extent's entry says that it is the server's own only while its manifest does.
        if self.config().serves.anything() {
            let state = &mut *self.cx.state;
            let manifests = stored.into_iter().chain(dropped);
            let extents = manifests.flat_map(|id| state.catalog.files.extents_of(id));
            state.piece_actions.extend(extents.map(PieceAction::Index));
        }
        if stored.is_some() || !dropped.is_empty() {
            self.scheme.on_catalog(&mut self.cx, stored, dropped);
        }
    }

    /// Ends a fetch with a verified small item.
    pub(super) fn finish_small(&mut self, mut fetch: Box<Fetch>, item: SmallItem, expiry: Expiry) {
        self.end(&mut fetch);
        let expiry = expiry.within(item.head.lifetime(), self.cx.now);
        let descriptor = item.descriptor(expiry);
        let answer =
            Answer { bytes: Some(item.encoded().clone()), ..Answer::of(&descriptor, false) };
        let answer = answer.through(&fetch);
        self.answer_waiters(&mut fetch, &answer);
        fetch.provenance.stored = self.role_for(&fetch, Some(descriptor.len)).is_some_and(|role| {
            self.keep(fetch.id, descriptor, role, &fetch.provenance, fetch.primary)
        });
        let Fetch { tag, provenance, .. } = *fetch;
        self.act(Action::Arrived { fetch: Some(tag), item, expiry, provenance });
    }
}
