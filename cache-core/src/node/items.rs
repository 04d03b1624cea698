//! Fetching items, and the host's reports on their bodies.

use std::ops::Range;

use bytes::Bytes;
use cache_common::ItemId;
use cache_common::wire::Flags;

use super::events::EventContext;
use crate::fetch::{body, driver, planner, start};
#[cfg(doc)]
use crate::host::Action;
use crate::host::{
    Endpoint, FetchId, FetchOptions, FetchRequest, Provenance, PullAnswer, TransferError,
};
use crate::item::{Descriptor, Expiry, Head, Key, SmallItem};
use crate::wire::Refusal;
use crate::wire::stream::Pull;

impl EventContext<'_> {
    /// Gets an item that the store lacks, or has only stale. It ends in one [`Action::Arrived`],
    /// [`Action::Failed`] or [`EventContext::complete`], which callers given the same id share.
    pub fn fetch(&mut self, want: FetchRequest) -> FetchId {
        self.fetch_with(want, FetchOptions::default())
    }

    /// As [`Self::fetch`], with `options`.
    pub fn fetch_with(&mut self, want: FetchRequest, options: FetchOptions) -> FetchId {
        start::for_application(&mut self.fetch_context(), want, options)
    }

    /// The daemon to send a [`Pass`](crate::transfer::Pass) for `url` to, unless this node is
    /// that URL's server or knows none.
    pub fn server_for(&mut self, url: &str) -> Option<Endpoint> {
        planner::other_server(&mut self.node, url).map(|server| self.node.peer(server))
    }

    /// Begins a fetch as if [`Action::Origin`] had asked for `key`.
    pub fn begin_origin_fetch(&mut self, key: Key) -> FetchId {
        start::at_origin(&mut self.fetch_context(), key)
    }

    /// Another daemon pulls from this one. One that was offered an item in flight is the host's
    /// to serve, while it still has it.
    pub fn handle_pull(&mut self, pull: &Pull) -> PullAnswer {
        start::for_pull(&mut self.fetch_context(), pull)
    }

    /// [`FetchOptions::first_pieces`], as given here or at the router whose request began the
    /// fetch.
    pub fn first_pieces(&self, tag: FetchId) -> Option<Range<u32>> {
        self.parts.fetches.get(tag)?.first_pieces.clone()
    }

    /// [`FetchOptions::attachment`], in the same way. It is empty if there was none.
    pub fn attachment(&self, tag: FetchId) -> Bytes {
        self.parts.fetches.get(tag).map(|fetch| fetch.attachment.clone()).unwrap_or_default()
    }

    /// The number of other routers' requests that wait for the fetch.
    pub fn waiting_requests(&self, tag: FetchId) -> usize {
        self.parts.fetches.get(tag).map_or(0, |fetch| fetch.waiters.len())
    }

    /// Whether the fetch is for a request that only the origin may answer.
    pub fn is_reload(&self, tag: FetchId) -> bool {
        self.parts.fetches.get(tag).is_some_and(|fetch| fetch.flags.any(Flags::RELOAD))
    }

    /// The host can no longer give a newcomer the start of this item.
    pub fn close_to_joiners(&mut self, tag: FetchId) {
        self.parts.fetches.close_to_joiners(&mut self.node, tag);
    }

    /// Nobody wants this fetch any more. No action follows.
    pub fn cancel_fetch(&mut self, tag: FetchId) {
        driver::finish(&mut self.fetch_context(), tag);
    }

    /// The item's head is here, and its body follows; `len` is all of it, if that is known.
    /// The provenance says whether it is to be kept. A resumed pull begins only once.
    ///
    /// A length is only somebody's word, so nothing is evicted until the bytes come: see
    /// [`Self::reserve`].
    pub fn begin_body(
        &mut self,
        tag: FetchId,
        len: Option<u64>,
        expiry: Expiry,
    ) -> Option<Provenance> {
        body::begin(&mut self.fetch_context(), tag, len, expiry)
    }

    /// Whether room is set aside for all of the item: to keep it, or to send it on only when whole.
    pub fn has_room_for(&self, tag: FetchId) -> bool {
        self.parts.fetches.get(tag).is_some_and(|fetch| fetch.reserved.is_some())
    }

    /// The host cannot hold the whole item after all.
    pub fn cancel_reservation(&mut self, tag: FetchId) {
        self.reserve(tag, u64::MAX);
    }

    /// So many bytes of the item have arrived. Returns whether there is room still.
    pub fn reserve(&mut self, tag: FetchId, len: u64) -> bool {
        body::reserve(&mut self.fetch_context(), tag, len)
    }

    /// The transfer ended in a verified item. Returns whether the host is to store it.
    pub fn complete(&mut self, tag: FetchId, item: Descriptor) -> bool {
        body::complete(&mut self.fetch_context(), tag, item)
    }

    /// The origin gave an item that is small and whole.
    pub fn supply(&mut self, tag: FetchId, item: SmallItem, expiry: Expiry) {
        body::supply(&mut self.fetch_context(), tag, item, expiry);
    }

    /// The origin gave nothing that can be shared, or stopped half way.
    pub fn refuse(&mut self, tag: FetchId, refusal: Refusal) {
        body::refuse(&mut self.fetch_context(), tag, refusal);
    }

    /// The fetch goes on from elsewhere if it can, with another [`Action::Pull`].
    pub fn handle_transfer_error(&mut self, tag: FetchId, error: TransferError) {
        body::handle_transfer_error(&mut self.fetch_context(), tag, error);
    }

    /// An application was served from the store.
    pub fn touch(&mut self, id: &ItemId) {
        self.node.shared.state.catalog.touch(id, self.node.now);
        self.node.scheme.on_use(&mut self.node.shared, id.fingerprint());
    }

    /// The host has stored the item with this head, whose [`grace`](crate::Head::grace) only the
    /// host has seen.
    pub fn note_head(&mut self, head: &Head) {
        self.node.shared.state.catalog.set_grace(&head.key().id(), head.grace());
    }

    /// Drops an item that was purged, or that the host has lost.
    pub fn remove(&mut self, id: &ItemId) {
        self.parts.contents.remove(&mut self.node, id);
    }
}
