//! The events to come, in order of time and then of scheduling.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use cache_core::Time;

pub(crate) struct Agenda<E> {
    /// Time, serial number and slot. Events stay in their slots, so that the heap moves little.
    order: BinaryHeap<Reverse<u128>>,
    slots: Vec<Option<E>>,
    free: Vec<u32>,
    serial: u32,
}

impl<E> Agenda<E> {
    pub(crate) fn new() -> Self {
        Self { order: BinaryHeap::new(), slots: Vec::new(), free: Vec::new(), serial: 0 }
    }

    pub(crate) fn push(&mut self, at: Time, event: E) {
        let slot = self.free.pop().unwrap_or_else(|| {
            self.slots.push(None);
            self.slots.len() as u32 - 1
        });
        self.slots[slot as usize] = Some(event);
        self.serial = self.serial.wrapping_add(1);
        let key = u128::from(at.0) << 64 | u128::from(self.serial) << 32 | u128::from(slot);
        self.order.push(Reverse(key));
    }

    pub(crate) fn pop(&mut self) -> Option<(Time, E)> {
        let Reverse(key) = self.order.pop()?;
        self.free.push(key as u32);
        Some((Time((key >> 64) as u64), self.slots[key as u32 as usize].take()?))
    }
}
