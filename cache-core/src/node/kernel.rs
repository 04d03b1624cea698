//! What goes into the kernel's maps, and what comes out of its rings.

use bytes::Bytes;
use cache_common::maps::{Event, Hint, IndexEntry, Policy};
use cache_common::{Addr, Fingerprint, ItemId, Time};

use super::events::EventContext;
use crate::host::Source;
use crate::serving::{Datapath, Interception, datapath};

impl EventContext<'_> {
    /// The kernel's rules for every item. Writing it is the heartbeat.
    pub fn policy(&mut self) -> Policy {
        Datapath::of(&mut self.fetch_context()).policy()
    }

    /// The index entry of an item, without frames, or of an extent.
    pub fn index_entry(&self, id: &ItemId) -> Option<IndexEntry> {
        datapath::index_entry(&self.node, id)
    }

    /// What the kernel should do with a passing request for an item that is not in its index.
    pub fn hint(&mut self, item: &Fingerprint) -> Option<Hint> {
        Datapath::of(&mut self.fetch_context()).hint(item)
    }

    /// `addr` has completed a TCP handshake, so until `until` no rate limit applies to it.
    pub fn mark_validated(&mut self, addr: Addr, until: Time) {
        self.parts.responder.mark_validated(addr, until);
    }

    /// Learns of a request or reply that a program dealt with.
    pub fn handle_kernel_event(&mut self, event: &Event) {
        self.parts.observer.handle_kernel_event(&mut self.node, event);
    }

    /// Does to an arriving datagram what the eBPF programs would, by the same decision. A host
    /// without a kernel calls it at every hop, the last one too.
    pub fn intercept(
        &mut self,
        source: Source,
        destination: Addr,
        datagram: &Bytes,
    ) -> Interception {
        Datapath::of(&mut self.fetch_context()).intercept(source, destination, datagram)
    }
}
