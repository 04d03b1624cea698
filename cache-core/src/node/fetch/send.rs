//! The requests and searches that a fetch sends.

use std::time::Duration;

use cache_common::Addr;
use cache_common::wire::{Flags, FrameSet, Header, Kind, Prefix, Request};

use super::record::{Fetch, Scope};
use super::stage::{Stage, TimedRequest};
use super::timing::Timing;
use crate::node::env::Env;
use crate::node::next_hop;
use crate::node::zone::reverse_paths::ReversePaths;
use crate::schemes::Flood;
use crate::wire::{Query, Search};
use crate::{Action, Counter, FetchStep};

/// Makes the next try of a [`Stage::Server`] or [`Stage::Holder`].
pub(crate) fn ask(env: &mut Env, timing: &Timing, paths: &ReversePaths, fetch: &mut Fetch) {
    let retry = fetch.lookup.tries > 0 || fetch.lookup.rounds > 1;
    let mut wait = timing.reply_wait(env, fetch);
    if let Some(timer) = holder_timer(env, fetch) {
        (wait, fetch.lookup.tries) = (wait.min(timer), fetch.stage.tries());
    }
    let timed =
        TimedRequest { target: fetch.target(), attempt: fetch.lookup.attempt, sent: env.now };
    fetch.lookup.timed = (!retry).then_some(timed);
    request(env, timing, paths, fetch, retry);
    fetch.lookup.tries = fetch.lookup.tries.saturating_add(1);
    timing.set_timer(env, fetch, Some(wait));
}

/// A `retry` makes no detours, in case a daemon on the way is what failed.
pub(crate) fn request(
    env: &mut Env,
    timing: &Timing,
    paths: &ReversePaths,
    fetch: &mut Fetch,
    retry: bool,
) {
    let (server, target) = (fetch.lookup.server.unwrap_or_default(), fetch.target());
    let by_reverse_path = matches!(fetch.stage, Stage::Holder { by_reverse_path: true, .. });
    let mut header = header(env, fetch, Kind::REQUEST, &target);
    header.frames.0 &= fetch.assembly.missing().0;

    // Every other round goes the other way. From daemon to daemon, each link retries for
    // itself; end to end, a frozen daemon is no obstacle.
    let other_way = env.settings().retry_relay
        && !timing.is_congested(env)
        && fetch.lookup.rounds.is_multiple_of(2)
        && fetch.lookup.rounds > 0;
    let relay = by_reverse_path || fetch.flags.any(Flags::RELAY) != other_way;
    header.flags = header.flags.without(Flags::RELAY)
        | if relay { Flags::RELAY } else { Flags::NO_DETOURS.when(retry) };

    let mut request =
        Request { header, server, attempt: fetch.lookup.attempt, ..Request::default() };
    if matches!(fetch.stage, Stage::Holder { .. }) {
        request.redirect(target, header.requester);
    }
    let reverse = paths.next_hop(env, &target).filter(|_| by_reverse_path);
    let to = reverse.unwrap_or_else(|| next_hop::for_request(env, &request));
    let mut query = match &fetch.pieces {
        Some(pieces) => Query::of_run(request, &pieces.run),
        // A holder sends the request on to the server if its copy has gone.
        None => Query::with_attachment(request, fetch.key.as_ref(), &fetch.attachment),
    };
    query.set_first_pieces(fetch.first_pieces.clone());
    let datagram = query.emit(Kind::REQUEST);
    env.act(Action::Send { to, datagram, fetch: Some(fetch.tag) });
    fetch.lookup.attempt = fetch.lookup.attempt.wrapping_add(1);
}

pub(crate) fn search(env: &mut Env, fetch: &mut Fetch, flood: Flood) {
    let server = fetch
        .lookup
        .server
        .filter(|it| fetch.scope == Scope::Anywhere && !fetch.lookup.excluded.contains(it));
    let family = fetch.lookup.server.unwrap_or(env.addresses().primary());
    let mut header = header(env, fetch, Kind::SEARCH, &family);
    // Whoever failed this fetch may well be the first to answer again.
    let every_offer = fetch.lookup.rounds > 1 || !fetch.lookup.excluded.is_empty();
    header.flags = header.flags & (Flags::STALE_OK | Flags::OFFER_ONLY | Flags::PIECES)
        | flood.flags
        | Flags::NO_DETOURS.when(every_offer);
    let search = Search {
        header,
        server: server.unwrap_or_default(),
        evicted: flood.evicted,
        radius: flood.radius,
        attempt: fetch.lookup.attempt,
        reserved: [0; 2],
    };
    fetch.lookup.attempt = fetch.lookup.attempt.wrapping_add(1);
    fetch.record_step(env.now, FetchStep::Search(flood.radius));
    env.count(Counter::Searches);
    env.act(Action::Broadcast(search.emit()));
}

fn header(env: &Env, fetch: &Fetch, kind: Kind, peer: &Addr) -> Header {
    Header {
        prefix: Prefix { hops: fetch.base, ..Prefix::new(kind) },
        flags: fetch.flags,
        tag: fetch.tag.0.into(),
        port: env.config().port.into(),
        frames: FrameSet(!fetch.pieces.as_ref().map_or(0, |pieces| pieces.run.pieces.0)),
        id: fetch.id,
        requester: env.addresses().toward(peer),
        ..Header::default()
    }
}

/// The one chance of a holder that is asked first, where the scheme gives it no more.
fn holder_timer(env: &mut Env, fetch: &Fetch) -> Option<Duration> {
    let Stage::Holder { addr, .. } = fetch.stage else { return None };
    let first = fetch.lookup.attempt == 0
        && fetch.scope == Scope::Anywhere
        && fetch.lookup.server.is_some();
    // A request for pieces queues behind the pieces of the last one.
    let timer = env.profile().holder_timer.filter(|_| first && fetch.pieces.is_none())?;
    Some(timer * env.cx.distance(&addr).map_or(1, |hops| hops.0.into()))
}
