//! A simulated router: the real node, with the simulator as its kernel and its daemon.

use std::collections::VecDeque;

use bytes::Bytes;
use cache_common::NeighbourKey;
use cache_common::wire::{DEFAULT_PORT, Flags, FrameSet, Kind};
use cache_core::pieces::{Piece, PieceId};
use cache_core::wire::{Message, Query};
use cache_core::{
    Action, Addr, Addresses, Capacity, Config, Endpoint, EventContext, Host, Interception, ItemId,
    Node, Output, PieceAction, ReaderId, Route, ServedHosts, Source, Time,
};
use rand::Rng;

use super::packet::{Destination, Packet, Payload, address, kind, node_at};
use super::routing::Routing;
use super::store::Store;
use super::transfer::Transfers;
use super::{Event, World};
use crate::item::WholeItem;
use crate::terrain::Terrain;
use crate::workload::host;
use crate::{Chance, NodeId, Scenario};

/// The model finds a link by its far end, so all interfaces have one number.
const INTERFACE: u32 = 1;

const UNLIMITED: Capacity = Capacity::items(usize::MAX);

/// That of a daemon with `--memory 8M`.
const CHUNK_INDEX: usize = 128 << 10;

pub(crate) struct Router {
    pub node: Node,
    pub store: Store,
    /// The readers that may be able to go on.
    pub woken: VecDeque<ReaderId>,
    /// A server in an outage still forwards, but answers nothing.
    pub down: bool,
    /// When its earliest [`Event::Timer`] is due.
    alarm: Time,
    /// When its daemon will have dealt with all that it has received.
    idle_at: Time,
}

impl Router {
    pub(crate) fn new(scenario: &Scenario, terrain: &Terrain, node: NodeId, seed: u64) -> Self {
        let servers = || terrain.servers.iter().enumerate();
        let hosts: Vec<_> = servers().filter(|it| *it.1 == node).map(|it| host(it.0)).collect();
        let mut capacity = UNLIMITED;
        if hosts.is_empty() || scenario.cache_servers {
            capacity.items =
                Some(scenario.cache_items).filter(|&it| it > 0).unwrap_or(capacity.items);
            capacity.bytes =
                Some(scenario.cache_size).filter(|&it| it > 0).unwrap_or(capacity.bytes);
        }
        let config = Config {
            replacement: scenario.replacement,
            settings: scenario.settings.clone(),
            delivery: scenario.delivery,
            servers: servers().map(|(index, &at)| (Some(host(index)), address(at))).collect(),
            serves: ServedHosts { gateway: false, hosts },
            seed: Chance::Nodes.of(seed, node).random(),
            ..Config::new(scenario.scheme, Addresses::single(address(node)), capacity)
        };
        let (interfaces, store) = (terrain.interfaces(node), Store::default());
        let mut node = Node::new(config);
        node.set_interfaces(interfaces);
        node.use_recipes(CHUNK_INDEX);
        Self {
            node,
            store,
            woken: VecDeque::new(),
            down: false,
            alarm: Time::NEVER,
            idle_at: Time(0),
        }
    }

    pub(crate) fn stored_piece(&self, id: &PieceId) -> Piece {
        self.store.piece(id).expect("the store has what the catalog lists")
    }

    pub(crate) fn holds(&self, id: &ItemId, now: Time) -> bool {
        self.node.catalog().get(id).is_some_and(|entry| entry.item.expiry.is_fresh(now))
    }
}

/// What a node can see of the simulation.
struct View<'a> {
    node: NodeId,
    now: Time,
    tells_hops: bool,
    terrain: &'a Terrain,
    routing: &'a mut Routing,
    store: &'a Store,
}

impl Host for View<'_> {
    fn route(&mut self, to: &Addr) -> Option<Route> {
        let (next, hops) =
            self.routing.lookup(self.terrain, self.now, (self.node, node_at(to)?))?;
        Some(Route { next_hop: address(next), hops: self.tells_hops.then_some(hops) })
    }

    fn small_item(&mut self, id: &ItemId) -> Option<Bytes> {
        self.store.small_item(id)
    }
}

impl World<'_> {
    /// Gives the node an event. Its actions wait for [`Self::settle`].
    pub(super) fn with_node<T>(
        &mut self,
        node: NodeId,
        event: impl FnOnce(&mut EventContext) -> T,
    ) -> T {
        self.with_node_and_transfers(node, |cx, _| event(cx))
    }

    /// As [`Self::with_node`], for an event that goes through a transfer's state machine.
    pub(super) fn with_node_and_transfers<T>(
        &mut self,
        node: NodeId,
        event: impl FnOnce(&mut EventContext, &mut Transfers) -> T,
    ) -> T {
        let Self { routers, routing, terrain, now, scenario, transfers, .. } = self;
        let Router { node: core, store, .. } = &mut routers[node];
        let tells_hops = scenario.routing_hops;
        let mut view = View { node, now: *now, tells_hops, terrain, routing, store };
        event(&mut core.at(*now, &mut view), transfers)
    }

    /// Gives the node an event, and does what it then asks.
    pub(super) fn tell<T>(
        &mut self,
        node: NodeId,
        event: impl FnOnce(&mut EventContext) -> T,
    ) -> T {
        let result = self.with_node(node, event);
        self.settle(node);
        result
    }

    pub(super) fn settle(&mut self, node: NodeId) {
        loop {
            let router = &mut self.routers[node];
            if let Some(output) = router.node.poll() {
                match output {
                    Output::Action(action) => self.perform(node, action),
                    Output::Pieces(action) => self.perform_for_pieces(node, action),
                    _ => {}
                }
            } else if let Some(reader) = router.woken.pop_front() {
                // Last, so that the store has every piece that the node will say is there.
                self.wake_upload(node, reader);
                self.wake_application(node, reader);
            } else {
                break;
            }
        }
        let router = &mut self.routers[node];
        if let Some(due) = router.node.poll_timeout().filter(|&due| due < router.alarm) {
            router.alarm = due.max(self.now);
            self.agenda.push(router.alarm, Event::Timer(node));
        }
    }

    pub(super) fn on_timer(&mut self, node: NodeId) {
        if self.routers[node].alarm == self.now {
            self.routers[node].alarm = Time::NEVER;
            self.tell(node, |cx| cx.handle_timeout());
        }
    }

    fn perform(&mut self, node: NodeId, action: Action) {
        match action {
            Action::Send { to, datagram, fetch } => {
                let sent = self.send_datagram(node, destination(&to), datagram);
                if let Some(fetch) = fetch.filter(|_| !sent) {
                    self.with_node(node, |cx| cx.handle_unreachable(fetch));
                }
            }
            Action::Broadcast(datagram) => {
                self.send_datagram(node, Destination::Everybody, datagram);
            }
            Action::Origin { fetch, key } => self.fetch_from_origin(node, fetch, &key),
            Action::Pull { fetch, from, pull, redial } => {
                self.pull_item((node, fetch), &from, pull, redial);
            }
            Action::Arrived { fetch, item, expiry, provenance } => {
                if provenance.stored {
                    self.routers[node].store.insert_small(&item);
                }
                if let Some(fetch) = fetch {
                    let item = WholeItem::from(item);
                    self.end_fetch(node, fetch, Ok((&item, expiry)));
                    self.end_requests(node, fetch, Some((&provenance, &item)));
                }
            }
            Action::Failed { fetch, failure } => {
                self.end_fetch(node, fetch, Err(failure.refusal()));
                self.end_requests(node, fetch, None);
            }
            Action::Evict(id) => self.routers[node].store.remove(&id),
            // The decision reads the node's own tables here, so there is no map to write.
            Action::Hint(_) => {}
        }
    }

    fn perform_for_pieces(&mut self, node: NodeId, action: PieceAction) {
        let router = &mut self.routers[node];
        match action {
            PieceAction::Origin { fetch, run, .. } => self.fetch_run_from_origin(node, fetch, &run),
            PieceAction::Pull { fetch, from, pull, redial } => {
                self.pull_pieces((node, fetch), &from, pull, redial);
            }
            PieceAction::Store { file, index, piece, .. } => {
                let data = self.content.piece(&file, index);
                router.store.insert_piece(file.piece(index), Piece { data, ..piece });
            }
            PieceAction::LoadSeed(id) => {
                let piece = router.store.piece(&id);
                self.with_node(node, |cx| cx.supply_seed(&id, piece.as_ref()));
            }
            PieceAction::Evict { file, extent, segments } => {
                router.store.remove_segments(file, extent, segments);
            }
            PieceAction::Wake(reader) if !router.woken.contains(&reader) => {
                router.woken.push_back(reader);
            }
            _ => {}
        }
    }

    fn send_datagram(&mut self, node: NodeId, to: Destination, datagram: Bytes) -> bool {
        let mut packet = Packet::new(node, to, self.now, Payload::Datagram(datagram.clone()));
        self.piggyback(node, &mut packet, &datagram);
        self.dispatch(node, packet)
    }

    pub(super) fn receive_datagram(
        &mut self,
        node: NodeId,
        from: NodeId,
        packet: &Packet,
        datagram: &Bytes,
    ) {
        let delay = self.scenario.intercept_time;
        if packet.destination == Destination::Everybody {
            if !self.answers_with_route(node, packet, datagram) {
                self.deliver(node, source(from, packet), datagram);
            }
        } else if delay.is_zero() || kind(datagram) != Kind::REQUEST {
            self.intercept(node, from, packet.clone());
        } else {
            self.agenda
                .push(self.now + delay, Event::Intercept { node, from, packet: packet.clone() });
        }
    }

    /// What the eBPF programs and then the IP stack do with a unicast datagram.
    pub(super) fn intercept(&mut self, node: NodeId, from: NodeId, mut packet: Packet) {
        let source = source(from, &packet);
        let Payload::Datagram(datagram) = &mut packet.payload else { return };
        let mut to = match packet.destination {
            Destination::Routed(to) => to,
            _ => node,
        };
        if to == node && kind(datagram) == Kind::REQUEST {
            self.count_arrival(node, datagram);
        }
        if !self.routers[node].down {
            match self.tell(node, |cx| cx.intercept(source, address(to), datagram)) {
                Interception::Answered => return,
                Interception::HandUp => to = node,
                Interception::Pass => {}
                Interception::Rewritten { datagram: rewritten, to: holder } => {
                    *datagram = rewritten;
                    to = holder.as_ref().and_then(node_at).unwrap_or(to);
                    packet.destination = Destination::Routed(to);
                }
            }
        }
        if to == node {
            self.hand_up(node, source, datagram.clone())
        } else {
            self.forward(node, packet)
        }
    }

    /// Queues a datagram for the daemon, which deals with one at a time.
    fn hand_up(&mut self, node: NodeId, source: Source, datagram: Bytes) {
        let Scenario { datagram_time, item_time, kilobyte_time, .. } = *self.scenario;
        let mut work = datagram_time;
        if !(item_time + kilobyte_time).is_zero()
            && let Ok(Message::Frame(frame)) = Message::parse(&datagram)
        {
            let len = frame.reply.len.get();
            let last = frame.reply.header.frames.0 > FrameSet::of_len(len as usize).0 / 2;
            work += (item_time + kilobyte_time.mul_f64(len as f64 / 1024.0)) * last.into();
        }
        if work.is_zero() {
            return self.deliver(node, source, &datagram);
        }
        let idle_at = &mut self.routers[node].idle_at;
        *idle_at = self.now.max(*idle_at) + work;
        self.agenda.push(*idle_at, Event::Deliver { node, source, datagram });
    }

    pub(super) fn deliver(&mut self, node: NodeId, source: Source, datagram: &Bytes) {
        if !self.routers[node].down {
            self.tell(node, |cx| cx.handle_datagram(source, datagram));
        }
    }

    /// A request has reached the server or the holder that it was addressed to.
    fn count_arrival(&mut self, node: NodeId, datagram: &Bytes) {
        let Ok(Message::Request(Query { request, .. })) = Message::parse(datagram) else { return };
        let (header, here) = (request.header, address(node));
        if !self.is_measured(self.now) || header.flags.any(Flags::RELAY) {
            return;
        }
        if request.server == here {
            let client = node_at(&header.requester);
            self.at_server.extend(client.map(|client| ((client, header.id), self.now)));
        } else if request.holder == here {
            let (tried, hit) = &mut self.outcome.redirections;
            *tried += 1;
            *hit += u64::from(self.routers[node].holds(&header.id, self.now));
        }
    }
}

pub(super) fn destination(endpoint: &Endpoint) -> Destination {
    let node = node_at(&endpoint.addr).expect("nodes send only to addresses that they allow");
    if endpoint.link.is_some() { Destination::Neighbour(node) } else { Destination::Routed(node) }
}

fn source(from: NodeId, packet: &Packet) -> Source {
    Source {
        addr: address(packet.source),
        port: DEFAULT_PORT,
        link: INTERFACE,
        ttl: packet.ttl,
        neighbour: NeighbourKey(from as u32 + 1),
    }
}
