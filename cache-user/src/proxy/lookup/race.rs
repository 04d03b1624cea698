//! Running the ways to a response, in the order and at the times that the core's [`Plan`] gives.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::Poll;
use std::time::Instant;

use cache_core::sources::{Plan, Step, Way};
use cache_core::timers;
use tokio::time::timeout;

use crate::os::now;
use crate::proxy::error::ProxyError;
use crate::proxy::target::Target;
use crate::timers::{BUSY_PATIENCE, BUSY_PAUSE, RACE_LONGEST_REST};

type Running<'a, T> = (Way, Pin<Box<dyn Future<Output = T> + 'a>>);

pub(crate) struct Race<'a, T> {
    target: &'a Target,
    pub plan: Plan,
    running: Vec<Running<'a, T>>,
    began: Instant,
}

pub(crate) enum Event<T> {
    /// The caller is to [`Race::run`] this way, or else to end it in the plan.
    Start(Way),
    Ended(Way, T),
}

impl<'a, T> Race<'a, T> {
    pub(crate) fn new(target: &'a Target, ways: &[Way]) -> Self {
        Self { target, plan: Plan::new(ways), running: Vec::new(), began: Instant::now() }
    }

    pub(crate) fn run(&mut self, way: Way, attempt: impl Future<Output = T> + 'a) {
        self.running.push((way, Box::pin(attempt)));
    }

    /// Whether a way is still under way.
    pub(crate) fn is_running(&self) -> bool {
        !self.running.is_empty()
    }

    /// `None` once nothing is left to wait for. No way is late while `is_delivering` holds.
    pub(crate) async fn next(&mut self, is_delivering: impl Fn() -> bool) -> Option<Event<T>> {
        loop {
            if !is_delivering() || !self.is_running() {
                let outlook = self.target.outlook();
                match self.plan.next(&outlook, now()) {
                    Step::Start(way) => return Some(Event::Start(way)),
                    Step::GiveUp => return None,
                    _ => {}
                }
                if let Some(since) = self.plan.awaits_server(&outlook) {
                    self.target.state.cache.await_server(self.target.url.as_str(), since);
                }
            }
            let first_to_end = poll_fn(|cx| {
                let mut running = self.running.iter_mut().enumerate();
                let ended =
                    running.find_map(|(at, (_, attempt))| match attempt.as_mut().poll(cx) {
                        Poll::Ready(result) => Some((at, result)),
                        Poll::Pending => None,
                    });
                ended.map_or(Poll::Pending, Poll::Ready)
            });
            let rest = (self.began.elapsed() / 32).clamp(timers::HEAD_START, RACE_LONGEST_REST);
            if let Ok((at, result)) = timeout(rest, first_to_end).await {
                let (way, _) = self.running.remove(at);
                self.plan.end(way);
                return Some(Event::Ended(way, result));
            }
        }
    }
}

/// Daemons refuse each other when they are busy, so that none waits with memory in hand. The
/// client's own router waits instead.
pub(crate) struct BusyWait(Instant);

impl BusyWait {
    pub(crate) fn new() -> Self {
        Self(Instant::now())
    }

    pub(crate) fn has_time(&self) -> bool {
        self.0.elapsed() < BUSY_PATIENCE
    }

    /// Pauses first, if so.
    pub(crate) async fn is_worth_repeating(&mut self, error: &ProxyError) -> bool {
        let repeats = error.is_busy() && self.has_time();
        if repeats {
            let pause = (self.0.elapsed() / 2).clamp(BUSY_PAUSE.0, BUSY_PAUSE.1);
            tokio::time::sleep(pause.mul_f32(rand::random_range(0.5..1.5))).await;
        }
        repeats
    }
}
