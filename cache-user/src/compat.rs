//! The names that releases made public, and that have changed since.

#![expect(missing_docs, reason = "each names its replacement")]

use cache_common::maps::{Access, IndexEntry};
use cache_core::{Addr, ItemId, Time};
use ipnet::IpNet;

use crate::kernel::{Error, Kernel, KernelSupport};
use crate::store::{Store, StoredItem};

#[deprecated(note = "use `os::now`")]
pub fn now() -> Time {
    crate::os::now()
}

#[deprecated(note = "use `KernelSupport`")]
pub type Features = KernelSupport;

#[deprecated(note = "use `StoredItem`")]
pub type Object = StoredItem;

impl Kernel {
    #[deprecated(note = "use `set_acl`")]
    pub fn set_standings(&mut self, standings: &[(IpNet, Access)]) -> Result<(), Error> {
        self.set_acl(standings)
    }

    #[deprecated(note = "use `insert`")]
    pub fn hold(&mut self, id: &ItemId, held: IndexEntry, small: Option<&[u8]>) -> bool {
        self.insert(id, held, small)
    }

    #[deprecated(note = "use `remove`")]
    pub fn release(&mut self, id: &ItemId) {
        self.remove(id);
    }

    #[deprecated(note = "use `mark_validated`")]
    pub fn prove(&mut self, addr: Addr, until: Time) {
        self.mark_validated(addr, until);
    }
}

impl Store {
    #[deprecated(note = "use `evicted_bytes_in_use`")]
    pub fn pinned_bytes(&self) -> u64 {
        self.evicted_bytes_in_use()
    }

    #[deprecated(note = "use `evicted_bytes_in_use`")]
    pub fn overhang(&self) -> u64 {
        self.evicted_bytes_in_use()
    }
}
