//! What the health of peers, origins and uplinks comes to for one request.

use cache_common::{Addr, Time};

use super::env::Env;
use crate::health::{Condition, Fault, Outlook, timers};

/// For a request to `host`, which `server` would be asked for.
pub(crate) fn of(env: &Env, server: Option<Addr>, host: &str, origin: &str) -> Outlook {
    let (state, now) = (&*env.cx.state, env.now);
    let origins = &state.origins;
    // It has answered through a gateway that has no uplink, so it lies on this side of that.
    let is_near = server.map(|it| state.servers.known_by(&it)).is_some_and(|server| {
        let since = state.peers.uplink_down_since(&server, now);
        since.is_some_and(|since| origins.is_reached_since(origin, since, now))
            && state.peers.fault(&server).is_none()
    });
    // A leaf's own route seldom leads anywhere but through its gateway.
    let is_cut_off = origins.needs_uplink(origin)
        && !is_near
        && match server.and_then(|server| cut_off_since(env, &server)) {
            Some(since) => !origins.is_heard_since(origin, since),
            None => {
                (server.is_none() || env.config().serves.gateway)
                    && origins.uplink_fault().is_some()
            }
        };
    let direct = if is_cut_off { Condition::Down } else { origins.condition(origin, now) };
    let daemon = server.map(|it| state.peers.condition(&state.servers.known_by(&it), now));
    let by_mesh = match server {
        // A published folder needs no uplink.
        Some(_) if state.servers.iter(now).any(|it| it.serves.names(host)) => {
            daemon.unwrap_or(direct)
        }
        None if env.config().serves.names(host) => Condition::Up,
        Some(server) if state.is_server_down(&server, now) && !is_near => Condition::Down,
        Some(_) => origins.by_gateway(origin, now),
        None => direct,
    };
    let fault = origins.fault(origin, now);
    // A leaf's own verdict on its route counts only for an origin that has failed a check.
    let is_long_dead = fault.is_some_and(|(_, since)| now.since(since) >= timers::CONNECT)
        || origins.uplink_fault().is_some();
    Outlook {
        server: daemon,
        by_mesh,
        direct,
        prefers_gateway: server.is_some() && fault.is_some() && by_mesh == Condition::Up,
        is_hopeless: is_cut_off || direct == Condition::Down && is_long_dead,
        has_better_gateway: is_cut_off && server.is_some() && by_mesh != Condition::Down,
        is_failing: fault.is_some(),
        is_heard: origins.is_heard(origin, now),
        is_stalled: origins.is_stalled(origin, now),
    }
}

/// Since when no packet is believed to get past `server`. If only its daemon is down, they do.
fn cut_off_since(env: &Env, server: &Addr) -> Option<Time> {
    let state = &*env.cx.state;
    let server = state.servers.known_by(server);
    let fault =
        state.peers.fault(&server).filter(|it| matches!(it.0, Fault::Silent | Fault::NoRoute));
    state.peers.uplink_down_since(&server, env.now).or(fault.map(|(_, since)| since))
}

/// Up if any way out is, and down if all are.
pub(crate) fn uplink(env: &Env) -> Condition {
    let (state, now) = (&*env.cx.state, env.now);
    let own = match state.origins.uplink(now) {
        Condition::Suspect => Condition::Up,
        own => own,
    };
    let gateways = state.servers.iter(now).filter(|it| it.serves.gateway);
    let gateways = gateways.filter(|it| !env.addresses().is_local(&it.addr));
    let through = |addr: &Addr| match cut_off_since(env, addr) {
        Some(since) if state.origins.is_heard_since("", since) => own,
        Some(_) => Condition::Down,
        None if state.is_server_down(addr, now) => own,
        None => state.peers.uplink(&state.servers.known_by(addr), now),
    };
    let mut all: Vec<_> = gateways.map(|it| through(&it.addr)).collect();
    all.extend((all.is_empty() || env.config().serves.gateway).then_some(own));
    let best = [Condition::Up, Condition::Unknown].into_iter().find(|it| all.contains(it));
    best.unwrap_or(Condition::Down)
}
