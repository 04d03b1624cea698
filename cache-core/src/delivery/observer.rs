//! Traffic that is only passing, whether the kernel reported it or the daemon met it. The node
//! learns from it, and takes a copy of a small item whose Cache_List it has joined.
//!
//! A reply names its tunnel by positions, so each node keeps the list as it was when it joined.
//! That also means that nobody can push an item into a cache that did not ask for it.

use cache_common::maps::Event;
use cache_common::wire::{CacheList, Flags, FrameSet, Kind, Reply, Request};
use cache_common::{Addr, Fingerprint, Hops, ItemId, Outcome, Time};
use zerocopy::transmute;

use crate::config::Delivery;
use crate::context::{NodeContext, RequestName};
use crate::host::{Action, Counter, Endpoint, Provenance, Source, Via};
use crate::item::{Remaining, SmallItem};
use crate::placement::{Answer, Contents, admission, primary_of};
use crate::schemes::{Candidate, PassingReply, PassingRequest, Role};
use crate::tables::BoundedMap;
use crate::timers;
use crate::wire::{Frame, Query, Reassembly, frames};

/// What a reply does not say of the request that it answers.
struct SeenRequest {
    requester: Addr,
    tag: u32,
    attempt: u8,
    hops: Hops,
    server: Addr,
}

pub(crate) struct Observer {
    requests: BoundedMap<Fingerprint, SeenRequest>,
    /// Servers that requests were last seen going to.
    destinations: BoundedMap<Addr, ()>,
    pub tunnels: Tunnels,
}

impl Observer {
    pub(crate) fn new() -> Self {
        Self {
            requests: BoundedMap::new(128),
            destinations: BoundedMap::new(4),
            tunnels: Tunnels::new(),
        }
    }

    pub(crate) fn destinations(&self) -> impl Iterator<Item = Addr> {
        self.destinations.newest_first().map(|(addr, ())| *addr)
    }

    pub(crate) fn handle_kernel_event(&mut self, node: &mut NodeContext, event: &Event) {
        let source = Source::from(&event.arrival);
        match Outcome::from_index(event.arrival.outcome) {
            Some(Outcome::ReplySeen) => {
                self.observe_reply(node, source, &transmute!(event.fixed), &event.list)
            }
            Some(outcome) => {
                let request: Request = transmute!(event.fixed);
                if outcome == Outcome::Join {
                    self.tunnels.open(node, &request, &event.list);
                }
                self.observe_request(node, source, &request, outcome);
            }
            None => {}
        }
    }

    pub(crate) fn observe_request(
        &mut self,
        node: &mut NodeContext,
        source: Source,
        request: &Request,
        outcome: Outcome,
    ) {
        let (header, now) = (&request.header, node.now);
        let for_me = node.addresses().is_local(request.target());
        match outcome {
            Outcome::Item | Outcome::Offer | Outcome::XdpOffer | Outcome::Limited => {
                node.shared.state.catalog.touch(&header.id, now);
                node.add(Counter::Intercepted, u64::from(!for_me));
            }
            // It goes on to the socket, and is observed there.
            _ if for_me => return,
            Outcome::Redirect => node.count(Counter::Redirected),
            _ => {}
        }
        if !node.addresses().allows(&header.requester) {
            return;
        }
        // A relayed request counts hops from the first requester, but names the last relay.
        let relayed = header.flags.any(Flags::RELAY);
        let hops = source.hops(if relayed { Hops(0) } else { header.prefix.hops });
        let direct = request.redirector == header.requester && !request.holder.is_none();
        if direct || !header.flags.any(Flags::REDIRECTED) {
            node.shared.state.neighbours.learn_distance(header.requester, hops, now);
        }
        let (item, requester) = (header.id.fingerprint(), header.requester);
        let (tag, attempt) = (header.tag.get(), request.attempt);
        let hedge = self
            .requests
            .get(&item)
            .is_some_and(|it| (it.requester, it.tag) == (requester, tag) && it.attempt != attempt);
        if node.addresses().allows(&request.server) {
            self.destinations.insert(request.server, ());
            self.requests.insert(
                item,
                SeenRequest { requester, tag, attempt, hops, server: request.server },
            );
        }
        // A retry is no new demand, and a relay may keep nothing.
        let is_item = !header.flags.any(Flags::PIECES) || !node.announces_segments();
        if is_item && !hedge && !header.flags.any(Flags::NO_DETOURS) {
            let passing =
                PassingRequest { item, requester, hops, neighbour: source.neighbour, direct };
            node.scheme.on_request(&mut node.shared, &passing);
        }
    }

    /// `list` matters only for an offer.
    pub(crate) fn observe_reply(
        &self,
        node: &mut NodeContext,
        source: Source,
        reply: &Reply,
        list: &CacheList,
    ) {
        let header = &reply.header;
        if header.flags.any(Flags::FOUND) {
            return;
        }
        let copy_at = if header.prefix.kind == Kind::OFFER {
            list.next_stop(header.kept).copied()
        } else {
            self.tunnels.adjacent_stop(source, reply)
        };
        self.learn_from_reply(node, reply, source.hops(header.prefix.hops), copy_at);
    }

    /// A reply that this daemon relays is passing it too.
    pub(crate) fn observe_relayed(
        &self,
        node: &mut NodeContext,
        source: Source,
        query: &Query,
        answer: &Answer,
    ) {
        let Some((holder, hops)) = answer.upstream else { return };
        let distance = source.hops(Hops(0)) + hops;
        let reply = Reply::offer(
            &query.request,
            distance,
            Default::default(),
            holder,
            &answer.entry,
            node.now,
        );
        self.learn_from_reply(node, &reply, hops, None);
    }

    fn learn_from_reply(
        &self,
        node: &mut NodeContext,
        reply: &Reply,
        from_holder: Hops,
        copy_at: Option<Addr>,
    ) {
        let (header, now) = (&reply.header, node.now);
        if !node.addresses().allows(&header.requester) {
            return;
        }
        let (item, from_server) = (header.id.fingerprint(), header.flags.any(Flags::FROM_SERVER));
        let passed = self.requests.get(&item).filter(|it| it.requester == header.requester);
        let rest = Hops(reply.distance.0.saturating_sub(from_holder.0).max(1));
        let (to_requester, server) = passed.map_or((rest, None), |it| (it.hops, Some(it.server)));
        let sender = server.filter(|_| from_server).unwrap_or(reply.holder);
        node.shared.state.neighbours.learn_distance(sender, from_holder, now);
        let passing = PassingReply {
            item,
            len: reply.len.get(),
            expiry: Remaining(reply.remaining.get()).from_now(now),
            requester: header.requester,
            to_requester,
            holder: reply.holder,
            from_holder,
            from_server,
            server,
            copy_at: copy_at.filter(|addr| node.addresses().allows(addr)),
        };
        node.scheme.on_reply(&mut node.shared, &passing);
    }

    /// A Cache_List node's part in a small item's reply: it takes a copy, and sends the frames on.
    pub(crate) fn handle_tunnelled(
        &mut self,
        node: &mut NodeContext,
        contents: &mut Contents,
        source: Source,
        frame: &Frame,
    ) {
        let (now, header) = (node.now, frame.reply.header);
        let name = (header.requester, header.tag.get());
        let Some(tunnel) = self.tunnels.open.touch(&name) else { return };
        if tunnel.id != header.id
            || now.since(tunnel.opened) > timers::TUNNEL_LIFE
            || !tunnel.assembly.add(frame)
        {
            return;
        }
        let stop = tunnel.list.next_stop(header.kept.before(tunnel.position)).copied();
        let whole = tunnel.assembly.take_whole();
        let next = match stop.filter(|stop| node.addresses().allows(stop)) {
            Some(stop) => node.peer(stop),
            None => Endpoint::routed(header.requester, header.port.get()),
        };
        let mut reply = frame.reply;
        let hops = source.hops(header.prefix.hops);
        reply.header.prefix.hops = hops;
        let cut_through = node.config().delivery == Delivery::CutThrough;
        if cut_through {
            node.send(next, Frame { reply, payload: frame.payload.clone() }.emit());
        }

        let Some(bytes) = whole else { return };
        self.observe_reply(node, source, &frame.reply, &CacheList::default());
        self.tunnels.open.remove(&name);
        if !cut_through {
            // Even if it is bad: the requester must learn that, to ask elsewhere.
            frames(reply, &bytes, FrameSet::ALL).for_each(|frame| node.send(next, frame));
        }
        let item = match SmallItem::verify(bytes, &header.id, &node.config().trust) {
            Ok(item) => item,
            Err(error) => return node.count_rejected(error),
        };
        let expiry =
            Remaining(reply.remaining.get()).from_now(now).within(item.head.lifetime(), now);
        let mut provenance =
            Provenance { holder: reply.holder, hops, ..Provenance::here(Via::Path) };
        let len = Some(reply.len.get());
        let candidate =
            Candidate { item: header.id.fingerprint(), len, hops, role: Role::CacheList };
        provenance.stored = admission::admits(node, &candidate)
            && contents.keep(
                node,
                header.id,
                item.descriptor(expiry),
                Role::CacheList,
                &provenance,
                primary_of(&reply),
            );
        if provenance.stored {
            node.act(Action::Arrived { fetch: None, item, expiry, provenance });
        }
    }
}

pub(super) struct Tunnel {
    pub id: ItemId,
    /// Those that joined before this node.
    pub list: CacheList,
    pub position: usize,
    pub assembly: Reassembly,
    pub opened: Time,
}

/// The Cache_Lists that this node has joined.
pub(crate) struct Tunnels {
    pub(super) open: BoundedMap<RequestName, Tunnel>,
}

impl Tunnels {
    pub(super) fn new() -> Self {
        Self { open: BoundedMap::new(256) }
    }

    /// This node has joined `request`'s Cache_List, after those in `list`.
    pub(crate) fn open(&mut self, node: &mut NodeContext, request: &Request, list: &CacheList) {
        let header = &request.header;
        let name = (header.requester, header.tag.get());
        node.count(Counter::Joined);
        // Pieces never come as frames.
        if header.flags.any(Flags::PIECES) {
            return;
        }
        // A hedge may join while the answer to the first request is passing.
        let earlier = self.open.remove(&name).filter(|it| it.id == header.id);
        let tunnel = Tunnel {
            id: header.id,
            list: *list,
            position: request.tail.list_len.into(),
            assembly: earlier.map(|it| it.assembly).unwrap_or_default(),
            opened: node.now,
        };
        self.open.insert(name, tunnel);
    }

    /// The Cache_List node that a passing frame is going to or coming from.
    pub(super) fn adjacent_stop(&self, source: Source, reply: &Reply) -> Option<Addr> {
        let header = &reply.header;
        if header.prefix.hops.0 != 0 && header.kept.0 != 0 {
            return Some(source.addr);
        }
        let tunnel = self.open.get(&(header.requester, header.tag.get()))?;
        tunnel.list.next_stop(header.kept.before(tunnel.position)).copied()
    }
}
