//! Keeps a warning that other routers can cause from filling the log.

use std::cell::Cell;
use std::time::Instant;

use crate::timers::WARNING_GAP;

#[derive(Default)]
pub(crate) struct Throttle(Cell<Option<Instant>>);

impl Throttle {
    /// True at most once a minute.
    pub(crate) fn permits(&self) -> bool {
        let due = self.0.get().is_none_or(|last| last.elapsed() >= WARNING_GAP);
        if due {
            self.0.set(Some(Instant::now()));
        }
        due
    }
}
