//! How a fetch works through its scheme's plan, tries again, and gives up.

use std::time::Duration;

use cache_common::wire::{Flags, FrameSet, Header, Kind, Prefix, Request};
use cache_common::{Addr, Time};

use super::fetch::{Aim, Fetch, Timed};
use super::transfer::Link;
use super::{Action, Failure, FetchId, Provenance, Tried, Turn, Via};
use crate::schemes::{Flood, Quest, Role, Step};
use crate::wire::{Query, Search};
use crate::{Counter, Refusal};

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
            _ => self.server.unwrap_or_default(),
        }
    }

    pub fn go_to_origin(&mut self, now: Time) {
        (self.stage, self.role) = (Stage::Origin, Some(Role::Server));
        let steps = std::mem::take(&mut self.provenance.steps);
        self.provenance = Provenance { steps, ..Provenance::here(Via::Origin) };
        self.note(now, Tried::Origin);
    }
}

impl Turn<'_> {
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
            relays && fetch.server == Some(server) && fetch.aim == Aim::Anywhere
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
            fetch.retried = true;
            fetch.note_silence();
        }
        if fetch.tries < fetch.stage.tries() {
            let partial = fetch.assembly.missing() != FrameSet::ALL;
            self.cx.count(if partial { Counter::FramesAskedAgain } else { Counter::Retries });
            self.ask(&mut fetch);
            self.park(fetch);
        } else {
            self.give_up_stage(fetch);
        }
    }

    fn give_up_stage(&mut self, fetch: Box<Fetch>) {
        match (&fetch.stage, fetch.server) {
            (Stage::Holder { addr, .. }, _) => {
                self.scheme.forget(&mut self.cx, fetch.id.fingerprint(), addr);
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
        if fetch.plan.is_empty() && self.may_go_on(&fetch) {
            self.plan(&mut fetch);
        }
        match fetch.plan.pop_front() {
            Some(stage) => self.enter(fetch, stage),
            None => {
                if fetch.aim == Aim::Anywhere && fetch.refusal.is_none() {
                    self.traffic.lost_server = fetch.server;
                }
                let failure = fetch.refusal.map_or(Failure::Unreachable, Failure::Refused);
                self.fail(fetch, failure);
            }
        }
    }

    fn may_go_on(&self, fetch: &Fetch) -> bool {
        let mut patience = self.cx.settings().retry_patience.0;
        // While the server is known to be gone, applications should hear so quickly.
        if fetch.server.is_some() && fetch.server == self.traffic.lost_server {
            patience /= 4;
        }
        match fetch.aim {
            Aim::Once => false,
            Aim::Nearby => fetch.rounds < 2,
            Aim::Anywhere | Aim::Relay => self.cx.now.since(fetch.progressed) < patience,
        }
    }

    fn plan(&mut self, fetch: &mut Fetch) {
        let first = fetch.rounds == 0;
        if fetch.aim == Aim::Relay {
            if fetch.refusal.is_none() {
                fetch.plan.push_back(Stage::Server);
            }
        } else if let Some(host) = fetch.key.as_ref().map(|key| key.host().to_owned()) {
            let serves_it = self.serves(&host) && fetch.aim == Aim::Anywhere;
            fetch.server = self.choose_server(&host, &fetch.avoid).filter(|_| !serves_it);
            if serves_it {
                fetch.plan.push_back(Stage::Origin);
            } else if fetch.server.is_some() || fetch.refusal.is_none() {
                self.follow_scheme(fetch);
            }
        }
        if !first && !fetch.plan.is_empty() {
            fetch.plan.push_front(Stage::Pause);
        }
        fetch.rounds = fetch.rounds.saturating_add(1);
    }

    fn follow_scheme(&mut self, fetch: &mut Fetch) {
        let steps = if fetch.flags.any(Flags::RELOAD) {
            vec![Step::Server]
        } else {
            self.scheme.plan(&mut self.cx, &Quest { id: fetch.id, server: fetch.server })
        };
        let in_mesh = !self.addresses().primary().is_none();
        for step in steps {
            fetch.plan.push_back(match step {
                Step::Holder(addr) if self.may_use(fetch, &addr) => {
                    Stage::Holder { addr, by_trail: false }
                }
                Step::Flood(flood) if in_mesh => Stage::Flood(flood),
                Step::Server if fetch.aim == Aim::Nearby => continue,
                Step::Server if fetch.server.is_some() => Stage::Server,
                Step::Server if fetch.begun.is_some() => continue,
                Step::Server => return fetch.plan.push_back(Stage::Origin),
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
            && !fetch.avoid.contains(holder)
            && !self.is_distrusted(holder)
    }

    pub(super) fn enter(&mut self, mut fetch: Box<Fetch>, stage: Stage) {
        let now = self.cx.now;
        self.wake(&mut fetch, None);
        (fetch.stage, fetch.tries, fetch.timed) = (stage.clone(), 0, None);
        match stage {
            Stage::Server => {
                fetch.note(now, Tried::Server(fetch.server.unwrap_or_default()));
                self.ask(&mut fetch);
            }
            Stage::Holder { addr, .. } => {
                self.cx.count(Counter::HolderRequests);
                fetch.note(now, Tried::Holder(addr));
                self.ask(&mut fetch);
            }
            Stage::Flood(flood) => {
                self.send_search(&mut fetch, flood);
                self.wake(&mut fetch, Some(flood.timer));
            }
            Stage::Pull(link) => self.pull(&mut fetch, link),
            // An origin would start the body afresh, under readers that have some of another.
            Stage::Origin if fetch.begun.is_some() => return self.advance(fetch),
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
            frames: FrameSet::ALL,
            id: fetch.id,
            requester: self.addresses().toward(peer),
            ..Header::default()
        }
    }

    /// Makes the next try of a [`Stage::Server`] or [`Stage::Holder`].
    pub(super) fn ask(&mut self, fetch: &mut Fetch) {
        let retry = fetch.tries > 0 || fetch.rounds > 1;
        let mut wait = self.reply_wait(fetch);
        if let Some(timer) = self.holder_timer(fetch) {
            (wait, fetch.tries) = (wait.min(timer), fetch.stage.tries());
        }
        let timed = Timed { target: fetch.target(), attempt: fetch.attempt, sent: self.cx.now };
        fetch.timed = (!retry).then_some(timed);
        self.send_request(fetch, retry);
        fetch.tries = fetch.tries.saturating_add(1);
        self.wake(fetch, Some(wait));
    }

    /// A `retry` makes no detours, in case a daemon on the way is what failed.
    pub(super) fn send_request(&mut self, fetch: &mut Fetch, retry: bool) {
        let (server, target) = (fetch.server.unwrap_or_default(), fetch.target());
        let by_trail = matches!(fetch.stage, Stage::Holder { by_trail: true, .. });
        let mut header = self.header(fetch, Kind::REQUEST, &target);
        header.frames = fetch.assembly.missing();

        // Every other round goes the other way. From daemon to daemon, each link retries for
        // itself; end to end, a frozen daemon is no obstacle.
        let other_way = self.cx.settings().retry_relay
            && !self.traffic.round_trips.is_congested(self.cx.settings())
            && fetch.rounds.is_multiple_of(2)
            && fetch.rounds > 0;
        let relay = by_trail || fetch.flags.any(Flags::RELAY) != other_way;
        header.flags = header.flags.without(Flags::RELAY)
            | if relay { Flags::RELAY } else { Flags::NO_DETOURS.when(retry) };

        let mut request = Request { header, server, attempt: fetch.attempt, ..Request::default() };
        if matches!(fetch.stage, Stage::Holder { .. }) {
            request.redirect(target, header.requester);
        }
        let trail = self.trail(&target).filter(|_| by_trail);
        let to = trail.unwrap_or_else(|| self.next_stop(&request));
        let datagram = Query::new(request, fetch.key.as_ref()).emit(Kind::REQUEST);
        self.act(Action::Send { to, datagram, fetch: Some(fetch.tag) });
        fetch.attempt = fetch.attempt.wrapping_add(1);
    }

    /// The one chance of a holder that is asked first, where the scheme gives it no more.
    fn holder_timer(&mut self, fetch: &Fetch) -> Option<Duration> {
        let Stage::Holder { addr, .. } = fetch.stage else { return None };
        let first = fetch.attempt == 0 && fetch.aim == Aim::Anywhere && fetch.server.is_some();
        let timer = self.scheme.profile(&self.cx).holder_timer.filter(|_| first)?;
        Some(timer * self.cx.distance(&addr).map_or(1, |hops| hops.0.into()))
    }

    /// How long the present stage waits for its next datagram.
    pub(super) fn reply_wait(&self, fetch: &Fetch) -> Duration {
        let timeout = self.traffic.round_trips.timeout(&fetch.target(), self.cx.settings());
        timeout * (2 + u32::from(fetch.tries.min(4))) / 2
    }

    pub(super) fn send_search(&mut self, fetch: &mut Fetch, flood: Flood) {
        let server =
            fetch.server.filter(|it| fetch.aim == Aim::Anywhere && !fetch.avoid.contains(it));
        let family = fetch.server.unwrap_or(self.addresses().primary());
        let mut header = self.header(fetch, Kind::SEARCH, &family);
        // Whoever failed this fetch may well be the first to answer again.
        let every_offer = fetch.rounds > 1 || !fetch.avoid.is_empty();
        header.flags = header.flags & (Flags::STALE_OK | Flags::OFFER_ONLY)
            | flood.flags
            | Flags::NO_DETOURS.when(every_offer);
        let search = Search {
            header,
            server: server.unwrap_or_default(),
            evicted: flood.evicted,
            radius: flood.radius,
            attempt: fetch.attempt,
            reserved: [0; 2],
        };
        fetch.attempt = fetch.attempt.wrapping_add(1);
        fetch.note(self.cx.now, Tried::Search(flood.radius));
        self.cx.count(Counter::Searches);
        self.act(Action::Broadcast(search.emit()));
    }
}
