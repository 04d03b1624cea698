//! Loads the eBPF programs, attaches them, and keeps their maps.
//!
//! The maps are a write-through index of what the daemon knows. An update that the kernel refuses
//! costs speed and never correctness, so most are logged and not returned.

#![expect(unsafe_code, reason = "map values and ioctls")]

mod budget;
mod device;
mod error;
mod hooks;
mod items;
mod object;
mod probe;
mod queues;
mod refill;
mod rings;
mod stopwatch;
mod tables;

use std::collections::BTreeMap;

use aya::Ebpf;
use aya::maps::{Array, MapData, PerCpuArray};
use cache_common::batman::Stack;
use cache_common::maps::{Access, Hint, IndexEntry, Policy, TokenBucket};
use cache_common::{Addr, Fingerprint, ItemId, Outcome, Time};
use ipnet::IpNet;
use log::debug;

#[expect(deprecated, reason = "the first release's names")]
pub use crate::compat::{Features, now};
pub use budget::Budget;
pub use error::Error;
use hooks::Hooks;
pub use hooks::{Hook, Mode, TcHook, XdpHook};
use items::Items;
use object::{BpfTable, Channel, Plain, take_map};
pub use object::{OBJECT, TC_ETHERNET, TC_IP, XDP};
pub use probe::{KernelSupport, probe};
pub use queues::Record;
pub use rings::Rings;
pub use stopwatch::{Stopwatch, Subject};
use tables::{Acl, Hints, Stacks};

/// The loaded programs and their maps. Dropping it detaches everything.
pub struct Kernel {
    hooks: Hooks,
    stacks: Stacks,
    items: Items,
    hints: Hints,
    acl: Acl,
    policy: Array<MapData, Plain<Policy>>,
    token_buckets: BpfTable<Addr, TokenBucket>,
    counters: PerCpuArray<MapData, u64>,
}

impl Kernel {
    /// Loads the programs, with maps that never take more than about `budget_bytes`. They pass
    /// everything until [`Kernel::set_policy`].
    pub fn load(budget_bytes: u64) -> Result<(Self, Rings), Error> {
        Self::load_object(OBJECT, Budget::split(budget_bytes))
    }

    /// The same, from another build of `cache-ebpf` or with other sizes.
    pub fn load_object(object: &[u8], budget: Budget) -> Result<(Self, Rings), Error> {
        Self::load_with(object, budget, Channel::NATIVE)
    }

    /// The same, with the queues that a 32-bit machine has in place of rings. It is for tests.
    #[doc(hidden)]
    pub fn load_with_queues(object: &[u8], budget: Budget) -> Result<(Self, Rings), Error> {
        Self::load_with(object, budget, Channel::Queues)
    }

    fn load_with(object: &[u8], budget: Budget, channel: Channel) -> Result<(Self, Rings), Error> {
        let mut ebpf = object::load(object, &budget, channel)?;
        let local_macs = BpfTable::take(&mut ebpf, "LOCAL_MACS")?;
        // A map's descriptor must stay open until the programs that use it are loaded.
        let rings = Rings::take(&mut ebpf, channel)?;
        let kernel = Self {
            stacks: Stacks::take(&mut ebpf)?,
            items: Items::take(&mut ebpf, &budget)?,
            hints: Hints::take(&mut ebpf, &budget)?,
            acl: Acl::take(&mut ebpf)?,
            policy: take_map(&mut ebpf, "POLICY")?,
            token_buckets: BpfTable::take(&mut ebpf, "TOKEN_BUCKETS")?,
            counters: take_map(&mut ebpf, "COUNTERS")?,
            hooks: Hooks::load(ebpf, local_macs)?,
        };
        Ok((kernel, rings))
    }

    /// Attaches to an interface, in place of whatever this or an earlier daemon had attached.
    pub fn attach(&mut self, name: &str, ifindex: u32, mode: Mode) -> Result<Hook, Error> {
        self.hooks.attach(name, ifindex, mode)
    }

    /// Attaches again whatever has been removed from an interface, and takes XDP out of a driver that
    /// has since got a VLAN. `None` if [`Kernel::attach`] has not succeeded there.
    pub fn restore(&mut self, name: &str, ifindex: u32) -> Option<Result<Hook, Error>> {
        self.hooks.restore(name, ifindex)
    }

    /// The interface may be gone already.
    pub fn detach(&mut self, ifindex: u32) {
        self.hooks.detach(ifindex);
    }

    /// Says which interfaces belong to batman-adv: each hard interface, and each mesh interface
    /// above one. The TC program looks into the unicast frames of those alone. Returns the
    /// interfaces for which there was room.
    pub fn set_batman_stacks(&mut self, stacks: BTreeMap<u32, Stack>) -> Vec<u32> {
        self.stacks.replace(stacks)
    }

    /// Gives the translation table version of the batman-adv device above a hard interface. It must
    /// be given again before that has grown by 127. Without it, the program punts what it would redirect.
    pub fn set_batman_ttvn(&mut self, ifindex: u32, ttvn: Option<u8>) {
        self.stacks.set_ttvn(ifindex, ttvn);
    }

    /// Also the heartbeat.
    pub fn set_policy(&mut self, policy: &Policy) -> Result<(), Error> {
        self.policy.set(0, Plain(*policy), 0).map_err(|source| Error::map("POLICY", source))
    }

    /// Replaces the whole set. Of two entries for one prefix, the later counts.
    pub fn set_acl(&mut self, acl: &[(IpNet, Access)]) -> Result<(), Error> {
        self.acl.replace(acl)
    }

    /// Indexes an item, with its frames if `small` is all its bytes. Without them, frames of the
    /// same version stay. Items that were not used for longest make room. False if not indexed.
    pub fn insert(&mut self, id: &ItemId, held: IndexEntry, small: Option<&[u8]>) -> bool {
        self.items.insert(id, held, small)
    }

    /// Counts as a use of the item.
    pub fn touch(&mut self, id: &ItemId) {
        self.items.touch(id);
    }

    /// Whether the programs know of the item or extent.
    pub fn is_indexed(&self, id: &ItemId) -> bool {
        self.items.is_indexed(id)
    }

    /// Whether they have all its bytes, and so can answer without the daemon.
    pub fn is_framed(&self, id: &ItemId) -> bool {
        self.items.is_framed(id)
    }

    /// Takes an item or extent out of the maps.
    pub fn remove(&mut self, id: &ItemId) {
        self.items.remove(id);
    }

    /// The part of its budget that it could fill with items, and has not.
    pub(crate) fn idle_bytes(&self) -> u64 {
        self.items.idle_bytes()
    }

    /// Frees the bytes of all items. They stay in the index.
    pub(crate) fn drop_frames(&mut self) {
        self.items.drop_frames();
    }

    /// In a full map, it displaces the hint that was set longest ago.
    pub fn set_hint(&mut self, fingerprint: Fingerprint, hint: Option<Hint>) {
        self.hints.set(fingerprint, hint);
    }

    /// Lifts the rate limit for an address that has shown that it is no forgery.
    pub fn mark_validated(&mut self, addr: Addr, until: Time) {
        self.token_buckets.insert(&addr, &TokenBucket { settled: Time(0), proved_until: until });
    }

    /// Indexed by [`Outcome`].
    pub fn counters(&self) -> [u64; Outcome::COUNT] {
        std::array::from_fn(|index| match self.counters.get(&(index as u32), 0) {
            Ok(per_cpu) => per_cpu.iter().sum(),
            Err(error) => {
                debug!("cannot read a counter of the kernel: {error}");
                0
            }
        })
    }

    /// The programs, to be run on a packet of one's own with `BPF_PROG_TEST_RUN`.
    pub fn programs(&self) -> &Ebpf {
        self.hooks.programs()
    }
}
