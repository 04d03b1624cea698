//! Learning from passing requests and replies, whether the kernel noted them or the daemon met them.

use cache_common::maps::Event;
use cache_common::wire::{CacheList, Flags, Kind, Reply, Request};
use cache_common::{Addr, Hops, Outcome};
use zerocopy::transmute;

use super::EventContext;
use super::answer::Answer;
use crate::schemes::{PassingReply, PassingRequest};
use crate::wire::Query;
use crate::{Counter, Remaining, Source};

/// What a reply does not say of the request that it answers.
pub(super) struct Passed {
    requester: Addr,
    tag: u32,
    attempt: u8,
    hops: Hops,
    server: Addr,
}

impl EventContext<'_> {
    /// Learns of a request or reply that a program dealt with.
    pub fn handle_kernel_event(&mut self, note: &Event) {
        let source = Source::from(&note.arrival);
        match Outcome::from_index(note.arrival.outcome) {
            Some(Outcome::ReplySeen) => {
                self.observe_reply(source, &transmute!(note.fixed), &note.list)
            }
            Some(outcome) => {
                let request: Request = transmute!(note.fixed);
                if outcome == Outcome::Join {
                    self.open_tunnel(&request, &note.list);
                }
                self.observe_request(source, &request, outcome);
            }
            None => {}
        }
    }

    pub(super) fn observe_request(&mut self, source: Source, request: &Request, outcome: Outcome) {
        let (header, now) = (&request.header, self.cx.now);
        let for_me = self.addresses().is_local(request.target());
        match outcome {
            Outcome::Item | Outcome::Offer | Outcome::XdpOffer | Outcome::Limited => {
                self.cx.state.catalog.touch(&header.id, now);
                self.cx.state.counters.add(Counter::Intercepted, u64::from(!for_me));
            }
            // It goes on to the socket, and is observed there.
            _ if for_me => return,
            Outcome::Redirect => self.cx.count(Counter::Redirected),
            _ => {}
        }
        if !self.addresses().allows(&header.requester) {
            return;
        }
        // A relayed request counts hops from the first requester, but names the last relay.
        let relayed = header.flags.any(Flags::RELAY);
        let hops = source.hops(if relayed { Hops(0) } else { header.prefix.hops });
        let direct = request.redirector == header.requester && !request.holder.is_none();
        if direct || !header.flags.any(Flags::REDIRECTED) {
            self.cx.state.neighbours.learn_distance(header.requester, hops, now);
        }
        let (item, requester) = (header.id.fingerprint(), header.requester);
        let (tag, attempt) = (header.tag.get(), request.attempt);
        let hedge =
            self.traffic.passing.peek(&item).is_some_and(|it| {
                (it.requester, it.tag) == (requester, tag) && it.attempt != attempt
            });
        if self.addresses().allows(&request.server) {
            self.traffic.destinations.put(request.server, ());
            self.traffic
                .passing
                .put(item, Passed { requester, tag, attempt, hops, server: request.server });
        }
        // A retry is no new demand, and a relay may keep nothing.
        let is_item = !header.flags.any(Flags::PIECES) || !self.shares_holdings();
        if is_item && !hedge && !header.flags.any(Flags::NO_DETOURS) {
            let passing =
                PassingRequest { item, requester, hops, neighbour: source.neighbour, direct };
            self.scheme.on_request(&mut self.cx, &passing);
        }
    }

    /// `list` matters only for an offer.
    pub(super) fn observe_reply(&mut self, source: Source, reply: &Reply, list: &CacheList) {
        let header = &reply.header;
        if header.flags.any(Flags::FOUND) {
            return;
        }
        let copy_at = if header.prefix.kind == Kind::OFFER {
            list.next_stop(header.kept).copied()
        } else {
            self.tunnel_stop(source, reply)
        };
        self.learn_from_reply(reply, source.hops(header.prefix.hops), copy_at);
    }

    /// A reply that this daemon relays is passing it too.
    pub(super) fn observe_relayed(&mut self, source: Source, query: &Query, answer: &Answer) {
        let Some((holder, hops)) = answer.upstream else { return };
        let distance = source.hops(Hops(0)) + hops;
        let reply = Reply::offer(
            &query.request,
            distance,
            Default::default(),
            holder,
            &answer.held,
            self.cx.now,
        );
        self.learn_from_reply(&reply, hops, None);
    }

    fn learn_from_reply(&mut self, reply: &Reply, from_holder: Hops, copy_at: Option<Addr>) {
        let (header, now) = (&reply.header, self.cx.now);
        if !self.addresses().allows(&header.requester) {
            return;
        }
        let (item, from_server) = (header.id.fingerprint(), header.flags.any(Flags::FROM_SERVER));
        let passed = self.traffic.passing.peek(&item).filter(|it| it.requester == header.requester);
        let rest = Hops(reply.distance.0.saturating_sub(from_holder.0).max(1));
        let (to_requester, server) = passed.map_or((rest, None), |it| (it.hops, Some(it.server)));
        let sender = server.filter(|_| from_server).unwrap_or(reply.holder);
        self.cx.state.neighbours.learn_distance(sender, from_holder, now);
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
            copy_at: copy_at.filter(|addr| self.addresses().allows(addr)),
        };
        self.scheme.on_reply(&mut self.cx, &passing);
    }
}
