//! Noticing a sender that is alive but gets nowhere.

use std::time::Duration;

use cache_common::Time;

/// Each keep-alive carries a number that changes as the sender gets more from its own source.
#[derive(Debug)]
pub(super) struct Watchdog {
    patience: Duration,
    deadline: Option<Time>,
    number: Option<u32>,
}

/// What a keep-alive shows.
pub(super) enum Liveness {
    Progress,
    Waiting,
    Stalled,
}

impl Watchdog {
    pub(crate) fn new(patience: Duration) -> Self {
        Self { patience, deadline: None, number: None }
    }

    /// Something other than a keep-alive has come.
    pub(crate) fn reset(&mut self) {
        *self = Self::new(self.patience);
    }

    pub(crate) fn keep_alive(&mut self, number: u32, now: Time) -> Liveness {
        if self.number.replace(number).is_some_and(|before| before != number) {
            self.deadline = Some(now + self.patience);
            Liveness::Progress
        } else if now < *self.deadline.get_or_insert(now + self.patience) {
            Liveness::Waiting
        } else {
            Liveness::Stalled
        }
    }
}
