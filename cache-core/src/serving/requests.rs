//! Requests that reach the daemon. Each is answered from the store if it can be.
//!
//! What becomes of a miss depends on this router's place on the request's way. The server asks the
//! origin. A holder that has no copy sends the request on, or back. At a relay it waits for a
//! fetch, is taken over, or is sent on.

use cache_common::decision::Verdict;
use cache_common::maps::Features;
use cache_common::wire::{Flags, INITIAL_TTL, Kind, Request};
use cache_common::{Addr, Hops, Outcome, Time};

use super::datapath::Datapath;
use crate::config::Delivery;
use crate::context::NodeContext;
use crate::delivery::{next_hop, reply_endpoint, responder};
use crate::fetch::{
    Fetch, FetchContext, Fetches, Next, Scope, Stage, Waiter, driver, reading, replies,
};
use crate::host::{Counter, DropCause, FetchId, Source};
use crate::placement::{Answer, wanted};
use crate::schemes::Recovery;
use crate::tables::BoundedMap;
use crate::timers;
use crate::wire::{Notice, NoticeBody, Query, RECIPES, Refusal};

pub(crate) fn handle(cx: &mut FetchContext, seen: &mut SeenRequests, source: Source, query: Query) {
    let (request, header) = (&query.request, query.header());
    if !cx.node.addresses().allows(&header.requester) {
        return cx.node.count_drop(DropCause::NotAllowed, header.requester);
    }
    if source.hops(header.prefix.hops).0 >= INITIAL_TTL {
        return cx.node.count_drop(DropCause::HopLimit, header.requester);
    }
    if seen.is_duplicate(cx.node, request) {
        return cx.node.count(Counter::Duplicates);
    }
    cx.node.count(Counter::Requests);

    let for_me = cx.node.addresses().is_local(request.target());
    let as_server = for_me && is_server_of(cx.node, request);
    if as_server {
        cx.node.count(Counter::ServerRequests);
    }
    let intercepts =
        cx.node.profile().duties.any(Features::INTERCEPT) && !header.flags.any(Flags::NO_INTERCEPT);

    if let Some(answer) = cx.responder.sent_before(cx.node, header) {
        return cx.responder.answer(cx.node, source, &query, &answer);
    }
    // A server would rather ask the origin than hand out something stale.
    let stale_ok = header.flags.any(Flags::STALE_OK) && for_me && !as_server;
    if (for_me || intercepts)
        && !header.flags.any(Flags::RELOAD)
        && let Some(answer) = cx.contents.answer(cx.node, header, stale_ok)
    {
        cx.observer.observe_request(cx.node, source, request, Outcome::Item);
        cx.node.count(Counter::Answered);
        return cx.responder.answer(cx.node, source, &query, &answer);
    }

    if as_server && header.flags.any(Flags::PIECES) {
        serve_run(cx, Waiter { source, query });
    } else if as_server {
        serve(cx, source, query);
    } else if let Some(fetch) = arriving_seed(cx, request).filter(|_| for_me) {
        wait_for(cx, fetch, Waiter { source, query });
    } else if for_me {
        recover(cx.node, source, query);
    } else {
        pass_on(cx, source, query, intercepts);
    }
}

/// The pull that brings the pieces of a request with no server to go on to. Routers that download at
/// once are each other's seeds.
fn arriving_seed(cx: &FetchContext, request: &Request) -> Option<FetchId> {
    let is_for_seed = request.server.is_none() && request.header.flags.any(Flags::PIECES);
    let fetch = cx.fetches.answering(&request.header).filter(|_| is_for_seed)?;
    fetch.stage.is_with_host().then_some(fetch.tag)
}

fn is_server_of(node: &NodeContext, request: &Request) -> bool {
    node.config().serves.anything() && node.addresses().is_local(&request.server)
}

/// A miss at the item's server.
fn serve(cx: &mut FetchContext, source: Source, query: Query) {
    let header = *query.header();
    let joinable = cx.fetches.joinable(&header.id, header.flags);
    if let Some(fetch) = joinable.filter(|fetch| matches!(fetch.stage, Stage::Origin)) {
        return wait_for(cx, fetch.tag, Waiter { source, query });
    }
    let Some(key) = query.key() else {
        return cx.responder.answer(cx.node, source, &query, &Answer::unknown(cx.node.now, true));
    };
    if !cx.fetches.has_spare_fetch(cx.node) {
        return responder::notify(cx.node, source, &header, NoticeBody::Refused(Refusal::Busy));
    }
    let mut fetch = cx.fetches.new_fetch(
        cx.node,
        header.id,
        Some(key),
        header.flags & Flags::RELOAD,
        Scope::Once,
    );
    (fetch.first_pieces, fetch.attachment) = (query.first_pieces(), query.attachment());
    fetch.add_waiter(Waiter { source, query });
    driver::start(cx, fetch, Next::Enter(Stage::Origin));
}

/// The pull says which file it is, so an offer costs nothing yet.
fn serve_run(cx: &mut FetchContext, waiter: Waiter) {
    let Waiter { source, query } = waiter;
    let header = *query.header();
    let coming = cx.fetches.bringing(&header.id, wanted(&header).first());
    let coming = coming.is_some_and(|fetch| fetch.stage.is_with_host());
    let mut holders = cx.contents.placement.segment_holders(cx.node, &header.id);
    holders.retain(|holder| holder.addr != header.requester);
    if holders.is_empty() || header.flags.any(Flags::NO_INTERCEPT) || coming {
        return cx.responder.answer(cx.node, source, &query, &Answer::of_segment(true));
    }
    // A requester that comes back is told of another.
    let holder = holders[usize::from(query.request.attempt) % holders.len()];
    cx.node.count(Counter::Redirected);
    responder::notify(cx.node, source, &header, NoticeBody::Location(holder.addr));
}

/// A miss at a router that the request was addressed to, and that is not its server.
fn recover(node: &mut NodeContext, source: Source, mut query: Query) {
    let Request { header, holder, redirector, server, .. } = query.request;
    if holder.is_none() {
        return responder::notify(node, source, &header, NoticeBody::Refused(Refusal::Forbidden));
    }
    node.count(Counter::RedirectionMisses);
    let onward = node.addresses().allows(&server) && !header.flags.any(Flags::RELAY);
    if !onward || !node.addresses().allows(&redirector) {
        return responder::notify(node, source, &header, NoticeBody::Refused(Refusal::NotHeld));
    }
    let recovery = node.profile().recovery;
    let redirected_by = if redirector == header.requester {
        reply_endpoint(source, &header)
    } else {
        node.peer(redirector)
    };
    query.request.header.prefix.hops = source.hops(header.prefix.hops);
    if recovery == Recovery::Bounce {
        return node.send(redirected_by, query.emit(Kind::REDIRECTION_ERROR));
    }
    if recovery == Recovery::ForwardAndNotify {
        node.send(redirected_by, Notice::new(&header, NoticeBody::Gone(holder)).emit());
    }
    query.request.holder = Addr::NONE;
    forward(node, &query);
}

/// CLIR, 3.4: the redirector forgets the holder, and sends the request on to the server.
pub(crate) fn handle_redirection_error(cx: &mut FetchContext, source: Source, mut query: Query) {
    let Request { header, holder, redirector, server, .. } = query.request;
    if !cx.node.addresses().is_local(&redirector) {
        return cx.node.count_drop(DropCause::Malformed, source.addr);
    }
    cx.node.count(Counter::RedirectionErrors);
    cx.contents.placement.forget_holder(cx.node, &header.id, &holder);
    if cx.node.is_own_request(&header) {
        replies::redirection_failed(cx, &header, holder);
    } else if cx.node.addresses().allows(&header.requester) && cx.node.addresses().allows(&server) {
        // The way to the holder and back is no part of the way to the server.
        let detour = 2 * Hops::from_ttl(source.ttl).0;
        let here = source.hops(header.prefix.hops).0.saturating_sub(detour).max(1);
        query.request.header.prefix.hops = Hops(here);
        query.request.holder = Addr::NONE;
        forward(cx.node, &query);
    }
}

/// A miss at a router on the way.
fn pass_on(cx: &mut FetchContext, source: Source, mut query: Query, intercepts: bool) {
    let header = *query.header();
    if !cx.node.addresses().allows(query.request.target()) {
        return cx.node.count_drop(DropCause::NotAllowed, *query.request.target());
    }
    let detours = !header.flags.any(Flags::NO_DETOURS);
    let symmetric = cx.node.config().delivery == Delivery::Symmetric;
    let relays = header.flags.any(Flags::RELAY) || symmetric && detours;

    let may_wait = detours && intercepts && !header.flags.any(Flags::REDIRECTED);
    if may_wait && header.flags.any(Flags::PIECES) {
        reading::fetch_early(cx, &header.id);
    }
    if let Some(fetch) = cx.fetches.answering(&header)
        && (relays && fetch.is_relaying(&header) || may_wait && fetch.is_on_course())
    {
        return wait_for(cx, fetch.tag, Waiter { source, query });
    }

    let verdict = Datapath::of(cx).detour(source, &query);
    if relays && let Some(fetch) = take_over(cx.node, cx.fetches, &query) {
        cx.observer.observe_request(cx.node, source, &query.request, Outcome::Miss);
        return relay(cx, fetch, Waiter { source, query }, verdict);
    }
    query.request.header.flags = header.flags.without(Flags::RELAY);
    Datapath::of(cx).apply_detour(source, &mut query, verdict);
    query.request.header.prefix.hops = source.hops(header.prefix.hops);
    forward(cx.node, &query);
}

/// A fetch for what `query` asks for, if it says what that is and there is room for one.
fn take_over(node: &mut NodeContext, fetches: &Fetches, query: &Query) -> Option<Box<Fetch>> {
    let Request { header, holder, .. } = query.request;
    let inherited = Flags::RELOAD | Flags::NO_INTERCEPT | Flags::STALE_OK | Flags::OFFER_ONLY;
    let flags = header.flags & (inherited | RECIPES) | Flags::RELAY;
    let scope = if holder.is_none() { Scope::Relay } else { Scope::Once };
    if header.flags.any(Flags::PIECES) {
        let run = query.run().filter(|_| fetches.has_spare_run(node))?;
        return Some(fetches.new_run_fetch(node, run, flags, scope));
    }
    let key = query.key().filter(|_| fetches.has_spare_fetch(node))?;
    Some(fetches.new_fetch(node, header.id, Some(key), flags, scope))
}

/// Asks in the requester's place, so that the item comes back through this daemon.
fn relay(cx: &mut FetchContext, mut fetch: Box<Fetch>, waiter: Waiter, verdict: Verdict) {
    let Request { header, holder, server, .. } = waiter.query.request;
    fetch.first_pieces = waiter.query.first_pieces();
    fetch.attachment = waiter.query.attachment();
    fetch.lookup.server = server.some();
    fetch.base = waiter.source.hops(header.prefix.hops);
    fetch.add_waiter(waiter);
    match verdict {
        Verdict::Join(entry) => fetch.score = entry.score,
        Verdict::Redirect { holder: addr } => {
            cx.node.count(Counter::Redirected);
            fetch.lookup.plan.push_back(Stage::Holder { addr, by_reverse_path: false });
        }
        _ => {}
    }
    if let Some(addr) = holder.some() {
        fetch.lookup.plan.push_back(Stage::Holder { addr, by_reverse_path: true });
    }
    cx.node.count(Counter::Relayed);
    driver::start(cx, fetch, Next::Advance);
}

fn forward(node: &mut NodeContext, query: &Query) {
    node.count(Counter::Forwarded);
    let to = next_hop::for_request(node, &query.request);
    node.send(to, query.emit(Kind::REQUEST));
}

/// Has a request wait for a fetch that is under way.
fn wait_for(cx: &mut FetchContext, tag: FetchId, waiter: Waiter) {
    driver::edit(cx, tag, |cx, fetch| {
        let (source, header) = (waiter.source, *waiter.query.header());
        if fetch.has_begun() {
            cx.node.count(Counter::Collapsed);
            cx.responder.answer(cx.node, source, &waiter.query, &fetch.offer(cx.node.now));
        } else if fetch.add_waiter(waiter) {
            cx.node.count(Counter::Collapsed);
        } else {
            responder::notify(cx.node, source, &header, NoticeBody::Wait);
        }
    });
}

/// One attempt of one request, on one leg of its way.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct RequestAttempt {
    requester: Addr,
    tag: u32,
    attempt: u8,
    holder: Addr,
    redirector: Addr,
}

/// Tells a request that a link has repeated from a retry.
pub(crate) struct SeenRequests(BoundedMap<RequestAttempt, Time>);

impl SeenRequests {
    pub(crate) fn new() -> Self {
        Self(BoundedMap::new(256))
    }

    pub(super) fn is_duplicate(&mut self, node: &NodeContext, request: &Request) -> bool {
        let Request { header, holder, redirector, attempt, .. } = *request;
        let (requester, tag) = (header.requester, header.tag.get());
        let attempt = RequestAttempt { requester, tag, attempt, holder, redirector };
        self.0
            .insert(attempt, node.now)
            .is_some_and(|at| node.now.since(at) < timers::REQUEST_MEMORY)
    }
}
