//! The kernel's copy of the Redirection Cache and of the fetches under way.

use aya::Ebpf;
use cache_common::Fingerprint;
use cache_common::maps::Hint;
use cache_core::LruMap;

use super::budget::Budget;
use super::error::Error;
use super::object::BpfTable;

pub(super) struct Hints {
    map: BpfTable<Fingerprint, Hint>,
    /// The keys of `map`.
    present: LruMap<Fingerprint, ()>,
    capacity: usize,
}

impl Hints {
    pub(super) fn take(ebpf: &mut Ebpf, budget: &Budget) -> Result<Self, Error> {
        let map = BpfTable::take(ebpf, "HINTS")?;
        Ok(Self { map, present: LruMap::default(), capacity: budget.hints.get() })
    }

    pub(super) fn set(&mut self, fingerprint: Fingerprint, hint: Option<Hint>) {
        if let Some(hint) = hint {
            self.present.insert(fingerprint, ());
            if self.present.len() > self.capacity
                && let Some(oldest) = self.present.oldest()
            {
                self.present.remove(&oldest);
                self.map.remove(&oldest);
            }
            if self.map.insert(&fingerprint, &hint) {
                return;
            }
        }
        if self.present.remove(&fingerprint).is_some() {
            self.map.remove(&fingerprint);
        }
    }
}
