//! Whether silence has lately meant loss here, or only slowness.
//!
//! Each hedge is paid for, and only losses earn. So a mesh that loses nothing is never hedged, and
//! hedging ends soon after it has stopped helping.

/// The needless hedges that one loss pays for. A lost request costs far more time than a
/// duplicate costs air.
const WORTH: u8 = 4;

const MAX_CREDIT: u8 = 12;

/// A search that goes first always seems to be what helped, so repeats get another chance after
/// this many losses.
const SEARCHES_FIRST: u8 = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Loss {
    /// Asking again gets through.
    LossyLink,
    /// Only a search gets through.
    BrokenRoute,
}

#[derive(Debug, Default)]
pub(crate) struct Losses {
    /// Hedges that may still be sent.
    credit: u8,
    /// Losses that will yet be put down to a broken route.
    searches_first: u8,
}

impl Losses {
    /// What a silence probably means; `None` if only that the answer is slow.
    pub(crate) fn likely(&self) -> Option<Loss> {
        let cause = if self.searches_first > 0 { Loss::BrokenRoute } else { Loss::LossyLink };
        (self.credit > 0).then_some(cause)
    }

    pub(crate) fn spend(&mut self) {
        self.credit = self.credit.saturating_sub(1);
    }

    /// A fetch lost a request, and sent `hedges`. The `cause` is known only if it searched.
    pub(crate) fn record(&mut self, hedges: u8, cause: Option<Loss>) {
        self.credit = (self.credit + hedges + WORTH).min(MAX_CREDIT);
        self.searches_first = match cause {
            Some(Loss::BrokenRoute) => self.searches_first.checked_sub(1).unwrap_or(SEARCHES_FIRST),
            Some(Loss::LossyLink) => 0,
            None => self.searches_first,
        };
    }
}
