//! A Cache_List node's part in a small item's reply: take a copy, and send the frames on.

use std::time::Duration;

use cache_common::wire::{CacheList, FrameSet};

use super::Observer;
use crate::node::answer::primary_of;
use crate::node::env::Env;
use crate::node::store::{Store, admission};
use crate::schemes::{Candidate, Role};
use crate::wire::{Frame, frames};
use crate::{Action, Delivery, Endpoint, Provenance, Remaining, SmallItem, Source, Via};

/// Longer than a server gives its origin.
const LIFE: Duration = Duration::from_secs(90);

impl Observer {
    pub(crate) fn handle_tunnelled(
        &mut self,
        env: &mut Env,
        store: &mut Store,
        source: Source,
        frame: &Frame,
    ) {
        let (now, header) = (env.now, frame.reply.header);
        let name = (header.requester, header.tag.get());
        let Some(tunnel) = self.tunnels.open.get_mut(&name) else { return };
        if tunnel.id != header.id || now.since(tunnel.opened) > LIFE || !tunnel.assembly.add(frame)
        {
            return;
        }
        let stop = tunnel.list.next_stop(header.kept.before(tunnel.position)).copied();
        let whole = tunnel.assembly.take_whole();
        let next = match stop.filter(|stop| env.addresses().allows(stop)) {
            Some(stop) => env.peer(stop),
            None => Endpoint::routed(header.requester, header.port.get()),
        };
        let mut reply = frame.reply;
        let hops = source.hops(header.prefix.hops);
        reply.header.prefix.hops = hops;
        let cut_through = env.config().delivery == Delivery::CutThrough;
        if cut_through {
            env.send(next, Frame { reply, payload: frame.payload.clone() }.emit());
        }

        let Some(bytes) = whole else { return };
        self.observe_reply(env, source, &frame.reply, &CacheList::default());
        self.tunnels.open.pop(&name);
        if !cut_through {
            // Even if it is bad: the requester must learn that, to ask elsewhere.
            frames(reply, &bytes, FrameSet::ALL).for_each(|frame| env.send(next, frame));
        }
        let item = match SmallItem::verify(bytes, &header.id, &env.config().trust) {
            Ok(item) => item,
            Err(error) => return env.count_rejected(error),
        };
        let expiry =
            Remaining(reply.remaining.get()).from_now(now).within(item.head.lifetime(), now);
        let mut provenance =
            Provenance { holder: reply.holder, hops, ..Provenance::here(Via::Path) };
        let len = Some(reply.len.get());
        let candidate =
            Candidate { item: header.id.fingerprint(), len, hops, role: Role::CacheList };
        provenance.stored = admission::admits(env, &candidate)
            && store.keep(
                env,
                header.id,
                item.descriptor(expiry),
                Role::CacheList,
                &provenance,
                primary_of(&reply),
            );
        if provenance.stored {
            env.act(Action::Arrived { fetch: None, item, expiry, provenance });
        }
    }
}
