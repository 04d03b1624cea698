//! Checking a server that is late, and moving its fetches on if it proves to be down.

use cache_common::{Addr, Time};

use crate::health::{Condition, Fault, timers};
use crate::node::env::Env;
use crate::node::fetch::driver;
use crate::node::fetch::fetcher::Fetcher;
use crate::node::fetch::record::Scope;
use crate::node::fetch::stage::{Next, Stage};
use crate::node::zone::floods::MAX_RADIUS;
use crate::state::Timer;
use crate::wire::Zone;
use crate::{Action, Failure};

/// A server's daemon has shown that it is alive.
pub(crate) fn hear(env: &mut Env, server: Addr) {
    let state = &mut *env.cx.state;
    let server = state.servers.known_by(&server);
    if state.peers.fault(&server).is_some() {
        state.origins.forget_faults();
    }
    state.peers.hear(server, env.now);
}

/// Something has waited for `server` since `began`.
pub(crate) fn suspect(env: &mut Env, server: Addr, began: Time) {
    if env.cx.state.peers.is_late(&env.cx.state.servers.known_by(&server), began, env.now) {
        suspect_now(env, server);
    }
}

pub(crate) fn suspect_now(env: &mut Env, server: Addr) {
    let server = env.peer(env.cx.state.servers.known_by(&server));
    let check = env.cx.state.peers.suspect(server, env.now);
    env.cx.state.queue_checks(check);
}

/// Another router has warned that `server` does not answer it. Only this node's own check counts.
pub(crate) fn heed_warning(env: &mut Env, server: Addr) {
    let state = &mut *env.cx.state;
    if state.servers.contains(&server) {
        let server = state.servers.known_by(&server);
        if state.peers.note_warning(server, env.now) {
            check(env, server);
        }
    }
}

fn check(env: &mut Env, server: Addr) {
    // In a roll-out, a handshake can queue for seconds.
    let queue =
        if env.is_contended() { timers::CONNECT } else { env.cx.state.congestion.backoff() * 2 };
    let server = env.peer(server);
    let check = env.cx.state.peers.check(server, queue, env.now);
    env.cx.state.queue_checks(check);
}

pub(crate) fn end(fetcher: &mut Fetcher, server: Addr, fault: Option<Fault>) {
    let (now, env) = (fetcher.env.now, &mut *fetcher.env);
    let was_down = env.cx.state.peers.fault(&server).is_some();
    if !env.cx.state.peers.end_check(server, fault, now) {
        check(env, server);
        if !env.is_contended()
            && env.cx.state.peers.note_warning(server, now)
            && let Some(zone) = env.cx.next_zone(MAX_RADIUS, Zone::EMPTY_INDEX)
        {
            env.act(Action::Broadcast(zone.emit_with_warning(&server)));
        }
        return;
    }
    let is_down = env.cx.state.peers.condition(&server, now) == Condition::Down;
    if is_down || was_down {
        env.cx.state.servers.set_silent(&server, is_down, now);
    }
    if was_down && !is_down {
        env.cx.state.origins.forget_faults();
    } else if is_down && !was_down {
        move_on(fetcher, server);
    }
}

/// Has the fetches that wait for `server` look elsewhere.
fn move_on(fetcher: &mut Fetcher, server: Addr) {
    let servers = &fetcher.env.cx.state.servers;
    let is_it = |addr: &Addr| servers.known_by(addr) == server;
    let asking = fetcher.fetches.select(|fetch| {
        matches!(fetch.stage, Stage::Server | Stage::Pause)
            && fetch.lookup.server.as_ref().is_some_and(is_it)
    });
    let pulling = fetcher.fetches.select_runs(|fetch, run| {
        matches!(fetch.stage, Stage::Pull(_))
            && is_it(&fetch.provenance.holder)
            && run.file.has_validator()
    });
    for tag in asking {
        driver::update(fetcher, tag, |_, fetch| match fetch.scope {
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
        driver::update(fetcher, tag, |fetcher, fetch| match fetch.scope {
            Scope::Anywhere => fetcher.start_afresh(fetch),
            _ => Next::Fail(Failure::Unreachable),
        });
    }
}

/// Checks what is down and due, and sets the timer for the rest. With `has_news`, a server has just
/// announced itself.
pub(crate) fn recheck(env: &mut Env, has_news: bool) {
    let now = env.now;
    let servers: Vec<_> = env.cx.state.servers.iter(now).map(|it| it.addr).collect();
    // A leaf hears from its gateway when the uplink is back.
    let watches_uplink = env.config().serves.gateway || servers.is_empty();
    let checks = env.cx.state.origins.recheck(watches_uplink, now);
    env.cx.state.queue_checks(checks);
    for addr in &servers {
        if env.cx.state.peers.next_check(addr, has_news, now).is_some_and(|due| due <= now) {
            check(env, *addr);
        }
    }
    let state = &mut *env.cx.state;
    let next = servers.iter().filter_map(|addr| state.peers.next_check(addr, false, now));
    let next = next.chain(state.origins.next_check(watches_uplink, now)).min();
    let mut due = state.recheck_due;
    state.move_timer(Timer::Recheck, &mut due, next.map(|next| next.max(now + timers::CHECK_GAP)));
    state.recheck_due = due;
}
