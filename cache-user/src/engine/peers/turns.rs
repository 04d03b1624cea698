//! Under contention, a router moves one segment at a time.
//!
//! On one channel that is no slower than all at once. The routers that get the segments then pass
//! them on at different times, and so collide less.

use tokio::sync::{Mutex, MutexGuard};
use tokio::time::{Instant, sleep, timeout, timeout_at};

use crate::timers::{TURN_PATIENCE, TURN_POLL};

/// The acknowledgement of the last two packets may be delayed.
const NEARLY_ALL: usize = 3000;

#[derive(Default)]
pub(in crate::engine) struct Turns(Mutex<()>);

pub(super) struct Turn<'a> {
    guard: Option<MutexGuard<'a, ()>>,
    began: Instant,
}

impl Turns {
    /// Waits for the uploads that are queued now.
    pub(super) async fn give_way(&self) {
        self.take().await;
    }

    pub(super) async fn take(&self) -> Turn<'_> {
        Turn { guard: timeout(TURN_PATIENCE, self.0.lock()).await.ok(), began: Instant::now() }
    }
}

impl Turn<'_> {
    /// Waits until the peer has all that was written, and has had time to pass some of it on.
    pub(super) async fn end(self, unacknowledged: impl Fn() -> usize) {
        let delivered = async {
            while unacknowledged() > NEARLY_ALL {
                sleep(TURN_POLL).await;
            }
            sleep(self.began.elapsed() / 2).await;
        };
        if self.guard.is_some() {
            _ = timeout_at(self.began + TURN_PATIENCE, delivered).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    /// When a second upload begins, if the first takes `millis` to be acknowledged.
    async fn second_begins(millis: u64) -> Duration {
        let (turns, start) = (Turns::default(), Instant::now());
        let unacknowledged = || usize::from(start.elapsed().as_millis() < millis.into()) << 16;
        let first = turns.take().await;
        let second = async {
            turns.take().await;
            start.elapsed()
        };
        tokio::join!(first.end(unacknowledged), second).1
    }

    #[tokio::test(start_paused = true)]
    async fn an_upload_waits_for_the_one_before_it_but_not_for_long() {
        assert_eq!(second_begins(400).await, Duration::from_millis(600));
        assert_eq!(second_begins(60_000).await, TURN_PATIENCE);
    }
}
