//! Where a fetch is in its search for a holder, and where it goes next.

use std::collections::VecDeque;

use cache_common::wire::Flags;
use cache_common::{Addr, Time, Version};

use crate::schemes::Flood;
use crate::{Endpoint, Expiry, Failure, Refusal, SmallItem};

const MAX_EXCLUDED: usize = 16;
/// The rounds in which a dead holder is not held against the fetch's patience.
const FORGIVEN_ROUNDS: u8 = 4;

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
