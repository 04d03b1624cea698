//! Bytes on the wire, by the interfaces' own counters: both directions, with headers. An unshaped
//! veth counts one header for each burst that TCP hands it.

use crate::Mesh;

#[derive(Clone, Debug)]
pub struct Traffic {
    /// Zero in a mesh that has none.
    pub uplink: u64,
    links: Vec<([usize; 2], u64)>,
}

impl Traffic {
    /// On the link between two routers.
    #[track_caller]
    pub fn link(&self, a: usize, b: usize) -> u64 {
        let found = self.links.iter().find(|(ends, _)| [[a, b], [b, a]].contains(ends));
        found.expect("there is no such link").1
    }

    /// On all mesh links together.
    pub fn mesh(&self) -> u64 {
        self.links.iter().map(|(_, bytes)| bytes).sum()
    }

    pub fn busiest_link(&self) -> u64 {
        self.links.iter().map(|&(_, bytes)| bytes).max().unwrap_or(0)
    }
}

impl Mesh {
    /// Since the lab was built.
    pub fn traffic(&self) -> Traffic {
        let links = self.lab.links().map(|link| {
            let [(near, device), (far, _)] = link.devices();
            ([near.number(), far.number()], near.interface_bytes(&device))
        });
        Traffic { uplink: self.uplink.as_ref().map_or(0, |it| it.bytes()), links: links.collect() }
    }

    pub fn traffic_during(&self, work: impl FnOnce()) -> Traffic {
        let before = self.traffic();
        work();
        let mut traffic = self.traffic();
        traffic.uplink -= before.uplink;
        traffic.links.iter_mut().zip(before.links).for_each(|(now, before)| now.1 -= before.1);
        traffic
    }
}
