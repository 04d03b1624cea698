//! What a fetch does with the frames and offers that answer it.

use cache_common::wire::{Flags, MAX_INLINE_KEY, MAX_SMALL_ITEM, Reply};
use cache_common::{Addr, Hops, Version};

use super::{checks, recovery};
use crate::node::answer::primary_of;
use crate::node::env::Env;
use crate::node::fetch::fetcher::Fetcher;
use crate::node::fetch::record::Fetch;
use crate::node::fetch::stage::{Next, PullPath, Stage};
use crate::node::fetch::timing::Timing;
use crate::node::fetch::{driver, planner, send};
use crate::node::store::placement::NEEDED;
use crate::wire::{Frame, Offer};
use crate::{Counter, Failure, FetchId, Provenance, Refusal, Remaining, SmallItem, Source, Via};

pub(crate) fn handle_frame(fetcher: &mut Fetcher, source: Source, frame: &Frame) {
    with_reply(fetcher, &frame.reply, |fetcher, fetch| take_frame(fetcher, fetch, source, frame));
}

pub(crate) fn handle_offer(fetcher: &mut Fetcher, source: Source, offer: &Offer) {
    with_reply(fetcher, &offer.reply, |fetcher, fetch| take_offer(fetcher, fetch, source, offer));
}

/// Lends `event` the fetch that `reply` answers, if that can use it.
fn with_reply(
    fetcher: &mut Fetcher,
    reply: &Reply,
    event: impl FnOnce(&mut Fetcher, &mut Fetch) -> Next,
) {
    if let Some(tag) = fetcher.fetches.listening(&reply.header) {
        driver::update(fetcher, tag, |fetcher, fetch| {
            if accepts(fetcher, fetch, reply) { event(fetcher, fetch) } else { Next::Wait }
        });
    } else if reply.is_first_datagram() && !reply.header.flags.any(Flags::FOUND) {
        // A search is answered by many, but a request only if it was sent again.
        fetcher
            .env
            .cx
            .state
            .congestion
            .answered_again(FetchId(reply.header.tag.get()), fetcher.env.now);
    }
}

/// Whether the fetch can use `reply`. If not, it may ask again past the sender.
fn accepts(fetcher: &mut Fetcher, fetch: &mut Fetch, reply: &Reply) -> bool {
    let from_server = reply.header.flags.any(Flags::FROM_SERVER);
    // An offer of what is still arriving may have no lifetime yet.
    let usable = Remaining(reply.remaining.get()).is_fresh()
        || reply.version == Version::UNKNOWN
        || fetch.flags.any(Flags::STALE_OK);
    // Anybody can claim to be the server, which may also have several addresses.
    let surely_server = Some(reply.holder) == fetch.lookup.server
        || fetch.flags.any(Flags::NO_INTERCEPT)
        || !fetcher.env.is_blocked(&reply.holder);
    if from_server && surely_server || usable && planner::may_use(fetcher.env, fetch, &reply.holder)
    {
        return true;
    }
    // It stands in the way of the server or of a holder, and would answer every retry.
    let in_the_way = match fetch.stage {
        Stage::Holder { addr, .. } => fetch.pieces.is_some() && addr != reply.holder,
        _ => matches!(fetch.stage, Stage::Server),
    };
    if in_the_way && !fetch.flags.any(Flags::NO_INTERCEPT) {
        fetch.flags |= Flags::NO_INTERCEPT;
        send::ask(fetcher.env, fetcher.timing, fetcher.paths, fetch);
    }
    false
}

fn take_frame(fetcher: &mut Fetcher, fetch: &mut Fetch, source: Source, frame: &Frame) -> Next {
    let reply = &frame.reply;
    if fetch.assembly.add(frame) {
        (fetch.lookup.tries, fetch.lookup.progressed) = (0, fetcher.env.now);
        let wait = fetcher.timing.reply_wait(fetcher.env, fetch);
        fetcher.timing.set_timer(fetcher.env, fetch, Some(wait));
    }
    let Some(bytes) = fetch.assembly.take_whole() else {
        return Next::Wait;
    };
    match SmallItem::verify(bytes, &fetch.id, &fetcher.env.config().trust) {
        Ok(item) => {
            record_reply(fetcher.env, fetcher.timing, fetch, reply);
            // An offer proves less, and a kernel answers for a daemon that is frozen.
            if fetch.provenance.via == Via::Server && !fetch.provenance.kernel {
                fetch
                    .lookup
                    .server
                    .into_iter()
                    .for_each(|server| checks::hear(fetcher.env, server));
            }
            if fetch.provenance.copies > 0 {
                fetch.provenance.copies_at = vec![source.addr];
            }
            let expiry = Remaining(reply.remaining.get()).from_now(fetcher.env.now);
            Next::Deliver(Box::new(item), expiry)
        }
        Err(error) => {
            recovery::reject(fetcher.env, fetch, reply.holder, error);
            if fetch.lookup.refusal.is_none() && matches!(fetch.stage, Stage::Server) {
                fetch.lookup.plan.push_front(Stage::Server);
            }
            Next::Advance
        }
    }
}

fn take_offer(fetcher: &mut Fetcher, fetch: &mut Fetch, source: Source, offer: &Offer) -> Next {
    let mut reply = offer.reply;
    let flags = reply.header.flags;

    // A server may answer from another address than the one that it was asked at.
    if flags.any(Flags::FROM_SERVER) && !fetcher.env.addresses().allows(&reply.holder) {
        reply.holder = fetch.lookup.server.unwrap_or_default();
    }
    // A server that knows no pieces offers anything.
    if fetch.pieces.is_some() && !flags.any(Flags::PIECES) {
        return recovery::on_refusal(fetcher, fetch, Refusal::Forbidden);
    }
    let found = flags.any(Flags::FOUND);
    let early = fetch.lookup.hedging.search.is_some() && matches!(fetch.stage, Stage::Server);
    if found && !early && !matches!(fetch.stage, Stage::Flood(_) | Stage::Pause)
        || !fetcher.env.addresses().allows(&reply.holder)
        || flags.any(Flags::RELAY) && !fetcher.env.addresses().allows(&source.addr)
    {
        return Next::Wait;
    }

    let key_fits = fetch.key.as_ref().is_some_and(|key| key.as_bytes().len() <= MAX_INLINE_KEY);
    if found && key_fits && reply.len.get() <= MAX_SMALL_ITEM as u64 {
        fetcher.env.count(Counter::SearchHits);
        // Where the offer was also a route reply (CLIR, 3.3), the request takes that route.
        let (addr, relay) = (reply.holder, flags.any(Flags::RELAY));
        let routed = relay && !early && fetcher.env.cx.routed_hops(&addr).is_some();
        if routed && fetch.lookup.server == Some(addr) {
            return Next::Enter(Stage::Server);
        }
        return Next::Enter(Stage::Holder { addr, by_reverse_path: relay && !routed });
    }

    record_reply(fetcher.env, fetcher.timing, fetch, &reply);
    if let Some(fallback) = fetch.seed_fallback() {
        let (Provenance { holder, hops, .. }, env) = (&fetch.provenance, &mut *fetcher.env);
        env.cx.state.neighbours.learn_distance(*holder, *hops, env.now);
        if !fallback.is_beaten(env, holder, *hops) {
            return Next::Fail(Failure::Refused(Refusal::NotHeld));
        }
    }
    let is_run = fetch.pieces.is_some();
    let kept =
        offer.list.0.iter().enumerate().filter(|&(at, entry)| {
            reply.header.kept.contains(at) || is_run && entry.score == NEEDED
        });
    let is_usable = |it: &Addr| {
        if is_run {
            planner::may_use(fetcher.env, fetch, it)
        } else {
            fetcher.env.addresses().allows(it)
        }
    };
    let stops = kept.map(|(_, entry)| entry.addr).filter(is_usable).collect();
    fetch.provenance.copies_at = stops;
    let (first, rest) = match fetch.provenance.copies_at.split_first() {
        _ if flags.any(Flags::RELAY) => (source.endpoint(), vec![reply.holder]),
        Some((first, rest)) => (fetcher.env.peer(*first), [rest, &[reply.holder]].concat()),
        None => (fetcher.env.peer(reply.holder), Vec::new()),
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
fn record_reply(env: &mut Env, timing: &mut Timing, fetch: &mut Fetch, reply: &Reply) {
    let (now, flags) = (env.now, reply.header.flags);
    let hops = Hops(reply.distance.0.saturating_sub(fetch.base.0).max(1));
    timing.answered(env, fetch, reply.attempt);
    if matches!(fetch.stage, Stage::Flood(_)) {
        env.count(Counter::SearchHits);
    }
    let via = match fetch.stage {
        _ if flags.any(Flags::FROM_SERVER) => Via::Server,
        Stage::Flood(_) | Stage::Holder { .. } => Via::Neighbour,
        _ if flags.any(Flags::REDIRECTED) => Via::Redirect,
        _ => Via::Path,
    };
    if let Some(server) = fetch.lookup.server.filter(|_| via == Via::Server) {
        env.cx.state.peers.set_lost(server, false);
        env.cx.state.servers.set_silent(&server, false, now);
        // A redirected request took a longer way.
        if !flags.any(Flags::REDIRECTED) {
            env.cx.state.neighbours.learn_distance(server, hops, now);
        }
    }
    fetch.primary = primary_of(reply);
    let provenance = &mut fetch.provenance;
    (provenance.via, provenance.holder, provenance.hops) = (via, reply.holder, hops);
    provenance.kernel = flags.any(Flags::FROM_KERNEL);
    provenance.copies = reply.header.kept.0.count_ones() as u8;
    provenance.server_hops = fetch.lookup.server.and_then(|server| env.cx.distance(&server));
}
