//! What a fetch does with the frames, offers and notices that answer it, and how it goes on after a
//! refusal or a bad item.

use cache_common::wire::{Flags, Header, MAX_INLINE_KEY, MAX_SMALL_ITEM, Reply};
use cache_common::{Addr, Hops, Version};

use super::driver::FetchContext;
use super::record::{Fetch, MAX_HOLDERS, Next, PullPath, Scope, Stage};
use super::send::Timing;
use super::{checks, driver, planner, send};
use crate::context::NodeContext;
use crate::host::{Counter, Failure, FetchId, Provenance, Source, Via};
use crate::item::{ItemError, Remaining, SmallItem};
use crate::placement::{NEEDED, primary_of};
use crate::sources::Offence;
use crate::timers;
use crate::wire::{Frame, Notice, NoticeBody, Offer, Refusal};

pub(crate) fn handle_frame(cx: &mut FetchContext, source: Source, frame: &Frame) {
    with_reply(cx, &frame.reply, |cx, fetch| take_frame(cx, fetch, source, frame));
}

pub(crate) fn handle_offer(cx: &mut FetchContext, source: Source, offer: &Offer) {
    with_reply(cx, &offer.reply, |cx, fetch| take_offer(cx, fetch, source, offer));
}

/// Lends `event` the fetch that `reply` answers, if that can use it.
fn with_reply(
    cx: &mut FetchContext,
    reply: &Reply,
    event: impl FnOnce(&mut FetchContext, &mut Fetch) -> Next,
) {
    if let Some(tag) = cx.fetches.listening(&reply.header) {
        driver::update(cx, tag, |cx, fetch| {
            if accepts(cx, fetch, reply) { event(cx, fetch) } else { Next::Wait }
        });
    } else if reply.is_first_datagram() && !reply.header.flags.any(Flags::FOUND) {
        // A search is answered by many, but a request only if it was sent again.
        cx.node
            .shared
            .state
            .congestion
            .answered_again(FetchId(reply.header.tag.get()), cx.node.now);
    }
}

/// Whether the fetch can use `reply`. If not, it may ask again past the sender.
fn accepts(cx: &mut FetchContext, fetch: &mut Fetch, reply: &Reply) -> bool {
    let from_server = reply.header.flags.any(Flags::FROM_SERVER);
    // An offer of what is still arriving may have no lifetime yet.
    let usable = Remaining(reply.remaining.get()).is_fresh()
        || reply.version == Version::UNKNOWN
        || fetch.flags.any(Flags::STALE_OK);
    // Anybody can claim to be the server, which may also have several addresses.
    let surely_server = Some(reply.holder) == fetch.lookup.server
        || fetch.flags.any(Flags::NO_INTERCEPT)
        || !cx.node.is_blocked(&reply.holder);
    if from_server && surely_server || usable && planner::may_use(cx.node, fetch, &reply.holder) {
        return true;
    }
    // It stands in the way of the server or of a holder, and would answer every retry.
    let in_the_way = match fetch.stage {
        Stage::Holder { addr, .. } => fetch.pieces.is_some() && addr != reply.holder,
        _ => matches!(fetch.stage, Stage::Server),
    };
    if in_the_way && !fetch.flags.any(Flags::NO_INTERCEPT) {
        fetch.flags |= Flags::NO_INTERCEPT;
        send::ask(cx.node, cx.timing, cx.paths, fetch);
    }
    false
}

fn take_frame(cx: &mut FetchContext, fetch: &mut Fetch, source: Source, frame: &Frame) -> Next {
    let reply = &frame.reply;
    if fetch.assembly.add(frame) {
        (fetch.lookup.tries, fetch.lookup.progressed) = (0, cx.node.now);
        let wait = cx.timing.reply_wait(cx.node, fetch);
        cx.timing.set_timer(cx.node, fetch, Some(wait));
    }
    let Some(bytes) = fetch.assembly.take_whole() else {
        return Next::Wait;
    };
    match SmallItem::verify(bytes, &fetch.id, &cx.node.config().trust) {
        Ok(item) => {
            record_reply(cx.node, cx.timing, fetch, reply);
            // An offer proves less, and a kernel answers for a daemon that is frozen.
            if fetch.provenance.via == Via::Server && !fetch.provenance.kernel {
                fetch.lookup.server.into_iter().for_each(|server| checks::hear(cx.node, server));
            }
            if fetch.provenance.copies > 0 {
                fetch.provenance.copies_at = vec![source.addr];
            }
            let expiry = Remaining(reply.remaining.get()).from_now(cx.node.now);
            Next::Deliver(Box::new(item), expiry)
        }
        Err(error) => {
            reject(cx.node, fetch, reply.holder, error);
            if fetch.lookup.refusal.is_none() && matches!(fetch.stage, Stage::Server) {
                fetch.lookup.plan.push_front(Stage::Server);
            }
            Next::Advance
        }
    }
}

fn take_offer(cx: &mut FetchContext, fetch: &mut Fetch, source: Source, offer: &Offer) -> Next {
    let mut reply = offer.reply;
    let flags = reply.header.flags;

    // A server may answer from another address than the one that it was asked at.
    if flags.any(Flags::FROM_SERVER) && !cx.node.addresses().allows(&reply.holder) {
        reply.holder = fetch.lookup.server.unwrap_or_default();
    }
    // A server that knows no pieces offers anything.
    if fetch.pieces.is_some() && !flags.any(Flags::PIECES) {
        return on_refusal(cx, fetch, Refusal::Forbidden);
    }
    let found = flags.any(Flags::FOUND);
    let early = fetch.lookup.hedging.search.is_some() && matches!(fetch.stage, Stage::Server);
    if found && !early && !matches!(fetch.stage, Stage::Flood(_) | Stage::Pause)
        || !cx.node.addresses().allows(&reply.holder)
        || flags.any(Flags::RELAY) && !cx.node.addresses().allows(&source.addr)
    {
        return Next::Wait;
    }

    let key_fits = fetch.key.as_ref().is_some_and(|key| key.as_bytes().len() <= MAX_INLINE_KEY);
    if found && key_fits && reply.len.get() <= MAX_SMALL_ITEM as u64 {
        cx.node.count(Counter::SearchHits);
        // Where the offer was also a route reply (CLIR, 3.3), the request takes that route.
        let (addr, relay) = (reply.holder, flags.any(Flags::RELAY));
        let routed = relay && !early && cx.node.shared.routed_hops(&addr).is_some();
        if routed && fetch.lookup.server == Some(addr) {
            return Next::Enter(Stage::Server);
        }
        return Next::Enter(Stage::Holder { addr, by_reverse_path: relay && !routed });
    }

    record_reply(cx.node, cx.timing, fetch, &reply);
    if let Some(fallback) = fetch.seed_fallback() {
        let (Provenance { holder, hops, .. }, node) = (&fetch.provenance, &mut *cx.node);
        node.shared.state.neighbours.learn_distance(*holder, *hops, node.now);
        if !fallback.is_beaten(node, holder, *hops) {
            return Next::Fail(Failure::Refused(Refusal::NotHeld));
        }
    }
    let is_run = fetch.pieces.is_some();
    let kept =
        offer.list.0.iter().enumerate().filter(|&(at, entry)| {
            reply.header.kept.contains(at) || is_run && entry.score == NEEDED
        });
    let is_usable = |it: &Addr| {
        if is_run { planner::may_use(cx.node, fetch, it) } else { cx.node.addresses().allows(it) }
    };
    let stops = kept.map(|(_, entry)| entry.addr).filter(is_usable).collect();
    fetch.provenance.copies_at = stops;
    let (first, rest) = match fetch.provenance.copies_at.split_first() {
        _ if flags.any(Flags::RELAY) => (source.endpoint(), vec![reply.holder]),
        Some((first, rest)) => (cx.node.peer(*first), [rest, &[reply.holder]].concat()),
        None => (cx.node.peer(reply.holder), Vec::new()),
    };
    let path = PullPath {
        from: first,
        chain: rest,
        version: reply.version,
        // A server that could read the key has already reloaded.
        flags: flags & Flags::RELAY | (fetch.flags & Flags::RELOAD).when(!key_fits),
        relays: 0,
    };
    Next::Enter(Stage::Pull(path))
}

/// Records who answered, and what that says about the way there.
fn record_reply(node: &mut NodeContext, timing: &mut Timing, fetch: &mut Fetch, reply: &Reply) {
    let (now, flags) = (node.now, reply.header.flags);
    let hops = Hops(reply.distance.0.saturating_sub(fetch.base.0).max(1));
    timing.answered(node, fetch, reply.attempt);
    if matches!(fetch.stage, Stage::Flood(_)) {
        node.count(Counter::SearchHits);
    }
    let via = match fetch.stage {
        _ if flags.any(Flags::FROM_SERVER) => Via::Server,
        Stage::Flood(_) | Stage::Holder { .. } => Via::Neighbour,
        _ if flags.any(Flags::REDIRECTED) => Via::Redirect,
        _ => Via::Path,
    };
    if let Some(server) = fetch.lookup.server.filter(|_| via == Via::Server) {
        node.shared.state.peers.set_lost(server, false);
        node.shared.state.servers.set_silent(&server, false, now);
        // A redirected request took a longer way.
        if !flags.any(Flags::REDIRECTED) {
            node.shared.state.neighbours.learn_distance(server, hops, now);
        }
    }
    fetch.primary = primary_of(reply);
    let provenance = &mut fetch.provenance;
    (provenance.via, provenance.holder, provenance.hops) = (via, reply.holder, hops);
    provenance.kernel = flags.any(Flags::FROM_KERNEL);
    provenance.copies = reply.header.kept.0.count_ones() as u8;
    provenance.server_hops = fetch.lookup.server.and_then(|server| node.shared.distance(&server));
}

pub(crate) fn handle_notice(cx: &mut FetchContext, sender: Addr, notice: &Notice) {
    let header = &notice.header;
    if let NoticeBody::Gone(holder) = notice.news {
        cx.node.count(Counter::FailureNotices);
        cx.contents.placement.forget_holder(cx.node, &header.id, &holder);
    }
    if cx.node.is_own_request(header)
        && let Some(tag) = cx.fetches.listening(header)
    {
        driver::update(cx, tag, |cx, fetch| take_notice(cx, fetch, sender, notice));
    }
}

/// This node's own request has come back from `holder`, which has no copy.
pub(crate) fn redirection_failed(cx: &mut FetchContext, header: &Header, holder: Addr) {
    let Some(tag) = cx.fetches.listening(header) else { return };
    driver::update(cx, tag, |_, fetch| match fetch.stage {
        Stage::Holder { addr, .. } if addr == holder => Next::Advance,
        _ => Next::Wait,
    });
}

fn take_notice(cx: &mut FetchContext, fetch: &mut Fetch, sender: Addr, notice: &Notice) -> Next {
    let is_alive =
        !matches!(notice.news, NoticeBody::Gone(_) | NoticeBody::Refused(Refusal::Unreachable));
    // A relay says "wait" whether or not the server answers it.
    if let (Stage::Server, Some(server)) = (&fetch.stage, fetch.lookup.server)
        && is_alive
        && cx.node.shared.state.servers.known_by(&sender)
            == cx.node.shared.state.servers.known_by(&server)
    {
        checks::hear(cx.node, server);
    }
    match (notice.news, &fetch.stage) {
        (NoticeBody::Wait, Stage::Server | Stage::Holder { .. })
            if cx.node.now.since(fetch.started) < timers::LONGEST_WAIT =>
        {
            // The next request is a retry still, and must not be taken for a first one.
            (fetch.lookup.tries, fetch.lookup.timed, fetch.lookup.progressed) =
                (1, None, cx.node.now);
            fetch.lookup.told_to_wait = true;
            cx.timing.set_timer(cx.node, fetch, Some(timers::WAIT_POLL));
        }
        (NoticeBody::Refused(refusal), Stage::Server | Stage::Holder { .. }) => {
            return on_refusal(cx, fetch, refusal);
        }
        (NoticeBody::Location(addr), Stage::Flood(_))
            if planner::may_use(cx.node, fetch, &addr) =>
        {
            return Next::Enter(Stage::Holder { addr, by_reverse_path: false });
        }
        (NoticeBody::Location(addr), Stage::Server) if fetch.pieces.is_some() => {
            return follow_referral(cx.node, fetch, addr);
        }
        // With no route to the server from here, there is hardly one from a neighbour.
        (NoticeBody::Gone(holder), &Stage::Holder { addr, .. })
            if holder == addr && searches_instead(cx.node, fetch) =>
        {
            return Next::Advance;
        }
        // The request is on its way to the server now, so wait as for the server.
        (NoticeBody::Gone(holder), &Stage::Holder { addr, .. })
            if holder == addr && fetch.lookup.server.is_some() =>
        {
            (fetch.stage, fetch.lookup.timed) = (Stage::Server, None);
            let wait = cx.timing.reply_wait(cx.node, fetch);
            cx.timing.set_timer(cx.node, fetch, Some(wait));
        }
        _ => {}
    }
    Next::Wait
}

/// Whether the fetch's next step is a search in place of a missing route.
fn searches_instead(node: &mut NodeContext, fetch: &Fetch) -> bool {
    matches!(fetch.lookup.plan.front(), Some(Stage::Flood(flood)) if flood.flags.any(Flags::RELAY))
        && fetch.lookup.server.is_some_and(|server| !node.shared.has_route(&server))
}

/// The server has named a router that it believes to hold the run, to spare its uplink.
fn follow_referral(node: &NodeContext, fetch: &mut Fetch, addr: Addr) -> Next {
    let asked = fetch.pieces.as_ref().map_or(&[][..], |pieces| &pieces.asked_holders);
    if asked.len() < MAX_HOLDERS && !asked.contains(&addr) && planner::may_use(node, fetch, &addr) {
        fetch.lookup.plan.push_front(Stage::Server);
        return Next::Enter(Stage::Holder { addr, by_reverse_path: false });
    }
    fetch.flags |= Flags::NO_INTERCEPT;
    Next::Enter(Stage::Server)
}

pub(super) fn on_refusal(cx: &mut FetchContext, fetch: &mut Fetch, refusal: Refusal) -> Next {
    match refusal {
        Refusal::NotShareable if fetch.pieces.is_none() => {
            return Next::Fail(Failure::Refused(refusal));
        }
        // A download that has begun waits its turn.
        Refusal::Busy if fetch.pieces.is_some() && fetch.scope == Scope::Anywhere => {
            fetch.lookup.last_error = Some(Failure::Refused(refusal));
            fetch.lookup.plan.clear();
            if cx.node.now.since(fetch.started) < timers::BUSY_WAIT {
                // Not as a retry, which no relay would merge or keep a copy of.
                (fetch.lookup.rounds, fetch.lookup.progressed) = (0, cx.node.now);
                fetch.lookup.plan.push_back(Stage::Pause);
            }
        }
        Refusal::NotShareable | Refusal::Forbidden | Refusal::OriginFailed | Refusal::Busy => {
            fetch.lookup.refusal = Some(refusal);
            fetch.lookup.exclude_peer(fetch.lookup.server.unwrap_or_default());
            // In an outage the host has searched meanwhile, for a stale copy too.
            let is_down = |it| cx.node.shared.state.is_server_down(&it, cx.node.now);
            let is_searched = fetch.pieces.is_none() && fetch.lookup.server.is_some_and(is_down);
            fetch.lookup.plan.retain(|stage| !matches!(stage, Stage::Server) && !is_searched);
        }
        Refusal::NotHeld | Refusal::Unreachable => {
            if let Stage::Holder { addr, .. } = fetch.stage {
                cx.contents.placement.forget_holder(cx.node, &fetch.id, &addr);
            }
            if fetch.scope == Scope::Once {
                fetch.lookup.refusal = Some(refusal);
            }
            // A relay's "wait" came to nothing, and must not buy it another turn.
            if refusal == Refusal::Unreachable && matches!(fetch.stage, Stage::Server) {
                fetch.lookup.progressed = fetch.started;
            }
        }
    }
    Next::Advance
}

/// Excludes the holder of an item that failed its checks.
pub(super) fn reject(node: &mut NodeContext, fetch: &mut Fetch, holder: Addr, error: ItemError) {
    node.count_rejected(error);
    fetch.lookup.last_error = Some(Failure::Rejected { holder, error });
    // Where items are signed, a true signature on other bytes is a forgery too.
    // The sender of a bad piece is known for certain, and would be asked for every segment.
    // A server that lacks a key may be given one, and then has to sign anew what it has stored.
    if error == ItemError::Untrusted && Some(holder) == fetch.lookup.server {
        fetch.flags |= Flags::RELOAD.when(fetch.pieces.is_none());
    } else if !node.config().trust.0.is_empty() || fetch.pieces.is_some() {
        node.block(holder, Offence::Forgery);
    }
    // The holder's name is its own word, so a second bad item rules out interception, and a
    // third the server.
    if fetch.flags.any(Flags::NO_INTERCEPT) {
        fetch.lookup.refusal = Some(Refusal::NotHeld);
        fetch.lookup.exclude_peer(fetch.lookup.server.unwrap_or(holder));
    } else if fetch.lookup.excluded.contains(&holder) || fetch.lookup.excluded.len() > 2 {
        fetch.flags |= Flags::NO_INTERCEPT;
    }
    if Some(holder) == fetch.lookup.server {
        fetch.flags |= Flags::NO_INTERCEPT;
    } else {
        fetch.lookup.exclude_peer(holder);
    }
}
