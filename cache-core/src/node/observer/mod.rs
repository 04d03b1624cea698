//! Learning from passing requests and replies, whether the kernel reported them or the daemon
//! met them.

mod tunnel_frames;
mod tunnels;

use cache_common::maps::Event;
use cache_common::wire::{CacheList, Flags, Kind, Reply, Request};
use cache_common::{Addr, Fingerprint, Hops, Outcome};
use lru::LruCache;
use zerocopy::transmute;

use super::answer::Answer;
use super::env::Env;
use crate::schemes::{PassingReply, PassingRequest};
use crate::tables::bounded;
use crate::wire::Query;
use crate::{Counter, Remaining, Source};
use tunnels::Tunnels;

/// What a reply does not say of the request that it answers.
struct SeenRequest {
    requester: Addr,
    tag: u32,
    attempt: u8,
    hops: Hops,
    server: Addr,
}

pub(crate) struct Observer {
    requests: LruCache<Fingerprint, SeenRequest>,
    /// Servers that requests were last seen going to.
    destinations: LruCache<Addr, ()>,
    pub tunnels: Tunnels,
}

impl Observer {
    pub(crate) fn new() -> Self {
        Self { requests: bounded(128), destinations: bounded(4), tunnels: Tunnels::new() }
    }

    pub(crate) fn destinations(&self) -> impl Iterator<Item = Addr> {
        self.destinations.iter().map(|(addr, ())| *addr)
    }

    pub(crate) fn handle_kernel_event(&mut self, env: &mut Env, event: &Event) {
        let source = Source::from(&event.arrival);
        match Outcome::from_index(event.arrival.outcome) {
            Some(Outcome::ReplySeen) => {
                self.observe_reply(env, source, &transmute!(event.fixed), &event.list)
            }
            Some(outcome) => {
                let request: Request = transmute!(event.fixed);
                if outcome == Outcome::Join {
                    self.tunnels.open(env, &request, &event.list);
                }
                self.observe_request(env, source, &request, outcome);
            }
            None => {}
        }
    }

    pub(crate) fn observe_request(
        &mut self,
        env: &mut Env,
        source: Source,
        request: &Request,
        outcome: Outcome,
    ) {
        let (header, now) = (&request.header, env.now);
        let for_me = env.addresses().is_local(request.target());
        match outcome {
            Outcome::Item | Outcome::Offer | Outcome::XdpOffer | Outcome::Limited => {
                env.cx.state.catalog.touch(&header.id, now);
                env.add(Counter::Intercepted, u64::from(!for_me));
            }
            // It goes on to the socket, and is observed there.
            _ if for_me => return,
            Outcome::Redirect => env.count(Counter::Redirected),
            _ => {}
        }
        if !env.addresses().allows(&header.requester) {
            return;
        }
        // A relayed request counts hops from the first requester, but names the last relay.
        let relayed = header.flags.any(Flags::RELAY);
        let hops = source.hops(if relayed { Hops(0) } else { header.prefix.hops });
        let direct = request.redirector == header.requester && !request.holder.is_none();
        if direct || !header.flags.any(Flags::REDIRECTED) {
            env.cx.state.neighbours.learn_distance(header.requester, hops, now);
        }
        let (item, requester) = (header.id.fingerprint(), header.requester);
        let (tag, attempt) = (header.tag.get(), request.attempt);
        let hedge = self
            .requests
            .peek(&item)
            .is_some_and(|it| (it.requester, it.tag) == (requester, tag) && it.attempt != attempt);
        if env.addresses().allows(&request.server) {
            self.destinations.put(request.server, ());
            self.requests
                .put(item, SeenRequest { requester, tag, attempt, hops, server: request.server });
        }
        // A retry is no new demand, and a relay may keep nothing.
        let is_item = !header.flags.any(Flags::PIECES) || !env.shares_holdings();
        if is_item && !hedge && !header.flags.any(Flags::NO_DETOURS) {
            let passing =
                PassingRequest { item, requester, hops, neighbour: source.neighbour, direct };
            env.scheme.on_request(&mut env.cx, &passing);
        }
    }

    /// `list` matters only for an offer.
    pub(crate) fn observe_reply(
        &self,
        env: &mut Env,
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
        self.learn_from_reply(env, reply, source.hops(header.prefix.hops), copy_at);
    }

    /// A reply that this daemon relays is passing it too.
    pub(crate) fn observe_relayed(
        &self,
        env: &mut Env,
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
            env.now,
        );
        self.learn_from_reply(env, &reply, hops, None);
    }

    fn learn_from_reply(
        &self,
        env: &mut Env,
        reply: &Reply,
        from_holder: Hops,
        copy_at: Option<Addr>,
    ) {
        let (header, now) = (&reply.header, env.now);
        if !env.addresses().allows(&header.requester) {
            return;
        }
        let (item, from_server) = (header.id.fingerprint(), header.flags.any(Flags::FROM_SERVER));
        let passed = self.requests.peek(&item).filter(|it| it.requester == header.requester);
        let rest = Hops(reply.distance.0.saturating_sub(from_holder.0).max(1));
        let (to_requester, server) = passed.map_or((rest, None), |it| (it.hops, Some(it.server)));
        let sender = server.filter(|_| from_server).unwrap_or(reply.holder);
        env.cx.state.neighbours.learn_distance(sender, from_holder, now);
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
            copy_at: copy_at.filter(|addr| env.addresses().allows(addr)),
        };
        env.scheme.on_reply(&mut env.cx, &passing);
    }
}
