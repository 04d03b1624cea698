//! Keeping the kernel's maps in step with the node. Only a change costs a system call.

use cache_common::Outcome;
use cache_common::maps::{Event, Hint, Policy};
use cache_common::wire::{Flags, Request};
use cache_core::catalog::Catalog;
use cache_core::{Fingerprint, ItemId, Time};
use log::warn;

use super::{Maps, NodeHost, WrittenHints};
use crate::kernel::Kernel;
use crate::os::now;
use crate::timers::POLICY_REFRESH;

/// Items from the disk that enter the index at each tick after a start.
const RESTORE_BATCH: usize = 2048;

impl Maps {
    pub(in crate::engine) fn new(kernel: Kernel, catalog: &Catalog) -> Self {
        Self {
            kernel,
            policy: Policy::default(),
            refreshed: Time(0),
            due: Vec::new(),
            restored: catalog.iter().map(|(id, _)| id).chain(catalog.extents()).collect(),
        }
    }

    /// The catalog has a new version of item `id`, or other pieces of extent `id`.
    pub(in crate::engine) fn replace(&mut self, id: ItemId) {
        self.due.push(id);
    }

    /// `id` was asked for, and the kernel could not answer.
    pub(in crate::engine) fn promote(&mut self, id: ItemId) {
        if !self.kernel.is_framed(&id) {
            self.due.push(id);
        }
    }
}

impl NodeHost {
    pub(in crate::engine) fn handle_kernel_event(&mut self, event: &Event) {
        self.event(|node| node.handle_kernel_event(event));
        let Some(maps) = &mut self.maps else { return };
        let request: Request = zerocopy::transmute!(event.fixed);
        let (id, catalog) = (request.header.index_key(), self.node.catalog());
        match Outcome::from_index(event.arrival.outcome) {
            Some(Outcome::Item | Outcome::Offer | Outcome::XdpOffer | Outcome::Limited) => {
                maps.kernel.touch(&id)
            }
            // It is here, but has lost its place in the index.
            Some(Outcome::Miss | Outcome::Join | Outcome::Redirect)
                if catalog.get(&id).is_some_and(|it| it.item.expiry.is_fresh(now()))
                    || catalog.has_extent(&id) && !maps.kernel.is_indexed(&id) =>
            {
                maps.promote(id);
            }
            _ => {}
        }
    }

    /// Writes the items that have changed.
    pub(in crate::engine) fn write_items(&mut self) {
        while let Some(id) = self.maps.as_mut().and_then(|maps| maps.due.pop()) {
            self.index(&id, true);
        }
    }

    fn index(&mut self, id: &ItemId, with_frames: bool) {
        let Some(held) = self.event(|node| node.index_entry(id)) else {
            return self.maps.iter_mut().for_each(|maps| maps.kernel.remove(id));
        };
        let is_item = !held.flags.any(Flags::PIECES);
        let framed = with_frames && is_item && held.is_small() && now() < held.expires;
        let bytes = framed.then(|| self.store.get(id)?.encode_small()).flatten();
        if let Some(maps) = &mut self.maps {
            maps.kernel.insert(id, held, bytes.as_deref());
        }
    }

    /// Writes the policy if it has changed, or the heartbeat is due.
    pub(in crate::engine) fn write_policy(&mut self) {
        if self.maps.is_none() {
            return;
        }
        let (policy, now) = (self.event(|node| node.policy()), now());
        let Some(maps) = &mut self.maps else { return };
        let due = now.since(maps.refreshed) >= POLICY_REFRESH;
        if due || policy != (Policy { alive_until: policy.alive_until, ..maps.policy }) {
            match maps.kernel.set_policy(&policy) {
                Ok(()) => (maps.policy, maps.refreshed) = (policy, now),
                Err(error) => warn!("{error}"),
            }
        }
    }

    pub(in crate::engine) fn index_restored(&mut self) {
        for _ in 0..RESTORE_BATCH {
            let Some(id) = self.maps.as_mut().and_then(|maps| maps.restored.pop()) else { return };
            if self.maps.as_ref().is_some_and(|maps| !maps.kernel.is_framed(&id)) {
                self.index(&id, false);
            }
        }
    }
}

impl WrittenHints {
    pub(in crate::engine) fn changed(&mut self, item: Fingerprint) {
        if self.stale.last() != Some(&item) {
            self.stale.push(item);
        }
    }

    /// Holders move and expire without any event.
    pub(in crate::engine) fn refresh(&mut self) {
        self.stale.extend(self.written.keys());
    }

    /// Those that name a holder: the Redirection Cache, whichever scheme fills it.
    pub(in crate::engine) fn redirections(&self) -> impl Iterator<Item = (Fingerprint, Hint)> {
        self.written
            .iter()
            .filter(|(_, hint)| !hint.holder.is_none())
            .map(|(item, hint)| (*item, *hint))
    }
}

impl NodeHost {
    pub(in crate::engine) fn write_hints(&mut self) {
        while let Some(item) = self.hints.stale.pop() {
            let hint = self.event(|node| node.hint(&item)).filter(|hint| now() < hint.expires);
            let before = match hint {
                Some(hint) => self.hints.written.insert(item, hint),
                None => self.hints.written.remove(&item),
            };
            if let Some(maps) = self.maps.as_mut().filter(|_| before != hint) {
                maps.kernel.set_hint(item, hint);
            }
        }
    }
}
