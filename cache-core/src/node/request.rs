//! Requests that reach the daemon: answered, made to wait, taken over, or sent on.

use std::time::Duration;

use cache_common::decision::Verdict;
use cache_common::maps::Features;
use cache_common::wire::{Flags, INITIAL_TTL, Kind, Request};
use cache_common::{Addr, Hops, Outcome};

use super::EventContext;
use super::answer::{Answer, way_back};
use super::fetch::{Fetch, Scope, Waiter};
use super::resolve::Stage;
use crate::schemes::Recovery;
use crate::wire::{Notice, NoticeBody, Query};
use crate::{Counter, Delivery, Endpoint, Refusal, Source};

/// How long a request is remembered, as a duplicate and for its lost frames.
pub(super) const MEMORY: Duration = Duration::from_secs(5);

/// One attempt of one request, on one leg of its way.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Sighting {
    requester: Addr,
    tag: u32,
    attempt: u8,
    holder: Addr,
    redirector: Addr,
}

impl EventContext<'_> {
    pub(super) fn handle_request(&mut self, source: Source, query: Query) {
        let (request, header) = (&query.request, query.header());
        if !self.addresses().allows(&header.requester) {
            return self.cx.count(Counter::Denied);
        }
        if source.hops(header.prefix.hops).0 >= INITIAL_TTL || self.is_duplicate(request) {
            return self.cx.count(Counter::Duplicates);
        }
        self.cx.count(Counter::Requests);

        let for_me = self.addresses().is_local(request.target());
        let as_server = for_me && self.is_server_of(request);
        if as_server {
            self.cx.count(Counter::ServerRequests);
        }
        let intercepts = self.scheme.profile(&self.cx).duties.any(Features::INTERCEPT)
            && !header.flags.any(Flags::NO_INTERCEPT);

        if let Some(answer) = self.sent_before(header) {
            return self.answer(source, &query, &answer);
        }
        // A server would rather ask the origin than hand out something stale.
        let stale_ok = header.flags.any(Flags::STALE_OK) && for_me && !as_server;
        if (for_me || intercepts)
            && !header.flags.any(Flags::RELOAD)
            && let Some(answer) = self.answer_from_store(header, stale_ok)
        {
            self.observe_request(source, request, Outcome::Item);
            self.cx.count(Counter::Answered);
            return self.answer(source, &query, &answer);
        }

        if as_server && header.flags.any(Flags::PIECES) {
            self.serve_run(Waiter { source, query });
        } else if as_server {
            self.serve(source, query);
        } else if for_me {
            self.recover(source, query);
        } else {
            self.pass_on(source, query, intercepts);
        }
    }

    fn is_duplicate(&mut self, request: &Request) -> bool {
        let Request { header, holder, redirector, attempt, .. } = *request;
        let (requester, tag) = (header.requester, header.tag.get());
        let sighting = Sighting { requester, tag, attempt, holder, redirector };
        self.traffic
            .seen
            .put(sighting, self.cx.now)
            .is_some_and(|at| self.cx.now.since(at) < MEMORY)
    }

    fn is_server_of(&self, request: &Request) -> bool {
        self.config().serves.anything() && self.addresses().is_local(&request.server)
    }

    /// A miss at the server.
    fn serve(&mut self, source: Source, query: Query) {
        let header = *query.header();
        let joinable = self.traffic.fetches.joinable(&header.id, header.flags);
        if let Some(fetch) = joinable.filter(|fetch| matches!(fetch.stage, Stage::Origin)) {
            return self.wait_for(fetch.tag, Waiter { source, query });
        }
        let Some(key) = query.key() else {
            return self.answer(source, &query, &Answer::unknown(self.cx.now, true));
        };
        if !self.has_spare_fetch() {
            return self.notify(source, &header, NoticeBody::Refused(Refusal::Busy));
        }
        let mut fetch =
            self.new_fetch(header.id, Some(key), header.flags & Flags::RELOAD, Scope::Once);
        fetch.first_pieces = query.first_pieces();
        fetch.add_waiter(Waiter { source, query });
        self.enter(fetch, Stage::Origin);
    }

    fn wait_for(&mut self, tag: super::FetchId, waiter: Waiter) {
        let Some(mut fetch) = self.traffic.fetches.take(tag) else { return };
        let (source, header) = (waiter.source, *waiter.query.header());
        if fetch.has_begun() {
            self.cx.count(Counter::Collapsed);
            self.answer(source, &waiter.query, &Answer::in_flight(&fetch, self.cx.now));
        } else if fetch.add_waiter(waiter) {
            self.cx.count(Counter::Collapsed);
        } else {
            self.notify(source, &header, NoticeBody::Wait);
        }
        self.park(fetch);
    }

    /// A miss at a router that the request was addressed to, and that is not its server.
    fn recover(&mut self, source: Source, mut query: Query) {
        let Request { header, holder, redirector, server, .. } = query.request;
        if holder.is_none() {
            return self.notify(source, &header, NoticeBody::Refused(Refusal::Forbidden));
        }
        self.cx.count(Counter::RedirectionMisses);
        let onward = self.addresses().allows(&server) && !header.flags.any(Flags::RELAY);
        if !onward || !self.addresses().allows(&redirector) {
            return self.notify(source, &header, NoticeBody::Refused(Refusal::NotHeld));
        }
        let recovery = self.scheme.profile(&self.cx).recovery;
        let culprit = if redirector == header.requester {
            way_back(source, &header)
        } else {
            self.peer(redirector)
        };
        query.request.header.prefix.hops = source.hops(header.prefix.hops);
        if recovery == Recovery::Bounce {
            return self.send(culprit, query.emit(Kind::REDIRECTION_ERROR));
        }
        if recovery == Recovery::ForwardAndNotify {
            self.send(culprit, Notice::new(&header, NoticeBody::Gone(holder)).emit());
        }
        query.request.holder = Addr::NONE;
        self.forward(&query);
    }

    /// CLIR, 3.4: the redirector forgets the holder, and sends the request on to the server.
    pub(super) fn handle_redirection_error(&mut self, source: Source, mut query: Query) {
        let Request { header, holder, redirector, server, .. } = query.request;
        if !self.addresses().is_local(&redirector) {
            return self.cx.count(Counter::Denied);
        }
        self.cx.count(Counter::RedirectionErrors);
        self.forget_holder(&header.id, &holder);
        if self.is_mine(&header) {
            match self.answered_fetch(&header) {
                Some(fetch) if matches!(fetch.stage, Stage::Holder { addr, .. } if addr == holder) =>
                {
                    self.advance(fetch);
                }
                Some(fetch) => _ = self.park(fetch),
                None => {}
            }
        } else if self.addresses().allows(&header.requester) && self.addresses().allows(&server) {
            // The way to the holder and back is no part of the way to the server.
            let detour = 2 * Hops::from_ttl(source.ttl).0;
            let here = source.hops(header.prefix.hops).0.saturating_sub(detour).max(1);
            query.request.header.prefix.hops = Hops(here);
            query.request.holder = Addr::NONE;
            self.forward(&query);
        }
    }

    /// A miss at a router on the way.
    fn pass_on(&mut self, source: Source, mut query: Query, intercepts: bool) {
        let header = *query.header();
        if !self.addresses().allows(query.request.target()) {
            return self.cx.count(Counter::Denied);
        }
        let detours = !header.flags.any(Flags::NO_DETOURS);
        let symmetric = self.config().delivery == Delivery::Symmetric;
        let relays = header.flags.any(Flags::RELAY) || symmetric && detours;

        let may_wait = detours && intercepts && !header.flags.any(Flags::REDIRECTED);
        if may_wait && header.flags.any(Flags::PIECES) {
            self.fetch_early(&header.id);
        }
        if let Some(fetch) = self.traffic.fetches.answering(&header)
            && (relays && fetch.is_relaying(&header) || may_wait && fetch.is_on_course())
        {
            return self.wait_for(fetch.tag, Waiter { source, query });
        }

        let verdict = self.detour(source, &query);
        if relays && let Some(fetch) = self.take_over(&query) {
            self.observe_request(source, &query.request, Outcome::Miss);
            return self.relay(fetch, Waiter { source, query }, verdict);
        }
        query.request.header.flags = header.flags.without(Flags::RELAY);
        self.apply_detour(source, &mut query, verdict);
        query.request.header.prefix.hops = source.hops(header.prefix.hops);
        self.forward(&query);
    }

    /// A fetch for what `query` asks for, if it says what that is and there is room for one.
    fn take_over(&mut self, query: &Query) -> Option<Box<Fetch>> {
        let Request { header, holder, .. } = query.request;
        let inherited = Flags::RELOAD | Flags::NO_INTERCEPT | Flags::STALE_OK | Flags::OFFER_ONLY;
        let flags = header.flags & inherited | Flags::RELAY;
        let scope = if holder.is_none() { Scope::Relay } else { Scope::Once };
        if header.flags.any(Flags::PIECES) {
            let run = query.run().filter(|_| self.has_spare_run())?;
            return Some(self.new_run_fetch(run, flags, scope));
        }
        let key = query.key().filter(|_| self.has_spare_fetch())?;
        Some(self.new_fetch(header.id, Some(key), flags, scope))
    }

    /// Asks in the requester's place, so that the item comes back through this daemon.
    fn relay(&mut self, mut fetch: Box<Fetch>, waiter: Waiter, verdict: Verdict) {
        let Request { header, holder, server, .. } = waiter.query.request;
        fetch.first_pieces = waiter.query.first_pieces();
        fetch.lookup.server = server.some();
        fetch.base = waiter.source.hops(header.prefix.hops);
        fetch.add_waiter(waiter);
        match verdict {
            Verdict::Join(entry) => fetch.score = entry.score,
            Verdict::Redirect { holder: addr } => {
                self.cx.count(Counter::Redirected);
                fetch.lookup.plan.push_back(Stage::Holder { addr, by_trail: false });
            }
            _ => {}
        }
        if let Some(addr) = holder.some() {
            fetch.lookup.plan.push_back(Stage::Holder { addr, by_trail: true });
        }
        self.cx.count(Counter::Relayed);
        self.advance(fetch);
    }

    fn forward(&mut self, query: &Query) {
        self.cx.count(Counter::Forwarded);
        let to = self.next_stop(&query.request);
        self.send(to, query.emit(Kind::REQUEST));
    }

    /// Whom to address a request to: its target, unless the next hop runs on sockets and would
    /// not see it pass.
    pub(super) fn next_stop(&mut self, request: &Request) -> Endpoint {
        let target = request.target();
        let detours = !request.header.flags.any(Flags::NO_DETOURS);
        let hop = self.socket_hop(target).filter(|_| detours);
        self.peer(hop.unwrap_or(*target))
    }

    pub(super) fn socket_hop(&mut self, target: &Addr) -> Option<Addr> {
        let neighbours = &self.cx.state.neighbours;
        if !neighbours.any_on_sockets() {
            return None;
        }
        neighbours.socket_hop(&self.cx.host.route(target)?.next_hop, target, self.cx.now)
    }
}
