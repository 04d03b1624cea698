//! The loop that feeds the node: datagrams, the kernel's rings, and the time.

use std::future::pending;
use std::io;
use std::time::Duration;

use bytes::Bytes;
use cache_common::wire::Kind;
use cache_core::{Addr, DropCause, Source, Time};
use tokio::time::{Instant, MissedTickBehavior};

use super::host::problems;
use super::{Engine, NodeTimer, disk, memory};
use crate::kernel::Record;
use crate::net::{IfIndex, Received};
use crate::os::{now, trim_heap};
use crate::runtime::task;
use crate::timers::{ENGINE_TICK, HINT_REFRESH, LONGEST_SLEEP};

/// Datagrams read before other tasks get their turn.
const BATCH: usize = 64;

impl NodeTimer {
    /// Wakes the loop if the node's next timeout is sooner than the loop believes.
    pub(super) fn advance_to(&self, due: Option<Time>) {
        if due.is_some_and(|due| self.is_later_than(due)) {
            self.sooner.notify_one();
        }
    }

    fn is_later_than(&self, time: Time) -> bool {
        self.due.get().is_none_or(|due| time < due)
    }
}

/// Runs until a socket or a ring fails.
pub(super) async fn run(engine: &Engine) -> io::Result<()> {
    task::spawn(disk::sweep(engine.clone()));
    let mut ticks = tokio::time::interval(ENGINE_TICK);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let mut refreshes = tokio::time::interval(HINT_REFRESH);
    refreshes.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let mut timer = std::pin::pin!(tokio::time::sleep(ENGINE_TICK));
    let mut ram_timer = std::pin::pin!(tokio::time::sleep(Duration::ZERO));
    let rings = || async {
        match &engine.rings {
            Some(rings) => rings.readable().await,
            None => pending().await,
        }
    };
    loop {
        tokio::select! {
            ready = engine.datagrams.readable() => ready.map(|()| read_datagrams(engine))?,
            ready = rings() => ready.map(|()| read_rings(engine))?,
            () = &mut timer => {
                engine.timer.due.set(None);
                engine.event(|node| node.handle_timeout());
            }
            () = engine.timer.sooner.notified() => {}
            _ = ticks.tick() => tick(engine),
            () = &mut ram_timer => {
                ram_timer.as_mut().reset(Instant::now() + memory::poll(engine));
            }
            _ = refreshes.tick() => refresh(engine),
        }
        // A timer that is early does no harm, and resetting one costs.
        let (now, due) = (now(), engine.host.with(|host| host.node.poll_timeout()));
        let due = due.unwrap_or(Time::NEVER).min(now + LONGEST_SLEEP);
        if engine.timer.is_later_than(due) {
            engine.timer.due.set(Some(due));
            timer.as_mut().reset(Instant::now() + due.since(now));
        }
        tokio::task::consume_budget().await;
    }
}

fn read_datagrams(engine: &Engine) {
    for _ in 0..BATCH {
        let Some(Received { source, datagram, multicast, lost }) = engine.datagrams.receive()
        else {
            return;
        };
        if lost > 0 {
            let cause = DropCause::ReceiveQueueFull;
            engine.event(|node| node.count_drops(cause, lost.into(), Addr::NONE, None));
        }
        let kind = Kind(datagram.get(2).copied().unwrap_or(0));
        // The event of a join must be known before the reply that it brings.
        if kind == Kind::FRAME {
            read_rings(engine);
        }
        // A reply must match a request of this node's, so it may come by any interface.
        let answers =
            matches!(kind, Kind::FRAME | Kind::OFFER | Kind::NOTICE | Kind::REDIRECTION_ERROR);
        let link = IfIndex(source.link);
        if !answers && !engine.host.with(|host| host.interfaces.contains_key(&link)) {
            if !(multicast && is_copy(engine, source)) {
                engine.count_drop(DropCause::NotMeshInterface, source.addr, Some(link));
            }
        } else if multicast {
            engine.event(|node| node.handle_multicast(source, &datagram));
        } else {
            engine.event(|node| node.handle_datagram(source, &datagram));
        }
    }
}

/// Whether a multicast datagram is this router's own, or has also arrived on a mesh interface.
fn is_copy(engine: &Engine, source: Source) -> bool {
    engine.host.with(|host| {
        host.node.config().addresses.is_local(&source.addr)
            || host.interfaces.values().any(|it| it.attached.contains(&IfIndex(source.link)))
    })
}

fn refresh(engine: &Engine) {
    engine.host.with(|host| {
        host.hints.refresh();
        problems::count_failed_rewrites(host);
    });
}

/// Reads the kernel's events, and the requests that it has punted.
pub(super) fn read_rings(engine: &Engine) {
    let Some(rings) = &engine.rings else { return };
    let mut any = false;
    rings.drain(|record| {
        any = true;
        match record {
            Record::Note(event) => engine.host.with(|host| host.handle_kernel_event(event)),
            Record::HandUp(punt) => {
                let Some(datagram) = punt.datagram.get(..punt.arrival.len.into()) else { return };
                let (source, datagram) =
                    (Source::from(&punt.arrival), Bytes::copy_from_slice(datagram));
                engine.event(|node| node.handle_datagram(source, &datagram));
            }
        }
    });
    if any {
        engine.host.with(|host| host.write_policy());
        engine.carry_out_all();
    }
}

fn tick(engine: &Engine) {
    read_rings(engine);
    let now = now();
    engine.offers.expire(now);
    engine.offers.trim();
    engine.pool.expire(now);
    memory::count_chunk_index(engine);
    engine.host.with(|host| {
        host.store.set_extents(host.node.catalog().extent_count());
        host.store.tick(now, false);
        host.index_restored();
        host.write_policy();
        host.problems.update(host, now);
    });
    disk::tick(engine);
    memory::count_evicted_bytes(engine);
    memory::trim_spare_pages(engine);
    engine.carry_out_all();
    trim_heap();
}
