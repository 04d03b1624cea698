//! On-demand routing after AODV (RFC 3561): an expanding ring of route requests, replies from
//! whoever has a fresh route, local repair, and route errors.
//!
//! The time at which a destination last spoke stands in for its sequence number. Every packet
//! lays a route back to where it came from, so an answer needs no discovery of its own.

use std::time::Duration;

use cache_core::{Hops, Time};
use foldhash::HashMap;
use rand::Rng;

use super::{Control, Routing};
use crate::NodeId;
use crate::engine::packet::{Destination, Origin, Packet, Payload, address};
use crate::engine::{Event, World};

const ROUTE_LIFE: Duration = Duration::from_secs(10);
const HOP_TIME: Duration = Duration::from_millis(30);
const JITTER: Duration = Duration::from_millis(10);

/// The radius of each request of a discovery.
const RINGS: [u8; 4] = [5, 7, 30, 30];

/// Packets that may wait for one route.
const BUFFER: usize = 64;

/// Whom each speaks of is the [`Origin`] of its packet: the seeker of a request, and the
/// destination of a reply.
#[derive(Clone, Copy)]
pub(crate) enum Discovery {
    /// For a route to `to` that is newer than `after`.
    Request {
        to: NodeId,
        after: Time,
        radius: u8,
    },
    Reply {
        seeker: NodeId,
    },
    Error {
        to: NodeId,
    },
}

#[derive(Clone, Copy, Default)]
struct Route {
    next: u32,
    hops: u8,
    sequence: Time,
    expires: Time,
    /// When the last request that was heard from this destination set out.
    last_request: Time,
    /// The fewest hops by which that request has come.
    request_hops: u8,
}

struct Seeking {
    packets: Vec<Packet>,
    ring: usize,
    due: Time,
}

pub(crate) struct OnDemand {
    nodes: usize,
    /// By destination and then by node, so that the hearers of a broadcast are side by side.
    routes: Vec<Route>,
    seekings: HashMap<(NodeId, NodeId), Seeking>,
}

impl OnDemand {
    pub(crate) fn new(nodes: usize) -> Self {
        Self { nodes, routes: vec![Route::default(); nodes * nodes], seekings: HashMap::default() }
    }

    fn route(&mut self, from: NodeId, to: NodeId) -> &mut Route {
        &mut self.routes[to * self.nodes + from]
    }

    pub(crate) fn lookup(&mut self, now: Time, from: NodeId, to: NodeId) -> Option<(NodeId, Hops)> {
        let route = self.route(from, to);
        (now < route.expires).then_some((route.next as NodeId, Hops(route.hops)))
    }

    /// What `node` says of `to` in a route reply; `None` if that is itself, or it has no route.
    pub(crate) fn vouch(&mut self, now: Time, node: NodeId, to: NodeId) -> Option<Origin> {
        let Route { sequence: time, hops, expires, .. } = *self.route(node, to);
        (to != node && now < expires).then_some(Origin { node: to, time, hops })
    }

    pub(crate) fn sequence(&mut self, node: NodeId, to: NodeId) -> Time {
        self.route(node, to).sequence
    }

    pub(crate) fn knows_newer(&mut self, now: Time, node: NodeId, to: NodeId, after: Time) -> bool {
        self.vouch(now, node, to).is_some_and(|route| route.time > after)
    }

    /// Whether `node` has yet to deal with this request for a route to `to`.
    pub(crate) fn is_news(&mut self, node: NodeId, origin: Origin, to: NodeId) -> bool {
        let back = self.route(node, origin.node);
        // Jitter lets a long way win the race, so the destination answers a shorter one too.
        let shorter = back.last_request == origin.time && origin.hops < back.request_hops;
        let news =
            origin.node != node && (back.last_request < origin.time || shorter && to == node);
        if news {
            (back.last_request, back.request_hops) = (origin.time, origin.hops);
        }
        news
    }

    pub(crate) fn keep_alive(&mut self, now: Time, from: NodeId, to: NodeId) {
        self.route(from, to).expires = now + ROUTE_LIFE;
    }

    /// Learns the way to the neighbour `from`, and through it to the packet's origin.
    pub(crate) fn overhear(&mut self, now: Time, node: NodeId, from: NodeId, packet: &Packet) {
        let hops = packet.origin.hops.saturating_add(Hops::from_ttl(packet.ttl).0);
        let expires = Time(now.0 + ROUTE_LIFE.as_nanos() as u64);
        for (to, sequence, hops) in [(from, now, 1), (packet.origin.node, packet.origin.time, hops)]
        {
            let route = self.route(node, to);
            // Only ever taking a newer or a shorter route keeps routes free of loops.
            if sequence > route.sequence || sequence == route.sequence && hops < route.hops {
                *route = Route { next: from as u32, hops, sequence, expires, ..*route };
            }
        }
    }

    pub(crate) fn break_link(&mut self, node: NodeId, next: NodeId) {
        for to in 0..self.nodes {
            self.invalidate(node, to, next);
        }
    }

    /// Drops the route to `to` if it leads through `next`, and returns when it would have expired.
    fn invalidate(&mut self, node: NodeId, to: NodeId, next: NodeId) -> Option<Time> {
        let route = self.route(node, to);
        (route.next == next as u32).then(|| std::mem::take(&mut route.expires))
    }
}

impl World<'_> {
    /// Keeps `packet` at its source, or where its route broke, while a route is sought.
    pub(super) fn await_route(&mut self, node: NodeId, to: NodeId, packet: Packet) {
        let Routing::OnDemand(tables) = &mut self.routing else { return };
        match tables.seekings.get_mut(&(node, to)) {
            Some(seeking) if seeking.packets.len() < BUFFER => seeking.packets.push(packet),
            Some(_) => self.lose(packet),
            None => {
                let last_length = tables.route(node, to).hops;
                let ring = RINGS.iter().position(|&radius| radius > last_length).unwrap_or(2);
                let seeking = Seeking { packets: vec![packet], ring, due: self.now };
                tables.seekings.insert((node, to), seeking);
                self.seek_route(node, to);
            }
        }
    }

    /// Sends the next request of a discovery, if one is due.
    pub(in crate::engine) fn seek_route(&mut self, node: NodeId, to: NodeId) {
        let (Routing::OnDemand(tables), now) = (&mut self.routing, self.now) else { return };
        let (after, found) = (tables.route(node, to).sequence, tables.lookup(now, node, to));
        let Some(seeking) = tables.seekings.get_mut(&(node, to)).filter(|it| it.due == now) else {
            return;
        };
        let Some(&radius) = RINGS.get(seeking.ring).filter(|_| found.is_none()) else {
            return self.end_seeking(node, to);
        };
        (seeking.ring, seeking.due) = (seeking.ring + 1, now + 2 * HOP_TIME * radius.into());
        self.agenda.push(seeking.due, Event::SeekRoute { node, to });
        let request = Discovery::Request { to, after, radius };
        self.broadcast(node, self.control(node, Destination::Everybody, request));
    }

    fn end_seeking(&mut self, node: NodeId, to: NodeId) {
        let Routing::OnDemand(tables) = &mut self.routing else { return };
        let Some(Seeking { packets, .. }) = tables.seekings.remove(&(node, to)) else { return };
        if tables.lookup(self.now, node, to).is_some() {
            return packets.into_iter().for_each(|packet| _ = self.dispatch(node, packet));
        }
        if packets.iter().any(|packet| packet.source != node) {
            let error = self.control(node, Destination::Everybody, Discovery::Error { to });
            self.broadcast(node, error);
        }
        packets.into_iter().for_each(|packet| self.lose(packet));
    }

    pub(super) fn handle_discovery(
        &mut self,
        node: NodeId,
        from: NodeId,
        origin: Origin,
        message: Discovery,
    ) {
        let (Routing::OnDemand(tables), now) = (&mut self.routing, self.now) else { return };
        match message {
            Discovery::Request { to, after, radius } => {
                let origin = Origin { hops: origin.hops + 1, ..origin };
                if !tables.is_news(node, origin, to) {
                    return;
                }
                if to == node || tables.knows_newer(now, node, to, after) {
                    self.reply(node, to, origin.node);
                } else if origin.hops < radius {
                    let after = after.max(tables.sequence(node, to));
                    let request = Discovery::Request { to, after, radius };
                    let packet = self.control(node, Destination::Everybody, request);
                    self.rebroadcast(node, Packet { origin, ..packet });
                }
            }
            Discovery::Reply { seeker } => {
                let route = *tables.route(node, origin.node);
                if now < route.expires {
                    self.end_seeking(node, origin.node);
                    // Of several replies, only one that changed the route goes on.
                    let taken = route.next == from as u32
                        && (route.sequence == origin.time || from == origin.node);
                    if seeker != node && taken {
                        self.reply(node, origin.node, seeker);
                    } else if seeker == node {
                        self.tell(node, |cx| cx.handle_route(address(origin.node)));
                    }
                }
            }
            Discovery::Error { to } => {
                if tables.invalidate(node, to, from).is_some_and(|expires| now < expires) {
                    self.rebroadcast(node, self.control(node, Destination::Everybody, message));
                }
            }
        }
    }

    /// Tells the next node towards `seeker` of this node's route to `to`.
    pub(super) fn reply(&mut self, node: NodeId, to: NodeId, seeker: NodeId) {
        let Routing::OnDemand(tables) = &mut self.routing else { return };
        let Some((next, _)) = tables.lookup(self.now, node, seeker) else { return };
        let origin = tables.vouch(self.now, node, to);
        let mut reply =
            self.control(node, Destination::Neighbour(next), Discovery::Reply { seeker });
        reply.origin = origin.unwrap_or(reply.origin);
        self.unicast(node, next, reply);
    }

    fn control(&self, node: NodeId, destination: Destination, message: Discovery) -> Packet {
        Packet::new(node, destination, self.now, Payload::Routing(Control::Discovery(message)))
    }

    fn rebroadcast(&mut self, node: NodeId, packet: Packet) {
        let due = self.now + JITTER.mul_f64(self.radio.rng.random());
        self.agenda.push(due, Event::Dispatch { node, packet });
    }
}
