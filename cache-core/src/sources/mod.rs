//! What a node knows of where content comes from: other routers, servers, origins, and the uplink.
//!
//! Health belongs to the source, so one wait serves every request. Traffic feeds it. A source that
//! is late becomes [`Suspect`](Condition::Suspect) and gets a [`Check`] beside the traffic, and
//! only a check that fails makes it [`Down`](Condition::Down). A check is a TCP handshake, which a
//! slow origin completes at once and a dead uplink never does.

pub(crate) mod channel;
pub(crate) mod neighbours;
mod origins;
mod peers;
mod plan;
pub(crate) mod servers;

use std::net::SocketAddr;
use std::time::Duration;

use cache_common::Time;

use crate::host::Endpoint;
use crate::timers;

pub use crate::wire::uplink::Condition;
pub(crate) use channel::{Congestion, Contention, Flow};
pub(crate) use neighbours::{Neighbour, Neighbours};
pub(crate) use origins::Origins;
pub(crate) use peers::{Blocklist, Offence, Peers};
pub use plan::{Outlook, Plan, Step, Way};
pub(crate) use servers::{KnownServer, Servers};

/// What can be checked.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Subject {
    /// Another daemon. It has answered once it closes a connection on which nothing was sent.
    Peer(Endpoint),
    /// An origin, by this node's own route.
    Origin(Origin),
}

/// A web server, as far as this node has got towards it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Origin {
    /// `HOST:PORT`.
    pub name: String,
    /// Where connections for it go. `None` while its name has not been resolved.
    pub addr: Option<SocketAddr>,
    /// That address is not public, so it may well lie on this side of the uplink.
    pub is_private: bool,
}

impl Origin {
    /// One whose address is not known.
    pub fn named(name: String) -> Self {
        Self { name, addr: None, is_private: false }
    }
}

/// The host is to try handshakes with `subject`, one every [`timers::CHECK_GAP`], and to report the
/// first that ends with [`handle_check`](crate::EventContext::handle_check).
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Check {
    /// Whom to try.
    pub subject: Subject,
    /// After so long it reports [`Fault::Silent`].
    pub patience: Duration,
    /// The most handshakes.
    pub attempts: u32,
    /// The patience is [`timers::CONNECT`] while other packets arrive over the same link: its queue
    /// is then only full.
    pub minds_queue: bool,
}

/// Why a source could not be reached.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Fault {
    /// Nothing came back.
    Silent,
    /// Its host, or a firewall, turned the connection down.
    Refused,
    /// Its host took the connection, and it said nothing.
    Stalled,
    /// There is no route.
    NoRoute,
    /// No name server answered.
    Unresolved,
    /// It may not be asked, or does not exist. That says nothing of the way there.
    Barred,
}

/// What is known of one source.
#[derive(Clone, Copy, Debug, Default)]
struct Health {
    /// What made it down, and when it first did.
    fault: Option<(Fault, Time)>,
    /// Its last sign of life.
    heard: Option<Time>,
    /// When its last check began, and whether that is still under way.
    checked: Option<Time>,
    is_checking: bool,
    round_trip: Option<RoundTrip>,
}

impl Health {
    fn condition(&self, now: Time) -> Condition {
        match self {
            Self { fault: Some(_), .. } => Condition::Down,
            _ if self.awaits_check(now) && self.heard < self.checked => Condition::Suspect,
            Self { heard: Some(_), .. } => Condition::Up,
            _ => Condition::Unknown,
        }
    }

    /// A host need not run checks at all.
    fn awaits_check(&self, now: Time) -> bool {
        self.is_checking && self.checked.is_some_and(|at| now.since(at) < 2 * timers::CONNECT)
    }

    fn hear(&mut self, now: Time) {
        (self.fault, self.heard) = (None, Some(now));
    }

    fn fail(&mut self, fault: Fault, now: Time) {
        self.fault = Some((fault, self.fault.map_or(now, |(_, since)| since)));
    }

    fn time(&mut self, took: Duration) {
        let estimate = self.round_trip.get_or_insert(RoundTrip { mean: took, deviation: took / 2 });
        estimate.deviation = (estimate.deviation * 3 + estimate.mean.abs_diff(took)) / 4;
        estimate.mean = (estimate.mean * 7 + took) / 8;
    }

    /// The time within which nearly all of its answers have come.
    fn usual(&self) -> Option<Duration> {
        self.round_trip.map(|it| it.mean + it.deviation * 4)
    }

    /// `None` if one is under way.
    fn begin_check(&mut self, subject: Subject, patience: Duration, now: Time) -> Option<Check> {
        if self.awaits_check(now) {
            return None;
        }
        (self.checked, self.is_checking) = (Some(now), true);
        let attempts = match self.fault {
            Some(_) => timers::RECHECK_ATTEMPTS,
            None => patience.min(timers::CHECK).div_duration_f32(timers::CHECK_GAP) as u32,
        };
        let minds_queue = self.fault.is_none() && matches!(subject, Subject::Origin(_));
        Some(Check { subject, patience, attempts, minds_queue })
    }

    /// When a source that is down is next checked. Unless it is `wanted`, that gets rarer with time.
    fn next_check(&self, wanted: bool, now: Time) -> Option<Time> {
        let (_, since) = self.fault.filter(|_| !self.awaits_check(now))?;
        let (least, most) = timers::RECHECK;
        let period = if wanted { least } else { (now.since(since) / 200).clamp(least, most) };
        Some(self.checked.unwrap_or(since) + period)
    }
}

/// As TCP estimates it (RFC 6298).
#[derive(Clone, Copy, Debug)]
struct RoundTrip {
    mean: Duration,
    deviation: Duration,
}
