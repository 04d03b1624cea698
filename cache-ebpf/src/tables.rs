//! The decision's view of the maps.

use core::marker::PhantomData;

use cache_common::decision::{self, Tables, Verdict};
use cache_common::maps::{Held, Hint, Policy, Standing};
use cache_common::wire::{CacheList, CacheListEntry, Request, Tail};
use cache_common::{Addr, Fingerprint, ItemId, Time};
use zerocopy::transmute_ref;

use crate::headers::Ip;
use crate::inbound::Inbound;
use crate::maps::items::Entry;
use crate::maps::{allowances, hints, standings};
use crate::packet::Packet;

/// Decides on a valid request, whose item has `entry` in the index.
#[inline(always)]
pub fn decide<I: Ip, P: Packet>(
    packet: &P,
    inbound: &mut Inbound<I>,
    entry: Option<Entry>,
    now: Time,
) -> Verdict {
    let (policy, note) = (inbound.policy, &mut *inbound.note);
    let request = transmute_ref!(&note.fixed);
    let mut tables = Maps::<I, P> {
        packet,
        policy,
        now,
        request,
        entry,
        list: &mut note.list,
        family: PhantomData,
    };
    decision::decide(policy, now, &note.arrival, request, &mut tables)
}

/// Reads the Cache_List of a request or an offer whose `tail` is valid.
#[inline(always)]
pub fn load_list<I: Ip, P: Packet>(packet: &P, tail: Tail, list: &mut CacheList) {
    *list = CacheList::default();
    let offset = Inbound::<I>::payload_offset::<P>() + tail.list_offset();
    let len = usize::from(tail.list_len) * size_of::<CacheListEntry>();
    // This fails only for an empty list.
    let _ = packet.load_part(offset, list, len);
}

struct Maps<'a, I, P> {
    packet: &'a P,
    policy: &'a Policy,
    now: Time,
    request: &'a Request,
    entry: Option<Entry>,
    list: &'a mut CacheList,
    family: PhantomData<I>,
}

impl<I: Ip, P: Packet> Tables for Maps<'_, I, P> {
    #[inline(always)]
    fn held(&mut self, _: &ItemId) -> Option<Held> {
        Some(self.entry?.get())
    }

    #[inline(always)]
    fn hint(&mut self, fingerprint: &Fingerprint) -> Option<Hint> {
        hints::get(fingerprint)
    }

    #[inline(always)]
    fn standing(&mut self, addr: &Addr) -> Standing {
        standings::get(addr)
    }

    #[inline(always)]
    fn spend(&mut self, to: &Addr, bytes: u32) -> bool {
        allowances::spend(to, &self.policy.rate, self.now, bytes)
    }

    #[inline(always)]
    fn cache_list(&mut self) -> &CacheList {
        load_list::<I, P>(self.packet, self.request.tail, self.list);
        self.list
    }
}
