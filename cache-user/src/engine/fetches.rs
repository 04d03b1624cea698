//! Who waits for each of the node's fetches, and handing them what comes of it.

use std::cell::RefMut;
use std::rc::Rc;

use cache_core::transfer::PartialItem;
use cache_core::{Failure, FetchId, FetchOptions, FetchRequest, ItemId};
use tokio::sync::oneshot;

use super::buffer::PARKED;
use super::{BodyWriter, Engine, FetchOutcome, Fetches, Item, PendingFetch, WaiterKind, memory};
use crate::store::{Draft, StoredItem};

/// Items whose progress is remembered, for keep-alives.
const PROGRESSING: usize = 256;

impl Fetches {
    fn entry(&self, fetch: FetchId) -> RefMut<'_, PendingFetch> {
        RefMut::map(self.pending.borrow_mut(), |pending| pending.entry(fetch).or_default())
    }

    /// Takes out the first application that still waits.
    pub(super) fn take_application(&self, fetch: FetchId) -> Option<oneshot::Sender<FetchOutcome>> {
        let waiters = &mut self.entry(fetch).waiters;
        waiters.retain(|(_, wake)| !wake.is_closed());
        let first = waiters.iter().position(|(kind, _)| *kind == WaiterKind::Application)?;
        Some(waiters.remove(first).1)
    }

    /// How many still wait here: applications, their readers, and routers that pull.
    pub(super) fn waiting(&self, fetch: FetchId) -> usize {
        let pending = self.pending.borrow();
        let waiters = pending.get(&fetch).into_iter().flat_map(|it| &it.waiters);
        waiters.filter(|(_, wake)| !wake.is_closed()).count()
    }

    pub(super) fn has_application(&self, fetch: FetchId) -> bool {
        let pending = self.pending.borrow();
        let mut waiters = pending.get(&fetch).into_iter().flat_map(|it| &it.waiters);
        waiters.any(|(kind, wake)| *kind != WaiterKind::Peer && !wake.is_closed())
    }

    pub(super) fn has_reader(&self, fetch: FetchId) -> bool {
        self.entry(fetch).waiters.iter().any(|(kind, _)| *kind == WaiterKind::Reader)
    }

    /// Leaves what has come of an item for the fetch's next pull, and returns what the last left.
    pub(super) fn swap_interrupted(
        &self,
        fetch: FetchId,
        transfer: Option<(PartialItem, BodyWriter)>,
    ) -> Option<(PartialItem, BodyWriter)> {
        std::mem::replace(&mut self.entry(fetch).interrupted, transfer)
    }

    /// The bytes of body that have come for a fetch.
    pub(super) fn arrived(&self, fetch: FetchId) -> u64 {
        self.pending.borrow().get(&fetch).and_then(|it| it.item.as_ref()).map_or(0, Item::arrived)
    }

    /// More of `id` has reached this node, or the router that it pulls from.
    pub(super) fn note_progress(&self, id: ItemId) {
        let count = self.progress(&id).wrapping_add(1);
        let progress = &mut *self.progress.borrow_mut();
        progress.insert(id, count);
        if let Some(idlest) = progress.oldest().filter(|_| progress.len() > PROGRESSING) {
            progress.remove(&idlest);
        }
    }

    pub(super) fn progress(&self, id: &ItemId) -> u32 {
        self.progress.borrow().get(id).copied().unwrap_or(0)
    }
}

/// Has the node fetch an item, and waits for that to begin.
pub(super) async fn fetch(
    engine: &Engine,
    request: FetchRequest,
    options: FetchOptions,
    kind: WaiterKind,
) -> FetchOutcome {
    let fetch = engine.host.event(|node| node.fetch_with(request, options));
    join(engine, fetch, kind).await
}

/// Waits for a fetch whose first actions have not been carried out yet.
pub(super) async fn join(engine: &Engine, fetch: FetchId, kind: WaiterKind) -> FetchOutcome {
    let (wake, woken) = oneshot::channel();
    let begun = {
        let mut pending = engine.fetches.entry(fetch);
        if pending.item.is_none() {
            pending.waiters.retain(|(_, wake)| !wake.is_closed());
            pending.waiters.push((kind, wake));
        }
        pending.item.as_ref().map(|item| item.with_cursor(0))
    };
    engine.carry_out_all();
    match begun {
        Some(item) => FetchOutcome::Item(item),
        None => woken.await.unwrap_or(FetchOutcome::Failed(Failure::Unreachable)),
    }
}

/// The item has begun to arrive.
pub(super) fn publish(engine: &Engine, fetch: FetchId, item: &Item) {
    engine.offers.insert(item);
    let mut pending = engine.fetches.entry(fetch);
    pending.item = Some(item.with_cursor(PARKED));
    for (_, wake) in std::mem::take(&mut pending.waiters) {
        _ = wake.send(FetchOutcome::Item(item.with_cursor(0)));
    }
}

/// The fetch is over, for all that still wait.
pub(super) fn end(engine: &Engine, fetch: FetchId, outcome: Result<&Item, Failure>) {
    engine.memory.release(fetch);
    let Some(pending) = engine.fetches.pending.borrow_mut().remove(&fetch) else { return };
    if let (Some(item), Err(failure)) = (&pending.item, outcome) {
        item.fail(failure);
    }
    for (_, wake) in pending.waiters {
        _ = wake.send(outcome.cloned().map_or_else(FetchOutcome::Failed, FetchOutcome::Item));
    }
}

/// Ends a transfer that was published, and stores its item if the node wants that.
pub(super) fn complete(
    engine: &Engine,
    fetch: FetchId,
    stored_item: &StoredItem,
    draft: Option<Draft>,
) {
    engine.offers.trim();
    let descriptor = stored_item.descriptor();
    if engine.host.event(|node| node.complete(fetch, descriptor)) {
        engine.host.keep(stored_item, draft);
        memory::trim_spare_pages(engine);
    } else {
        engine.host.watch(stored_item);
    }
    engine.memory.release(fetch);
    engine.fetches.pending.borrow_mut().remove(&fetch);
    engine.carry_out_all();
}

/// Ends a fetch with an item that was whole when the node first heard of it.
pub(super) fn complete_at_once(engine: &Engine, fetch: FetchId, stored_item: &Rc<StoredItem>) {
    let expiry = stored_item.expiry;
    if let Some(provenance) = engine.event(|node| node.begin_body(fetch, None, expiry)) {
        publish(engine, fetch, &Item::of_stored(engine, Rc::clone(stored_item), Some(provenance)));
        complete(engine, fetch, stored_item, None);
    }
}

/// Nobody wants the rest of the fetch's item.
pub(super) fn cancel(engine: &Engine, fetch: FetchId) {
    engine.event(|node| node.cancel_fetch(fetch));
    end(engine, fetch, Err(Failure::Unreachable));
}
