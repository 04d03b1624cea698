//! Holders that are not asked for a while, because of what they did.

use std::time::Duration;

use cache_common::{Addr, Time};
use lru::LruCache;

use super::bounded;

const HOLDERS: usize = 64;
const FORGERY_PENALTY: Duration = Duration::from_secs(600);
const STALL_PENALTY: Duration = Duration::from_secs(60);

/// Why a holder is blocked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Offence {
    /// It sent bytes that failed their checks.
    Forgery,
    /// It offers pieces, but does not send them. Every segment would wait for it in turn.
    Stall,
}

#[derive(Debug)]
pub(crate) struct Blocklist(LruCache<Addr, (Offence, Time)>);

impl Blocklist {
    pub(crate) fn new() -> Self {
        Self(bounded(HOLDERS))
    }

    pub(crate) fn contains(&self, holder: &Addr, now: Time) -> bool {
        self.offence(holder, now).is_some()
    }

    /// A stall does not shorten the penalty for a forgery.
    pub(crate) fn block(&mut self, holder: Addr, offence: Offence, now: Time) {
        let penalty = match offence {
            Offence::Forgery => FORGERY_PENALTY,
            Offence::Stall if self.offence(&holder, now) == Some(Offence::Forgery) => return,
            Offence::Stall => STALL_PENALTY,
        };
        self.0.put(holder, (offence, now + penalty));
    }

    /// Unblocks those that only stalled.
    pub(crate) fn forgive_stalls(&mut self) {
        let stalled = self.0.iter_mut().filter(|(_, (offence, _))| *offence == Offence::Stall);
        stalled.for_each(|(_, (_, until))| *until = Time(0));
    }

    fn offence(&self, holder: &Addr, now: Time) -> Option<Offence> {
        self.0.peek(holder).filter(|&&(_, until)| now < until).map(|&(offence, _)| offence)
    }
}
