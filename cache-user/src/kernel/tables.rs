//! The kernel's copies of the daemon's small tables: the trie of this router's own addresses and of the
//! prefixes that may ask, batman-adv's interfaces, and the hints, which are the Redirection Cache and
//! the fetches under way.

use std::collections::BTreeMap;

use aya::Ebpf;
use aya::maps::lpm_trie::{Key, LpmTrie};
use aya::maps::{Array, MapData};
use cache_common::batman::Stack;
use cache_common::maps::{Access, Hint};
use cache_common::{Addr, Fingerprint};
use cache_core::LruMap;
use ipnet::{IpNet, Ipv4Net};
use log::debug;

use super::budget::{ACL_CAPACITY, Budget};
use super::error::Error;
use super::object::{BpfTable, Plain, take_map};
use super::refill::Refill;
use crate::sorted::SortedMap;

const NAME: &str = "ACL";

pub(super) struct Acl {
    trie: LpmTrie<MapData, Plain<Addr>, Plain<Access>>,
    /// What `trie` holds.
    present: SortedMap<IpNet, Access>,
}

impl Acl {
    pub(super) fn take(ebpf: &mut Ebpf) -> Result<Self, Error> {
        Ok(Self { trie: take_map(ebpf, NAME)?, present: SortedMap::new() })
    }

    /// Adds before it removes, so that an address in both sets never loses its standing.
    pub(super) fn replace(&mut self, acl: &[(IpNet, Access)]) -> Result<(), Error> {
        // IPv4 is mapped into IPv6, and `::/0` must not speak for it.
        let mut wanted = SortedMap::from_iter([(Ipv4Net::default().into(), Access::DENIED)]);
        wanted.extend(acl.iter().map(|(net, standing)| (net.trunc(), *standing)));
        if wanted.len() > ACL_CAPACITY / 2 {
            return Err(Error::TooManyStandings(acl.len()));
        }
        for (net, &standing) in &wanted {
            if self.present.get(net) != Some(&standing) {
                let inserted =
                    Refill::default().retry(|| self.trie.insert(&key(net), Plain(standing), 0));
                inserted.map_err(|source| Error::map(NAME, source))?;
                self.present.insert(*net, standing);
            }
        }
        let gone = self.present.keys().filter(|net| !wanted.contains_key(net));
        for net in Vec::from_iter(gone.copied()) {
            self.present.remove(&net);
            self.trie.remove(&key(&net)).map_err(|source| Error::map(NAME, source))?;
        }
        Ok(())
    }
}

fn key(net: &IpNet) -> Key<Plain<Addr>> {
    let host_bits = net.max_prefix_len() - net.prefix_len();
    Key::new(128 - u32::from(host_bits), Plain(net.addr().into()))
}

pub(super) struct Stacks {
    table: BpfTable<u32, Stack>,
    ttvns: BpfTable<u32, u8>,
    count: Array<MapData, u32>,
    /// What `table` holds.
    present: BTreeMap<u32, Stack>,
}

impl Stacks {
    pub(super) fn take(ebpf: &mut Ebpf) -> Result<Self, Error> {
        Ok(Self {
            table: BpfTable::take(ebpf, "BATMAN_STACKS")?,
            ttvns: BpfTable::take(ebpf, "BATMAN_TTVNS")?,
            count: take_map(ebpf, "BATMAN_COUNT")?,
            present: BTreeMap::new(),
        })
    }

    pub(super) fn set_ttvn(&mut self, ifindex: u32, ttvn: Option<u8>) {
        let known = ttvn.filter(|_| self.present.contains_key(&ifindex));
        if !known.is_some_and(|ttvn| self.ttvns.insert(&ifindex, &ttvn)) {
            self.ttvns.remove(&ifindex);
        }
    }

    /// Returns the interfaces that are in the map now.
    pub(super) fn replace(&mut self, wanted: BTreeMap<u32, Stack>) -> Vec<u32> {
        for gone in self.present.keys().filter(|ifindex| !wanted.contains_key(ifindex)) {
            self.table.remove(gone);
            self.ttvns.remove(gone);
        }
        self.present.retain(|ifindex, _| wanted.contains_key(ifindex));
        // Mesh interfaces first, since a hard interface is of no use without its own.
        for is_mesh in [true, false] {
            for (&ifindex, stack) in
                wanted.iter().filter(|it| (*it.0 == it.1.mesh_ifindex) == is_mesh)
            {
                if self.present.get(&ifindex) != Some(stack) && self.table.insert(&ifindex, stack) {
                    self.present.insert(ifindex, *stack);
                }
            }
        }
        if let Err(error) = self.count.set(0, self.present.len() as u32, 0) {
            debug!("cannot write to a map: {error:?}");
        }
        self.present.keys().copied().collect()
    }
}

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
