//! How a fetch works through its scheme's plan, tries again, and gives up.

use std::time::Duration;

use cache_common::wire::{Flags, FrameSet, Header, Kind, Prefix, Request};
use cache_common::{Addr, ItemId, Time};

use super::fetch::{Fetch, Scope};
use super::lookup::Timed;
use super::transfer::Link;
use super::{Action, EventContext, Failure, FetchId, FetchStep, Provenance, Via};
use crate::schemes::{Flood, Quest, Role, Step};
use crate::wire::{Query, Search};
use crate::{Counter, Key, Refusal};

/// The least time between rounds, for when every step fails at once.
const PAUSE: Duration = Duration::from_millis(250);

#[derive(Clone, Debug)]
pub(super) enum Stage {
    /// A request is out to the server.
    Server,
    /// A request is out to a holder: by the kernel's routes, or along a search's reverse path.
    Holder {
        addr: Addr,
        by_trail: bool,
    },
    Flood(Flood),
    /// The host is pulling.
    Pull(Link),
    /// The host is fetching from the origin.
    Origin,
    Pause,
}

impl Stage {
    /// Requests sent before the next stage is tried.
    fn tries(&self) -> u8 {
        match self {
            Self::Server | Self::Holder { by_trail: true, .. } => 3,
            Self::Holder { .. } => 2,
            _ => 0,
        }
    }

    pub fn is_asking(&self) -> bool {
        self.tries() > 0
    }

    /// Whether it is the host's move, so that no datagram matters.
    pub fn is_with_host(&self) -> bool {
        matches!(self, Self::Pull(_) | Self::Origin)
    }
}

impl Fetch {
    /// Whom its requests are for at this stage.
    pub fn target(&self) -> Addr {
        match self.stage {
            Stage::Holder { addr, .. } => addr,
            _ => self.lookup.server.unwrap_or_default(),
        }
    }

    /// The key of its item, or of the manifest of its run.
    fn subject(&self) -> Option<&Key> {
        self.key.as_ref().or(self.pieces.as_ref().map(|pieces| pieces.run.file.key()))
    }

    fn may_try_origin(&self) -> bool {
        self.scope == Scope::Anywhere
            && self.lookup.refusal != Some(Refusal::NotShareable)
            && self.pieces.as_ref().is_some_and(|pieces| !pieces.asked_origin)
    }

    pub fn go_to_origin(&mut self, now: Time) {
        (self.stage, self.role) = (Stage::Origin, Some(Role::Server));
        let steps = std::mem::take(&mut self.provenance.steps);
        self.provenance = Provenance { steps, ..Provenance::here(Via::Origin) };
        self.note(now, FetchStep::Origin);
    }
}

impl EventContext<'_> {
    /// A datagram sent for `fetch` had no route.
    pub fn handle_unreachable(&mut self, fetch: FetchId) {
        match self.traffic.fetches.take(fetch) {
            Some(fetch) if fetch.stage.is_asking() => self.give_up_stage(fetch),
            Some(fetch) => _ = self.park(fetch),
            None => {}
        }
    }

    /// On-demand routing has answered a search with a route to `server`, which ends that search.
    pub fn handle_route(&mut self, server: Addr) {
        let seeks = |fetch: &Fetch| {
            let relays = matches!(fetch.stage, Stage::Flood(it) if it.flags.any(Flags::RELAY));
            relays && fetch.lookup.server == Some(server) && fetch.scope == Scope::Anywhere
        };
        for tag in self.traffic.fetches.select(seeks) {
            if let Some(fetch) = self.traffic.fetches.take(tag) {
                self.enter(fetch, Stage::Server);
            }
        }
    }

    pub(super) fn on_silence(&mut self, tag: FetchId) {
        let Some(mut fetch) = self.traffic.fetches.take(tag) else { return };
        if fetch.stage.is_asking() {
            fetch.lookup.retried = true;
            fetch.note_silence();
        }
        if fetch.lookup.tries < fetch.stage.tries() {
            let partial = fetch.assembly.missing() != FrameSet::ALL;
            self.cx.count(if partial { Counter::FramesAskedAgain } else { Counter::Retries });
            self.ask(&mut fetch);
            self.park(fetch);
        } else {
            self.give_up_stage(fetch);
        }
    }

    fn give_up_stage(&mut self, fetch: Box<Fetch>) {
        match (&fetch.stage, fetch.lookup.server) {
            (Stage::Holder { addr, .. }, _) => {
                self.forget_holder(&fetch.id, addr);
                self.traffic.holdings.forget_router(addr);
                self.holdings_changed();
            }
            (Stage::Server, Some(server)) => {
                self.cx.state.servers.set_silent(&server, true, self.cx.now);
            }
            _ => {}
        }
        self.advance(fetch);
    }

    /// Goes on to the next stage, with a new plan if this one is spent.
    pub(super) fn advance(&mut self, mut fetch: Box<Fetch>) {
        if fetch.lookup.plan.is_empty() && self.may_go_on(&fetch) {
            self.plan(&mut fetch);
        }
        match fetch.lookup.plan.pop_front() {
            Some(stage) => self.enter(fetch, stage),
            // For an item, the host tries the origin itself. A download that has begun cannot.
            None if fetch.may_try_origin() => self.enter(fetch, Stage::Origin),
            None => self.give_up(fetch),
        }
    }

    pub(super) fn give_up(&mut self, fetch: Box<Fetch>) {
        if fetch.scope == Scope::Anywhere && fetch.lookup.refusal.is_none() {
            self.traffic.lost_server = fetch.lookup.server;
        }
        let failure = fetch.lookup.refusal.map_or(Failure::Unreachable, Failure::Refused);
        self.fail(fetch, failure);
    }

    /// `holder` turned out not to have item or segment `id`, or not to answer.
    pub(super) fn forget_holder(&mut self, id: &ItemId, holder: &Addr) {
        self.scheme.forget(&mut self.cx, id.fingerprint(), holder);
        self.traffic.holdings.forget_segment(id, holder);
        self.holdings_changed();
    }

    fn may_go_on(&self, fetch: &Fetch) -> bool {
        let mut patience = self.cx.settings().retry_patience.0;
        // While the server is known to be gone, applications should hear so quickly.
        if fetch.lookup.server.is_some() && fetch.lookup.server == self.traffic.lost_server {
            patience /= 4;
        }
        match fetch.scope {
            Scope::Once => false,
            Scope::Nearby => fetch.lookup.rounds < 2,
            Scope::Anywhere | Scope::Relay => self.cx.now.since(fetch.lookup.progressed) < patience,
        }
    }

    fn plan(&mut self, fetch: &mut Fetch) {
        let first = fetch.lookup.rounds == 0;
        if fetch.scope == Scope::Relay {
            if fetch.lookup.refusal.is_none() {
                fetch.lookup.plan.push_back(Stage::Server);
            }
        } else if let Some(host) = fetch.subject().map(|key| key.host().to_owned()) {
            let serves_it = self.serves(&host) && fetch.scope == Scope::Anywhere;
            fetch.lookup.server =
                self.choose_server(&host, &fetch.lookup.excluded).filter(|_| !serves_it);
            if fetch.pieces.is_some() {
                self.plan_run(fetch, serves_it);
            } else if serves_it {
                fetch.lookup.plan.push_back(Stage::Origin);
            } else if fetch.lookup.server.is_some() || fetch.lookup.refusal.is_none() {
                self.follow_scheme(fetch);
            }
        }
        if !first && !fetch.lookup.plan.is_empty() {
            fetch.lookup.plan.push_front(Stage::Pause);
        }
        fetch.lookup.rounds = fetch.lookup.rounds.saturating_add(1);
    }

    pub(super) fn follow_scheme(&mut self, fetch: &mut Fetch) {
        let past_caches = fetch.flags.any(Flags::NO_INTERCEPT)
            && fetch.lookup.rounds == 0
            && fetch.pieces.is_none();
        let steps = if fetch.flags.any(Flags::RELOAD) || past_caches {
            vec![Step::Server]
        } else {
            self.scheme.plan(&mut self.cx, &Quest { id: fetch.id, server: fetch.lookup.server })
        };
        let in_mesh = !self.addresses().primary().is_none();
        for step in steps {
            fetch.lookup.plan.push_back(match step {
                Step::Holder(addr) if self.may_use(fetch, &addr) => {
                    Stage::Holder { addr, by_trail: false }
                }
                Step::Flood(flood) if in_mesh => Stage::Flood(flood),
                Step::Server if fetch.scope == Scope::Nearby => continue,
                Step::Server if fetch.lookup.server.is_some() => Stage::Server,
                Step::Server if fetch.begun.is_some() => continue,
                Step::Server if fetch.pieces.is_some() => Stage::Origin,
                Step::Server => return fetch.lookup.plan.push_back(Stage::Origin),
                Step::Holder(_) | Step::Flood(_) => continue,
            });
        }
    }

    /// Whether this node is the server for `host`.
    fn serves(&self, host: &str) -> bool {
        let serves = &self.config().serves;
        let named = || self.cx.state.servers.iter(self.cx.now).any(|it| it.serves.names(host));
        serves.names(host) || serves.gateway && !named()
    }

    /// The best server that has not refused, and of those one that has a route.
    fn choose_server(&mut self, host: &str, refused: &[Addr]) -> Option<Addr> {
        let (state, routes) = (&*self.cx.state, &mut *self.cx.host);
        let addresses = &state.config.addresses;
        let servers = state.servers.ranked(host, self.cx.now).into_iter();
        let usable = servers
            .filter(|server| !refused.contains(&server.addr) && !refused.contains(&server.also))
            .flat_map(|server| [server.addr, server.also])
            .filter(|addr| !addr.is_none() && !addresses.is_local(addr))
            .filter(|addr| {
                !addresses.primary().is_none() && addresses.toward(addr).is_v4() == addr.is_v4()
            });
        usable.min_by_key(|addr| routes.route(addr).is_none())
    }

    /// Whether `holder` is worth asking for this fetch's item.
    pub(super) fn may_use(&self, fetch: &Fetch, holder: &Addr) -> bool {
        self.addresses().allows(holder)
            && !fetch.lookup.excluded.contains(holder)
            && !self.is_distrusted(holder)
    }

    pub(super) fn enter(&mut self, mut fetch: Box<Fetch>, stage: Stage) {
        let now = self.cx.now;
        self.wake(&mut fetch, None);
        if fetch.stage.is_with_host() {
            self.wake_readers_of(&fetch, None);
        }
        (fetch.stage, fetch.lookup.tries, fetch.lookup.timed) = (stage.clone(), 0, None);
        match stage {
            Stage::Server => {
                fetch.note(now, FetchStep::Server(fetch.lookup.server.unwrap_or_default()));
                self.ask(&mut fetch);
            }
            Stage::Holder { addr, .. } => {
                self.cx.count(Counter::HolderRequests);
                fetch.note(now, FetchStep::Holder(addr));
                fetch.note_holder(addr);
                self.ask(&mut fetch);
            }
            Stage::Flood(flood) => {
                self.send_search(&mut fetch, flood);
                self.wake(&mut fetch, Some(flood.timer));
            }
            Stage::Pull(link) => self.pull(&mut fetch, link),
            // An origin would start the body afresh, under readers that have some of another.
            Stage::Origin if fetch.begun.is_some() => return self.advance(fetch),
            Stage::Origin if fetch.pieces.is_some() => {
                if !self.ask_origin_for_run(&mut fetch) {
                    return self.advance(fetch);
                }
            }
            Stage::Origin => {
                let Some(key) = fetch.key.clone() else {
                    return self.fail(fetch, Failure::Refused(Refusal::NotHeld));
                };
                fetch.go_to_origin(now);
                self.cx.count(Counter::OriginFetches);
                self.act(Action::Origin { fetch: fetch.tag, key });
            }
            Stage::Pause => self.wake(&mut fetch, Some(PAUSE)),
        }
        self.park(fetch);
    }

    fn header(&self, fetch: &Fetch, kind: Kind, peer: &Addr) -> Header {
        Header {
            prefix: Prefix { hops: fetch.base, ..Prefix::new(kind) },
            flags: fetch.flags,
            tag: fetch.tag.0.into(),
            port: self.config().port.into(),
            frames: FrameSet(!fetch.pieces.as_ref().map_or(0, |pieces| pieces.run.pieces.0)),
            id: fetch.id,
            requester: self.addresses().toward(peer),
            ..Header::default()
        }
    }

    /// Makes the next try of a [`Stage::Server`] or [`Stage::Holder`].
    pub(super) fn ask(&mut self, fetch: &mut Fetch) {
        let retry = fetch.lookup.tries > 0 || fetch.lookup.rounds > 1;
        let mut wait = self.reply_wait(fetch);
        if let Some(timer) = self.holder_timer(fetch) {
            (wait, fetch.lookup.tries) = (wait.min(timer), fetch.stage.tries());
        }
        let timed =
            Timed { target: fetch.target(), attempt: fetch.lookup.attempt, sent: self.cx.now };
        fetch.lookup.timed = (!retry).then_some(timed);
        self.send_request(fetch, retry);
        fetch.lookup.tries = fetch.lookup.tries.saturating_add(1);
        self.wake(fetch, Some(wait));
    }

    /// A `retry` makes no detours, in case a daemon on the way is what failed.
    pub(super) fn send_request(&mut self, fetch: &mut Fetch, retry: bool) {
        let (server, target) = (fetch.lookup.server.unwrap_or_default(), fetch.target());
        let by_trail = matches!(fetch.stage, Stage::Holder { by_trail: true, .. });
        let mut header = self.header(fetch, Kind::REQUEST, &target);
        header.frames.0 &= fetch.assembly.missing().0;

        // Every other round goes the other way. From daemon to daemon, each link retries for
        // itself; end to end, a frozen daemon is no obstacle.
        let other_way = self.cx.settings().retry_relay
            && !self.traffic.round_trips.is_congested(self.cx.settings())
            && fetch.lookup.rounds.is_multiple_of(2)
            && fetch.lookup.rounds > 0;
        let relay = by_trail || fetch.flags.any(Flags::RELAY) != other_way;
        header.flags = header.flags.without(Flags::RELAY)
            | if relay { Flags::RELAY } else { Flags::NO_DETOURS.when(retry) };

        let mut request =
            Request { header, server, attempt: fetch.lookup.attempt, ..Request::default() };
        if matches!(fetch.stage, Stage::Holder { .. }) {
            request.redirect(target, header.requester);
        }
        let trail = self.trail(&target).filter(|_| by_trail);
        let to = trail.unwrap_or_else(|| self.next_stop(&request));
        let mut query = match &fetch.pieces {
            Some(pieces) => Query::of_run(request, &pieces.run),
            None => Query::new(request, fetch.key.as_ref()),
        };
        query.set_first_pieces(fetch.first_pieces.clone());
        let datagram = query.emit(Kind::REQUEST);
        self.act(Action::Send { to, datagram, fetch: Some(fetch.tag) });
        fetch.lookup.attempt = fetch.lookup.attempt.wrapping_add(1);
    }

    /// The one chance of a holder that is asked first, where the scheme gives it no more.
    fn holder_timer(&mut self, fetch: &Fetch) -> Option<Duration> {
        let Stage::Holder { addr, .. } = fetch.stage else { return None };
        let first = fetch.lookup.attempt == 0
            && fetch.scope == Scope::Anywhere
            && fetch.lookup.server.is_some();
        // A request for pieces queues behind the pieces of the last one.
        let timer = self
            .scheme
            .profile(&self.cx)
            .holder_timer
            .filter(|_| first && fetch.pieces.is_none())?;
        Some(timer * self.cx.distance(&addr).map_or(1, |hops| hops.0.into()))
    }

    /// How long the present stage waits for its next datagram.
    pub(super) fn reply_wait(&self, fetch: &Fetch) -> Duration {
        let timeout = self.traffic.round_trips.timeout(&fetch.target(), self.cx.settings());
        timeout * (2 + u32::from(fetch.lookup.tries.min(4))) / 2
    }

    pub(super) fn send_search(&mut self, fetch: &mut Fetch, flood: Flood) {
        let server = fetch
            .lookup
            .server
            .filter(|it| fetch.scope == Scope::Anywhere && !fetch.lookup.excluded.contains(it));
        let family = fetch.lookup.server.unwrap_or(self.addresses().primary());
        let mut header = self.header(fetch, Kind::SEARCH, &family);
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
        fetch.note(self.cx.now, FetchStep::Search(flood.radius));
        self.cx.count(Counter::Searches);
        self.act(Action::Broadcast(search.emit()));
    }
}
