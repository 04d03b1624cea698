//! A Cache_List node's part in a small item's reply: take a copy, and send the frames on.
//!
//! A reply names its tunnel by positions, so each node keeps the list as it was when it joined.
//! That also means that nobody can push an item into a cache that did not ask for it.

use std::time::Duration;

use cache_common::wire::{CacheList, Flags, FrameSet, Reply, Request};
use cache_common::{Addr, ItemId, Time};

use super::reply::primary_of;
use super::{Action, EventContext, Provenance, Via};
use crate::schemes::{Candidate, Role};
use crate::wire::{Frame, Reassembly, frames};
use crate::{Counter, Delivery, Endpoint, Remaining, SmallItem, Source};

/// Longer than a server gives its origin.
const LIFE: Duration = Duration::from_secs(90);

pub(super) struct Tunnel {
    id: ItemId,
    /// Those that joined before this node.
    list: CacheList,
    position: usize,
    assembly: Reassembly,
    opened: Time,
}

impl EventContext<'_> {
    /// This node has joined `request`'s Cache_List, after those in `list`.
    pub(super) fn open_tunnel(&mut self, request: &Request, list: &CacheList) {
        let header = &request.header;
        let name = (header.requester, header.tag.get());
        self.cx.count(Counter::Joined);
        // Pieces never come as frames.
        if header.flags.any(Flags::PIECES) {
            return;
        }
        // A hedge may join while the answer to the first request is passing.
        let earlier = self.traffic.tunnels.pop(&name).filter(|it| it.id == header.id);
        let tunnel = Tunnel {
            id: header.id,
            list: *list,
            position: request.tail.list_len.into(),
            assembly: earlier.map(|it| it.assembly).unwrap_or_default(),
            opened: self.cx.now,
        };
        self.traffic.tunnels.put(name, tunnel);
    }

    /// The Cache_List node that a passing frame is going to or coming from.
    pub(super) fn tunnel_stop(&self, source: Source, reply: &Reply) -> Option<Addr> {
        let header = &reply.header;
        if header.prefix.hops.0 != 0 && header.kept.0 != 0 {
            return Some(source.addr);
        }
        let tunnel = self.traffic.tunnels.peek(&(header.requester, header.tag.get()))?;
        tunnel.list.next_stop(header.kept.before(tunnel.position)).copied()
    }

    pub(super) fn handle_tunnelled(&mut self, source: Source, frame: &Frame) {
        let (now, header) = (self.cx.now, frame.reply.header);
        let name = (header.requester, header.tag.get());
        let Some(tunnel) = self.traffic.tunnels.get_mut(&name) else { return };
        if tunnel.id != header.id || now.since(tunnel.opened) > LIFE || !tunnel.assembly.add(frame)
        {
            return;
        }
        let stop = tunnel.list.next_stop(header.kept.before(tunnel.position)).copied();
        let whole = tunnel.assembly.take_whole();
        let next = match stop.filter(|stop| self.addresses().allows(stop)) {
            Some(stop) => self.peer(stop),
            None => Endpoint::routed(header.requester, header.port.get()),
        };
        let mut reply = frame.reply;
        let hops = source.hops(header.prefix.hops);
        reply.header.prefix.hops = hops;
        let cut_through = self.config().delivery == Delivery::CutThrough;
        if cut_through {
            self.send(next, Frame { reply, payload: frame.payload.clone() }.emit());
        }

        let Some(bytes) = whole else { return };
        self.observe_reply(source, &frame.reply, &CacheList::default());
        self.traffic.tunnels.pop(&name);
        if !cut_through {
            // Even if it is bad: the requester must learn that, to ask elsewhere.
            frames(reply, &bytes, FrameSet::ALL).for_each(|frame| self.send(next, frame));
        }
        let item = match SmallItem::verify(bytes, &header.id, &self.config().trust) {
            Ok(item) => item,
            Err(error) => return self.count_rejected(error),
        };
        let expiry =
            Remaining(reply.remaining.get()).from_now(now).within(item.head.lifetime(), now);
        let mut provenance =
            Provenance { holder: reply.holder, hops, ..Provenance::here(Via::Path) };
        let len = Some(reply.len.get());
        let candidate =
            Candidate { item: header.id.fingerprint(), len, hops, role: Role::CacheList };
        provenance.stored = self.admits(&candidate)
            && self.keep(
                header.id,
                item.descriptor(expiry),
                Role::CacheList,
                &provenance,
                primary_of(&reply),
            );
        if provenance.stored {
            self.act(Action::Arrived { fetch: None, item, expiry, provenance });
        }
    }
}
