//! The loop that feeds the node: datagrams, the kernel's rings, and the time.

use std::future::pending;
use std::io;
use std::time::Duration;

use bytes::Bytes;
use cache_common::wire::Kind;
use cache_core::{Source, Time};
use tokio::time::{Instant, MissedTickBehavior};

use super::Engine;
use crate::kernel::{Record, now, trim_heap};

/// How often the kernel's silent notes are read, and other chores done.
const TICK: Duration = Duration::from_millis(500);

const HINT_REFRESH: Duration = Duration::from_secs(5);

/// Keeps a timeout that never comes within what the timer can be set to.
const LONGEST_SLEEP: Duration = Duration::from_secs(60);

/// Datagrams read before other tasks get their turn.
const BATCH: usize = 64;

impl Engine {
    /// Runs until a socket or a ring fails.
    pub async fn run(&self) -> io::Result<()> {
        let mut ticks = tokio::time::interval(TICK);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut refreshes = tokio::time::interval(HINT_REFRESH);
        refreshes.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut timer = std::pin::pin!(tokio::time::sleep(TICK));
        let rings = || async {
            match &self.0.rings {
                Some(rings) => rings.readable().await,
                None => pending().await,
            }
        };
        loop {
            tokio::select! {
                ready = self.0.datagrams.readable() => ready.map(|()| self.read_datagrams())?,
                ready = rings() => ready.map(|()| self.catch_up())?,
                () = &mut timer => {
                    self.with(|inner| inner.wakes = Time::NEVER);
                    self.turn(|turn| turn.handle_timeout());
                }
                () = self.0.sooner.notified() => {}
                _ = ticks.tick() => self.tick(),
                _ = refreshes.tick() => self.with(|inner| inner.hints.refresh()),
            }
            // A timer that is early does no harm, and resetting one costs.
            let now = now();
            let due = self.with(|inner| {
                let due = inner.node.poll_timeout().unwrap_or(Time::NEVER).min(now + LONGEST_SLEEP);
                let sooner = due < inner.wakes;
                inner.wakes = inner.wakes.min(due);
                sooner.then_some(due)
            });
            if let Some(due) = due {
                timer.as_mut().reset(Instant::now() + due.since(now));
            }
            tokio::task::consume_budget().await;
        }
    }

    /// Detaches the programs, and leaves the store's clock exact.
    pub fn shut_down(&self) {
        self.with(|inner| {
            inner.maps = None;
            inner.store.tick(now(), true);
        });
    }

    fn read_datagrams(&self) {
        for _ in 0..BATCH {
            let Some((source, datagram)) = self.0.datagrams.receive() else { return };
            let kind = Kind(datagram.get(2).copied().unwrap_or(0));
            // The note of a join must be known before the reply that it brings.
            if kind == Kind::FRAME {
                self.catch_up();
            }
            // A reply must match a request of this node's, so it may come by any interface.
            let answers =
                matches!(kind, Kind::FRAME | Kind::OFFER | Kind::NOTICE | Kind::REDIRECTION_ERROR);
            if answers || self.with(|inner| inner.interfaces.contains_key(&source.link)) {
                self.turn(|turn| turn.handle_datagram(source, &datagram));
            }
        }
    }

    /// Reads what the kernel has noted, so that a look at the node is up to date.
    pub fn catch_up(&self) {
        let Some(rings) = &self.0.rings else { return };
        let mut any = false;
        rings.drain(|record| {
            any = true;
            match record {
                Record::Note(note) => self.with(|inner| inner.handle_kernel_event(note)),
                Record::HandUp(request) => {
                    let Some(datagram) = request.datagram.get(..request.arrival.len.into()) else {
                        return;
                    };
                    let (source, datagram) =
                        (Source::from(&request.arrival), Bytes::copy_from_slice(datagram));
                    self.turn(|turn| turn.handle_datagram(source, &datagram));
                }
            }
        });
        if any {
            self.with(|inner| inner.write_policy());
            self.act();
        }
    }

    fn tick(&self) {
        self.catch_up();
        let now = now();
        self.with(|inner| {
            inner.offers.expire(now);
            inner.idle.expire(now);
            inner.store.set_extents(inner.node.catalog().extent_count());
            inner.store.tick(now, false);
            inner.count_overhang();
            inner.trim_spare_pages();
            inner.index_restored();
            inner.write_policy();
        });
        self.act();
        trim_heap();
    }
}
