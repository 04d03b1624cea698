//! Routes, and datagrams on their way.

use std::collections::{BTreeSet, HashMap, VecDeque};

use bytes::Bytes;
use cache_common::NeighbourKey;
use cache_common::wire::DEFAULT_PORT;
use cache_core::wire::Message;
use cache_core::{Source, Transit};
use rand::Rng;

use super::{Event, HOP, Mesh, Sent, addr, node_at};

#[derive(Default)]
pub struct Routing {
    pub links: BTreeSet<(usize, usize)>,
    /// Next hops that are not on a shortest path, by node and destination.
    pub detours: HashMap<(usize, usize), usize>,
    /// Only neighbours have routes to each other.
    pub neighbours_only: bool,
}

impl Routing {
    pub(super) fn neighbours(&self, node: usize) -> impl Iterator<Item = usize> {
        self.links.range((node, 0)..(node + 1, 0)).map(|&(_, other)| other)
    }

    pub(super) fn next_hop(&self, from: usize, to: usize) -> Option<usize> {
        if let Some(&hop) = self.detours.get(&(from, to)) {
            return Some(hop);
        }
        let (mut seen, mut queue) = (BTreeSet::from([to]), VecDeque::from([to]));
        while let Some(node) = queue.pop_front().filter(|&it| it == to || !self.neighbours_only) {
            for other in self.neighbours(node) {
                if other == from {
                    return Some(node);
                }
                queue.extend(seen.insert(other).then_some(other));
            }
        }
        None
    }
}

impl Mesh {
    pub(super) fn transmit(
        &mut self,
        from: usize,
        hearers: Vec<usize>,
        source: usize,
        to: Option<usize>,
        ttl: u8,
        bytes: Bytes,
    ) {
        let sent = Sent { from, message: Message::parse(&bytes).unwrap() };
        let dropped = (self.drops)(&sent);
        self.sent.push(sent);
        for at in hearers.into_iter().filter(|_| !dropped) {
            let mut happens = || u32::from(self.rng.random_bool(self.disorder));
            let (lost, repeated, late) = (happens(), happens(), happens());
            for copy in lost..=repeated {
                let datagram = Event::Datagram { at, from, source, to, ttl, bytes: bytes.clone() };
                self.after(self.queue + HOP * (1 + 3 * copy + 20 * late), datagram);
            }
        }
    }

    pub(super) fn arrive(
        &mut self,
        at: usize,
        from: usize,
        origin: usize,
        to: Option<usize>,
        ttl: u8,
        mut bytes: Bytes,
    ) {
        let neighbour = NeighbourKey(from as u32 + 1);
        let source = Source { addr: addr(origin), port: DEFAULT_PORT, link: 1, ttl, neighbour };
        let mut to = to.unwrap_or(at);
        if !self.nodes[at].config().sockets {
            match self.turn(at, |turn| turn.intercept(source, addr(to), &bytes)) {
                Transit::Pass => {}
                Transit::Rewritten { datagram, to: holder } => {
                    (bytes, to) = (datagram, holder.map_or(to, node_at))
                }
                Transit::Answered => return,
                Transit::HandUp => to = at,
            }
        }
        if to == at {
            self.turn(at, |turn| turn.handle_datagram(source, &bytes));
        } else if let Some(hop) = self.routing.next_hop(at, to).filter(|_| ttl > 1) {
            self.transmit(at, vec![hop], origin, Some(to), ttl - 1, bytes);
        }
    }
}
