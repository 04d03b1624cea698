//! All that is known of one fetch: what it is for, who waits for it, where it is in its search for
//! a holder, and where it goes next.

use std::collections::VecDeque;
use std::ops::Range;

use bytes::Bytes;
use cache_common::wire::{CacheListEntry, Flags, Header};
use cache_common::{Addr, Hops, ItemId, Score, Time, Version};

use super::rebuilds::Fallback;
use crate::context::NodeContext;
use crate::host::{Endpoint, Failure, FetchId, FetchStep, Provenance, Source, Via};
use crate::item::{Expiry, Key, SmallItem};
use crate::pieces::Run;
use crate::placement::{Answer, admission};
use crate::quantity::Size;
use crate::schemes::{Candidate, Flood, Role};
use crate::wire::{Query, Reassembly, Receiver, Refusal};

/// Requests past this many are not remembered; their retries are answered from the store.
const MAX_WAITERS: usize = 32;
/// The most holders that are asked for one run.
pub(super) const MAX_HOLDERS: usize = 5;
const MAX_EXCLUDED: usize = 16;
/// The rounds in which a dead holder is not held against the fetch's patience.
const FORGIVEN_ROUNDS: u8 = 4;

pub(crate) struct Fetch {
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
    pub lookup: LookupState,
    /// Set if it is for a run of pieces, and not for an item.
    pub pieces: Option<Box<RunFetch>>,
    /// Should the item be a large file, the pieces that will be read first.
    pub first_pieces: Option<Range<u32>>,
    /// What the requester's host has to tell the server's.
    pub attachment: Bytes,

    pub assembly: Reassembly,
    pub provenance: Provenance,
    /// The holder's primary copy, by its offer.
    pub primary: Option<(Addr, Hops)>,
    /// The item's expiry, once the host has its head and readers may have some of its body.
    pub begun: Option<Expiry>,
    /// Bytes set aside in the catalog, while it is to be kept.
    pub reserved: Option<Size>,
    /// Its length was announced, so it cannot go on for ever.
    pub bounded: bool,
}

/// Where a fetch looks once its plan is spent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Scope {
    /// Wherever the scheme says, for an application.
    Anywhere,
    /// The same, but for server and origin.
    Nearby,
    /// The server that another router's request named.
    Relay,
    /// Nowhere: whoever asked will try elsewhere.
    Once,
}

pub(crate) struct Waiter {
    pub source: Source,
    pub query: Query,
}

/// What a fetch of a run has that a fetch of an item has not.
pub(crate) struct RunFetch {
    /// The pieces that have not arrived yet.
    pub run: Run,
    /// The routers that pull them through this one.
    pub receivers: Vec<Receiver>,
    pub partial: Option<PartialPiece>,
    /// The present pull has brought a piece.
    pub gained: bool,
    /// When it last brought one.
    pub last_piece: Option<Time>,
    /// Why the pieces are kept, if they are. It is decided at the first of them.
    pub role: Option<Option<Role>>,
    /// The origin comes before the server.
    pub direct: bool,
    pub asked_origin: bool,
    pub asked_holders: Vec<Addr>,
    /// No server is left, and the caches have had their second chance.
    pub last_round: bool,
    /// Holders that failed it have been let back in, which happens once.
    pub forgave_holders: bool,
    /// Set if they are seeds, which are of use only from a holder that beats this.
    pub fallback: Option<Fallback>,
}

/// A piece that is arriving, and is not verified yet.
pub(crate) struct PartialPiece {
    pub index: u32,
    pub data: Vec<u8>,
    /// Tells these bytes from those of another attempt at the same piece.
    pub attempt: u32,
    pub began: Time,
}

impl Fetch {
    pub(crate) fn record_step(&mut self, now: Time, tried: FetchStep) {
        const MAX_STEPS: usize = 16;
        if self.provenance.steps.len() < MAX_STEPS {
            self.provenance.steps.push((now.since(self.started), tried));
        }
    }

    /// Whether a newcomer is answered with an offer at once.
    pub(crate) fn has_begun(&self) -> bool {
        self.begun.is_some()
            || matches!(self.stage, Stage::Pull(_))
            || self.pieces.is_some() && self.stage.is_with_host()
    }

    /// Whether a passing request does as well to wait for this as to go on to the server.
    pub(crate) fn is_on_course(&self) -> bool {
        let heading = match self.stage {
            Stage::Server | Stage::Pull(_) | Stage::Origin => true,
            // Most segments come from holders, and the request's own way may be much longer.
            Stage::Holder { .. } => self.pieces.is_some(),
            Stage::Flood(_) | Stage::Pause => false,
        };
        heading && self.lookup.rounds <= 1 && !self.flags.any(Flags::STALE_OK)
    }

    /// Whether this is the fetch that an earlier attempt of a relayed request began.
    pub(crate) fn is_relaying(&self, request: &Header) -> bool {
        let same = |it: &Header| (it.requester, it.tag) == (request.requester, request.tag);
        self.has_begun() || self.waiters.iter().any(|waiter| same(waiter.query.header()))
    }

    /// Returns false if it was waiting already.
    pub(crate) fn add_waiter(&mut self, waiter: Waiter) -> bool {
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

    pub(crate) fn seed_fallback(&self) -> Option<Fallback> {
        self.pieces.as_ref()?.fallback
    }

    /// Whom its requests are for at this stage.
    pub(crate) fn target(&self) -> Addr {
        match self.stage {
            Stage::Holder { addr, .. } => addr,
            _ => self.lookup.server.unwrap_or_default(),
        }
    }

    /// The key of its item, or of the manifest of its run.
    pub(crate) fn subject(&self) -> Option<&Key> {
        self.key.as_ref().or(self.pieces.as_ref().map(|pieces| pieces.run.file.key()))
    }

    pub(crate) fn may_try_origin(&self) -> bool {
        self.scope == Scope::Anywhere
            && self.lookup.refusal != Some(Refusal::NotShareable)
            && self.pieces.as_ref().is_some_and(|pieces| !pieces.asked_origin)
    }

    pub(crate) fn go_to_origin(&mut self, now: Time) {
        (self.stage, self.role) = (Stage::Origin, Some(Role::Server));
        let steps = std::mem::take(&mut self.provenance.steps);
        self.provenance = Provenance { steps, ..Provenance::here(Via::Origin) };
        self.record_step(now, FetchStep::Origin);
    }

    /// Its last request has not been answered in time.
    pub(crate) fn record_timeout(&mut self) {
        self.lookup.hedging.silent.get_or_insert(self.lookup.attempt.wrapping_sub(1));
    }

    pub(crate) fn record_holder(&mut self, addr: Addr) {
        if let Some(pieces) = self.pieces.as_mut().filter(|it| it.asked_holders.len() < MAX_HOLDERS)
        {
            pieces.asked_holders.push(addr);
        }
    }

    /// An offer of what it has begun to bring.
    pub(crate) fn offer(&self, now: Time) -> Answer {
        if self.pieces.is_none() {
            return self.pass_on(Answer::unknown(self.begun.map_or(now, Expiry::time), false));
        }
        // An offer in this router's own name keeps the Cache_List behind it.
        let offer = Answer::of_segment(false);
        if self.flags.any(Flags::RELAY) { self.pass_on(offer) } else { offer }
    }

    /// `answer`, marked with where this fetch got it.
    pub(crate) fn pass_on(&self, mut answer: Answer) -> Answer {
        let Provenance { holder, hops, via, .. } = self.provenance;
        answer.upstream = holder.some().map(|holder| (holder, hops));
        answer.entry.flags |= Flags::FROM_SERVER.when(matches!(via, Via::Server | Via::Origin))
            | Flags::REDIRECTED.when(via == Via::Redirect);
        answer
    }
}

/// Why this node keeps `fetch`'s item, if it does.
pub(super) fn role_for(node: &mut NodeContext, fetch: &Fetch, len: Option<u64>) -> Option<Role> {
    let Provenance { hops, via, .. } = fetch.provenance;
    let role = fetch.role.or_else(|| {
        let entry = CacheListEntry::new(node.addresses().primary(), fetch.base, fetch.score);
        admission::survives_trim(node, entry, fetch.base + hops, via == Via::Server)
            .then_some(Role::CacheList)
    })?;
    let candidate = Candidate { item: fetch.id.fingerprint(), len, hops, role };
    let placed = fetch.pieces.is_some() && node.announces_segments();
    (placed || node.catalog().is_pinned(&fetch.id) || admission::admits(node, &candidate))
        .then_some(role)
}

/// What becomes of a fetch after an event.
#[must_use]
pub(crate) enum Next {
    /// It waits for its next event.
    Wait,
    /// It goes on to the next stage of its plan.
    Advance,
    Enter(Stage),
    /// It ends with a verified small item.
    Deliver(Box<SmallItem>, Expiry),
    Fail(Failure),
    /// It ends, and no action follows.
    End,
}

#[derive(Clone, Debug)]
pub(crate) enum Stage {
    /// A request is out to the server.
    Server,
    /// A request is out to a holder: by the kernel's routes, or along a search's reverse path.
    Holder {
        addr: Addr,
        by_reverse_path: bool,
    },
    Flood(Flood),
    /// The host is pulling.
    Pull(PullPath),
    /// The host is fetching from the origin.
    Origin,
    Pause,
}

impl Stage {
    /// Requests sent before the next stage is tried.
    pub(crate) fn tries(&self) -> u8 {
        match self {
            Self::Server | Self::Holder { by_reverse_path: true, .. } => 3,
            Self::Holder { .. } => 2,
            _ => 0,
        }
    }

    pub(crate) fn is_asking(&self) -> bool {
        self.tries() > 0
    }

    /// Whether it is the host's move, so that no datagram matters.
    pub(crate) fn is_with_host(&self) -> bool {
        matches!(self, Self::Pull(_) | Self::Origin)
    }
}

/// Where to pull from.
#[derive(Clone, Debug)]
pub(crate) struct PullPath {
    pub from: Endpoint,
    pub chain: Vec<Addr>,
    pub version: Version,
    pub flags: Flags,
    pub relays: u8,
}

impl PullPath {
    /// Whether the bytes come from or through `addr`.
    pub(crate) fn passes(&self, addr: &Addr) -> bool {
        self.from.addr == *addr || self.chain.contains(addr)
    }
}

#[derive(Default)]
pub(crate) struct LookupState {
    pub server: Option<Addr>,
    /// The application wants this router's copy.
    pub only_holder: Option<Addr>,
    /// The stages that follow the present one.
    pub plan: VecDeque<Stage>,
    /// Plans made so far.
    pub rounds: u8,
    /// Requests sent at this stage since it last made progress.
    pub tries: u8,
    /// Requests and searches sent in all.
    pub attempt: u8,
    /// Holders that failed it, and servers that refused it.
    pub excluded: Vec<Addr>,
    pub refusal: Option<Refusal>,
    /// What last went wrong with an answer, which says more than that the fetch found nothing.
    pub last_error: Option<Failure>,

    /// When it last heard something that it can use.
    pub progressed: Time,
    /// The request whose round trip is being measured.
    pub timed: Option<TimedRequest>,
    pub due: Option<Time>,
    /// A timeout has made it ask again.
    pub retried: bool,
    /// Somebody has said that the item is on its way, so silence is no sign of loss.
    pub told_to_wait: bool,
    pub hedging: Hedging,
}

impl LookupState {
    /// Finding out that a holder is dead takes seconds, which should not end the lookup.
    pub(crate) fn extend_deadline(&mut self, now: Time) {
        if self.rounds < FORGIVEN_ROUNDS {
            self.progressed = now;
        }
    }

    /// After a pull that broke: a search that was planned before it is out of date.
    pub(crate) fn start_over(&mut self, now: Time) {
        self.extend_deadline(now);
        self.plan.retain(|stage| !matches!(stage, Stage::Flood(_)));
    }

    pub(crate) fn exclude_peer(&mut self, addr: Addr) {
        if !self.excluded.contains(&addr) && self.excluded.len() < MAX_EXCLUDED {
            self.excluded.push(addr);
        }
    }
}

#[derive(Clone, Copy)]
pub(crate) struct TimedRequest {
    pub target: Addr,
    pub attempt: u8,
    pub sent: Time,
}

#[derive(Default)]
pub(crate) struct Hedging {
    pub sent: u8,
    pub due: Option<Time>,
    /// The first attempt that was not answered in time.
    pub silent: Option<u8>,
    /// The attempt that was a search, sent while the server was still being asked.
    pub search: Option<u8>,
}
