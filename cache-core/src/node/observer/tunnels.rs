//! The Cache_Lists that this node has joined.
//!
//! A reply names its tunnel by positions, so each node keeps the list as it was when it joined.
//! That also means that nobody can push an item into a cache that did not ask for it.

use cache_common::wire::{CacheList, Flags, Reply, Request};
use cache_common::{Addr, ItemId, Time};
use lru::LruCache;

use crate::node::env::{Env, RequestName};
use crate::tables::bounded;
use crate::wire::Reassembly;
use crate::{Counter, Source};

pub(super) struct Tunnel {
    pub id: ItemId,
    /// Those that joined before this node.
    pub list: CacheList,
    pub position: usize,
    pub assembly: Reassembly,
    pub opened: Time,
}

pub(crate) struct Tunnels {
    pub(super) open: LruCache<RequestName, Tunnel>,
}

impl Tunnels {
    pub(super) fn new() -> Self {
        Self { open: bounded(256) }
    }

    /// This node has joined `request`'s Cache_List, after those in `list`.
    pub(crate) fn open(&mut self, env: &mut Env, request: &Request, list: &CacheList) {
        let header = &request.header;
        let name = (header.requester, header.tag.get());
        env.count(Counter::Joined);
        // Pieces never come as frames.
        if header.flags.any(Flags::PIECES) {
            return;
        }
        // A hedge may join while the answer to the first request is passing.
        let earlier = self.open.pop(&name).filter(|it| it.id == header.id);
        let tunnel = Tunnel {
            id: header.id,
            list: *list,
            position: request.tail.list_len.into(),
            assembly: earlier.map(|it| it.assembly).unwrap_or_default(),
            opened: env.now,
        };
        self.open.put(name, tunnel);
    }

    /// The Cache_List node that a passing frame is going to or coming from.
    pub(super) fn adjacent_stop(&self, source: Source, reply: &Reply) -> Option<Addr> {
        let header = &reply.header;
        if header.prefix.hops.0 != 0 && header.kept.0 != 0 {
            return Some(source.addr);
        }
        let tunnel = self.open.peek(&(header.requester, header.tag.get()))?;
        tunnel.list.next_stop(header.kept.before(tunnel.position)).copied()
    }
}
