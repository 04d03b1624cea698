//! What a scheme decides, and what it is told.

use std::time::Duration;

use cache_common::maps::{Features, Hint};
use cache_common::wire::{Flags, Trim};
use cache_common::{Addr, Fingerprint, Hops, ItemId, NeighbourKey, Score, Time};

use super::Context;
use crate::catalog::Replacement;
use crate::wire::{Index, Search};
use crate::{Counter, Expiry, Settings};

/// The defaults make a plain cache that asks the server and learns nothing.
pub(crate) trait Scheme {
    /// What holds for every item. It is asked for each request, so it must be cheap.
    fn profile(&self, cx: &Context) -> Profile;

    /// The replacement rule, unless the operator chose another.
    fn replacement(&self) -> Replacement {
        Replacement::Lru
    }

    /// Where to look after a local miss, in order. It is asked again if all of that fails.
    fn plan(&mut self, cx: &mut Context, lookup: &Lookup) -> Vec<Step> {
        let holder = self.hint(cx, &lookup.id.fingerprint());
        lookup.holder_step(cx, holder).into_iter().chain([Step::Server]).collect()
    }

    /// What the kernel should do with a passing request for an item that is not here. Whatever
    /// changes the answer calls [`Context::hint_changed`].
    fn hint(&self, _: &mut Context, _: &Fingerprint) -> Option<Hint> {
        None
    }

    /// Whether to keep an item that has arrived.
    fn admits(&mut self, _: &mut Context, _: &Candidate) -> bool {
        true
    }

    /// An application here asked for the item, held or not.
    fn on_use(&mut self, _: &mut Context, _: Fingerprint) {}

    /// The time given to [`Context::wake_scheme`] has come.
    fn on_timer(&mut self, _: &mut Context) {}

    /// Called for passing misses only with [`Features::WATCH_REQUESTS`].
    fn on_request(&mut self, _: &mut Context, _: &PassingRequest) {}

    /// Called for replies that the kernel forwards only with [`Features::WATCH_REPLIES`].
    fn on_reply(&mut self, _: &mut Context, _: &PassingReply) {}

    /// Another router's search came `hops` far. Returns a holder to tell it of.
    fn on_search(&mut self, _: &mut Context, _: &Search, _hops: Hops) -> Option<Addr> {
        None
    }

    fn on_index(&mut self, _: &mut Context, _origin: Addr, _: Hops, _: &Index) {}

    /// The catalog gained `stored` and lost `dropped`.
    fn on_catalog(&mut self, _: &mut Context, _stored: Option<&ItemId>, _dropped: &[ItemId]) {}

    /// The holder turned out not to have the item, or not to answer.
    fn forget(&mut self, _: &mut Context, _: Fingerprint, _holder: &Addr) {}
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Profile {
    pub duties: Features,
    /// How much it wants a passing item that no hint speaks of.
    pub score: Score,
    pub trim: Trim,
    pub recovery: Recovery,
    /// How far its hellos must reach, if it needs to know its zone.
    pub hello: Option<Hops>,
    /// Within this, a copy of another router's copy is secondary.
    pub zone: Hops,
    /// How long the first holder asked gets for each hop, if not the usual retries.
    pub holder_timer: Option<Duration>,
    /// If it hedges late requests, the least time that it gives them.
    pub hedge: Option<Duration>,
    /// Whether it passes on the indexes that ask for it.
    pub relays_indexes: bool,
    /// Whether routers announce the segments that they hold, and look for them by that. If not,
    /// each segment is an item to the scheme.
    pub shares_holdings: bool,
}

impl Profile {
    pub(crate) fn new(duties: Features, settings: &Settings) -> Self {
        let spacing = Hops(settings.list_spacing);
        Self {
            duties,
            score: Score(0),
            trim: Trim {
                copies: settings.list_copies,
                spacing,
                clearance: spacing,
                middle_of: Hops(0),
            },
            recovery: Recovery::Forward,
            hello: None,
            zone: Hops(2),
            holder_timer: None,
            hedge: None,
            relays_indexes: true,
            shares_holdings: false,
        }
    }
}

/// What a router does with a request that was redirected to it in vain.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Recovery {
    /// Send it on to the server.
    Forward,
    /// COOP: send it on, and send the redirector a failure notice.
    ForwardAndNotify,
    /// CLIR: send it back to the redirector as a REDIRECTION_ERROR.
    Bounce,
}

/// An item to be found.
pub(crate) struct Lookup {
    pub id: ItemId,
    /// With none, [`Step::Server`] goes to the origin and ends the plan.
    pub server: Option<Addr>,
}

impl Lookup {
    /// The step to the hint's holder, if a passing request would be redirected there.
    pub(crate) fn holder_step(&self, cx: &mut Context, hint: Option<Hint>) -> Option<Step> {
        let hint = hint?;
        let holder = hint.holder.some()?;
        let server = self.server.and_then(|server| cx.distance(&server));
        (server.unwrap_or(Hops::UNKNOWN) > hint.beyond).then_some(Step::Holder(holder))
    }

    /// Whether a server is known, but no route to it.
    pub(crate) fn has_no_route(&self, cx: &mut Context) -> bool {
        self.server.is_some_and(|server| !cx.has_route(&server))
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Step {
    /// Ask a router that is believed to hold it.
    Holder(Addr),
    Flood(Flood),
    /// Ask the server, and so every router on the way.
    Server,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Flood {
    pub radius: Hops,
    pub timer: Duration,
    /// For the [`Search`]'s header.
    pub flags: Flags,
    pub evicted: Fingerprint,
}

impl Flood {
    /// Every holder within `radius` sends a small item at once.
    pub(crate) fn zone(radius: Hops, timer: Duration) -> Self {
        Self { radius, timer, flags: Flags::NONE, evicted: Fingerprint::default() }
    }

    /// Holders far and wide say that they have it, and the first is asked.
    pub(crate) fn wide(settings: &Settings) -> Self {
        let flood = Self::zone(Hops(settings.search_radius), settings.search_timer.0);
        Self { flags: Flags::OFFER_ONLY, ..flood }
    }

    /// As [`Self::wide`], but the answer and the item come back the way the search went.
    pub(crate) fn reverse_path(settings: &Settings) -> Self {
        Self { flags: Flags::OFFER_ONLY | Flags::RELAY, ..Self::wide(settings) }
    }
}

/// A router believed to hold an item.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Holder {
    pub addr: Addr,
    pub hops: Hops,
    pub expires: Time,
}

impl Holder {
    /// With its present distance; `None` once it has expired.
    pub(crate) fn as_of_now(&self, cx: &mut Context) -> Option<Self> {
        (cx.now < self.expires)
            .then(|| Self { hops: cx.distance(&self.addr).unwrap_or(self.hops), ..*self })
    }

    /// Redirects to it if the server is farther.
    pub(crate) fn hint(&self) -> Hint {
        Hint { expires: self.expires, holder: self.addr, beyond: self.hops, ..Hint::default() }
    }
}

/// Another router's request, seen here.
#[derive(Clone, Copy, Debug)]
pub(crate) struct PassingRequest {
    pub item: Fingerprint,
    pub requester: Addr,
    /// To the requester.
    pub hops: Hops,
    pub neighbour: NeighbourKey,
    /// Its requester sent it straight to a holder.
    pub direct: bool,
}

/// A reply to another router, seen here.
#[derive(Clone, Copy, Debug)]
pub(crate) struct PassingReply {
    pub item: Fingerprint,
    /// Zero if not known yet.
    pub len: u64,
    pub expiry: Expiry,
    pub requester: Addr,
    pub to_requester: Hops,
    pub holder: Addr,
    pub from_holder: Hops,
    pub from_server: bool,
    /// The request's server, if the request passed here too.
    pub server: Option<Addr>,
    /// The nearest Cache_List node that gets a copy, if that is known here.
    pub copy_at: Option<Addr>,
}

impl PassingReply {
    pub(crate) fn requester_as_holder(&self) -> Holder {
        Holder { addr: self.requester, hops: self.to_requester, expires: self.expiry.time() }
    }

    /// `None` for a server, which every request finds unaided.
    pub(crate) fn sender_as_holder(&self) -> Option<Holder> {
        let (addr, hops, expires) = (self.holder, self.from_holder, self.expiry.time());
        (!self.from_server).then_some(Holder { addr, hops, expires })
    }
}

/// An item that could be kept.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Candidate {
    pub item: Fingerprint,
    /// `None` while an origin that did not say is still sending.
    pub len: Option<u64>,
    /// How far it came.
    pub hops: Hops,
    pub role: Role,
}

/// Why an item reached this node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    Requester,
    CacheList,
    /// This node fetched it from the origin.
    Server,
}

impl Role {
    pub(crate) fn counter(self) -> Option<Counter> {
        (self == Self::CacheList).then_some(Counter::ListCopies)
    }
}
