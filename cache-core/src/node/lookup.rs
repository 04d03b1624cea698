//! The part of a fetch that finds a holder: where it will look, and what has gone wrong so far.

use std::collections::VecDeque;

use cache_common::{Addr, Time};

use super::Failure;
use super::hedge::Hedging;
use super::resolve::Stage;
use crate::Refusal;

const MAX_EXCLUDED: usize = 16;

/// The rounds in which a dead holder is not held against the fetch's patience.
const FORGIVEN_ROUNDS: u8 = 4;

#[derive(Default)]
pub(super) struct Lookup {
    pub server: Option<Addr>,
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
    pub trouble: Option<Failure>,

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
}

#[derive(Clone, Copy)]
pub(super) struct Timed {
    pub target: Addr,
    pub attempt: u8,
    pub sent: Time,
}

impl Lookup {
    /// Finding out that a holder is dead takes seconds, which should not end the lookup.
    pub fn extend_deadline(&mut self, now: Time) {
        if self.rounds < FORGIVEN_ROUNDS {
            self.progressed = now;
        }
    }

    /// After a pull that broke: a search that was planned before it is out of date.
    pub fn start_over(&mut self, now: Time) {
        self.extend_deadline(now);
        self.plan.retain(|stage| !matches!(stage, Stage::Flood(_)));
    }

    pub fn exclude_peer(&mut self, addr: Addr) {
        if !self.excluded.contains(&addr) && self.excluded.len() < MAX_EXCLUDED {
            self.excluded.push(addr);
        }
    }
}
