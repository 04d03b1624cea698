//! The plan of a lab: which routers are linked, what they speak, and who lays their routes.

use std::collections::VecDeque;

use crate::{Field, Lab};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    V4,
    V6,
    Both,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Routing {
    /// Shortest paths, laid once.
    Static,
    /// babeld on every router, writing to a table other than main, with IPv6 next hops.
    Babel,
    /// No routes at all.
    None,
}

#[derive(Clone, Debug)]
pub struct Topology {
    pub(crate) routers: usize,
    pub(crate) edges: Vec<(usize, usize)>,
    pub(crate) family: Family,
    pub(crate) routing: Routing,
    pub(crate) field: Option<Field>,
    pub(crate) symmetric_indexes: bool,
}

impl Topology {
    /// Routers 1 to `routers`, with a veth pair for each edge. IPv4, static routes.
    pub fn graph(routers: usize, edges: &[(usize, usize)]) -> Self {
        let edges = edges.to_vec();
        Self {
            routers,
            edges,
            family: Family::V4,
            routing: Routing::Static,
            field: None,
            symmetric_indexes: false,
        }
    }

    /// 1 - 2 - ... - `routers`.
    pub fn chain(routers: usize) -> Self {
        Self::grid(routers, 1)
    }

    /// Zhao and Cao's testbed: 1 - 2 - 3, with 4 and 5 both on 3.
    pub fn testbed() -> Self {
        Self::graph(5, &[(1, 2), (2, 3), (3, 4), (3, 5)])
    }

    /// Numbered row by row.
    pub fn grid(width: usize, height: usize) -> Self {
        let routers = width * height;
        let across = (1..routers).filter(|n| n % width != 0).map(|n| (n, n + 1));
        let down = (1..=routers - width).map(|n| (n, n + width));
        Self::graph(routers, &across.chain(down).collect::<Vec<_>>())
    }

    /// Routers with one radio each on ns-3's 802.11, under babeld. It has no [`Link`](crate::Link)s.
    pub fn on_air(field: Field) -> Self {
        let graph = Self::graph(field.paths.len(), &field.edges());
        Self { field: Some(field), routing: Routing::Babel, ..graph }
    }

    pub fn family(self, family: Family) -> Self {
        Self { family, ..self }
    }

    pub fn routing(self, routing: Routing) -> Self {
        Self { routing, ..self }
    }

    /// Gives each interface an index that reads the same in both byte orders. qemu-user does not
    /// swap the one in a datagram's control message for a program of the other order.
    pub fn symmetric_indexes(self) -> Self {
        Self { symmetric_indexes: true, ..self }
    }

    /// Makes it, and returns once every router has its routes.
    pub fn build(self) -> Lab {
        Lab::new(self)
    }

    /// Each router that `from` can reach, with the first hop of a shortest path to it.
    pub(crate) fn first_hops(&self, from: usize) -> Vec<(usize, usize)> {
        let mut found = Vec::new();
        let mut queue: VecDeque<_> = self.neighbours(from).map(|next| (next, next)).collect();
        while let Some((to, via)) = queue.pop_front() {
            if to != from && found.iter().all(|&(known, _)| known != to) {
                found.push((to, via));
                queue.extend(self.neighbours(to).map(|next| (next, via)));
            }
        }
        found
    }

    fn neighbours(&self, of: usize) -> impl Iterator<Item = usize> {
        let both_ways = self.edges.iter().flat_map(|&(a, b)| [(a, b), (b, a)]);
        both_ways.filter_map(move |(a, b)| (a == of).then_some(b))
    }
}
