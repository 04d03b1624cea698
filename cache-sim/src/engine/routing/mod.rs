//! The network layer: forwarding, and the two kinds of routing under it.

mod cross_layer;
mod on_demand;
mod proactive;

use cache_core::{Hops, Time};

use super::World;
use super::packet::{Destination, Packet, Payload};
use crate::scenario::RoutingKind;
use crate::terrain::Terrain;
use crate::{NodeId, Scenario};
pub(crate) use on_demand::Discovery;
use on_demand::OnDemand;
use proactive::Proactive;

/// A routing protocol's own message.
#[derive(Clone, Copy)]
pub(crate) enum Control {
    Discovery(Discovery),
    /// A proactive router's table of so many routes.
    Table(usize),
}

impl Control {
    /// As RFC 3561 and DSDV lay them out.
    pub(crate) fn len(&self) -> usize {
        match self {
            Self::Discovery(Discovery::Request { .. }) => 24,
            Self::Discovery(Discovery::Reply { .. }) => 20,
            Self::Discovery(Discovery::Error { .. }) => 12,
            Self::Table(routes) => 12 * routes,
        }
    }
}

pub(crate) enum Routing {
    OnDemand(OnDemand),
    Proactive(Proactive),
}

impl Routing {
    pub(crate) fn new(scenario: &Scenario, nodes: usize) -> Self {
        match scenario.routing {
            RoutingKind::OnDemand => Self::OnDemand(OnDemand::new(nodes)),
            RoutingKind::Proactive => Self::Proactive(Proactive::new(nodes)),
        }
    }

    /// The next hop and the route's length, by the tables as they are.
    pub(crate) fn lookup(
        &mut self,
        terrain: &Terrain,
        now: Time,
        (from, to): (NodeId, NodeId),
    ) -> Option<(NodeId, Hops)> {
        match self {
            Self::OnDemand(tables) => tables.lookup(now, from, to),
            Self::Proactive(tables) => tables.lookup(terrain, now, from, to),
        }
    }
}

impl World<'_> {
    /// Sends a packet on its next hop. Returns false if it was dropped for want of a route.
    pub(super) fn dispatch(&mut self, node: NodeId, packet: Packet) -> bool {
        match packet.destination {
            Destination::Everybody => self.broadcast(node, packet),
            Destination::Neighbour(next) => self.unicast(node, next, packet),
            Destination::Routed(to) => {
                let route = self.routing.lookup(&self.terrain, self.now, (node, to));
                match (route, &mut self.routing) {
                    (Some((next, _)), routing) => {
                        if let Routing::OnDemand(tables) = routing {
                            tables.keep_alive(self.now, node, to);
                        }
                        self.unicast(node, next, packet);
                    }
                    (None, Routing::OnDemand(_)) => self.await_route(node, to, packet),
                    (None, Routing::Proactive(_)) => {
                        self.lose(packet);
                        return false;
                    }
                }
            }
        }
        true
    }

    /// Sends on a packet that is for another node.
    pub(super) fn forward(&mut self, node: NodeId, mut packet: Packet) {
        packet.ttl -= 1;
        if packet.ttl == 0 { self.lose(packet) } else { _ = self.dispatch(node, packet) }
    }

    /// A frame from the neighbour `from` has reached `node`.
    pub(super) fn receive(&mut self, node: NodeId, from: NodeId, packet: &Packet) {
        if let Routing::OnDemand(tables) = &mut self.routing {
            tables.overhear(self.now, node, from, packet);
        }
        let passing = matches!(packet.destination, Destination::Routed(to) if to != node);
        match &packet.payload {
            Payload::Routing(Control::Discovery(message)) => {
                self.handle_discovery(node, from, packet.origin, *message);
            }
            Payload::Routing(Control::Table(_)) => {}
            Payload::Datagram(datagram) => self.receive_datagram(node, from, packet, datagram),
            Payload::Segment(_) if passing => self.forward(node, packet.clone()),
            Payload::Segment(_) if self.routers[node].down => self.lose(packet.clone()),
            Payload::Segment(segment) => self.receive_segment(*segment),
        }
    }

    /// The link layer has given up on the neighbour `next`.
    pub(super) fn undeliverable(&mut self, node: NodeId, next: NodeId, packet: Packet) {
        match &mut self.routing {
            Routing::Proactive(tables) => {
                if self.terrain.link(node, next).is_none() {
                    tables.notice_break(self.now);
                }
                self.lose(packet);
            }
            Routing::OnDemand(tables) => {
                tables.break_link(node, next);
                for packet in [packet].into_iter().chain(self.recall(node, next)) {
                    match packet.destination {
                        Destination::Routed(_) => self.forward(node, packet),
                        _ => self.lose(packet),
                    }
                }
            }
        }
    }

    /// Every dropped packet ends here.
    pub(super) fn lose(&mut self, packet: Packet) {
        if let Payload::Segment(segment) = packet.payload {
            self.lose_segment(segment, packet.origin.time);
        }
    }
}
