//! What a fetch does with the frames, offers and notices that answer it.

use std::time::Duration;

use cache_common::wire::{Flags, Header, MAX_INLINE_KEY, MAX_SMALL_ITEM, Reply};
use cache_common::{Addr, Hops};

use super::fetch::{Fetch, Scope};
use super::placement::NEEDED;
use super::resolve::Stage;
use super::transfer::Link;
use super::{EventContext, Failure, FetchId, Via};
use crate::wire::{Frame, Notice, NoticeBody, Offer};
use crate::{Counter, ItemError, Refusal, Remaining, SmallItem, Source};

/// How long "wait" keeps a fetch alive: longer than any server gives its origin.
const LONGEST_WAIT: Duration = Duration::from_secs(90);

/// How often a fetch that was told to wait asks again.
const WAIT_POLL: Duration = Duration::from_millis(500);

/// How long a holder that sent a forgery is passed over.
const DISTRUST: Duration = Duration::from_secs(600);

/// The primary copy's holder, if the reply's own copy is secondary.
pub(super) fn primary_of(reply: &Reply) -> Option<(Addr, Hops)> {
    reply.primary.some().map(|addr| (addr, reply.primary_hops))
}

impl EventContext<'_> {
    pub(super) fn is_mine(&self, header: &Header) -> bool {
        self.addresses().is_local(&header.requester) && header.port.get() == self.config().port
    }

    /// Whether `header` is of a request that this node has made and still cares about.
    pub(super) fn is_awaited(&self, header: &Header) -> bool {
        let fetch = self.traffic.fetches.get(FetchId(header.tag.get()));
        self.is_mine(header) && fetch.is_some_and(|fetch| fetch.id == header.id)
    }

    pub(super) fn is_distrusted(&self, holder: &Addr) -> bool {
        self.traffic.distrusted.peek(holder).is_some_and(|&until| self.cx.now < until)
    }

    /// Takes out the fetch that `header` answers, if it still listens.
    pub(super) fn answered_fetch(&mut self, header: &Header) -> Option<Box<Fetch>> {
        let tag = FetchId(header.tag.get());
        let fetch = self.traffic.fetches.get(tag)?;
        if fetch.id != header.id || fetch.stage.is_with_host() {
            return None;
        }
        self.traffic.fetches.take(tag)
    }

    /// As [`Self::answered_fetch`], if the fetch can use `reply`.
    fn replied_fetch(&mut self, reply: &Reply) -> Option<Box<Fetch>> {
        let Some(mut fetch) = self.answered_fetch(&reply.header) else {
            // A search is answered by many.
            if reply.is_first_datagram() && !reply.header.flags.any(Flags::FOUND) {
                self.traffic
                    .round_trips
                    .answered_again(FetchId(reply.header.tag.get()), self.cx.now);
            }
            return None;
        };
        let from_server = reply.header.flags.any(Flags::FROM_SERVER);
        // An offer of what is still arriving may have no lifetime yet.
        let usable = Remaining(reply.remaining.get()).is_fresh()
            || reply.version == crate::Version::UNKNOWN
            || fetch.flags.any(Flags::STALE_OK);
        // Anybody can claim to be the server, which may also go by several addresses.
        let surely_server = Some(reply.holder) == fetch.lookup.server
            || fetch.flags.any(Flags::NO_INTERCEPT)
            || !self.is_distrusted(&reply.holder);
        if from_server && surely_server || usable && self.may_use(&fetch, &reply.holder) {
            return Some(fetch);
        }
        // It stands in the way of the server or of a holder, and would answer every retry.
        let in_the_way = match fetch.stage {
            Stage::Holder { addr, .. } => fetch.pieces.is_some() && addr != reply.holder,
            _ => matches!(fetch.stage, Stage::Server),
        };
        if in_the_way && !fetch.flags.any(Flags::NO_INTERCEPT) {
            fetch.flags |= Flags::NO_INTERCEPT;
            self.ask(&mut fetch);
        }
        self.park(fetch);
        None
    }

    pub(super) fn handle_frame(&mut self, source: Source, frame: &Frame) {
        self.cx.state.counters.add(Counter::ReplyBytes, frame.payload.len() as u64);
        let reply = &frame.reply;
        if !self.is_mine(&reply.header) {
            return self.handle_tunnelled(source, frame);
        }
        let Some(mut fetch) = self.replied_fetch(reply) else { return };
        if fetch.assembly.add(frame) {
            (fetch.lookup.tries, fetch.lookup.progressed) = (0, self.cx.now);
            let wait = self.reply_wait(&fetch);
            self.wake(&mut fetch, Some(wait));
        }
        let Some(bytes) = fetch.assembly.take_whole() else {
            self.park(fetch);
            return;
        };
        match SmallItem::verify(bytes, &fetch.id, &self.config().trust) {
            Ok(item) => {
                self.credit(&mut fetch, reply);
                if fetch.provenance.copies > 0 {
                    fetch.provenance.copies_at = vec![source.addr];
                }
                let expiry = Remaining(reply.remaining.get()).from_now(self.cx.now);
                self.finish_small(fetch, item, expiry);
            }
            Err(error) => {
                self.reject(&mut fetch, reply.holder, error);
                if fetch.lookup.refusal.is_none() && matches!(fetch.stage, Stage::Server) {
                    fetch.lookup.plan.push_front(Stage::Server);
                }
                self.advance(fetch);
            }
        }
    }

    /// Passes over the holder of an item that failed its checks.
    pub(super) fn reject(&mut self, fetch: &mut Fetch, holder: Addr, error: ItemError) {
        self.count_rejected(error);
        fetch.lookup.trouble = Some(Failure::Rejected { holder, error });
        // Where items are signed, a true signature on other bytes is a forgery too.
        // The sender of a bad piece is known for certain, and would be asked for every segment.
        if !self.config().trust.0.is_empty() || fetch.pieces.is_some() {
            self.traffic.distrusted.put(holder, self.cx.now + DISTRUST);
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

    pub(super) fn count_rejected(&mut self, error: ItemError) {
        let forged = error == ItemError::Untrusted;
        self.cx.count(if forged { Counter::Forged } else { Counter::Corrupt });
    }

    pub(super) fn handle_offer(&mut self, source: Source, offer: &Offer) {
        let mut reply = offer.reply;
        let flags = reply.header.flags;
        if flags.any(Flags::FOUND) && flags.any(Flags::RELAY) {
            self.follow_reverse_path(source, offer);
        }
        if !self.is_mine(&reply.header) {
            return;
        }
        let Some(mut fetch) = self.replied_fetch(&reply) else { return };
        // A server may go by another address than the one that it was asked at.
        if flags.any(Flags::FROM_SERVER) && !self.addresses().allows(&reply.holder) {
            reply.holder = fetch.lookup.server.unwrap_or_default();
        }
        // A server that knows no pieces offers anything.
        if fetch.pieces.is_some() && !flags.any(Flags::PIECES) {
            return self.on_refusal(fetch, Refusal::Forbidden);
        }
        let found = flags.any(Flags::FOUND);
        let early = fetch.lookup.hedging.search.is_some() && matches!(fetch.stage, Stage::Server);
        if found && !early && !matches!(fetch.stage, Stage::Flood(_) | Stage::Pause)
            || !self.addresses().allows(&reply.holder)
            || flags.any(Flags::RELAY) && !self.addresses().allows(&source.addr)
        {
            self.park(fetch);
            return;
        }

        let key_fits = fetch.key.as_ref().is_some_and(|key| key.as_bytes().len() <= MAX_INLINE_KEY);
        if found && key_fits && reply.len.get() <= MAX_SMALL_ITEM as u64 {
            self.cx.count(Counter::SearchHits);
            // Where the offer was also a route reply (CLIR, 3.3), the request takes that route.
            let (addr, relay) = (reply.holder, flags.any(Flags::RELAY));
            let routed = relay && !early && self.cx.routed_hops(&addr).is_some();
            if routed && fetch.lookup.server == Some(addr) {
                return self.enter(fetch, Stage::Server);
            }
            return self.enter(fetch, Stage::Holder { addr, by_trail: relay && !routed });
        }

        self.credit(&mut fetch, &reply);
        let is_run = fetch.pieces.is_some();
        let kept = offer.list.0.iter().enumerate().filter(|&(at, entry)| {
            reply.header.kept.contains(at) || is_run && entry.score == NEEDED
        });
        let is_usable =
            |it: &Addr| if is_run { self.may_use(&fetch, it) } else { self.addresses().allows(it) };
        let stops = kept.map(|(_, entry)| entry.addr).filter(is_usable).collect();
        fetch.provenance.copies_at = stops;
        let (first, rest) = match fetch.provenance.copies_at.split_first() {
            _ if flags.any(Flags::RELAY) => (source.endpoint(), vec![reply.holder]),
            Some((first, rest)) => (self.peer(*first), [rest, &[reply.holder]].concat()),
            None => (self.peer(reply.holder), Vec::new()),
        };
        let link = Link {
            from: first,
            chain: rest,
            version: reply.version,
            // A server that could read the key has already reloaded.
            flags: flags & Flags::RELAY | (fetch.flags & Flags::RELOAD).when(!key_fits),
            relays: 0,
        };
        self.enter(fetch, Stage::Pull(link));
    }

    /// Notes who answered, and what that says about the way there.
    fn credit(&mut self, fetch: &mut Fetch, reply: &Reply) {
        let (now, flags) = (self.cx.now, reply.header.flags);
        let hops = Hops(reply.distance.0.saturating_sub(fetch.base.0).max(1));
        if let Some(timed) =
            fetch.lookup.timed.take().filter(|timed| timed.attempt == reply.attempt)
        {
            self.traffic.round_trips.sample(timed.target, now.since(timed.sent));
        } else if fetch.lookup.retried && fetch.lookup.hedging.sent == 0 {
            // After a hedge, a second answer would say nothing about the retry.
            self.traffic.round_trips.answered_after_retry(fetch.tag, now);
        }
        self.note_loss(fetch, reply.attempt);
        if matches!(fetch.stage, Stage::Flood(_)) {
            self.cx.count(Counter::SearchHits);
        }
        let via = match fetch.stage {
            _ if flags.any(Flags::FROM_SERVER) => Via::Server,
            Stage::Flood(_) | Stage::Holder { .. } => Via::Neighbour,
            _ if flags.any(Flags::REDIRECTED) => Via::Redirect,
            _ => Via::Path,
        };
        if let Some(server) = fetch.lookup.server.filter(|_| via == Via::Server) {
            self.traffic.lost_server = None;
            self.cx.state.servers.set_silent(&server, false, now);
            // A redirected request took a longer way.
            if !flags.any(Flags::REDIRECTED) {
                self.cx.state.neighbours.learn_distance(server, hops, now);
            }
        }
        fetch.primary = primary_of(reply);
        let provenance = &mut fetch.provenance;
        (provenance.via, provenance.holder, provenance.hops) = (via, reply.holder, hops);
        provenance.kernel = flags.any(Flags::FROM_KERNEL);
        provenance.copies = reply.header.kept.0.count_ones() as u8;
        provenance.server_hops = fetch.lookup.server.and_then(|server| self.cx.distance(&server));
    }

    pub(super) fn handle_notice(&mut self, notice: &Notice) {
        let header = &notice.header;
        if let NoticeBody::Gone(holder) = notice.news {
            self.cx.count(Counter::FailureNotices);
            self.forget_holder(&header.id, &holder);
        }
        if !self.is_mine(header) {
            return;
        }
        let Some(mut fetch) = self.answered_fetch(header) else { return };
        match (notice.news, &fetch.stage) {
            (NoticeBody::Wait, Stage::Server | Stage::Holder { .. })
                if self.cx.now.since(fetch.started) < LONGEST_WAIT =>
            {
                // The next request is a retry still, and must not be taken for a first one.
                (fetch.lookup.tries, fetch.lookup.timed, fetch.lookup.progressed) =
                    (1, None, self.cx.now);
                fetch.lookup.told_to_wait = true;
                self.wake(&mut fetch, Some(WAIT_POLL));
            }
            (NoticeBody::Refused(refusal), Stage::Server | Stage::Holder { .. }) => {
                return self.on_refusal(fetch, refusal);
            }
            (NoticeBody::Location(addr), Stage::Flood(_)) if self.may_use(&fetch, &addr) => {
                return self.enter(fetch, Stage::Holder { addr, by_trail: false });
            }
            (NoticeBody::Location(addr), Stage::Server) if fetch.pieces.is_some() => {
                return self.follow_referral(fetch, addr);
            }
            // With no route to the server from here, there is hardly one from a neighbour.
            (NoticeBody::Gone(holder), &Stage::Holder { addr, .. })
                if holder == addr && self.searches_instead(&fetch) =>
            {
                return self.advance(fetch);
            }
            // The request is on its way to the server now, so wait as for the server.
            (NoticeBody::Gone(holder), &Stage::Holder { addr, .. })
                if holder == addr && fetch.lookup.server.is_some() =>
            {
                (fetch.stage, fetch.lookup.timed) = (Stage::Server, None);
                let wait = self.reply_wait(&fetch);
                self.wake(&mut fetch, Some(wait));
            }
            _ => {}
        }
        self.park(fetch);
    }

    /// Whether the fetch's next step is a search that stands in for a missing route.
    fn searches_instead(&mut self, fetch: &Fetch) -> bool {
        matches!(fetch.lookup.plan.front(), Some(Stage::Flood(flood)) if flood.flags.any(Flags::RELAY))
            && fetch.lookup.server.is_some_and(|server| !self.cx.has_route(&server))
    }

    pub(super) fn on_refusal(&mut self, mut fetch: Box<Fetch>, refusal: Refusal) {
        match refusal {
            Refusal::NotShareable if fetch.pieces.is_none() => {
                return self.fail(fetch, Failure::Refused(refusal));
            }
            // A download that has begun waits its turn.
            Refusal::Busy if fetch.pieces.is_some() && fetch.scope == Scope::Anywhere => {
                fetch.lookup.trouble = Some(Failure::Refused(refusal));
                fetch.lookup.plan.clear();
                if self.cx.now.since(fetch.started) < LONGEST_WAIT {
                    // Not as a retry, which no relay would merge or keep a copy of.
                    (fetch.lookup.rounds, fetch.lookup.progressed) = (0, self.cx.now);
                    fetch.lookup.plan.push_back(Stage::Pause);
                }
            }
            Refusal::NotShareable | Refusal::Forbidden | Refusal::OriginFailed | Refusal::Busy => {
                fetch.lookup.refusal = Some(refusal);
                fetch.lookup.exclude_peer(fetch.lookup.server.unwrap_or_default());
                fetch.lookup.plan.retain(|stage| !matches!(stage, Stage::Server));
            }
            Refusal::NotHeld | Refusal::Unreachable => {
                if let Stage::Holder { addr, .. } = fetch.stage {
                    self.forget_holder(&fetch.id, &addr);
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
        self.advance(fetch);
    }
}
