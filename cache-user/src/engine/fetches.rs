//! Who waits for each of the node's fetches, and handing them what comes of it.

use std::rc::Rc;

use cache_common::wire::{FRAME_PAYLOAD, Flags};
use cache_core::transfer::PartialItem;
use cache_core::wire::stream::Pull;
use cache_core::{
    Failure, FetchId, FetchOptions, FetchRequest, ItemId, Key, Provenance, PullAnswer, Refusal,
    Version, Via,
};
use tokio::sync::oneshot;

use super::flow::PARKED;
use super::inflow::Inflow;
use super::room::Holding;
use super::{Engine, Fetched, Inner, Item, OriginJob, Permit};
use crate::kernel::now;
use crate::store::{Draft, Object};

/// Items whose progress is remembered, for keep-alives.
const PROGRESSING: usize = 256;

#[derive(Default)]
pub(super) struct Pending {
    waiters: Vec<Waiter>,
    /// Once it has begun to arrive.
    pub item: Option<Item>,
    /// The transfer so far, between a pull that broke and the next.
    pub broken: Option<(PartialItem, Inflow)>,
    pub holding: Holding,
}

struct Waiter {
    wake: oneshot::Sender<Fetched>,
    asker: Asker,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Asker {
    /// It can go to the origin with its own headers.
    Application,
    /// An application's reader that lost its source.
    Reader,
    Peer,
}

impl Engine {
    /// Gets an item that is not held, or not fresh. Callers that want the same one share a fetch.
    pub async fn fetch(&self, mut want: FetchRequest, options: FetchOptions) -> Fetched {
        // Frames would bring the whole body again; a pull says which body is here.
        let held =
            self.with(|inner| inner.node.catalog().get(&want.key.id()).map(|it| it.item.len));
        want.pull |= held.is_some_and(|len| len > FRAME_PAYLOAD as u64);
        let fetch = self.with(|inner| inner.turn(|turn| turn.fetch_with(want, options)));
        let fetched = self.wait_for(fetch, Asker::Application).await;
        self.with(|inner| match &fetched {
            Fetched::Item(item) => inner.tally.count(item.provenance(), item.body_len()),
            Fetched::Lead(_) => inner.tally.count(&Provenance::here(Via::Origin), None),
            Fetched::Failed(_) => {}
        });
        fetched
    }

    /// As [`Self::fetch`], for a reader that lost its source and cannot ask an origin.
    pub(super) async fn fetch_for_reader(&self, want: FetchRequest) -> Fetched {
        if let Some(item) = self.held(&want.key.id()).filter(|item| item.remaining().is_fresh()) {
            return Fetched::Item(item);
        }
        self.fetch_again(want, FetchOptions::default()).await
    }

    /// Gets another copy of an item that an application has begun to use.
    pub async fn fetch_again(&self, want: FetchRequest, options: FetchOptions) -> Fetched {
        let fetch = self.with(|inner| inner.turn(|turn| turn.fetch_with(want, options)));
        self.wait_for(fetch, Asker::Reader).await
    }

    /// The item that another daemon pulls.
    pub(super) async fn open(&self, pull: &Pull) -> Result<Item, Refusal> {
        let offered = self.with(|inner| inner.offers.get(&pull.id).cloned());
        let meant = |item: &Item| match pull.version {
            // A Cache_List node made no offer, and what it has from a moment ago may be outdated.
            Version::UNKNOWN => {
                !pull.flags.any(Flags::RELOAD)
                    && (pull.chain.is_empty() || pull.flags.any(Flags::RELAY))
            }
            version => item.sealed().is_some_and(|(seal, _)| seal.version() == version),
        };
        if let Some(item) = offered.filter(|item| meant(item) && item.reaches(pull.offset)) {
            return Ok(item.with_cursor(pull.offset));
        }
        match self.with(|inner| inner.turn(|turn| turn.handle_pull(pull))) {
            PullAnswer::Held => self.held(&pull.id).ok_or(Refusal::NotHeld),
            PullAnswer::Refused(refusal) => Err(refusal),
            PullAnswer::Fetch(fetch) => match self.wait_for(fetch, Asker::Peer).await {
                Fetched::Item(item) => Ok(item),
                Fetched::Failed(failure) => Err(failure.refusal()),
                Fetched::Lead(_) => Err(Refusal::Unreachable),
            },
        }
    }

    /// Joins a fetch whose first actions have not been carried out yet.
    async fn wait_for(&self, fetch: FetchId, asker: Asker) -> Fetched {
        let (wake, woken) = oneshot::channel();
        let begun = self.with(|inner| {
            let pending = inner.pending(fetch);
            if pending.item.is_none() {
                pending.waiters.retain(|waiter| !waiter.wake.is_closed());
                pending.waiters.push(Waiter { wake, asker });
            }
            pending.item.as_ref().map(|item| item.with_cursor(0))
        });
        self.act();
        match begun {
            Some(item) => Fetched::Item(item),
            None => woken.await.unwrap_or(Fetched::Failed(Failure::Unreachable)),
        }
    }

    /// Gives the permit to the first application that still waits, or else to the server's front.
    pub(super) fn appoint(&self, fetch: FetchId, key: Key) {
        let (leader, for_reader) = self.with(|inner| {
            inner.offers.withdraw(&key.id());
            let waiters = &mut inner.pending(fetch).waiters;
            waiters.retain(|it| !it.wake.is_closed());
            let first = waiters.iter().position(|it| it.asker == Asker::Application);
            (
                first.map(|first| waiters.remove(first)),
                waiters.iter().any(|it| it.asker == Asker::Reader),
            )
        });
        let permit = Permit::new(self.clone(), fetch, key, for_reader);
        match leader {
            Some(leader) => _ = leader.wake.send(Fetched::Lead(permit)),
            None => _ = self.0.origin_jobs.send(OriginJob::Item(permit)),
        }
    }

    /// The item has begun to arrive.
    pub(super) fn publish(&self, fetch: FetchId, item: Item) {
        let waiters = self.with(|inner| {
            inner.offers.insert(&item);
            let pending = inner.pending(fetch);
            pending.item = Some(item.with_cursor(PARKED));
            std::mem::take(&mut pending.waiters)
        });
        for waiter in waiters {
            _ = waiter.wake.send(Fetched::Item(item.with_cursor(0)));
        }
    }

    /// The fetch is over, for all that still wait.
    pub(super) fn settle(&self, fetch: FetchId, outcome: Result<&Item, Failure>) {
        let Some(pending) = self.with(|inner| inner.pending.remove(&fetch)) else { return };
        if let (Some(item), Err(failure)) = (&pending.item, outcome) {
            item.fail(failure);
        }
        for waiter in pending.waiters {
            _ = waiter.wake.send(outcome.cloned().map_or_else(Fetched::Failed, Fetched::Item));
        }
    }

    /// More of `id` has reached this node, or the router that it pulls from.
    pub(super) fn note_progress(&self, id: ItemId) {
        self.with(|inner| {
            let count = inner.progress.get(&id).map_or(1, |count| count.wrapping_add(1));
            inner.progress.insert(id, count);
            if let Some(idlest) =
                inner.progress.oldest().filter(|_| inner.progress.len() > PROGRESSING)
            {
                inner.progress.remove(&idlest);
            }
        });
    }

    /// Ends a transfer that was published.
    pub(super) fn complete(&self, fetch: FetchId, object: &Object, draft: Option<Draft>) {
        let pending = self.with(|inner| {
            inner.offers.trim();
            if inner.turn(|turn| turn.complete(fetch, object.descriptor())) {
                inner.keep(object, draft);
            } else {
                inner.store.watch(object);
            }
            inner.pending.remove(&fetch)
        });
        drop(pending);
        self.act();
    }

    /// Ends a fetch with an item that was whole when the node first heard of it.
    pub(super) fn complete_at_once(&self, fetch: FetchId, object: &Rc<Object>) {
        if let Some(provenance) = self.turn(|turn| turn.begin_body(fetch, None, object.expiry)) {
            self.publish(fetch, Item::whole_object(self, Rc::clone(object), Some(provenance)));
            self.complete(fetch, object, None);
        }
    }

    pub(super) fn abandon(&self, fetch: FetchId) {
        self.turn(|turn| turn.cancel_fetch(fetch));
        self.settle(fetch, Err(Failure::Unreachable));
    }
}

impl Inner {
    /// Puts an item that the catalog has taken into the store and the kernel.
    pub(super) fn keep(&mut self, object: &Object, draft: Option<Draft>) {
        let id = object.head.key().id();
        let distance = self.node.catalog().get(&id).map(|entry| entry.distance);
        self.store.put(object, draft, distance.unwrap_or_default(), now());
        if let Some(maps) = &mut self.maps {
            maps.replace(id);
        }
        self.trim_spare_pages();
    }

    pub(super) fn pending(&mut self, fetch: FetchId) -> &mut Pending {
        self.pending.entry(fetch).or_default()
    }
}
