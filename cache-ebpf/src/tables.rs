//! The decision's view of the maps.

use cache_common::decision::{self, Tables, Verdict};
use cache_common::maps::{Access, Hint, IndexEntry, Policy};
use cache_common::wire::{CacheList, CacheListEntry, CacheListMask, FrameSet, Request, Trailer};
use cache_common::{Addr, Fingerprint, ItemId, Outcome, Time};
use zerocopy::transmute_ref;

use crate::inbound::Inbound;
use crate::maps::items::IndexSlot;
use crate::maps::{acl, hints, token_buckets};
use crate::opaque;
use crate::packet::Packet;

/// A [`Verdict`] in a map, of whose contents the verifier knows nothing. It therefore walks what
/// follows once, and not once for each way to a verdict. Only the fields of the outcome are set.
#[repr(C)]
pub(crate) struct Decision {
    /// As the index had it, before [`IndexEntry::answering`].
    pub held: IndexEntry,
    /// Where the reply or the redirected request goes.
    pub to: Addr,
    pub entry: CacheListEntry,
    pub kept: CacheListMask,
    pub frames: FrameSet,
    pub outcome: Outcome,
}

impl Decision {
    /// Decides on a valid request, whose item has `entry` in the index.
    #[inline(always)]
    pub(crate) fn make(
        &mut self,
        packet: &impl Packet,
        policy: &Policy,
        inbound: &mut Inbound,
        entry: Option<IndexSlot>,
        now: Time,
    ) {
        let payload_offset = inbound.payload_offset();
        let (event, held) = (&mut inbound.event, &mut self.held);
        let (request, list) = (transmute_ref!(&event.fixed), &mut event.list);
        let mut tables = Maps { packet, payload_offset, policy, now, request, entry, held, list };
        let verdict = decision::decide(policy, now, &event.arrival, request, &mut tables);
        self.outcome = verdict.outcome();
        match verdict {
            Verdict::Item { kept, frames, stop, .. } => {
                (self.kept, self.frames, self.to) = (kept, frames, stop);
            }
            Verdict::Offer { kept, .. } => (self.kept, self.to) = (kept, request.header.requester),
            Verdict::Redirect { holder } => self.to = holder,
            Verdict::Join(entry) => self.entry = entry,
            Verdict::HandUp | Verdict::Pass(_) => {}
        }
        opaque::memory(self);
    }

    #[inline(always)]
    pub(crate) fn is_offer(&self) -> bool {
        matches!(self.outcome, Outcome::Offer | Outcome::Limited)
    }
}

/// Reads the Cache_List of a request or an offer whose `tail` is valid.
#[inline(always)]
pub(crate) fn load_list(
    packet: &impl Packet,
    payload_offset: usize,
    tail: Trailer,
    list: &mut CacheList,
) {
    *list = CacheList::default();
    let len = usize::from(tail.list_len) * size_of::<CacheListEntry>();
    // This fails only for an empty list.
    let _ = packet.load_part(payload_offset + tail.list_offset(), list, len);
}

struct Maps<'a, P> {
    packet: &'a P,
    payload_offset: usize,
    policy: &'a Policy,
    now: Time,
    request: &'a Request,
    entry: Option<IndexSlot>,
    held: &'a mut IndexEntry,
    list: &'a mut CacheList,
}

impl<P: Packet> Tables for Maps<'_, P> {
    /// The reply is made from the copy, so the verdict's own takes no room on the stack.
    #[inline(always)]
    fn held(&mut self, _: &ItemId) -> Option<IndexEntry> {
        *self.held = self.entry?.get();
        opaque::memory(self.held);
        Some(*self.held)
    }

    #[inline(always)]
    fn hint(&mut self, fingerprint: &Fingerprint) -> Option<Hint> {
        hints::get(fingerprint)
    }

    #[inline(always)]
    fn standing(&mut self, addr: &Addr) -> Access {
        acl::get(addr)
    }

    #[inline(always)]
    fn spend(&mut self, to: &Addr, bytes: u32) -> bool {
        // A wrapped request is charged when it comes by again, unwrapped.
        self.packet.is_wrapped() || token_buckets::spend(to, &self.policy.rate, self.now, bytes)
    }

    #[inline(always)]
    fn cache_list(&mut self) -> &CacheList {
        load_list(self.packet, self.payload_offset, self.request.tail, self.list);
        self.list
    }
}
