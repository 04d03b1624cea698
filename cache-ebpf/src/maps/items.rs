//! The index of the store, and the frames of its small items.

use core::ptr::NonNull;

use aya_ebpf::bindings::BPF_F_NO_PREALLOC;
use aya_ebpf::macros::map;
use aya_ebpf::maps::HashMap;
use cache_common::maps::{Frame, FrameKey, Held, NOTE_INTERVAL, Note};
use cache_common::{ItemId, Outcome, Time};

use super::SET_BY_LOADER;
use super::notes::{self, Urgency};

#[map]
static INDEX: HashMap<ItemId, Held> = HashMap::with_max_entries(SET_BY_LOADER, BPF_F_NO_PREALLOC);

#[map]
static FRAMES: HashMap<FrameKey, Frame> =
    HashMap::with_max_entries(SET_BY_LOADER, BPF_F_NO_PREALLOC);

/// An element of the index. Its memory outlives the program's run, even if the daemon deletes it.
#[derive(Clone, Copy)]
pub struct Entry(NonNull<Held>);

impl Entry {
    #[inline(always)]
    pub fn find(id: &ItemId) -> Option<Self> {
        NonNull::new(INDEX.get_ptr_mut(id)?).map(Self)
    }

    #[inline(always)]
    pub fn get(self) -> Held {
        // SAFETY: see the type; any bytes are valid.
        unsafe { self.0.read() }
    }

    /// Tells the daemon of a hit, unless it has just heard of one.
    #[inline(always)]
    pub fn note_hit(self, note: &mut Note, outcome: Outcome, now: Time) {
        // SAFETY: see the type. A race with another CPU costs one note too many.
        let noted = unsafe { &mut (*self.0.as_ptr()).noted };
        if now.0.wrapping_sub(noted.0) >= NOTE_INTERVAL {
            *noted = now;
            notes::send(note, outcome, Urgency::Idle);
        }
    }
}

#[inline(always)]
pub fn frame(key: &FrameKey) -> Option<&'static Frame> {
    // SAFETY: an element's memory outlives the program's run, and any bytes are valid.
    unsafe { FRAMES.get(key) }
}
