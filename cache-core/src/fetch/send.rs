//! The requests and searches that a fetch sends, and when it retries, hedges and gives up.
//!
//! A retry waits until silence can hardly be anything else. A hedge goes as soon as the answer is
//! later than usual, as TCP's tail loss probe does. On a lossy link it is the request again. On a
//! broken route that is no use, so it is the scheme's search, whose reverse path needs no route.

use std::time::Duration;

use cache_common::wire::{Flags, FrameSet, Header, Kind, Prefix, Request};
use cache_common::{Addr, Hops};

use super::record::{Fetch, Hedging, Scope, Stage, TimedRequest};
use crate::context::NodeContext;
use crate::delivery::next_hop;
use crate::discovery::ReversePaths;
use crate::host::{Action, Counter, FetchStep};
use crate::schemes::Flood;
use crate::timers::{self, Timer};
use crate::wire::{Query, Search};

/// The most hedges of one fetch. The wait doubles after every second one.
const MAX_HEDGES: u8 = 8;
/// A search costs a flood, so until one has helped, it comes only after so many repeats.
const REPEATS_FIRST: u8 = 2;
/// How much longer than the broken route a way round it may be.
const DETOUR: Hops = Hops(2);
/// A download that has begun waits so many times as long, because its silence is probably a queue.
const DOWNLOAD_PATIENCE: u32 = 3;
/// The needless hedges that one loss pays for. A lost request costs far more time than a
/// duplicate costs air.
const WORTH: u8 = 4;
const MAX_CREDIT: u8 = 12;
/// A search that goes first always seems to be what helped, so repeats get another chance after
/// this many losses.
const SEARCHES_FIRST: u8 = 8;

/// Makes the next try of a [`Stage::Server`] or [`Stage::Holder`].
pub(super) fn ask(
    node: &mut NodeContext,
    timing: &Timing,
    paths: &ReversePaths,
    fetch: &mut Fetch,
) {
    let retry = fetch.lookup.tries > 0 || fetch.lookup.rounds > 1;
    let mut wait = timing.reply_wait(node, fetch);
    if let Some(timer) = holder_timer(node, fetch) {
        (wait, fetch.lookup.tries) = (wait.min(timer), fetch.stage.tries());
    }
    let timed =
        TimedRequest { target: fetch.target(), attempt: fetch.lookup.attempt, sent: node.now };
    fetch.lookup.timed = (!retry).then_some(timed);
    request(node, timing, paths, fetch, retry);
    fetch.lookup.tries = fetch.lookup.tries.saturating_add(1);
    timing.set_timer(node, fetch, Some(wait));
}

/// A `retry` makes no detours, in case a daemon on the way is what failed.
pub(super) fn request(
    node: &mut NodeContext,
    timing: &Timing,
    paths: &ReversePaths,
    fetch: &mut Fetch,
    retry: bool,
) {
    let (server, target) = (fetch.lookup.server.unwrap_or_default(), fetch.target());
    let by_reverse_path = matches!(fetch.stage, Stage::Holder { by_reverse_path: true, .. });
    let mut header = header(node, fetch, Kind::REQUEST, &target);
    header.frames.0 &= fetch.assembly.missing().0;

    // Every other round goes the other way. From daemon to daemon, each link retries for
    // itself; end to end, a frozen daemon is no obstacle.
    let other_way = node.settings().retry_relay
        && !timing.is_congested(node)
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
    let reverse = paths.next_hop(node, &target).filter(|_| by_reverse_path);
    let to = reverse.unwrap_or_else(|| next_hop::for_request(node, &request));
    let mut query = match &fetch.pieces {
        Some(pieces) => Query::of_run(request, &pieces.run),
        // A holder sends the request on to the server if its copy has gone.
        None => Query::with_attachment(request, fetch.key.as_ref(), &fetch.attachment),
    };
    query.set_first_pieces(fetch.first_pieces.clone());
    let datagram = query.emit(Kind::REQUEST);
    node.act(Action::Send { to, datagram, fetch: Some(fetch.tag) });
    fetch.lookup.attempt = fetch.lookup.attempt.wrapping_add(1);
}

pub(super) fn search(node: &mut NodeContext, fetch: &mut Fetch, flood: Flood) {
    let server = fetch
        .lookup
        .server
        .filter(|it| fetch.scope == Scope::Anywhere && !fetch.lookup.excluded.contains(it));
    let family = fetch.lookup.server.unwrap_or(node.addresses().primary());
    let mut header = header(node, fetch, Kind::SEARCH, &family);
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
    fetch.record_step(node.now, FetchStep::Search(flood.radius));
    node.count(Counter::Searches);
    node.act(Action::Broadcast(search.emit()));
}

fn header(node: &NodeContext, fetch: &Fetch, kind: Kind, peer: &Addr) -> Header {
    Header {
        prefix: Prefix { hops: fetch.base, ..Prefix::new(kind) },
        flags: fetch.flags,
        tag: fetch.tag.0.into(),
        port: node.config().port.into(),
        frames: FrameSet(!fetch.pieces.as_ref().map_or(0, |pieces| pieces.run.pieces.0)),
        id: fetch.id,
        requester: node.addresses().toward(peer),
        ..Header::default()
    }
}

/// The one chance of a holder that is asked first, where the scheme gives it no more.
fn holder_timer(node: &mut NodeContext, fetch: &Fetch) -> Option<Duration> {
    let Stage::Holder { addr, .. } = fetch.stage else { return None };
    let first = fetch.lookup.attempt == 0
        && fetch.scope == Scope::Anywhere
        && fetch.lookup.server.is_some();
    // A request for pieces queues behind the pieces of the last one.
    let timer = node.profile().holder_timer.filter(|_| first && fetch.pieces.is_none())?;
    Some(timer * node.shared.distance(&addr).map_or(1, |hops| hops.0.into()))
}

#[derive(Default)]
pub(crate) struct Timing {
    losses: Losses,
}

impl Timing {
    /// How long the present stage waits for its next datagram.
    pub(crate) fn reply_wait(&self, node: &NodeContext, fetch: &Fetch) -> Duration {
        let (state, settings) = (&*node.shared.state, node.settings());
        let measured = state.peers.usual(&fetch.target());
        let timeout = measured.map_or(settings.retry_first.0, |it| {
            it.min(timers::LONGEST_TIMEOUT).max(settings.retry_floor.0)
        });
        timeout.max(state.congestion.backoff()) * (2 + u32::from(fetch.lookup.tries.min(4))) / 2
    }

    pub(super) fn may_go_on(
        &self,
        node: &NodeContext,
        fetch: &Fetch,
        continues_download: bool,
    ) -> bool {
        let mut patience = node.settings().retry_patience.0;
        if continues_download {
            patience *= DOWNLOAD_PATIENCE;
        }
        // While the server is known to be gone, applications should hear so quickly.
        if fetch.lookup.server.is_some_and(|server| node.shared.state.peers.is_lost(&server)) {
            patience /= 4;
        }
        match fetch.scope {
            Scope::Once => false,
            Scope::Nearby => fetch.lookup.rounds < 2,
            Scope::Anywhere | Scope::Relay => node.now.since(fetch.lookup.progressed) < patience,
        }
    }

    pub(super) fn is_congested(&self, node: &NodeContext) -> bool {
        node.shared.state.congestion.is_on(node.settings())
    }

    /// Sets the fetch's timer, or with `None` stops it. Its next hedge follows from that.
    pub(crate) fn set_timer(
        &self,
        node: &mut NodeContext,
        fetch: &mut Fetch,
        after: Option<Duration>,
    ) {
        let due = after.map(|after| node.now + after);
        node.shared.state.timers.reset(Timer::Fetch(fetch.tag), &mut fetch.lookup.due, due);
        node.shared.state.timers.reset(
            Timer::Hedge(fetch.tag),
            &mut fetch.lookup.hedging.due,
            None,
        );
        if due.is_some() {
            self.arm_hedge(node, fetch);
        }
    }

    /// How long an answer from `peer` may take before it is hedged, if that is worth doing.
    pub(super) fn hedge_wait(
        &self,
        node: &NodeContext,
        fetch: &Fetch,
        peer: &Addr,
    ) -> Option<Duration> {
        // A fetch that has begun to hedge goes on, or it might never get as far as its search.
        if fetch.lookup.hedging.sent == 0 {
            self.losses.likely()?;
        }
        let (least, trips) = (node.profile().hedge?, &node.shared.state.peers);
        let usual = trips.usual(peer).or_else(|| trips.usual(&fetch.lookup.server?))?;
        (!self.is_congested(node)).then_some(usual.max(least))
    }

    /// Sets the timer for the fetch's next hedge, unless its next retry comes first.
    fn arm_hedge(&self, node: &mut NodeContext, fetch: &mut Fetch) {
        if fetch.scope != Scope::Anywhere
            || !fetch.stage.is_asking()
            || fetch.lookup.told_to_wait
            || fetch.lookup.hedging.sent >= MAX_HEDGES
        {
            return;
        }
        let Some(wait) = self.hedge_wait(node, fetch, &fetch.target()) else { return };
        let doublings = match self.losses.likely() {
            Some(Loss::BrokenRoute) => fetch.lookup.hedging.sent + 1,
            _ => fetch.lookup.hedging.sent / 2,
        };
        let due = node.now + wait * (1 << doublings);
        if fetch.lookup.due.is_some_and(|retry| due < retry) {
            node.shared.state.timers.reset(
                Timer::Hedge(fetch.tag),
                &mut fetch.lookup.hedging.due,
                Some(due),
            );
        }
    }

    /// The search that the plan has in store for a silent server, if it is time to send that.
    pub(crate) fn early_search(&self, node: &mut NodeContext, fetch: &Fetch) -> Option<Flood> {
        let (Stage::Server, Some(&Stage::Flood(flood))) = (&fetch.stage, fetch.lookup.plan.front())
        else {
            return None;
        };
        let (sent, silence) = (fetch.lookup.hedging.sent, node.now.since(fetch.lookup.progressed));
        let patience = node.profile().holder_timer.unwrap_or_default();
        let unanswered = sent + 1 == MAX_HEDGES || sent >= REPEATS_FIRST && silence >= patience;
        let broken = self.losses.likely() == Some(Loss::BrokenRoute);
        if fetch.lookup.hedging.search.is_some() || !broken && !unanswered {
            return None;
        }
        let reach =
            node.shared.distance(&fetch.lookup.server?).map_or(flood.radius, |hops| hops + DETOUR);
        Some(Flood { radius: flood.radius.min(reach), ..flood })
    }

    pub(crate) fn hedge_sent(&mut self, node: &mut NodeContext, fetch: &mut Fetch) {
        fetch.lookup.hedging.sent += 1;
        self.losses.spend();
        self.arm_hedge(node, fetch);
    }

    /// The fetch's `attempt` has been answered.
    pub(crate) fn answered(&mut self, node: &mut NodeContext, fetch: &mut Fetch, attempt: u8) {
        let (state, now) = (&mut *node.shared.state, node.now);
        if let Some(timed) = fetch.lookup.timed.take().filter(|timed| timed.attempt == attempt) {
            state.peers.time_reply(timed.target, now.since(timed.sent));
            state.congestion.answered(now.since(timed.sent));
        } else if fetch.lookup.retried && fetch.lookup.hedging.sent == 0 {
            // After a hedge, a second answer would say nothing about the retry.
            state.congestion.answered_after_retry(fetch.tag, now);
        }
        self.record_loss(fetch, attempt);
    }

    /// If an attempt before this one has not been answered, it was lost.
    fn record_loss(&mut self, fetch: &mut Fetch, attempt: u8) {
        let Hedging { sent, silent, search, .. } = &mut fetch.lookup.hedging;
        if silent.take().is_some_and(|silent| is_after(attempt, silent))
            && !fetch.lookup.told_to_wait
        {
            let cause = search.map(|search| match fetch.stage {
                Stage::Server => Loss::LossyLink,
                _ if is_after(search, attempt) => Loss::LossyLink,
                _ => Loss::BrokenRoute,
            });
            self.losses.record(*sent, cause);
        }
    }
}

/// Attempts wrap.
fn is_after(attempt: u8, other: u8) -> bool {
    attempt.wrapping_sub(other).cast_signed() > 0
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Loss {
    /// Asking again gets through.
    LossyLink,
    /// Only a search gets through.
    BrokenRoute,
}

/// Whether silence has lately meant loss here, or only slowness.
///
/// Each hedge is paid for, and only losses earn. So a mesh that loses nothing is never hedged, and
/// hedging ends soon after it has stopped helping.
#[derive(Debug, Default)]
struct Losses {
    /// Hedges that may still be sent.
    credit: u8,
    /// Losses that will yet be put down to a broken route.
    searches_first: u8,
}

impl Losses {
    /// What a silence probably means; `None` if only that the answer is slow.
    fn likely(&self) -> Option<Loss> {
        let cause = if self.searches_first > 0 { Loss::BrokenRoute } else { Loss::LossyLink };
        (self.credit > 0).then_some(cause)
    }

    fn spend(&mut self) {
        self.credit = self.credit.saturating_sub(1);
    }

    /// A fetch lost a request, and sent `hedges`. The `cause` is known only if it searched.
    fn record(&mut self, hedges: u8, cause: Option<Loss>) {
        self.credit = (self.credit + hedges + WORTH).min(MAX_CREDIT);
        self.searches_first = match cause {
            Some(Loss::BrokenRoute) => self.searches_first.checked_sub(1).unwrap_or(SEARCHES_FIRST),
            Some(Loss::LossyLink) => 0,
            None => self.searches_first,
        };
    }
}
