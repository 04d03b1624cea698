//! Proactive routing: every node has the cheapest route to every other, as of the last update.

use std::time::Duration;

use cache_core::{Hops, Time};

use super::{Control, Routing};
use crate::NodeId;
use crate::engine::packet::{Destination, Packet, Payload};
use crate::engine::{Event, World};
use crate::terrain::{Terrain, Tree};

/// How long the news of a broken link takes to reach everybody.
const CONVERGENCE: Duration = Duration::from_secs(1);

/// Routes are worked out anew this often while nodes move, even if none has broken.
const REFRESH: Duration = Duration::from_secs(5);

pub(crate) struct Proactive {
    /// By destination; empty until one is needed.
    trees: Vec<Tree>,
    valid_until: Time,
}

impl Proactive {
    pub(crate) fn new(nodes: usize) -> Self {
        Self { trees: vec![Vec::new(); nodes], valid_until: Time(0) }
    }

    pub(crate) fn lookup(
        &mut self,
        terrain: &Terrain,
        now: Time,
        from: NodeId,
        to: NodeId,
    ) -> Option<(NodeId, Hops)> {
        if now >= self.valid_until {
            self.trees.iter_mut().for_each(Vec::clear);
            self.valid_until = if terrain.moves() { now + REFRESH } else { Time::NEVER };
        }
        let tree = &mut self.trees[to];
        if tree.is_empty() {
            *tree = terrain.cheapest_paths(to);
        }
        tree[from].map(|(next, hops)| (next as NodeId, hops))
    }

    pub(crate) fn notice_break(&mut self, now: Time) {
        self.valid_until = self.valid_until.min(now + CONVERGENCE);
    }
}

impl World<'_> {
    /// Spends the airtime of a periodic update, whose content [`Proactive`] stands in for.
    pub(in crate::engine) fn advertise_routes(&mut self, node: NodeId) {
        let every = self.scenario.routing_update;
        if matches!(self.routing, Routing::Proactive(_)) && !every.is_zero() {
            let table = Payload::Routing(Control::Table(self.terrain.len()));
            self.broadcast(node, Packet::new(node, Destination::Everybody, self.now, table));
            self.agenda.push(self.now + every, Event::AdvertiseRoutes(node));
        }
    }
}
