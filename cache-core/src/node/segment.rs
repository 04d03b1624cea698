//! Fetching a run of pieces. It is a fetch like any other, so every scheme applies to it. What is
//! here is where it differs: it knows more holders, and gives up less easily.

use cache_common::wire::{Flags, Header};
use cache_common::{Addr, Time};

use super::answer::Answer;
use super::fetch::{Fetch, Scope, Waiter};
use super::resolve::Stage;
use super::{EventContext, Failure, FetchId, PieceAction, announce};
use crate::pieces::{PieceSet, Run};
use crate::schemes::Role;
use crate::wire::stream::Pull;
use crate::wire::{NoticeBody, PiecePull, Receiver};
use crate::{Counter, Delivery, Refusal, SchemeName};

/// The most fetches of runs under way. Other routers can start half of them.
const MAX_RUNS: usize = 96;

/// The known holders that are asked before the server, and in all.
const FIRST_HOLDERS: usize = 2;
const MOST_HOLDERS: usize = 5;

/// What a fetch of a run has that a fetch of an item has not.
pub(super) struct RunFetch {
    /// The pieces that have not arrived yet.
    pub run: Run,
    /// The routers that pull them through this one.
    pub receivers: Vec<Receiver>,
    pub partial: Option<PartialPiece>,
    /// The present pull has brought a piece.
    pub gained: bool,
    /// Why the pieces are kept, if they are. It is decided at the first of them.
    pub role: Option<Option<Role>>,
    /// The origin comes before the server.
    direct: bool,
    pub asked_origin: bool,
    asked_holders: Vec<Addr>,
    /// No server is left, and the caches have had their second chance.
    last_round: bool,
}

/// A piece that is arriving, and is not verified yet.
pub(crate) struct PartialPiece {
    pub index: u32,
    pub data: Vec<u8>,
    /// Tells these bytes from those of another attempt at the same piece.
    pub attempt: u32,
}

/// The pieces that a request asks for.
pub(super) fn wanted(request: &Header) -> PieceSet {
    PieceSet(!request.frames.0)
}

impl EventContext<'_> {
    /// The pieces that a fetch still waits for, or `None` if it has ended.
    pub fn remaining(&self, fetch: FetchId) -> Option<Run> {
        Some(self.traffic.fetches.get(fetch)?.pieces.as_ref()?.run.clone())
    }

    pub(super) fn keeps_anything(&self) -> bool {
        self.config().scheme != SchemeName::None
    }

    /// For an application. If too many are under way, it is woken when one ends, and asks again.
    pub(super) fn fetch_run(&mut self, run: Run, direct: bool) {
        if self.traffic.fetches.runs() < MAX_RUNS {
            let relay = Flags::RELAY.when(self.config().delivery == Delivery::Symmetric);
            let mut fetch = self.new_run_fetch(run, relay, Scope::Anywhere);
            fetch.role = Some(Role::Requester);
            fetch.pieces.iter_mut().for_each(|pieces| pieces.direct = direct);
            self.advance(fetch);
        } else {
            self.traffic.fetches.runs_are_queued = true;
        }
    }

    /// Whether another router may start the fetch of a run here.
    pub(super) fn has_spare_run(&mut self) -> bool {
        let spare = self.traffic.fetches.runs() < MAX_RUNS / 2;
        self.cx.state.counters.add(Counter::Busy, u64::from(!spare));
        spare
    }

    pub(super) fn new_run_fetch(&mut self, run: Run, flags: Flags, scope: Scope) -> Box<Fetch> {
        let mut fetch =
            self.new_fetch(run.id(), None, flags | Flags::PIECES | Flags::OFFER_ONLY, scope);
        self.traffic.fetches.add_run(fetch.tag);
        fetch.pieces = Some(Box::new(RunFetch {
            run,
            receivers: Vec::new(),
            partial: None,
            gained: false,
            role: None,
            direct: false,
            asked_origin: false,
            asked_holders: Vec::new(),
            last_round: false,
        }));
        fetch
    }

    /// Plans a round of the search for a run, once the fetch has its server.
    pub(super) fn plan_run(&mut self, fetch: &mut Fetch, is_server: bool) {
        let Some(pieces) = &mut fetch.pieces else { return };
        let serverless = fetch.lookup.server.is_none()
            && (fetch.lookup.refusal.is_some() || pieces.asked_origin);
        if serverless && std::mem::replace(&mut pieces.last_round, true) {
            return;
        }
        let origin_first = is_server || pieces.direct;
        let server = fetch.lookup.server.and_then(|server| self.cx.distance(&server));
        let mut holders = self.segment_holders(&fetch.id);
        // On the way to the server there may be a nearer one, and the server knows far ones too.
        holders.retain(|it| it.hops <= announce::RADIUS || server.is_none_or(|far| it.hops < far));
        holders.retain(|holder| self.may_use(fetch, &holder.addr));
        for holder in holders.into_iter().take(FIRST_HOLDERS) {
            fetch.lookup.plan.push_back(Stage::Holder { addr: holder.addr, by_trail: false });
        }
        fetch.lookup.plan.extend(origin_first.then_some(Stage::Origin));
        self.follow_scheme(fetch);
        // Or every segment of the file would wait for it in turn.
        if fetch.lookup.server.is_some_and(|it| self.cx.state.servers.is_silent(&it, self.cx.now)) {
            fetch.lookup.plan.make_contiguous().sort_by_key(|stage| matches!(stage, Stage::Server));
        }
    }

    /// Goes on from a holder that has sent some of the run, or that another pull has replaced.
    pub(super) fn look_again(&mut self, mut fetch: Box<Fetch>) {
        (fetch.lookup.rounds, fetch.lookup.progressed) = (0, self.cx.now);
        fetch.lookup.plan.clear();
        self.advance(fetch);
    }

    /// Asks the host for the run, and returns false if that has been tried.
    pub(super) fn ask_origin_for_run(&mut self, fetch: &mut Fetch) -> bool {
        let Some(pieces) = fetch.pieces.as_mut().filter(|it| !it.asked_origin) else {
            return false;
        };
        (pieces.asked_origin, pieces.partial, pieces.role) = (true, None, None);
        let (run, for_application) = (pieces.run.clone(), fetch.scope == Scope::Anywhere);
        fetch.go_to_origin(self.cx.now);
        let action = PieceAction::Origin { fetch: fetch.tag, run, for_application };
        self.cx.state.piece_actions.push_back(action);
        let answer = Answer::of_segment(self.config().serves.anything());
        self.answer_waiters(fetch, &answer);
        true
    }

    /// The origin did not give an application's run. Other routers may have it still.
    pub(super) fn origin_refused_run(&mut self, mut fetch: Box<Fetch>, refusal: Refusal) {
        let lookup = &mut fetch.lookup;
        // Where there is a server, its silence or its refusal says more.
        if refusal == Refusal::NotShareable || lookup.server.is_none() && lookup.refusal.is_none() {
            lookup.refusal = Some(refusal);
        }
        fetch.role = Some(Role::Requester);
        if fetch.lookup.plan.is_empty() && fetch.lookup.server.is_some() {
            return self.give_up(fetch);
        }
        fetch.lookup.extend_deadline(self.cx.now);
        self.advance(fetch);
    }

    /// The server has named a router that it believes to hold the run, to spare its uplink.
    pub(super) fn follow_referral(&mut self, mut fetch: Box<Fetch>, addr: Addr) {
        let asked = fetch.pieces.as_ref().map_or(&[][..], |pieces| &pieces.asked_holders);
        if asked.len() < MOST_HOLDERS && !asked.contains(&addr) && self.may_use(&fetch, &addr) {
            fetch.lookup.plan.push_front(Stage::Server);
            return self.enter(fetch, Stage::Holder { addr, by_trail: false });
        }
        fetch.flags |= Flags::NO_INTERCEPT;
        self.enter(fetch, Stage::Server);
    }

    /// A miss at the server. The pull says which file it is, so an offer costs nothing yet.
    pub(super) fn serve_run(&mut self, waiter: Waiter) {
        let Waiter { source, query } = waiter;
        let header = *query.header();
        let coming = self.traffic.fetches.bringing(&header.id, wanted(&header).first());
        let coming = coming.is_some_and(|fetch| fetch.stage.is_with_host());
        let mut holders = self.segment_holders(&header.id);
        holders.retain(|holder| holder.addr != header.requester);
        if holders.is_empty() || header.flags.any(Flags::NO_INTERCEPT) || coming {
            return self.answer(source, &query, &Answer::of_segment(true));
        }
        // A requester that comes back is told of another.
        let holder = holders[usize::from(query.request.attempt) % holders.len()];
        self.cx.count(Counter::Redirected);
        self.notify(source, &header, NoticeBody::Location(holder.addr));
    }

    /// An offer, if the first piece that `request` asks for is here.
    pub(super) fn offer_run(&self, request: &Header) -> Option<Answer> {
        let (id, files) = (&request.id, &self.cx.catalog().files);
        let here = files.pieces(id) | self.traffic.recent.pieces(id);
        here.meets(wanted(request).first()).then(|| Answer::of_segment(self.is_own_extent(id)))
    }

    /// `pull` with the fetch's run, if that is what it is for.
    pub(super) fn piece_pull(&mut self, fetch: &mut Fetch, pull: &Pull) -> Option<PiecePull> {
        let pieces = fetch.pieces.as_mut()?;
        (pieces.partial, pieces.gained, pieces.role) = (None, false, None);
        let (run, mut receivers) = (pieces.run.clone(), pieces.receivers.clone());
        let keeps = run.bulk && fetch.role.is_some() && self.keeps_anything();
        let planned = keeps.then(|| self.plan_for(&run.file, run.segment).planned);
        receivers.truncate(PiecePull::MAX_RECEIVERS - 1);
        receivers.push(Receiver {
            addr: self.addresses().primary(),
            planned: planned.unwrap_or_default(),
        });
        Some(PiecePull { pull: pull.clone(), run, receivers })
    }

    /// A fetch has ended, or is looking for another holder: those that awaited it must look again.
    pub(super) fn wake_readers_of(&mut self, fetch: &Fetch, failure: Option<(Failure, Time)>) {
        let Some(run) = fetch.pieces.as_ref().map(|pieces| &pieces.run) else { return };
        for (id, reader) in self.traffic.readers.awaiting(run) {
            // An application that relied on another router's pull has not tried for itself yet.
            if let Some((failure, now)) = failure
                && (fetch.scope == Scope::Anywhere || !reader.is_local())
                && reader.failed.is_none_or(|(segment, ..)| run.segment < segment)
            {
                reader.failed = Some((run.segment, failure, now));
            }
            self.cx.state.piece_actions.push_back(PieceAction::Wake(id));
        }
    }
}

impl Fetch {
    pub fn note_holder(&mut self, addr: Addr) {
        if let Some(pieces) =
            self.pieces.as_mut().filter(|it| it.asked_holders.len() < MOST_HOLDERS)
        {
            pieces.asked_holders.push(addr);
        }
    }
}
