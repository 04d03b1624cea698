//! Whether silence has lately meant loss here, or only slowness.
//!
//! A fetch that is answered after it asked again looks like a loss, until a second answer shows
//! that the first request was only late. Hedging is paid for by the losses that stand.

use lru::LruCache;

use super::bounded;

/// The needless hedges that one loss pays for. A lost request costs far more time than a
/// duplicate costs air.
const WORTH: i8 = 3;

/// Savings stop here, so hedging ends soon after the losses do.
const MOST: i8 = 8;

const SUSPECTS: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Loss {
    /// Asking again gets through.
    LossyLink,
    /// Only a search gets through.
    BrokenRoute,
}

#[derive(Debug)]
pub(crate) struct Losses {
    credit: i8,
    cause: Loss,
    /// The tags of the fetches that were last counted as losses, and what each earned.
    suspects: LruCache<u32, i8>,
}

impl Losses {
    pub fn new() -> Self {
        Self { credit: 0, cause: Loss::LossyLink, suspects: bounded(SUSPECTS) }
    }

    /// What a silence probably means; `None` if only that the answer is slow.
    pub fn likely(&self) -> Option<Loss> {
        (self.credit > 0).then_some(self.cause)
    }

    /// The fetch had to ask again, or to search, before it was answered.
    pub fn suspect(&mut self, tag: u32, cause: Option<Loss>) {
        self.cause = cause.unwrap_or(self.cause);
        let earned = WORTH.min(MOST - self.credit);
        self.credit += earned;
        self.suspects.put(tag, earned);
    }

    /// An answer came for a fetch that has had one.
    pub fn answered_again(&mut self, tag: u32) {
        if let Some(earned) = self.suspects.pop(&tag) {
            self.credit -= earned;
            self.false_alarm();
        }
    }

    pub fn false_alarm(&mut self) {
        self.credit = (self.credit - 1).max(0);
    }
}
