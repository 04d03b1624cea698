//! Starting the node, and its datagrams, timers and settings.

use std::collections::BTreeMap;

use bytes::Bytes;
use cache_common::wire::Flags;
use cache_common::{Addr, Hops};

use super::{EventContext, Parts};
use crate::node::download::recipe;
use crate::node::lookup::{checks, notices, replies, timeouts};
use crate::node::reading::reader;
use crate::node::requests;
use crate::node::requests::holder;
use crate::node::zone::floods::Flooded;
use crate::state::Timer;
use crate::wire::{Message, ZoneBody};
use crate::{Action, AddressCandidates, Config, Counter, DropCause, FetchId, LinkPeers, Source};

impl EventContext<'_> {
    /// Begins the node's hellos and announcements. Call it again when an interface comes up.
    pub fn start(&mut self) {
        self.parts.broadcasts.beacon.start(&mut self.env, &mut self.parts.store.placement);
    }

    /// What the routing layer knows of other routers, for every mesh interface.
    pub fn set_link_peers(&mut self, links: BTreeMap<u32, LinkPeers>) {
        self.parts.broadcasts.set_link_peers(&mut self.env, links);
    }

    /// Lets the node choose the addresses that it is known by, and choose again if neighbours
    /// cannot reach them. Call it after [`Node::set_addresses`](crate::Node::set_addresses).
    pub fn set_address_candidates(&mut self, candidates: AddressCandidates) {
        self.parts.broadcasts.set_address_candidates(&mut self.env, candidates);
    }

    /// Counts drops that only the host sees. `addr` is the address at fault, or [`Addr::NONE`].
    pub fn count_drops(&mut self, cause: DropCause, amount: u64, addr: Addr, link: Option<u32>) {
        self.env.cx.state.count_drops(cause, amount, addr, link, self.env.now);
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
            return self.env.count_drop(DropCause::Malformed, source.addr);
        };
        if let Message::Zone(zone) = &message {
            let (broadcasts, env) = (&mut self.parts.broadcasts, &mut self.env);
            match zone.probe(datagram) {
                Some(Ok(probe)) => {
                    if broadcasts.handle_probe(env, source, zone.origin, &probe) {
                        self.start();
                    }
                    return;
                }
                Some(Err(_)) => return env.count_drop(DropCause::Malformed, source.addr),
                None if multicast => broadcasts.hear_multicast(env, source, zone),
                None => {}
            }
        }
        // A broadcast's IP source may be any address, so zone messages are judged by their origin.
        let sender = match &message {
            Message::Search(search) => &search.header.requester,
            Message::Zone(zone) => &zone.origin,
            _ => &source.addr,
        };
        if self.env.addresses().is_local(sender) {
            // This node's own floods come back, but not as a hello that has crossed no link.
            let first_hand = matches!(&message, Message::Zone(zone)
                if zone.hops == Hops(0) && matches!(zone.body, ZoneBody::Hello(_)));
            if first_hand && !self.env.addresses().is_local(&source.addr) {
                self.env.count_drop(DropCause::SharedAddress, *sender);
            }
            return;
        }
        // `--allow` says who may ask. An answer needs no permission: it must match a request.
        let answers = match &message {
            Message::Frame(_) => true,
            Message::Offer(offer) => self.parts.fetches.is_awaited(&self.env, &offer.reply.header),
            Message::Notice(notice) => self.parts.fetches.is_awaited(&self.env, &notice.header),
            _ => false,
        };
        if !answers && !self.env.addresses().allows(sender) {
            return self.env.count_drop(DropCause::NotAllowed, *sender);
        }
        self.dispatch(source, message, datagram);
    }

    fn dispatch(&mut self, source: Source, message: Message, datagram: &Bytes) {
        let (env, Parts { fetches, store, responder, observer, broadcasts, .. }) =
            (&mut self.env, &mut *self.parts);
        let flooded = Flooded { source, datagram, fetches: fetches.len() };
        match message {
            Message::Request(query) => {
                let (mut fetcher, seen) = self.split();
                requests::handle(&mut fetcher, seen, source, query);
            }
            Message::Frame(frame) => {
                env.add(Counter::ReplyBytes, frame.payload.len() as u64);
                if env.is_own_request(&frame.reply.header) {
                    replies::handle_frame(&mut self.fetcher(), source, &frame);
                } else {
                    observer.handle_tunnelled(env, store, source, &frame);
                }
            }
            Message::Offer(offer) => {
                let header = &offer.reply.header;
                if header.flags.any(Flags::FOUND) && header.flags.any(Flags::RELAY) {
                    let awaited = fetches.is_awaited(env, header);
                    broadcasts.paths.handle_offer(env, source, &offer, awaited);
                }
                if env.is_own_request(header) {
                    replies::handle_offer(&mut self.fetcher(), source, &offer);
                }
            }
            Message::RedirectionError(query) => {
                holder::handle_redirection_error(&mut self.fetcher(), source, query)
            }
            Message::Notice(notice) => {
                notices::handle_notice(&mut self.fetcher(), source.addr, &notice)
            }
            Message::Search(search) => {
                broadcasts.handle_search(env, store, responder, flooded, search)
            }
            Message::Zone(zone) => match zone.warning(datagram) {
                Some(_) if !broadcasts.pass_on(env, flooded, &zone) => {}
                Some(server) if env.addresses().is_local(&server) => {
                    broadcasts.beacon.reply_to_warning(env)
                }
                Some(server) => checks::heed_warning(env, server),
                None => {
                    let is_server = matches!(zone.body, ZoneBody::Server(_));
                    broadcasts.handle_zone(env, &mut store.placement, flooded, zone);
                    if is_server {
                        checks::recheck(env, true);
                    }
                }
            },
        }
    }

    /// Runs the timers that are due. [`Node::poll_timeout`](crate::Node::poll_timeout) says when.
    pub fn handle_timeout(&mut self) {
        while self.env.cx.state.timers.first().is_some_and(|&(due, _)| due <= self.env.now)
            && let Some((_, timer)) = self.env.cx.state.timers.pop_first()
        {
            let (env, Parts { store, broadcasts, .. }) = (&mut self.env, &mut *self.parts);
            match timer {
                Timer::Fetch(fetch) => timeouts::on_retry_timer(&mut self.fetcher(), fetch),
                Timer::Hedge(fetch) => timeouts::on_hedge_timer(&mut self.fetcher(), fetch),
                Timer::Rebroadcast(datagram) => env.act(Action::Broadcast(datagram)),
                Timer::Hello => broadcasts.beacon.on_hello_timer(env, &mut store.placement),
                Timer::Announce => broadcasts.beacon.on_announce_timer(env),
                Timer::Welcome => broadcasts.beacon.on_welcome_timer(env, &mut store.placement),
                Timer::Probe => broadcasts.probe(env),
                Timer::Scheme => env.scheme.on_timer(&mut env.cx),
                Timer::Holdings => reader::announce_holdings(&mut self.fetcher()),
                Timer::Recheck => checks::recheck(env, false),
                Timer::Seeds => recipe::look_for_seeds(&mut self.fetcher()),
                Timer::Recent => store.recent.on_timer(env),
            }
        }
    }

    /// Takes new settings. Items stay; a scheme that changes forgets what it had learnt.
    pub fn reconfigure(&mut self, config: Config) {
        let state = &mut *self.env.cx.state;
        if (config.scheme, &config.settings) != (state.config.scheme, &state.config.settings) {
            *self.env.scheme = config.scheme.build(&config.settings);
        }
        state.neighbours.expiry = config.settings.zone_expiry.0;
        state.servers.configure(&config.servers);
        let rule = config.replacement.unwrap_or(self.env.scheme.replacement());
        let (order, mut dropped) = ((rule, config.settings.sxo_uses), Vec::new());
        state.catalog.rearrange(config.capacity, order, self.env.now, &mut dropped);
        state.config = config;
        self.parts.store.catalog_changed(&mut self.env, None, &dropped);
        self.start();
    }

    /// The store may now take `bytes`. What no longer fits is evicted.
    pub fn resize(&mut self, bytes: u64) {
        let (state, mut dropped) = (&mut *self.env.cx.state, Vec::new());
        state.config.capacity.bytes = bytes;
        state.catalog.resize(bytes, self.env.now, &mut dropped);
        self.parts.store.catalog_changed(&mut self.env, None, &dropped);
        self.parts.store.recent.resize(&mut self.env, bytes);
    }

    /// A datagram sent for `fetch` had no route.
    pub fn handle_unreachable(&mut self, fetch: FetchId) {
        timeouts::handle_unreachable(&mut self.fetcher(), fetch);
    }

    /// On-demand routing has answered a search with a route to `server`, which ends that search.
    pub fn handle_route(&mut self, server: Addr) {
        timeouts::handle_route(&mut self.fetcher(), server);
    }

    /// How far `addr` is, if that is known.
    pub fn distance(&mut self, addr: &Addr) -> Option<Hops> {
        self.env.cx.distance(addr)
    }
}
