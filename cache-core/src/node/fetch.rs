//! The fetches under way: how one begins, who waits for it, and how it ends.
//!
//! A fetch serves applications here, requests from other routers, and pulls through this node, all
//! alike. Whoever wants an item that is already being fetched waits for that fetch.

use std::collections::BTreeSet;
use std::ops::Range;
use std::time::Duration;

use cache_common::wire::{Flags, Header};
use cache_common::{Addr, Fingerprint, Hops, ItemId, Score, Time};
use foldhash::HashMap;
use rand::Rng;

use super::lookup::Lookup;
use super::resolve::Stage;
use super::segment::{self, RunFetch};
use super::{
    Action, EventContext, Failure, FetchId, FetchOptions, FetchRequest, FetchStep, Provenance,
    Timer, Via,
};
use crate::pieces::{PieceSet, Run};
use crate::schemes::Role;
use crate::wire::{NoticeBody, Query, Reassembly};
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
    pub scope: Scope,
    /// Why this node would keep the item; `None` if it only passes it on.
    pub role: Option<Role>,
    /// How much it wants a copy of what it relays.
    pub score: Score,
    pub waiters: Vec<Waiter>,
    /// Links crossed by the request that this one relays.
    pub base: Hops,

    pub started: Time,
    pub stage: Stage,
    pub lookup: Lookup,
    /// Set if it is for a run of pieces, and not for an item.
    pub pieces: Option<Box<RunFetch>>,
    /// Should the item be a large file, the pieces that will be read first.
    pub first_pieces: Option<Range<u32>>,

    pub assembly: Reassembly,
    pub provenance: Provenance,
    /// The holder's primary copy, by its offer.
    pub primary: Option<(Addr, Hops)>,
    /// The item's expiry, once the host has its head and readers may have some of its body.
    pub begun: Option<Expiry>,
    /// Bytes set aside in the catalog, while it is to be kept.
    pub reserved: Option<u64>,
    /// Its length was announced, so it cannot go on for ever.
    pub bounded: bool,
}

/// Where a fetch looks once its plan is spent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Scope {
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
    /// Those for runs of pieces, of which one segment can have several.
    runs: Vec<FetchId>,
    /// An application's run is waiting for one of them to end.
    pub runs_are_queued: bool,
    /// Counts the pieces that have begun to arrive.
    attempts: u32,
}

impl Fetches {
    pub fn len(&self) -> usize {
        self.all.len()
    }

    pub fn get(&self, tag: FetchId) -> Option<&Fetch> {
        self.all.get(&tag).map(|fetch| &**fetch)
    }

    /// Takes a fetch out to work on. It ends unless it is given to [`EventContext::park`].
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
                && fetch.pieces.is_none()
                && (fetch.flags.any(Flags::RELOAD) || !flags.any(Flags::RELOAD))
                && (flags.any(Flags::STALE_OK) || !fetch.flags.any(Flags::STALE_OK))
        })
    }

    /// The fetch that would bring what `request` asks for, or the first piece of that.
    pub fn answering(&self, request: &Header) -> Option<&Fetch> {
        if request.flags.any(Flags::PIECES) {
            self.bringing(&request.id, segment::wanted(request).first())
        } else {
            self.joinable(&request.id, request.flags)
        }
    }

    pub fn runs(&self) -> usize {
        self.runs.len()
    }

    /// The pieces that all runs still wait for.
    pub fn pieces_due(&self) -> u32 {
        self.with_runs().map(|(_, run)| run.pieces.len()).sum()
    }

    pub fn add_run(&mut self, tag: FetchId) {
        self.runs.push(tag);
    }

    pub fn run_mut(&mut self, tag: FetchId) -> Option<&mut RunFetch> {
        self.all.get_mut(&tag)?.pieces.as_deref_mut()
    }

    pub fn next_attempt(&mut self) -> u32 {
        self.attempts = self.attempts.wrapping_add(1);
        self.attempts
    }

    fn with_runs(&self) -> impl Iterator<Item = (&Fetch, &Run)> {
        let fetches = self.runs.iter().filter_map(|&tag| self.get(tag));
        fetches.filter_map(|fetch| Some((fetch, &fetch.pieces.as_ref()?.run)))
    }

    pub fn select_runs(&self, test: impl Fn(&Fetch, &Run) -> bool) -> Vec<FetchId> {
        self.with_runs().filter(|(fetch, run)| test(fetch, run)).map(|(it, _)| it.tag).collect()
    }

    /// A fetch for any of `pieces` of segment `id`: one that has found a holder, if there is one.
    pub fn bringing(&self, id: &ItemId, pieces: PieceSet) -> Option<&Fetch> {
        let all =
            self.with_runs().filter(|(fetch, run)| fetch.id == *id && run.pieces.meets(pieces));
        all.map(|(fetch, _)| fetch).min_by_key(|fetch| !fetch.stage.is_with_host())
    }

    /// The pieces of segment `id` that the fetches which pass `test` wait for.
    pub fn coming(&self, id: &ItemId, test: impl Fn(&Fetch) -> bool) -> PieceSet {
        let all = self.with_runs().filter(|(fetch, _)| fetch.id == *id && test(fetch));
        all.fold(PieceSet(0), |pieces, (_, run)| pieces | run.pieces)
    }
}

impl Fetch {
    pub fn note(&mut self, now: Time, tried: FetchStep) {
        const LONGEST_STORY: usize = 16;
        if self.provenance.steps.len() < LONGEST_STORY {
            self.provenance.steps.push((now.since(self.started), tried));
        }
    }

    /// Whether a newcomer is answered with an offer at once.
    pub fn has_begun(&self) -> bool {
        self.begun.is_some()
            || matches!(self.stage, Stage::Pull(_))
            || self.pieces.is_some() && self.stage.is_with_host()
    }

    /// Whether a passing request does as well to wait for this as to go on to the server.
    pub fn is_on_course(&self) -> bool {
        let heading = match self.stage {
            Stage::Server | Stage::Pull(_) | Stage::Origin => true,
            // Most segments come from holders, and the request's own way may be much longer.
            Stage::Holder { .. } => self.pieces.is_some(),
            Stage::Flood(_) | Stage::Pause => false,
        };
        heading && self.lookup.rounds <= 1 && !self.flags.any(Flags::STALE_OK)
    }

    /// Whether this is the fetch that an earlier attempt of a relayed request began.
    pub fn is_relaying(&self, request: &Header) -> bool {
        let same = |it: &Header| (it.requester, it.tag) == (request.requester, request.tag);
        self.has_begun() || self.waiters.iter().any(|waiter| same(waiter.query.header()))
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

impl EventContext<'_> {
    /// Gets an item that the store lacks, or has only stale. It ends in one [`Action::Arrived`],
    /// [`Action::Failed`] or [`EventContext::complete`], which callers given the same id share.
    pub fn fetch(&mut self, want: FetchRequest) -> FetchId {
        self.fetch_with(want, FetchOptions::default())
    }

    /// As [`Self::fetch`], with `options`.
    pub fn fetch_with(&mut self, want: FetchRequest, options: FetchOptions) -> FetchId {
        self.cx.count(Counter::Fetches);
        self.scheme.on_use(&mut self.cx, want.key.id().fingerprint());
        let flags = (Flags::RELOAD | Flags::NO_INTERCEPT).when(want.reload)
            | Flags::STALE_OK.when(want.stale_ok);
        let scope = if want.nearby_only { Scope::Nearby } else { Scope::Anywhere };
        let other = self.traffic.fetches.joinable(&want.key.id(), flags);
        let for_neighbour = |it: &Fetch| matches!(it.scope, Scope::Once | Scope::Relay);
        let other = other.filter(|other| {
            other.scope == scope
                || matches!(other.stage, Stage::Origin)
                || scope == Scope::Anywhere && for_neighbour(other)
        });
        if let Some(mut fetch) = other.map(|it| it.tag).and_then(|it| self.traffic.fetches.take(it))
        {
            self.cx.count(Counter::Collapsed);
            fetch.role = fetch.role.or(Some(Role::Requester));
            // It would have given up sooner than an application does.
            if for_neighbour(&fetch) && !matches!(fetch.stage, Stage::Origin) {
                (fetch.scope, fetch.key) = (scope, Some(want.key));
            }
            return self.park(fetch);
        }

        let flags = flags
            | Flags::OFFER_ONLY.when(want.pull)
            | Flags::NO_INTERCEPT.when(options.past_caches);
        let mut fetch = self.new_fetch(want.key.id(), Some(want.key), flags, scope);
        (fetch.role, fetch.first_pieces) = (Some(Role::Requester), options.first_pieces);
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
    pub fn begin_origin_fetch(&mut self, key: Key) -> FetchId {
        let mut fetch = self.new_fetch(key.id(), Some(key), Flags::NONE, Scope::Once);
        fetch.go_to_origin(self.cx.now);
        self.park(fetch)
    }

    /// [`FetchOptions::first_pieces`], as given here or at the router whose request began the fetch.
    pub fn first_pieces(&self, tag: FetchId) -> Option<Range<u32>> {
        self.traffic.fetches.get(tag)?.first_pieces.clone()
    }

    /// Whether the fetch is for a request that only the origin may answer.
    pub fn is_reload(&self, tag: FetchId) -> bool {
        self.traffic.fetches.get(tag).is_some_and(|fetch| fetch.flags.any(Flags::RELOAD))
    }

    /// The host can no longer give a newcomer the start of this item.
    pub fn close_to_joiners(&mut self, tag: FetchId) {
        if let Some(item) = self.traffic.fetches.get(tag).map(|fetch| fetch.id.fingerprint()) {
            self.unlist(item, tag);
        }
    }

    /// Nobody wants this fetch any more. No action follows.
    pub fn cancel_fetch(&mut self, tag: FetchId) {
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
        scope: Scope,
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
            scope,
            role: None,
            score: Score(0),
            waiters: Vec::new(),
            base: Hops(0),
            started: self.cx.now,
            stage: Stage::Pause,
            lookup: Lookup { progressed: self.cx.now, ..Lookup::default() },
            pieces: None,
            first_pieces: None,
            assembly: Reassembly::default(),
            provenance: Provenance::here(Via::Origin),
            primary: None,
            begun: None,
            reserved: None,
            bounded: false,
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
        self.cx.state.move_timer(Timer::Fetch(fetch.tag), &mut fetch.lookup.due, due);
        self.cx.state.move_timer(Timer::Hedge(fetch.tag), &mut fetch.lookup.hedging.due, None);
        if due.is_some() {
            self.arm_hedge(fetch);
        }
    }

    pub(super) fn fail(&mut self, mut fetch: Box<Fetch>, failure: Failure) {
        self.end(&mut fetch);
        let vague = matches!(failure, Failure::Unreachable | Failure::Refused(Refusal::NotHeld));
        let failure = fetch.lookup.trouble.filter(|_| vague).unwrap_or(failure);
        for Waiter { source, query } in &fetch.waiters {
            self.notify(*source, query.header(), NoticeBody::Refused(failure.refusal()));
        }
        if fetch.pieces.is_some() {
            return self.wake_readers_of(&fetch, Some((failure, self.cx.now)));
        }
        if matches!(fetch.scope, Scope::Anywhere | Scope::Nearby) {
            self.cx.count(Counter::Failures);
        }
        self.act(Action::Failed { fetch: fetch.tag, failure });
    }

    /// Gives back all that a fetch held.
    pub(super) fn end(&mut self, fetch: &mut Fetch) {
        self.wake(fetch, None);
        self.unlist(fetch.id.fingerprint(), fetch.tag);
        self.cx.state.catalog.release(fetch.reserved.take().unwrap_or(0));
        if fetch.pieces.is_some() {
            self.traffic.fetches.runs.retain(|&tag| tag != fetch.tag);
            if std::mem::take(&mut self.traffic.fetches.runs_are_queued) {
                let readers: Vec<_> = self.traffic.readers.all.keys().copied().collect();
                readers.into_iter().for_each(|reader| self.wake_reader(reader));
            }
        }
    }

    fn unlist(&mut self, item: Fingerprint, tag: FetchId) {
        if self.traffic.fetches.open.get(&item) == Some(&tag) {
            self.traffic.fetches.open.remove(&item);
            self.cx.hint_changed(item);
        }
    }
}
