//! The decision's view of the maps.

use core::marker::PhantomData;

use cache_common::decision::{self, Tables, Verdict};
use cache_common::maps::{Access, Hint, IndexEntry, Policy};
use cache_common::wire::{CacheList, CacheListEntry, Request, Trailer};
use cache_common::{Addr, Fingerprint, ItemId, Time};
use zerocopy::transmute_ref;

use crate::headers::Ip;
use crate::inbound::Inbound;
use crate::maps::items::IndexSlot;
use crate::maps::{acl, hints, token_buckets};
use crate::packet::Packet;

/// Decides on a valid request, whose item has `entry` in the index.
#[inline(always)]
pub(crate) fn decide<I: Ip, P: Packet>(
    packet: &P,
    inbound: &mut Inbound<I>,
    entry: Option<IndexSlot>,
    now: Time,
) -> Verdict {
    let (policy, event) = (inbound.policy, &mut *inbound.event);
    let request = transmute_ref!(&event.fixed);
    let mut tables = Maps::<I, P> {
        packet,
        policy,
        now,
        request,
        entry,
        list: &mut event.list,
        family: PhantomData,
    };
    decision::decide(policy, now, &event.arrival, request, &mut tables)
}

/// Reads the Cache_List of a request or an offer whose `tail` is valid.
#[inline(always)]
pub(crate) fn load_list<I: Ip, P: Packet>(packet: &P, tail: Trailer, list: &mut CacheList) {
    *list = CacheList::default();
    let offset = Inbound::<I>::payload_offset(packet) + tail.list_offset();
    let len = usize::from(tail.list_len) * size_of::<CacheListEntry>();
    // This fails only for an empty list.
    let _ = packet.load_part(offset, list, len);
}

struct Maps<'a, I, P> {
    packet: &'a P,
    policy: &'a Policy,
    now: Time,
    request: &'a Request,
    entry: Option<IndexSlot>,
    list: &'a mut CacheList,
    family: PhantomData<I>,
}

impl<I: Ip, P: Packet> Tables for Maps<'_, I, P> {
    #[inline(always)]
    fn held(&mut self, _: &ItemId) -> Option<IndexEntry> {
        Some(self.entry?.get())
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
        load_list::<I, P>(self.packet, self.request.tail, self.list);
        self.list
    }
}
