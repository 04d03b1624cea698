//! Checking a server that is late, and moving its fetches on if it proves to be down.

use cache_common::{Addr, Time};

use super::driver;
use super::driver::FetchContext;
use super::record::{Next, Scope, Stage};
use crate::context::NodeContext;
use crate::discovery::MAX_RADIUS;
use crate::host::{Action, Failure};
use crate::sources::Fault;
use crate::timers::{self, Timer};
use crate::wire::{Condition, Zone};

/// A server's daemon has shown that it is alive.
pub(crate) fn hear(node: &mut NodeContext, server: Addr) {
    let state = &mut *node.shared.state;
    let server = state.servers.known_by(&server);
    if state.peers.fault(&server).is_some() {
        state.origins.forget_faults();
    }
    state.peers.hear(server, node.now);
}

/// Something has waited for `server` since `began`.
pub(crate) fn suspect(node: &mut NodeContext, server: Addr, began: Time) {
    if node.shared.state.peers.is_late(
        &node.shared.state.servers.known_by(&server),
        began,
        node.now,
    ) {
        suspect_now(node, server);
    }
}

pub(crate) fn suspect_now(node: &mut NodeContext, server: Addr) {
    let server = node.peer(node.shared.state.servers.known_by(&server));
    let check = node.shared.state.peers.suspect(server, node.now);
    node.shared.state.queue_checks(check);
}

/// Another router has warned that `server` does not answer it. Only this node's own check counts.
pub(crate) fn heed_warning(node: &mut NodeContext, server: Addr) {
    let state = &mut *node.shared.state;
    if state.servers.contains(&server) {
        let server = state.servers.known_by(&server);
        if state.peers.note_warning(server, node.now) {
            check(node, server);
        }
    }
}

fn check(node: &mut NodeContext, server: Addr) {
    // In a roll-out, a handshake can queue for seconds.
    let queue = if node.is_contended() {
        timers::CONNECT
    } else {
        node.shared.state.congestion.backoff() * 2
    };
    let server = node.peer(server);
    let check = node.shared.state.peers.check(server, queue, node.now);
    node.shared.state.queue_checks(check);
}

pub(crate) fn end(cx: &mut FetchContext, server: Addr, fault: Option<Fault>) {
    let (now, node) = (cx.node.now, &mut *cx.node);
    let was_down = node.shared.state.peers.fault(&server).is_some();
    if !node.shared.state.peers.end_check(server, fault, now) {
        check(node, server);
        if !node.is_contended()
            && node.shared.state.peers.note_warning(server, now)
            && let Some(zone) = node.shared.next_zone(MAX_RADIUS, Zone::EMPTY_INDEX)
        {
            node.act(Action::Broadcast(zone.emit_with_warning(&server)));
        }
        return;
    }
    let is_down = node.shared.state.peers.condition(&server, now) == Condition::Down;
    if is_down || was_down {
        node.shared.state.servers.set_silent(&server, is_down, now);
    }
    if was_down && !is_down {
        node.shared.state.origins.forget_faults();
    } else if is_down && !was_down {
        move_on(cx, server);
    }
}

/// Has the fetches that wait for `server` look elsewhere.
fn move_on(cx: &mut FetchContext, server: Addr) {
    let servers = &cx.node.shared.state.servers;
    let is_it = |addr: &Addr| servers.known_by(addr) == server;
    let asking = cx.fetches.select(&|fetch| {
        matches!(fetch.stage, Stage::Server | Stage::Pause)
            && fetch.lookup.server.as_ref().is_some_and(is_it)
    });
    let pulling = cx.fetches.select_runs(&|fetch, run| {
        matches!(fetch.stage, Stage::Pull(_))
            && is_it(&fetch.provenance.holder)
            && run.file.has_validator()
    });
    for tag in asking {
        driver::update(cx, tag, |_, fetch| match fetch.scope {
            Scope::Anywhere => {
                fetch.lookup.plan.retain(|stage| !matches!(stage, Stage::Server));
                if fetch.pieces.is_some() {
                    fetch.lookup.plan.clear();
                }
                Next::Advance
            }
            Scope::Nearby => Next::Wait,
            _ => Next::Fail(Failure::Unreachable),
        });
    }
    for tag in pulling {
        driver::update(cx, tag, |cx, fetch| match fetch.scope {
            Scope::Anywhere => cx.start_afresh(fetch),
            _ => Next::Fail(Failure::Unreachable),
        });
    }
}

/// Checks what is down and due, and sets the timer for the rest. With `has_news`, a server has just
/// announced itself.
pub(crate) fn recheck(node: &mut NodeContext, has_news: bool) {
    let now = node.now;
    let servers: Vec<_> = node.shared.state.servers.iter(now).map(|it| it.addr).collect();
    // A leaf hears from its gateway when the uplink is back.
    let watches_uplink = node.config().serves.gateway || servers.is_empty();
    let checks = node.shared.state.origins.recheck(watches_uplink, now);
    node.shared.state.queue_checks(checks);
    for addr in &servers {
        if node.shared.state.peers.next_check(addr, has_news, now).is_some_and(|due| due <= now) {
            check(node, *addr);
        }
    }
    let state = &mut *node.shared.state;
    let next = servers.iter().filter_map(|addr| state.peers.next_check(addr, false, now));
    let next = next.chain(state.origins.next_check(watches_uplink, now)).min();
    let mut due = state.recheck_due;
    state.timers.reset(
        Timer::Recheck,
        &mut due,
        next.map(|next| next.max(now + timers::CHECK_GAP)),
    );
    state.recheck_due = due;
}
