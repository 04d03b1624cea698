//! Where a fetch looks in its next round.
//!
//! A run of pieces is planned like an item, so every scheme applies to it. But it knows more
//! holders, and gives up less easily.

use cache_common::Addr;
use cache_common::wire::Flags;

use super::record::{Fetch, RunFetch, Scope};
use super::stage::{Next, Stage};
use crate::node::env::Env;
use crate::node::store::announcer::ANNOUNCE_RADIUS;
use crate::node::store::placement::Placement;
use crate::schemes::{Lookup, Step};
use crate::{Failure, Key, Refusal};

/// The known holders of a run that are asked before the server.
const FIRST_HOLDERS: usize = 2;

pub(super) fn plan(env: &mut Env, placement: &Placement, fetch: &mut Fetch) {
    let first = fetch.lookup.rounds == 0;
    if fetch.scope == Scope::Relay {
        if fetch.lookup.refusal.is_none() {
            fetch.lookup.plan.push_back(Stage::Server);
        }
    } else if let Some(addr) = fetch.lookup.only_holder {
        let usable = may_use(env, fetch, &addr);
        fetch.lookup.plan.extend(usable.then_some(Stage::Holder { addr, by_reverse_path: false }));
    } else if let Some(key) = fetch.subject() {
        let serves_it = serves(env, key.url()) && fetch.scope == Scope::Anywhere;
        let host = key.host().to_owned();
        let refused = &fetch.lookup.excluded;
        // A server may have only one folder of a host, and the web has the rest.
        let elsewhere = fetch.lookup.refusal == Some(Refusal::Forbidden);
        fetch.lookup.server = choose_server(env, &host, refused)
            .or_else(|| elsewhere.then(|| choose_server(env, "", refused))?)
            .filter(|_| !serves_it);
        if fetch.pieces.is_some() {
            plan_run(env, placement, fetch, serves_it);
        } else if serves_it {
            fetch.lookup.plan.push_back(Stage::Origin);
        } else if fetch.lookup.server.is_some() || fetch.lookup.refusal.is_none() {
            follow_scheme(env, fetch);
        }
    }
    if !first && !fetch.lookup.plan.is_empty() {
        fetch.lookup.plan.push_front(Stage::Pause);
    }
    fetch.lookup.rounds = fetch.lookup.rounds.saturating_add(1);
}

/// Plans a round of the search for a run, once the fetch has its server.
fn plan_run(env: &mut Env, placement: &Placement, fetch: &mut Fetch, is_server: bool) {
    let Some(pieces) = &mut fetch.pieces else { return };
    let serverless =
        fetch.lookup.server.is_none() && (fetch.lookup.refusal.is_some() || pieces.asked_origin);
    if serverless && std::mem::replace(&mut pieces.last_round, true) {
        return;
    }
    let state = &*env.cx.state;
    let is_dead = fetch
        .lookup
        .server
        .is_some_and(|it| state.peers.fault(&state.servers.known_by(&it)).is_some());
    // A download goes on by this node's own route, rather than wait for a server that is down.
    let origin_first = is_server
        || is_dead && pieces.run.file.has_validator()
        || pieces.direct && !has_better_gateway(env);
    let servers = &env.cx.state.servers;
    let silent = fetch.lookup.server.is_some_and(|it| servers.is_silent(&it, env.now));
    // With no server to fall back on, a holder that failed once may be the only one.
    if (serverless || silent && fetch.lookup.rounds > 0)
        && !std::mem::replace(&mut pieces.forgave_holders, true)
    {
        fetch.lookup.excluded.retain(|addr| servers.contains(addr));
        env.cx.state.blocked.forgive_stalls();
    }
    let server = fetch.lookup.server.and_then(|server| env.cx.distance(&server));
    let mut holders = placement.segment_holders(env, &fetch.id);
    // On the way to the server there may be a nearer one, and the server knows far ones too.
    let spent = fetch.lookup.rounds > 0 || silent;
    holders.retain(|it| {
        it.hops <= ANNOUNCE_RADIUS
            || server.is_none_or(|far| it.hops < far)
            || spent && placement.pins(&fetch.id, &it.addr)
    });
    holders.retain(|holder| may_use(env, fetch, &holder.addr));
    let known = holders.len();
    holders.retain(|holder| spent || !is_outrun(env, fetch, &holder.addr));
    // Or the routers on the way, and the server itself, would send it back to them.
    fetch.flags |= Flags::NO_INTERCEPT.when(holders.is_empty() && known > 0);
    for holder in holders.into_iter().take(FIRST_HOLDERS) {
        fetch.lookup.plan.push_back(Stage::Holder { addr: holder.addr, by_reverse_path: false });
    }
    fetch.lookup.plan.extend(origin_first.then_some(Stage::Origin));
    follow_scheme(env, fetch);
    // Or every segment of the file would wait for it in turn.
    if silent {
        fetch.lookup.plan.make_contiguous().sort_by_key(|stage| matches!(stage, Stage::Server));
    }
}

fn follow_scheme(env: &mut Env, fetch: &mut Fetch) {
    let past_caches =
        fetch.flags.any(Flags::NO_INTERCEPT) && fetch.lookup.rounds == 0 && fetch.pieces.is_none();
    let steps = if fetch.flags.any(Flags::RELOAD) || past_caches {
        vec![Step::Server]
    } else {
        env.scheme.plan(&mut env.cx, &Lookup { id: fetch.id, server: fetch.lookup.server })
    };
    let in_mesh = !env.addresses().primary().is_none();
    for step in steps {
        fetch.lookup.plan.push_back(match step {
            Step::Holder(addr) if may_use(env, fetch, &addr) => {
                Stage::Holder { addr, by_reverse_path: false }
            }
            Step::Flood(flood) if in_mesh => Stage::Flood(flood),
            Step::Server if fetch.scope == Scope::Nearby => continue,
            Step::Server if fetch.lookup.server.is_some() => Stage::Server,
            Step::Server if fetch.begun.is_some() => continue,
            Step::Server if fetch.pieces.is_some() => Stage::Origin,
            Step::Server => return fetch.lookup.plan.push_back(Stage::Origin),
            Step::Holder(_) | Step::Flood(_) => continue,
        });
    }
}

/// The server to ask for `url`, unless that is this node.
pub(crate) fn other_server(env: &mut Env, url: &str) -> Option<Addr> {
    choose_server(env, Key::split_url(url).0, &[]).filter(|_| !serves(env, url))
}

/// Whether this node is the server for `url`.
fn serves(env: &Env, url: &str) -> bool {
    let (serves, folders) = (&env.config().serves, &env.cx.state.folders);
    let (host, path) = Key::split_url(url);
    let has_it = |folder: &String| {
        let rest = folder.strip_prefix(host).and_then(|prefix| path.strip_prefix(prefix));
        rest.is_some_and(|rest| rest.is_empty() || rest.starts_with(['/', '?']))
    };
    let named = || env.cx.state.servers.iter(env.now).any(|it| it.serves.names(host));
    serves.names(host) && (folders.is_empty() || folders.iter().any(has_it))
        || serves.gateway && !named() && !has_better_gateway(env)
}

/// Whether this node's own uplink is down, and another gateway's is not.
fn has_better_gateway(env: &Env) -> bool {
    let state = &*env.cx.state;
    let mut others = state.servers.iter(env.now).filter(|it| !env.addresses().is_local(&it.addr));
    state.origins.uplink_fault().is_some()
        && others.any(|it| it.serves.gateway && !state.is_server_down(&it.addr, env.now))
}

/// Whether the fetch's server would be so much faster than `holder` that it is worth the uplink.
pub(crate) fn is_outrun(env: &mut Env, fetch: &Fetch, holder: &Addr) -> bool {
    // Without a validator, the origin would have to send the file from its start.
    let is_seekable = |it: &RunFetch| it.run.file.has_validator();
    let server = fetch.lookup.server.filter(|it| !env.cx.state.is_server_down(it, env.now));
    let Some((server, hops)) = server.and_then(|it| Some((it, env.cx.distance(&it)?))) else {
        return false;
    };
    fetch.scope == Scope::Anywhere
        && fetch.pieces.as_deref().is_some_and(is_seekable)
        && *holder != server
        && !env.is_contended()
        && env.cx.state.peers.is_outrun(holder, (&server, hops), env.now)
}

/// The best server that has not refused, and of those one that has a route.
fn choose_server(env: &mut Env, host: &str, refused: &[Addr]) -> Option<Addr> {
    let (state, routes) = (&*env.cx.state, &mut *env.cx.host);
    let addresses = &state.config.addresses;
    let mut servers = state.servers.ranked(host, env.now);
    // One whose uplink is down may still have a copy.
    servers.sort_by_key(|it| {
        (
            state.peers.fault(&state.servers.known_by(&it.addr)).is_some(),
            it.serves.gateway && state.is_server_down(&it.addr, env.now),
        )
    });
    let usable = servers
        .into_iter()
        .filter(|server| !refused.contains(&server.addr) && !refused.contains(&server.also))
        .flat_map(|server| [server.addr, server.also])
        .filter(|addr| !addr.is_none() && !addresses.is_local(addr))
        .filter(|addr| {
            !addresses.primary().is_none() && addresses.toward(addr).is_v4() == addr.is_v4()
        });
    usable.min_by_key(|addr| routes.route(addr).is_none())
}

/// Whether `holder` is worth asking for this fetch's item.
pub(crate) fn may_use(env: &Env, fetch: &Fetch, holder: &Addr) -> bool {
    env.addresses().allows(holder)
        && !fetch.lookup.excluded.contains(holder)
        && !env.is_blocked(holder)
}

pub(crate) fn give_up(env: &mut Env, fetch: &Fetch) -> Next {
    if fetch.scope == Scope::Anywhere && fetch.lookup.refusal.is_none() {
        fetch.lookup.server.iter().for_each(|&server| env.cx.state.peers.set_lost(server, true));
    }
    Next::Fail(fetch.lookup.refusal.map_or(Failure::Unreachable, Failure::Refused))
}
