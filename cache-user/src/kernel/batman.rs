//! The kernel's list of the interfaces that belong to batman-adv.

use std::collections::BTreeMap;

use aya::Ebpf;
use aya::maps::{Array, MapData};
use cache_common::batman::Stack;
use tracing::debug;

use super::Error;
use super::object::{Table, take_map};

/// A VPN server may have a hard interface for each peer. Entries take memory only when used.
pub(super) const MAX_INTERFACES: u32 = 256;

/// How many routers' MAC addresses the programs remember.
pub(super) const NEXT_HOPS: u32 = 256;

pub(super) struct Stacks {
    table: Table<u32, Stack>,
    count: Array<MapData, u32>,
    /// What `table` holds.
    present: BTreeMap<u32, Stack>,
}

impl Stacks {
    pub(super) fn take(ebpf: &mut Ebpf) -> Result<Self, Error> {
        Ok(Self {
            table: Table::take(ebpf, "BATMAN_STACKS")?,
            count: take_map(ebpf, "BATMAN_COUNT")?,
            present: BTreeMap::new(),
        })
    }

    pub(super) fn replace(&mut self, mut wanted: BTreeMap<u32, Stack>) {
        for gone in self.present.keys().filter(|ifindex| !wanted.contains_key(ifindex)) {
            self.table.remove(gone);
        }
        wanted.retain(|ifindex, stack| {
            self.present.get(ifindex) == Some(stack) || self.table.insert(ifindex, stack)
        });
        if let Err(error) = self.count.set(0, wanted.len() as u32, 0) {
            debug!(?error, "cannot write to a map");
        }
        self.present = wanted;
    }
}
