//! The kernel's list of the interfaces that belong to batman-adv.

use std::collections::BTreeMap;

use aya::Ebpf;
use aya::maps::{Array, MapData};
use cache_common::batman::Stack;
use log::debug;

use super::error::Error;
use super::object::{BpfTable, take_map};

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
