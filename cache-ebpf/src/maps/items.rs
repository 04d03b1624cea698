//! The index of the store, and the frames of its small items.

use core::ptr::NonNull;

use aya_ebpf::bindings::BPF_F_NO_PREALLOC;
use aya_ebpf::macros::map;
use aya_ebpf::maps::HashMap;
use cache_common::maps::{EVENT_INTERVAL, Event, Frame, FrameKey, IndexEntry};
use cache_common::{ItemId, Outcome, Time};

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

    /// Tells the daemon of a hit, unless it has just heard of one.
    #[inline(always)]
    pub(crate) fn report_hit(self, event: &mut Event, outcome: Outcome, now: Time) {
        // SAFETY: see the type. A race with another CPU costs one event too many.
        let noted = unsafe { &mut (*self.0.as_ptr()).noted };
        if now.0.wrapping_sub(noted.0) >= EVENT_INTERVAL {
            *noted = now;
            events::send(event, outcome, Urgency::Idle);
        }
    }
}

#[inline(always)]
pub(crate) fn frame(key: &FrameKey) -> Option<&'static Frame> {
    // SAFETY: an element's memory outlives the program's run, and any bytes are valid.
    unsafe { FRAMES.get(key) }
}
