//! The node: its state, and the events that move it.
//!
//! Each file below takes one kind of event, as methods of [`EventContext`].

mod action;
mod announce;
mod answer;
mod beacon;
mod datapath;
mod fetch;
mod flood;
mod hedge;
mod keep;
mod lookup;
mod observe;
mod outbox;
mod piece_action;
mod piece_arrival;
mod piece_pull;
mod placement;
mod read;
mod readers;
mod recent;
mod reply;
mod request;
mod resolve;
mod search;
mod segment;
mod transfer;
mod tunnel;

use std::collections::{BTreeSet, VecDeque};

use bytes::Bytes;
use cache_common::maps::TokenBucket;
use cache_common::{Addr, Fingerprint, Hops, ItemId, Time};
use lru::LruCache;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use crate::catalog::{Catalog, Entry, StoredExtent};
use crate::schemes::{Context, Scheme};
use crate::tables::{Holdings, Losses, Neighbours, RoundTrips, Servers, bounded};
use crate::wire::Message;
use crate::{
    Addresses, Config, Counter, Counters, Delivery, Descriptor, Endpoint, Host, KnownServer,
    LruMap, Neighbour, Source, Trust,
};
pub use action::{
    Action, Failure, FetchId, FetchOptions, FetchRequest, FetchStep, MAX_CONNECT_RETRIES,
    Provenance, Via,
};
pub use datapath::Interception;
pub use piece_action::{PieceAction, Read, ReaderId, ReceivedPiece};
pub use transfer::{PullAnswer, TransferError};

/// A request is named by its requester and its tag.
type RequestName = (Addr, u32);

pub struct Node {
    state: State,
    scheme: Box<dyn Scheme>,
    traffic: Traffic,
}

/// What schemes share with the node.
pub(crate) struct State {
    pub config: Config,
    pub catalog: Catalog,
    pub neighbours: Neighbours,
    pub servers: Servers,
    pub counters: Counters,
    pub actions: outbox::Outbox,
    pub piece_actions: VecDeque<PieceAction>,
    pub timers: BTreeSet<(Time, Timer)>,
    pub rng: SmallRng,
    /// The transmissions that one broadcast takes.
    pub interfaces: usize,
    /// Of the last zone message sent.
    pub sequence: u16,
}

impl State {
    /// Moves `timer` from the time in `set` to `due`. `None` stops it.
    fn move_timer(&mut self, timer: Timer, set: &mut Option<Time>, due: Option<Time>) {
        if let Some(old) = std::mem::replace(set, due) {
            self.timers.remove(&(old, timer.clone()));
        }
        self.timers.extend(due.map(|due| (due, timer)));
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Timer {
    Fetch(FetchId),
    Hedge(FetchId),
    Rebroadcast(Bytes),
    Hello,
    Announce,
    Welcome,
    Scheme,
    Holdings,
    Recent,
}

/// What is remembered of requests under way and just past.
struct Traffic {
    fetches: fetch::Fetches,
    round_trips: RoundTrips,
    losses: Losses,
    /// A server that a whole fetch failed to reach, and that has not answered since.
    lost_server: Option<Addr>,
    /// Holders that sent a forgery, and until when they are passed over.
    distrusted: LruCache<Addr, Time>,
    allowances: LruCache<Addr, TokenBucket>,
    seen: LruCache<request::Sighting, Time>,
    /// Small items sent but not kept, so that lost frames come from the same version.
    sent: LruCache<RequestName, answer::Sent>,
    tunnels: LruCache<RequestName, tunnel::Tunnel>,
    passing: LruCache<Fingerprint, observe::Passed>,
    /// Servers that requests were last seen going to.
    destinations: LruCache<Addr, ()>,
    searches: LruCache<RequestName, search::Heard>,
    /// The next hop towards each holder that a search found, and when it was found.
    trails: LruCache<Addr, (Endpoint, Time)>,
    floods: flood::Floods,
    beacon: beacon::Beacon,
    readers: readers::Readers,
    recent: recent::Recent,
    holdings: Holdings,
    /// By the fingerprint of their extent.
    plans: LruMap<Fingerprint, placement::Plan>,
    announcer: announce::Announcer,
}

/// A node at one moment, with its host at hand.
pub struct EventContext<'a> {
    cx: Context<'a>,
    scheme: &'a mut Box<dyn Scheme>,
    traffic: &'a mut Traffic,
}

impl Node {
    /// It is silent until [`EventContext::start`].
    pub fn new(config: Config) -> Self {
        let scheme = config.scheme.build(&config.settings);
        let mut rng = SmallRng::seed_from_u64(config.seed);
        let mut servers = Servers::default();
        servers.configure(&config.servers);
        let replacement = config.replacement.unwrap_or(scheme.replacement());
        let state = State {
            catalog: Catalog::new(config.capacity, replacement, config.settings.sxo_uses),
            neighbours: Neighbours::new(config.settings.zone_expiry.0),
            servers,
            counters: Counters::default(),
            actions: outbox::Outbox::default(),
            piece_actions: VecDeque::new(),
            timers: BTreeSet::new(),
            interfaces: 1,
            sequence: rng.random(),
            rng,
            config,
        };
        let traffic = Traffic {
            fetches: fetch::Fetches::default(),
            round_trips: RoundTrips::new(),
            losses: Losses::default(),
            lost_server: None,
            distrusted: bounded(64),
            allowances: bounded(1024),
            seen: bounded(256),
            sent: bounded(64),
            tunnels: bounded(256),
            passing: bounded(128),
            destinations: bounded(4),
            searches: bounded(256),
            trails: bounded(128),
            floods: flood::Floods::new(),
            beacon: beacon::Beacon::default(),
            readers: readers::Readers::default(),
            recent: recent::Recent::default(),
            holdings: Holdings::default(),
            plans: LruMap::default(),
            announcer: announce::Announcer::default(),
        };
        Self { state, scheme, traffic }
    }

    pub fn at<'a>(&'a mut self, now: Time, host: &'a mut dyn Host) -> EventContext<'a> {
        let cx = Context { now, host, state: &mut self.state };
        EventContext { cx, scheme: &mut self.scheme, traffic: &mut self.traffic }
    }

    /// The next thing for the host to do. It takes them all after each turn.
    pub fn poll_action(&mut self) -> Option<Action> {
        self.state.actions.pop()
    }

    /// The next thing for the host to do about pieces. It takes them all after each turn.
    pub fn poll_piece_action(&mut self) -> Option<PieceAction> {
        self.state.piece_actions.pop_front()
    }

    /// When [`EventContext::handle_timeout`] is next due.
    pub fn poll_timeout(&self) -> Option<Time> {
        self.state.timers.first().map(|&(due, _)| due)
    }

    pub fn config(&self) -> &Config {
        &self.state.config
    }

    pub fn catalog(&self) -> &Catalog {
        &self.state.catalog
    }

    pub fn counters(&self) -> &Counters {
        &self.state.counters
    }

    /// Counts what only the host sees.
    pub fn count(&mut self, counter: Counter, amount: u64) {
        self.state.counters.add(counter, amount);
    }

    pub fn pending_fetches(&self) -> usize {
        self.traffic.fetches.len()
    }

    pub fn neighbours(&self, now: Time) -> impl Iterator<Item = &Neighbour> {
        self.state.neighbours.iter(now)
    }

    pub fn servers(&self, now: Time) -> impl Iterator<Item = &KnownServer> {
        self.state.servers.iter(now)
    }

    /// The host still has this many bytes of evicted items, for readers that have not finished.
    pub fn set_pinned_bytes(&mut self, bytes: u64) {
        self.state.catalog.set_pinned_bytes(bytes);
    }

    /// Takes back an item that the host's store had before a restart, if there is room.
    pub fn restore(&mut self, id: ItemId, item: Descriptor, distance: Hops, now: Time) -> bool {
        let catalog = &mut self.state.catalog;
        catalog.has_room(item.len)
            && catalog.insert(id, Entry::new(item, distance, now), &mut Vec::new())
    }

    /// Takes back pieces that the host's store had before a restart, if there is room for all.
    pub fn restore_extent(&mut self, extent: &StoredExtent, now: Time) -> bool {
        self.state.catalog.restore_extent(extent, now)
    }

    /// See [`Config::sockets`].
    pub fn set_sockets(&mut self, sockets: bool) {
        self.state.config.sockets = sockets;
    }

    /// How many mesh interfaces the host has.
    pub fn set_interfaces(&mut self, count: usize) {
        self.state.interfaces = count.max(1);
    }

    /// Follows a change to the host's interfaces.
    pub fn set_addresses(&mut self, addresses: Addresses) {
        self.state.config.addresses = addresses;
    }
}

impl EventContext<'_> {
    /// A UDP datagram that was addressed to this node, or that the kernel handed up.
    pub fn handle_datagram(&mut self, source: Source, datagram: &Bytes) {
        let Ok(message) = Message::parse(datagram) else {
            return self.cx.count(Counter::Malformed);
        };
        // A broadcast's IP source may be any address, so zone messages are judged by their origin.
        let speaker = match &message {
            Message::Search(search) => &search.header.requester,
            Message::Zone(zone) => &zone.origin,
            _ => &source.addr,
        };
        if self.addresses().is_local(speaker) {
            return;
        }
        // `--allow` says who may ask. An answer needs no leave: it must match a request.
        let answers = match &message {
            Message::Frame(_) => true,
            Message::Offer(offer) => self.is_awaited(&offer.reply.header),
            Message::Notice(notice) => self.is_awaited(&notice.header),
            _ => false,
        };
        if !answers && !self.addresses().allows(speaker) {
            return self.cx.count(Counter::Denied);
        }
        match message {
            Message::Request(query) => self.handle_request(source, query),
            Message::Frame(frame) => self.handle_frame(source, &frame),
            Message::Offer(offer) => self.handle_offer(source, &offer),
            Message::RedirectionError(query) => self.handle_redirection_error(source, query),
            Message::Notice(notice) => self.handle_notice(&notice),
            Message::Search(search) => self.handle_search(source, search, datagram),
            Message::Zone(zone) => self.handle_zone(source, zone, datagram),
        }
    }

    pub fn handle_timeout(&mut self) {
        while self.cx.state.timers.first().is_some_and(|&(due, _)| due <= self.cx.now)
            && let Some((_, timer)) = self.cx.state.timers.pop_first()
        {
            match timer {
                Timer::Fetch(fetch) => self.on_silence(fetch),
                Timer::Hedge(fetch) => self.on_hedge_timer(fetch),
                Timer::Rebroadcast(datagram) => self.act(Action::Broadcast(datagram)),
                Timer::Hello => self.on_hello_timer(),
                Timer::Announce => self.on_announce_timer(),
                Timer::Welcome => self.on_welcome_timer(),
                Timer::Scheme => self.scheme.on_timer(&mut self.cx),
                Timer::Holdings => self.on_holdings_timer(),
                Timer::Recent => self.on_recent_timer(),
            }
        }
    }

    /// Takes new settings. Items stay; a scheme that changes forgets what it had learnt.
    pub fn reconfigure(&mut self, config: Config) {
        let state = &mut *self.cx.state;
        if (config.scheme, &config.settings) != (state.config.scheme, &state.config.settings) {
            *self.scheme = config.scheme.build(&config.settings);
        }
        state.neighbours.expiry = config.settings.zone_expiry.0;
        state.servers.configure(&config.servers);
        let rule = config.replacement.unwrap_or(self.scheme.replacement());
        let (order, mut dropped) = ((rule, config.settings.sxo_uses), Vec::new());
        state.catalog.rearrange(config.capacity, order, self.cx.now, &mut dropped);
        state.config = config;
        self.catalog_changed(None, &dropped);
        self.start();
    }

    /// How far `addr` is, if that is known.
    pub fn distance(&mut self, addr: &Addr) -> Option<Hops> {
        self.cx.distance(addr)
    }

    pub(crate) fn now(&self) -> Time {
        self.cx.now
    }

    pub(crate) fn trust(&self) -> &Trust {
        &self.config().trust
    }

    pub(crate) fn delivery(&self) -> Delivery {
        self.config().delivery
    }

    pub(crate) fn count(&mut self, counter: Counter, amount: u64) {
        self.cx.state.counters.add(counter, amount);
    }

    fn config(&self) -> &Config {
        &self.cx.state.config
    }

    fn addresses(&self) -> &Addresses {
        &self.config().addresses
    }

    fn act(&mut self, action: Action) {
        self.cx.state.actions.push(action);
    }

    fn send(&mut self, to: Endpoint, datagram: Bytes) {
        self.act(Action::Send { to, datagram, fetch: None });
    }

    /// Another daemon, reached by the kernel's routes.
    fn peer(&self, addr: Addr) -> Endpoint {
        Endpoint::routed(addr, self.config().port)
    }
}
