//! Loads the eBPF programs, attaches them, and keeps their maps. The clock and the pages that the
//! daemon has straight from the kernel are here too.
//!
//! The maps are a write-through index of what the daemon knows. An update that the kernel refuses
//! costs speed and never correctness, so most are logged and not returned.

#![expect(unsafe_code, reason = "map values, ioctls, pages and libc's allocator")]

mod budget;
mod error;
mod heap;
mod hints;
mod hooks;
mod items;
mod link;
mod object;
mod pages;
mod probe;
mod rings;
mod standings;
mod stopwatch;

use aya::Ebpf;
use aya::maps::{Array, MapData, PerCpuArray};
use cache_common::maps::{Access, Hint, IndexEntry, Policy, TokenBucket};
use cache_common::{Addr, Fingerprint, ItemId, Outcome, Time};
use ipnet::IpNet;
use nix::time::{ClockId, clock_gettime};
use tracing::debug;

pub use budget::Budget;
pub use error::Error;
pub(crate) use heap::{restrain_heap, trim_heap};
pub use hooks::{Hook, Mode, TcHook, XdpHook};
pub use object::{OBJECT, TC_ETHERNET, TC_IP, XDP};
pub(crate) use pages::{GrowingPages, Pages, page_size};
pub use probe::{Features, probe};
pub use rings::{Record, Rings};
pub use stopwatch::{Stopwatch, Subject};

use hints::Hints;
use hooks::Hooks;
use items::Items;
use object::{Plain, Table, take_map};
use standings::Standings;

/// The clock of the programs: `CLOCK_BOOTTIME`.
pub fn now() -> Time {
    let since_boot = clock_gettime(ClockId::CLOCK_BOOTTIME).expect("Linux has had it since 2.6.39");
    Time(0) + since_boot.into()
}

/// The loaded programs and their maps. Dropping it detaches everything.
pub struct Kernel {
    hooks: Hooks,
    items: Items,
    hints: Hints,
    standings: Standings,
    policy: Array<MapData, Plain<Policy>>,
    allowances: Table<Addr, TokenBucket>,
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
        let mut ebpf = object::load(object, &budget)?;
        let stations = Table::take(&mut ebpf, "LOCAL_MACS")?;
        // A map's descriptor must stay open until the programs that use it are loaded.
        let rings = Rings::take(&mut ebpf)?;
        let kernel = Self {
            items: Items::take(&mut ebpf, &budget)?,
            hints: Hints::take(&mut ebpf, &budget)?,
            standings: Standings::take(&mut ebpf)?,
            policy: take_map(&mut ebpf, "POLICY")?,
            allowances: Table::take(&mut ebpf, "TOKEN_BUCKETS")?,
            counters: take_map(&mut ebpf, "COUNTERS")?,
            hooks: Hooks::load(ebpf, stations)?,
        };
        Ok((kernel, rings))
    }

    /// Attaches to an interface, in place of whatever this or an earlier daemon had attached.
    pub fn attach(&mut self, name: &str, ifindex: u32, mode: Mode) -> Result<Hook, Error> {
        self.hooks.attach(name, ifindex, mode)
    }

    /// The interface may be gone already.
    pub fn detach(&mut self, ifindex: u32) {
        self.hooks.detach(ifindex);
    }

    /// Also the heartbeat.
    pub fn set_policy(&mut self, policy: &Policy) -> Result<(), Error> {
        self.policy.set(0, Plain(*policy), 0).map_err(|source| Error::map("POLICY", source))
    }

    /// Replaces the whole set. Of two entries for one prefix, the later counts.
    pub fn set_standings(&mut self, standings: &[(IpNet, Access)]) -> Result<(), Error> {
        self.standings.replace(standings)
    }

    /// Indexes an item, with its frames if `small` is all its bytes. Without them, frames of the
    /// same version stay. Items that were not used for longest make room. False if not indexed.
    pub fn hold(&mut self, id: &ItemId, held: IndexEntry, small: Option<&[u8]>) -> bool {
        self.items.hold(id, held, small)
    }

    /// Counts as a use of the item.
    pub fn touch(&mut self, id: &ItemId) {
        self.items.touch(id);
    }

    pub fn is_indexed(&self, id: &ItemId) -> bool {
        self.items.is_indexed(id)
    }

    pub fn is_framed(&self, id: &ItemId) -> bool {
        self.items.is_framed(id)
    }

    pub fn release(&mut self, id: &ItemId) {
        self.items.release(id);
    }

    /// In a full map, it displaces the hint that was set longest ago.
    pub fn set_hint(&mut self, fingerprint: Fingerprint, hint: Option<Hint>) {
        self.hints.set(fingerprint, hint);
    }

    /// Lifts the rate limit for an address that has shown that it is no forgery.
    pub fn prove(&mut self, addr: Addr, until: Time) {
        self.allowances.insert(&addr, &TokenBucket { settled: Time(0), proved_until: until });
    }

    /// Indexed by [`Outcome`].
    pub fn counters(&self) -> [u64; Outcome::COUNT] {
        std::array::from_fn(|index| match self.counters.get(&(index as u32), 0) {
            Ok(per_cpu) => per_cpu.iter().sum(),
            Err(error) => {
                debug!(%error, "cannot read a counter of the kernel");
                0
            }
        })
    }

    /// The programs, to be run on a packet of one's own with `BPF_PROG_TEST_RUN`.
    pub fn programs(&self) -> &Ebpf {
        self.hooks.programs()
    }
}
