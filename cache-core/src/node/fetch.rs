//! The fetches under way: how one begins, who waits for it, and how it ends.
//!
//! A fetch serves applications here, requests from other routers, and pulls through this node, all
//! alike. Whoever wants an item that is already being fetched waits for that fetch.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use cache_common::wire::{Flags, Header};
use cache_common::{Addr, Fingerprint, Hops, ItemId, Score, Time};
use foldhash::HashMap;
use rand::Rng;

use super::hedge::Hedging;
use super::resolve::Stage;
use super::{Action, Failure, FetchId, Provenance, Timer, Tried, Turn, Via, Want};
use crate::schemes::Role;
use crate::wire::{Assembly, News, Query};
use crate::{Counter, Delivery, Expiry, Key, Refusal, Source};

/// The most fetches under way. Other routers can start half of them.
const MAX_FETCHES: usize = 1024;

/// Requests past this many are not remembered; their retries are answered from the store.
const MAX_WAITERS: usize = 32;

pub(super) struct Fetch {
    pub tag: FetchId,
    pub id: ItemId,
    pub key: Option<Key>,
    /// For its requests' headers.
    pub flags: Flags,
    pub aim: Aim,
    /// Why this node would keep the item; `None` if it only passes it on.
    pub role: Option<Role>,
    /// How much it wants a copy of what it relays.
    pub score: Score,
    pub waiters: Vec<Waiter>,
    /// Links crossed by the request that this one relays.
    pub base: Hops,

    pub server: Option<Addr>,
    pub stage: Stage,
    pub plan: VecDeque<Stage>,
    /// Plans made so far.
    pub rounds: u8,
    /// Requests sent at this stage since it last made progress.
    pub tries: u8,
    /// Requests and searches sent in all.
    pub attempt: u8,
    /// Holders that failed it, and servers that refused it.
    pub avoid: Vec<Addr>,
    pub refusal: Option<Refusal>,
    /// What last went wrong with an answer, which says more than that the fetch found nothing.
    pub trouble: Option<Failure>,

    pub started: Time,
    /// When it last heard something that it can use.
    pub progressed: Time,
    /// The request whose round trip is being measured.
    pub timed: Option<Timed>,
    pub due: Option<Time>,
    /// A timeout has made it ask again.
    pub retried: bool,
    /// Somebody has said that the item is on its way, so silence is no sign of loss.
    pub told_to_wait: bool,

    pub hedging: Hedging,

    pub assembly: Assembly,
    pub provenance: Provenance,
    /// The holder's primary copy, by its offer.
    pub primary: Option<(Addr, Hops)>,
    /// The item's expiry, once the host has its head and readers may have some of its body.
    pub begun: Option<Expiry>,
    /// Bytes set aside in the catalog, while it is to be kept.
    pub reserved: Option<u64>,
}

#[derive(Clone, Copy)]
pub(super) struct Timed {
    pub target: Addr,
    pub attempt: u8,
    pub sent: Time,
}

/// Where a fetch looks once its plan is spent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Aim {
    /// Wherever the scheme says, for an application.
    Anywhere,
    /// The same, but for server and origin.
    Nearby,
    /// The server that another router's request named.
    Relay,
    /// Nowhere: whoever asked will try elsewhere.
    Once,
}

pub(super) struct Waiter {
    pub source: Source,
    pub query: Query,
}

#[derive(Default)]
pub(super) struct Fetches {
    all: HashMap<FetchId, Box<Fetch>>,
    /// Those that can still give a newcomer the whole item.
    open: HashMap<Fingerprint, FetchId>,
}

impl Fetches {
    pub fn len(&self) -> usize {
        self.all.len()
    }

    pub fn get(&self, tag: FetchId) -> Option<&Fetch> {
        self.all.get(&tag).map(|fetch| &**fetch)
    }

    /// Takes a fetch out to work on. It ends unless it is given to [`Turn::park`].
    pub fn take(&mut self, tag: FetchId) -> Option<Box<Fetch>> {
        self.all.remove(&tag)
    }

    /// In an order that does not depend on the table's hashing.
    pub fn select(&self, test: impl Fn(&Fetch) -> bool) -> BTreeSet<FetchId> {
        self.all.values().filter(|fetch| test(fetch)).map(|fetch| fetch.tag).collect()
    }

    pub fn open(&self, item: &Fingerprint) -> Option<&Fetch> {
        self.get(*self.open.get(item)?)
    }

    /// The open fetch whose item would do for a request with `flags`.
    pub fn joinable(&self, id: &ItemId, flags: Flags) -> Option<&Fetch> {
        self.open(&id.fingerprint()).filter(|fetch| {
            fetch.id == *id
                && (fetch.flags.any(Flags::RELOAD) || !flags.any(Flags::RELOAD))
                && (flags.any(Flags::STALE_OK) || !fetch.flags.any(Flags::STALE_OK))
        })
    }
}

impl Fetch {
    pub fn note(&mut self, now: Time, tried: Tried) {
        const LONGEST_STORY: usize = 16;
        if self.provenance.steps.len() < LONGEST_STORY {
            self.provenance.steps.push((now.since(self.started), tried));
        }
    }

    /// Whether a newcomer is answered with an offer at once.
    pub fn has_begun(&self) -> bool {
        self.begun.is_some() || matches!(self.stage, Stage::Pull(_))
    }

    /// Whether a passing request does as well to wait for this as to go on to the server.
    pub fn is_on_course(&self) -> bool {
        let heading = self.stage.is_with_host() || matches!(self.stage, Stage::Server);
        heading && self.rounds <= 1 && !self.flags.any(Flags::STALE_OK)
    }

    /// Whether this is the fetch that an earlier attempt of a relayed request began.
    pub fn is_relaying(&self, request: &Header) -> bool {
        let same = |it: &Header| (it.requester, it.tag) == (request.requester, request.tag);
        self.has_begun() || self.waiters.iter().any(|waiter| same(waiter.query.header()))
    }

    /// Finding out that a holder is dead takes seconds. The first few times, they are not held
    /// against the fetch's patience.
    pub fn second_wind(&mut self, now: Time) {
        if self.rounds < 4 {
            self.progressed = now;
        }
        self.plan.retain(|stage| !matches!(stage, Stage::Flood(_)));
    }

    pub fn pass_over(&mut self, addr: Addr) {
        if !self.avoid.contains(&addr) && self.avoid.len() < 16 {
            self.avoid.push(addr);
        }
    }

    /// Returns false if it was waiting already.
    pub fn add_waiter(&mut self, waiter: Waiter) -> bool {
        let name = |it: &Waiter| (it.query.header().requester, it.query.header().tag);
        let Some(known) = self.waiters.iter_mut().find(|known| name(known) == name(&waiter)) else {
            let fits = self.waiters.len() < MAX_WAITERS;
            self.waiters.extend(fits.then_some(waiter));
            return fits;
        };
        // A retry collects no Cache_List, but those that joined the first still want their copies.
        if !waiter.query.header().flags.any(Flags::NO_DETOURS) {
            *known = waiter;
        }
        false
    }
}

impl Turn<'_> {
    /// Gets an item that the store lacks, or has only stale. It ends in one [`Action::Arrived`],
    /// [`Action::Failed`] or [`Turn::complete`], which callers given the same id share.
    pub fn fetch(&mut self, want: Want) -> FetchId {
        self.cx.count(Counter::Fetches);
        self.scheme.on_use(&mut self.cx, want.key.id().fingerprint());
        let flags = (Flags::RELOAD | Flags::NO_INTERCEPT).when(want.reload)
            | Flags::STALE_OK.when(want.stale_ok);
        let aim = if want.nearby_only { Aim::Nearby } else { Aim::Anywhere };
        let other = self.traffic.fetches.joinable(&want.key.id(), flags);
        // One that gives up sooner than this would is no use, unless it is the origin's own.
        let other = other.filter(|other| other.aim == aim || matches!(other.stage, Stage::Origin));
        if let Some(mut fetch) = other.map(|it| it.tag).and_then(|it| self.traffic.fetches.take(it))
        {
            self.cx.count(Counter::Collapsed);
            fetch.role = fetch.role.or(Some(Role::Requester));
            return self.park(fetch);
        }

        let flags = flags | Flags::OFFER_ONLY.when(want.pull);
        let mut fetch = self.new_fetch(want.key.id(), Some(want.key), flags, aim);
        fetch.role = Some(Role::Requester);
        fetch.flags |= Flags::RELAY.when(self.config().delivery == Delivery::Symmetric);
        let tag = fetch.tag;
        if self.traffic.fetches.len() < MAX_FETCHES {
            self.advance(fetch);
        } else {
            self.cx.count(Counter::Busy);
            self.fail(fetch, Failure::Refused(Refusal::Busy));
        }
        tag
    }

    /// Begins a fetch as if [`Action::Origin`] had asked for `key`.
    pub fn lead(&mut self, key: Key) -> FetchId {
        let mut fetch = self.new_fetch(key.id(), Some(key), Flags::NONE, Aim::Once);
        fetch.go_to_origin(self.cx.now);
        self.park(fetch)
    }

    /// The host can no longer give a newcomer the start of this item.
    pub fn close(&mut self, tag: FetchId) {
        if let Some(item) = self.traffic.fetches.get(tag).map(|fetch| fetch.id.fingerprint()) {
            self.unlist(item, tag);
        }
    }

    /// Nobody wants this fetch any more. No action follows.
    pub fn abandon(&mut self, tag: FetchId) {
        if let Some(mut fetch) = self.traffic.fetches.take(tag) {
            self.end(&mut fetch);
        }
    }

    /// Whether another router may start a fetch here.
    pub(super) fn has_spare_fetch(&mut self) -> bool {
        let spare = self.traffic.fetches.len() < MAX_FETCHES / 2;
        if !spare {
            self.cx.count(Counter::Busy);
        }
        spare
    }

    pub(super) fn new_fetch(
        &mut self,
        id: ItemId,
        key: Option<Key>,
        flags: Flags,
        aim: Aim,
    ) -> Box<Fetch> {
        let mut tag = FetchId(self.cx.state.rng.random());
        while self.traffic.fetches.all.contains_key(&tag) {
            tag.0 = tag.0.wrapping_add(1);
        }
        self.traffic.fetches.open.insert(id.fingerprint(), tag);
        Box::new(Fetch {
            tag,
            id,
            key,
            flags,
            aim,
            role: None,
            score: Score(0),
            waiters: Vec::new(),
            base: Hops(0),
            server: None,
            stage: Stage::Pause,
            plan: VecDeque::new(),
            rounds: 0,
            tries: 0,
            attempt: 0,
            avoid: Vec::new(),
            refusal: None,
            trouble: None,
            started: self.cx.now,
            progressed: self.cx.now,
            timed: None,
            due: None,
            retried: false,
            told_to_wait: false,
            hedging: Hedging::default(),
            assembly: Assembly::default(),
            provenance: Provenance::here(Via::Origin),
            primary: None,
            begun: None,
            reserved: None,
        })
    }

    /// Puts a fetch back to wait for its next event.
    pub(super) fn park(&mut self, fetch: Box<Fetch>) -> FetchId {
        let tag = fetch.tag;
        self.cx.hint_changed(fetch.id.fingerprint());
        self.traffic.fetches.all.insert(tag, fetch);
        tag
    }

    /// Sets the fetch's timer, or with `None` stops it. Its next hedge follows from that.
    pub(super) fn wake(&mut self, fetch: &mut Fetch, after: Option<Duration>) {
        let due = after.map(|after| self.cx.now + after);
        self.cx.state.move_timer(Timer::Fetch(fetch.tag), &mut fetch.due, due);
        self.cx.state.move_timer(Timer::Hedge(fetch.tag), &mut fetch.hedging.due, None);
        if due.is_some() {
            self.arm_hedge(fetch);
        }
    }

    pub(super) fn fail(&mut self, mut fetch: Box<Fetch>, failure: Failure) {
        self.end(&mut fetch);
        let vague = matches!(failure, Failure::Unreachable | Failure::Refused(Refusal::NotHeld));
        let failure = fetch.trouble.filter(|_| vague).unwrap_or(failure);
        for Waiter { source, query } in &fetch.waiters {
            self.notify(*source, query.header(), News::Refused(failure.refusal()));
        }
        if matches!(fetch.aim, Aim::Anywhere | Aim::Nearby) {
            self.cx.count(Counter::Failures);
        }
        self.act(Action::Failed { fetch: fetch.tag, failure });
    }

    /// Gives back all that a fetch held.
    pub(super) fn end(&mut self, fetch: &mut Fetch) {
        self.wake(fetch, None);
        self.unlist(fetch.id.fingerprint(), fetch.tag);
        self.cx.state.catalog.release(fetch.reserved.take().unwrap_or(0));
    }

    fn unlist(&mut self, item: Fingerprint, tag: FetchId) {
        if self.traffic.fetches.open.get(&item) == Some(&tag) {
            self.traffic.fetches.open.remove(&item);
            self.cx.hint_changed(item);
        }
    }
}
