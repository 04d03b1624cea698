//! Routes, and datagrams on their way.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::iter::successors;

use bytes::Bytes;
use cache_common::NeighbourKey;
use cache_common::wire::{DEFAULT_PORT, INITIAL_TTL};
use cache_core::wire::Message;
use cache_core::{Endpoint, Interception, Source};
use rand::Rng;

use super::{Event, Fault, HOP, Mesh, Sent, addr, node_at};

#[derive(Default)]
pub struct Routing {
    pub links: BTreeSet<(usize, usize)>,
    /// Next hops that are not on a shortest path, by node and destination.
    pub detours: HashMap<(usize, usize), usize>,
    /// Only neighbours have routes to each other.
    pub neighbours_only: bool,
    /// The nodes whose multicast nobody hears.
    pub filtered: BTreeSet<usize>,
}

impl Routing {
    pub(super) fn neighbours(&self, node: usize) -> impl Iterator<Item = usize> {
        self.links.range((node, 0)..(node + 1, 0)).map(|&(_, other)| other)
    }

    pub(super) fn first_hop(&self, from: usize, to: &Endpoint) -> Option<usize> {
        match to.link {
            Some(_) => Some(node_at(to.addr)).filter(|&to| self.links.contains(&(from, to))),
            None => self.next_hop(from, node_at(to.addr)),
        }
    }

    /// Every node on the way, both ends included.
    pub(super) fn route(&self, from: usize, to: usize) -> Option<Vec<usize>> {
        let next = |&at: &usize| if at == to { None } else { self.next_hop(at, to) };
        let route: Vec<_> = successors(Some(from), next).take(INITIAL_TTL.into()).collect();
        (route.last() == Some(&to)).then_some(route)
    }

    pub(super) fn is_up(&self, route: &[usize]) -> bool {
        route.windows(2).all(|link| self.links.contains(&(link[0], link[1])))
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
        let sent = Sent { from, message: Message::parse(&bytes).unwrap(), bytes: bytes.clone() };
        let dropped = (self.drops)(&sent) || self.faults[source] == Some(Fault::Dead);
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
        let Some(mut to) = to else {
            return self.with_node(at, |cx| cx.handle_multicast(source, &bytes));
        };
        if !self.nodes[at].config().sockets && self.faults[at] != Some(Fault::Dead) {
            match self.with_node(at, |cx| cx.intercept(source, addr(to), &bytes)) {
                Interception::Pass => {}
                Interception::Rewritten { datagram, to: holder } => {
                    (bytes, to) = (datagram, holder.map_or(to, node_at))
                }
                Interception::Answered => return,
                Interception::HandUp => to = at,
            }
        }
        if to == at {
            self.with_node(at, |cx| cx.handle_datagram(source, &bytes));
        } else if let Some(hop) = self.routing.next_hop(at, to).filter(|_| ttl > 1) {
            self.transmit(at, vec![hop], origin, Some(to), ttl - 1, bytes);
        }
    }
}
