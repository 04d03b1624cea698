//! The checked-in build of `cache-ebpf`, and typed access to its maps.

use aya::maps::{HashMap, Map, MapData, MapError};
use aya::{Ebpf, EbpfLoader, Pod};
use cache_common::maps::{Event, Punt};
use log::{Level, debug, log_enabled};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use zerocopy::{FromBytes, IntoBytes};

use super::budget::{self, Budget};
use super::error::Error;
use super::refill::Refill;

/// The compiled programs.
#[cfg(target_endian = "little")]
pub const OBJECT: &[u8] = aya::include_bytes_aligned!("../../../cache-ebpf/objects/bpfel.o");
/// The compiled programs.
#[cfg(target_endian = "big")]
pub const OBJECT: &[u8] = aya::include_bytes_aligned!("../../../cache-ebpf/objects/bpfeb.o");

/// The TC program for links with an Ethernet header.
pub const TC_ETHERNET: &str = "mesh_cache_eth";
/// The TC program for links without one.
pub const TC_IP: &str = "mesh_cache_ip";
/// The XDP program.
pub const XDP: &str = "mesh_cache_xdp";

const LOG_RING_BYTES: u32 = 16 << 10;

/// aya rounds it up to a page.
const UNUSED_RING_BYTES: u32 = 4 << 10;

/// How the programs' records reach the daemon.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Channel {
    Rings,
    Queues,
}

impl Channel {
    /// See [`queues`](super::queues) for why 32-bit machines do without rings.
    pub(super) const NATIVE: Self = if usize::BITS < 64 { Self::Queues } else { Self::Rings };
}

/// Creates the maps. The programs are not yet in the kernel.
pub(super) fn load(object: &[u8], budget: &Budget, channel: Channel) -> Result<Ebpf, Error> {
    // The verifier removes the logging that this turns off.
    let logs = channel == Channel::Rings && log_enabled!(Level::Debug);
    let events = budget::capacity::<Event>(budget.ring_bytes);
    let level = if logs { aya_log::Level::Debug } else { aya_log::Level::Warn };
    let mut loader = loader().map_err(|source| Error::load("create eBPF maps", &source))?;
    match channel {
        Channel::Rings => loader
            .map_max_entries("EVENTS", budget.ring_bytes)
            .map_max_entries("PUNTS", budget.ring_bytes)
            .map_max_entries("AYA_LOGS", LOG_RING_BYTES),
        Channel::Queues => loader
            .override_global("EVENT_QUEUE_LEN", &events, true)
            .map_max_entries("EVENT_QUEUE", events)
            .map_max_entries("PUNT_QUEUE", budget::capacity::<Punt>(budget.ring_bytes))
            .map_max_entries("EVENTS", budget::BELL_BYTES)
            .map_max_entries("PUNTS", UNUSED_RING_BYTES)
            .map_max_entries("AYA_LOGS", UNUSED_RING_BYTES),
    };
    loader
        .btf(None)
        .override_global(aya_log::LEVEL, &(level as u8), true)
        .map_max_entries("INDEX", budget.items.get() as u32)
        .map_max_entries("FRAMES", budget.frames.get() as u32)
        .map_max_entries("HINTS", budget.hints.get() as u32)
        .map_max_entries("TOKEN_BUCKETS", budget.allowances.get() as u32)
        .map_max_entries("ACL", budget::ACL_CAPACITY as u32)
        .map_max_entries("LOCAL_MACS", budget::MAX_XDP_INTERFACES)
        .map_max_entries("BATMAN_STACKS", budget::MAX_BATMAN_INTERFACES)
        .map_max_entries("BATMAN_TTVNS", budget::MAX_BATMAN_INTERFACES)
        .map_max_entries("NEXT_HOPS", budget::NEXT_HOPS)
        .load(object)
        .map_err(|source| Error::load("create eBPF maps", &source))
}

/// A new loader parses the kernel's BTF, which takes 16 MB and which the programs do not need. aya
/// has no way to say so beforehand, but does without if it cannot open the file.
fn loader<'a>() -> std::io::Result<EbpfLoader<'a>> {
    // The limit is the whole process's, so another thread's files would fail too.
    if !std::fs::read_dir("/proc/self/task").is_ok_and(|threads| threads.count() == 1) {
        return Ok(EbpfLoader::new());
    }
    let (soft, hard) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, 0, hard)?;
    let loader = EbpfLoader::new();
    setrlimit(Resource::RLIMIT_NOFILE, soft, hard)?;
    Ok(loader)
}

pub(super) fn take_map<M>(ebpf: &mut Ebpf, name: &'static str) -> Result<M, Error>
where
    M: TryFrom<Map, Error = MapError>,
{
    let map = ebpf.take_map(name).ok_or(Error::Map { name, cause: "not in the object".into() })?;
    map.try_into().map_err(|source| Error::map(name, source))
}

/// A layout from `cache-common`, which knows nothing of aya.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub(super) struct Plain<T>(pub T);

pub(super) trait Layout: Copy + FromBytes + IntoBytes + 'static {}

impl<T: Copy + FromBytes + IntoBytes + 'static> Layout for T {}

// SAFETY: zerocopy has shown that it has no padding, and that any bytes are a value.
unsafe impl<T: Layout> Pod for Plain<T> {}

/// A hash map that is only written to.
pub(super) struct BpfTable<K, V> {
    name: &'static str,
    map: HashMap<MapData, Plain<K>, Plain<V>>,
    refill: Refill,
}

impl<K: Layout, V: Layout> BpfTable<K, V> {
    pub(super) fn take(ebpf: &mut Ebpf, name: &'static str) -> Result<Self, Error> {
        Ok(Self { name, map: take_map(ebpf, name)?, refill: Refill::default() })
    }

    /// Replaces a whole value at once. False if the kernel has no memory for it.
    pub(super) fn insert(&mut self, key: &K, value: &V) -> bool {
        let inserted = self.refill.retry(|| self.map.insert(Plain(*key), Plain(*value), 0));
        inserted
            .inspect_err(|error| debug!("cannot write to the map {}: {error:?}", self.name))
            .is_ok()
    }

    pub(super) fn remove(&mut self, key: &K) {
        // It fails only if the key is not there.
        let _ = self.map.remove(&Plain(*key));
    }
}
