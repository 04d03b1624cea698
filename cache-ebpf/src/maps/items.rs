//! The index of the store, and the frames of its small items.

use core::ptr::NonNull;

use aya_ebpf::bindings::BPF_F_NO_PREALLOC;
use aya_ebpf::macros::map;
use aya_ebpf::maps::HashMap;
use cache_common::maps::{EVENT_INTERVAL, Event, Frame, FrameKey, IndexEntry};
use cache_common::wire::Request;
use cache_common::{ItemId, Outcome, Time};
use zerocopy::transmute_ref;

use super::SET_BY_LOADER;
use super::events::{self, Urgency};

#[map]
static INDEX: HashMap<ItemId, IndexEntry> =
    HashMap::with_max_entries(SET_BY_LOADER, BPF_F_NO_PREALLOC);

#[map]
static FRAMES: HashMap<FrameKey, Frame> =
    HashMap::with_max_entries(SET_BY_LOADER, BPF_F_NO_PREALLOC);

/// An element of the index. Its memory outlives the program's run, even if the daemon deletes it.
#[derive(Clone, Copy)]
pub(crate) struct IndexSlot(NonNull<IndexEntry>);

impl IndexSlot {
    #[inline(always)]
    pub(crate) fn find(id: &ItemId) -> Option<Self> {
        NonNull::new(INDEX.get_ptr_mut(id)?).map(Self)
    }

    #[inline(always)]
    pub(crate) fn get(self) -> IndexEntry {
        // SAFETY: see the type; any bytes are valid.
        unsafe { self.0.read() }
    }
}

/// Tells the daemon of a hit on the entry that `held` is a copy of, unless it has just heard of one.
#[inline(always)]
pub(crate) fn report_hit(held: &IndexEntry, event: &mut Event, outcome: Outcome, now: Time) {
    if now.0.wrapping_sub(held.noted.0) < EVENT_INTERVAL {
        return;
    }
    let request: &Request = transmute_ref!(&event.fixed);
    // Found again, or the verifier would walk every other verdict with an entry and without one.
    if let Some(slot) = IndexSlot::find(&request.header.index_key()) {
        // SAFETY: see the type. A race with another CPU costs one event too many.
        unsafe { (*slot.0.as_ptr()).noted = now };
        events::send(event, outcome, Urgency::Idle);
    }
}

#[inline(always)]
pub(crate) fn frame(key: &FrameKey) -> Option<&'static Frame> {
    // SAFETY: an element's memory outlives the program's run, and any bytes are valid.
    unsafe { FRAMES.get(key) }
}
