//! Other routers: how far they are, and which are in this one's zone.

use std::time::Duration;

use cache_common::{Addr, Hops, Time};

use crate::tables::BoundedMap;
use crate::timers;

const DISTANCES: usize = 2048;
const ZONE: usize = 512;

/// A router whose zone messages reach this one.
#[derive(Clone, Debug, PartialEq)]
pub struct Neighbour {
    /// The address that its zone messages carry.
    pub addr: Addr,
    /// How far its last message came.
    pub hops: Hops,
    /// The interface it was heard on.
    pub link: u32,
    /// When that was.
    pub heard: Time,
    /// Not empty if it runs the socket datapath.
    pub socket_addresses: Vec<Addr>,
}

#[derive(Debug)]
pub(crate) struct Neighbours {
    distances: BoundedMap<Addr, (Hops, Time)>,
    zone: BoundedMap<Addr, Neighbour>,
    /// Those on the socket datapath, by each address that a route may name.
    on_sockets: BoundedMap<Addr, Addr>,
    pub expiry: Duration,
}

impl Neighbours {
    pub(crate) fn new(expiry: Duration) -> Self {
        let (distances, zone) = (BoundedMap::new(DISTANCES), BoundedMap::new(ZONE));
        Self { distances, zone, on_sockets: BoundedMap::new(ZONE), expiry }
    }

    pub(crate) fn learn_distance(&mut self, addr: Addr, hops: Hops, now: Time) {
        self.distances.insert(addr, (hops, now));
    }

    pub(crate) fn distance(&self, addr: &Addr, now: Time) -> Option<Hops> {
        let &(hops, learnt) = self.distances.get(addr)?;
        (now.since(learnt) < timers::DISTANCE_LIFE).then_some(hops)
    }

    /// Records a zone message from `addr`, and returns whether it was unknown until now.
    pub(crate) fn hear(&mut self, addr: Addr, hops: Hops, link: u32, now: Time) -> bool {
        let new = self.get(&addr, now).is_none();
        self.learn_distance(addr, hops, now);
        let blank = || Neighbour { addr, hops, link, heard: now, socket_addresses: Vec::new() };
        let neighbour = self.zone.touch_or_insert(addr, blank);
        (neighbour.hops, neighbour.link, neighbour.heard) = (hops, link, now);
        new
    }

    pub(crate) fn set_socket_addresses(&mut self, addr: Addr, addresses: Vec<Addr>) {
        if let Some(neighbour) = self.zone.get_mut(&addr) {
            for alias in &addresses {
                self.on_sockets.insert(*alias, addr);
            }
            neighbour.socket_addresses = addresses;
        }
    }

    /// The address to send a request for `target` to, if `next_hop` sees only what is addressed
    /// to it. A neighbour lists its main addresses first.
    pub(crate) fn socket_hop(&self, next_hop: &Addr, target: &Addr, now: Time) -> Option<Addr> {
        let addresses = &self.get(self.on_sockets.get(next_hop)?, now)?.socket_addresses;
        if addresses.contains(target) {
            return None;
        }
        addresses.iter().copied().find(|addr| addr.is_v4() == target.is_v4())
    }

    pub(crate) fn any_on_sockets(&self) -> bool {
        !self.on_sockets.is_empty()
    }

    pub(crate) fn get(&self, addr: &Addr, now: Time) -> Option<&Neighbour> {
        self.zone.get(addr).filter(|neighbour| now.since(neighbour.heard) < self.expiry)
    }

    /// Those that have not expired, the last heard first.
    pub(crate) fn iter(&self, now: Time) -> impl Iterator<Item = &Neighbour> {
        let all = self.zone.newest_first().map(|(_, neighbour)| neighbour);
        all.take_while(move |neighbour| now.since(neighbour.heard) < self.expiry)
    }
}
