//! The parts of a node, and its datagrams, timers and settings.

use std::collections::BTreeMap;

use bytes::Bytes;
use cache_common::wire::Flags;
use cache_common::{Addr, Hops};

use crate::config::Config;
use crate::context::NodeContext;
use crate::delivery::{Observer, Responder};
use crate::discovery::{AddressCandidates, Discovery, Flooded, LinkPeers};
use crate::fetch::{
    FetchContext, Fetches, Readers, Timing, checks, reading, replies, seeds, timeouts,
};
use crate::host::{Action, Counter, DropCause, FetchId, Source};
use crate::placement::Contents;
use crate::replication::Exchange;
use crate::schemes;
use crate::serving::{SeenRequests, requests};
use crate::timers::Timer;
use crate::wire::{Message, ZoneBody};

/// The parts of a node. Each keeps its own state private.
pub(crate) struct NodeParts {
    pub fetches: Fetches,
    timing: Timing,
    pub contents: Contents,
    pub readers: Readers,
    pub responder: Responder,
    pub observer: Observer,
    pub discovery: Discovery,
    pub replication: Exchange,
    seen: SeenRequests,
}

impl NodeParts {
    pub(super) fn new() -> Self {
        Self {
            fetches: Fetches::default(),
            timing: Timing::default(),
            contents: Contents::default(),
            readers: Readers::default(),
            responder: Responder::new(),
            observer: Observer::new(),
            discovery: Discovery::new(),
            replication: Exchange::default(),
            seen: SeenRequests::new(),
        }
    }
}

/// A node that is borrowed for one event, with the time and its host.
///
/// After each event the host takes every action from the [`Node`](crate::Node).
pub struct EventContext<'a> {
    pub(super) node: NodeContext<'a>,
    pub(super) parts: &'a mut NodeParts,
}

impl<'a> EventContext<'a> {
    pub(super) fn new(node: NodeContext<'a>, parts: &'a mut NodeParts) -> Self {
        Self { node, parts }
    }

    pub(super) fn fetch_context(&mut self) -> FetchContext<'_, 'a> {
        self.split().0
    }

    fn split(&mut self) -> (FetchContext<'_, 'a>, &mut SeenRequests) {
        let NodeParts {
            fetches,
            timing,
            contents,
            readers,
            responder,
            observer,
            discovery,
            seen,
            ..
        } = self.parts;
        let (node, paths) = (&mut self.node, &discovery.paths);
        (
            FetchContext { node, fetches, timing, contents, readers, responder, observer, paths },
            seen,
        )
    }
}

impl EventContext<'_> {
    /// Begins the node's hellos and announcements. Call it again when an interface comes up.
    pub fn start(&mut self) {
        self.parts.discovery.beacon.start(&mut self.node, &mut self.parts.contents.placement);
    }

    /// What the routing layer knows of other routers, for every mesh interface.
    pub fn set_link_peers(&mut self, links: BTreeMap<u32, LinkPeers>) {
        self.parts.discovery.set_link_peers(&mut self.node, links);
    }

    /// Lets the node choose the addresses that it is known by, and choose again if neighbours
    /// cannot reach them. Call it after [`Node::set_addresses`](crate::Node::set_addresses).
    pub fn set_address_candidates(&mut self, candidates: AddressCandidates) {
        self.parts.discovery.set_address_candidates(&mut self.node, candidates);
    }

    /// Counts drops that only the host sees. `addr` is the address at fault, or [`Addr::NONE`].
    pub fn count_drops(&mut self, cause: DropCause, amount: u64, addr: Addr, link: Option<u32>) {
        self.node.shared.state.count_drops(cause, amount, addr, link, self.node.now);
    }

    /// A UDP datagram that was sent to the whole link. A host that gives the node
    /// [`LinkPeers`] must tell these from the others.
    pub fn handle_multicast(&mut self, source: Source, datagram: &Bytes) {
        self.receive(source, datagram, true);
    }

    /// A UDP datagram that was addressed to this node, or that the kernel punted.
    pub fn handle_datagram(&mut self, source: Source, datagram: &Bytes) {
        self.receive(source, datagram, false);
    }

    fn receive(&mut self, source: Source, datagram: &Bytes, multicast: bool) {
        let Ok(message) = Message::parse(datagram) else {
            return self.node.count_drop(DropCause::Malformed, source.addr);
        };
        if let Message::Zone(zone) = &message {
            let (discovery, node) = (&mut self.parts.discovery, &mut self.node);
            match zone.probe(datagram) {
                Some(Ok(probe)) => {
                    if discovery.handle_probe(node, source, zone.origin, &probe) {
                        self.start();
                    }
                    return;
                }
                Some(Err(_)) => return node.count_drop(DropCause::Malformed, source.addr),
                None if multicast => discovery.hear_multicast(node, source, zone),
                None => {}
            }
        }
        // A broadcast's IP source may be any address, so zone messages are judged by their origin.
        let sender = match &message {
            Message::Search(search) => &search.header.requester,
            Message::Zone(zone) => &zone.origin,
            _ => &source.addr,
        };
        if self.node.addresses().is_only_own(sender) {
            // This node's own floods come back, but not as a hello that has crossed no link.
            let first_hand = matches!(&message, Message::Zone(zone)
                if zone.hops == Hops(0) && matches!(zone.body, ZoneBody::Hello(_)));
            if first_hand && !self.node.addresses().is_local(&source.addr) {
                self.node.count_drop(DropCause::SharedAddress, *sender);
            }
            return;
        }
        // `--allow` says who may ask. An answer needs no permission: it must match a request.
        let answers = match &message {
            Message::Frame(_) => true,
            Message::Offer(offer) => self.parts.fetches.is_awaited(&self.node, &offer.reply.header),
            Message::Notice(notice) => self.parts.fetches.is_awaited(&self.node, &notice.header),
            _ => false,
        };
        if !answers && !self.node.addresses().allows(sender) {
            return self.node.count_drop(DropCause::NotAllowed, *sender);
        }
        self.dispatch(source, message, datagram);
    }

    fn dispatch(&mut self, source: Source, message: Message, datagram: &Bytes) {
        let (
            node,
            NodeParts { fetches, contents, responder, observer, discovery, replication, .. },
        ) = (&mut self.node, &mut *self.parts);
        let flooded = Flooded { source, datagram, fetches: fetches.len() };
        match message {
            Message::Request(query) => {
                let (mut cx, seen) = self.split();
                requests::handle(&mut cx, seen, source, query);
            }
            Message::Frame(frame) => {
                node.add(Counter::ReplyBytes, frame.payload.len() as u64);
                if node.is_own_request(&frame.reply.header) {
                    replies::handle_frame(&mut self.fetch_context(), source, &frame);
                } else {
                    observer.handle_tunnelled(node, contents, source, &frame);
                }
            }
            Message::Offer(offer) => {
                let header = &offer.reply.header;
                if header.flags.any(Flags::FOUND) && header.flags.any(Flags::RELAY) {
                    let awaited = fetches.is_awaited(node, header);
                    discovery.paths.handle_offer(node, source, &offer, awaited);
                }
                if node.is_own_request(header) {
                    replies::handle_offer(&mut self.fetch_context(), source, &offer);
                }
            }
            Message::RedirectionError(query) => {
                requests::handle_redirection_error(&mut self.fetch_context(), source, query)
            }
            Message::Notice(notice) => {
                replies::handle_notice(&mut self.fetch_context(), source.addr, &notice)
            }
            Message::Search(search) => {
                discovery.handle_search(node, contents, responder, flooded, search)
            }
            Message::Zone(zone) => match zone.warning(datagram) {
                Some(_) if !discovery.pass_on(node, flooded, &zone) => {}
                Some(server) if node.addresses().is_local(&server) => {
                    discovery.beacon.reply_to_warning(node)
                }
                Some(server) => checks::heed_warning(node, server),
                None => {
                    if let Some(message) = zone.replication(datagram) {
                        let floods = &mut discovery.floods;
                        return replication.receive(node, floods, flooded, &zone, message);
                    }
                    let is_server = matches!(zone.body, ZoneBody::Server(_));
                    discovery.handle_zone(node, &mut contents.placement, flooded, zone);
                    if is_server {
                        checks::recheck(node, true);
                    }
                }
            },
        }
    }

    /// Runs the timers that are due. [`Node::poll_timeout`](crate::Node::poll_timeout) says when.
    pub fn handle_timeout(&mut self) {
        while let Some(timer) = self.node.shared.state.timers.pop_due(self.node.now) {
            let (node, NodeParts { contents, discovery, .. }) = (&mut self.node, &mut *self.parts);
            match timer {
                Timer::Fetch(fetch) => timeouts::on_retry_timer(&mut self.fetch_context(), fetch),
                Timer::Hedge(fetch) => timeouts::on_hedge_timer(&mut self.fetch_context(), fetch),
                Timer::Rebroadcast(datagram) => node.act(Action::Broadcast(datagram)),
                Timer::Hello => discovery.beacon.on_hello_timer(node, &mut contents.placement),
                Timer::Announce => discovery.beacon.on_announce_timer(node),
                Timer::Welcome => discovery.beacon.on_welcome_timer(node, &mut contents.placement),
                Timer::Probe => discovery.probe(node),
                Timer::Scheme => node.scheme.on_timer(&mut node.shared),
                Timer::HeldSegments => reading::announce_segments(&mut self.fetch_context()),
                Timer::Recheck => checks::recheck(node, false),
                Timer::Seeds => seeds::look_for_seeds(&mut self.fetch_context()),
                Timer::Recent => contents.recent.on_timer(node),
            }
        }
    }

    /// Takes new settings. Items stay; a scheme that changes forgets what it had learnt.
    pub fn reconfigure(&mut self, config: Config) {
        let state = &mut *self.node.shared.state;
        if (config.scheme, &config.settings) != (state.config.scheme, &state.config.settings) {
            *self.node.scheme = schemes::build(config.scheme, &config.settings);
        }
        state.neighbours.expiry = config.settings.zone_expiry.0;
        state.servers.configure(&config.servers);
        let rule = config.replacement.unwrap_or(self.node.scheme.replacement());
        let (order, mut dropped) = ((rule, config.settings.sxo_uses), Vec::new());
        state.catalog.rearrange(config.capacity, order, self.node.now, &mut dropped);
        state.config = config;
        self.parts.contents.catalog_changed(&mut self.node, None, &dropped);
        self.start();
    }

    /// The store may now take `bytes`. What no longer fits is evicted.
    pub fn resize(&mut self, bytes: u64) {
        let (state, mut dropped) = (&mut *self.node.shared.state, Vec::new());
        state.config.capacity.bytes = bytes;
        state.catalog.resize(bytes, self.node.now, &mut dropped);
        self.parts.contents.catalog_changed(&mut self.node, None, &dropped);
        self.parts.contents.recent.resize(&mut self.node, bytes);
    }

    /// A datagram sent for `fetch` had no route.
    pub fn handle_unreachable(&mut self, fetch: FetchId) {
        timeouts::handle_unreachable(&mut self.fetch_context(), fetch);
    }

    /// On-demand routing has answered a search with a route to `server`, which ends that search.
    pub fn handle_route(&mut self, server: Addr) {
        timeouts::handle_route(&mut self.fetch_context(), server);
    }

    /// How far `addr` is, if that is known.
    pub fn distance(&mut self, addr: &Addr) -> Option<Hops> {
        self.node.shared.distance(addr)
    }
}
