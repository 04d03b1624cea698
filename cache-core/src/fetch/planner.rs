//! Where a fetch looks in its next round.
//!
//! A run of pieces is planned like an item, so every scheme applies to it. But it knows more
//! holders, and gives up less easily.

use cache_common::Addr;
use cache_common::wire::Flags;

use super::record::{Fetch, Next, RunFetch, Scope, Stage};
use crate::context::NodeContext;
use crate::host::Failure;
use crate::item::Key;
use crate::placement::{ANNOUNCE_RADIUS, Placement};
use crate::schemes::{Lookup, LookupStep};
use crate::tables::sort_short;
use crate::wire::Refusal;

/// The known holders of a run that are asked before the server.
const FIRST_HOLDERS: usize = 2;

pub(super) fn plan(node: &mut NodeContext, placement: &Placement, fetch: &mut Fetch) {
    let first = fetch.lookup.rounds == 0;
    if fetch.scope == Scope::Relay {
        if fetch.lookup.refusal.is_none() {
            fetch.lookup.plan.push_back(Stage::Server);
        }
    } else if let Some(addr) = fetch.lookup.only_holder {
        let usable = may_use(node, fetch, &addr);
        fetch.lookup.plan.extend(usable.then_some(Stage::Holder { addr, by_reverse_path: false }));
    } else if let Some(key) = fetch.subject() {
        let serves_it = serves(node, key.url()) && fetch.scope == Scope::Anywhere;
        let host = key.host().to_owned();
        let refused = &fetch.lookup.excluded;
        // A server may have only one folder of a host, and the web has the rest.
        let elsewhere = fetch.lookup.refusal == Some(Refusal::Forbidden);
        fetch.lookup.server = choose_server(node, &host, refused)
            .or_else(|| elsewhere.then(|| choose_server(node, "", refused))?)
            .filter(|_| !serves_it);
        if fetch.pieces.is_some() {
            plan_run(node, placement, fetch, serves_it);
        } else if serves_it {
            fetch.lookup.plan.push_back(Stage::Origin);
        } else if fetch.lookup.server.is_some() || fetch.lookup.refusal.is_none() {
            follow_scheme(node, fetch);
        }
    }
    if !first && !fetch.lookup.plan.is_empty() {
        fetch.lookup.plan.push_front(Stage::Pause);
    }
    fetch.lookup.rounds = fetch.lookup.rounds.saturating_add(1);
}

/// Plans a round of the search for a run, once the fetch has its server.
fn plan_run(node: &mut NodeContext, placement: &Placement, fetch: &mut Fetch, is_server: bool) {
    let Some(pieces) = &mut fetch.pieces else { return };
    let serverless =
        fetch.lookup.server.is_none() && (fetch.lookup.refusal.is_some() || pieces.asked_origin);
    if serverless && std::mem::replace(&mut pieces.last_round, true) {
        return;
    }
    let state = &*node.shared.state;
    let is_dead = fetch
        .lookup
        .server
        .is_some_and(|it| state.peers.fault(&state.servers.known_by(&it)).is_some());
    // A download goes on by this node's own route, rather than wait for a server that is down.
    let origin_first = is_server
        || is_dead && pieces.run.file.has_validator()
        || pieces.direct && !has_better_gateway(node);
    let servers = &node.shared.state.servers;
    let silent = fetch.lookup.server.is_some_and(|it| servers.is_silent(&it, node.now));
    // With no server to fall back on, a holder that failed once may be the only one.
    if (serverless || silent && fetch.lookup.rounds > 0)
        && !std::mem::replace(&mut pieces.forgave_holders, true)
    {
        fetch.lookup.excluded.retain(|addr| servers.contains(addr));
        node.shared.state.blocked.forgive_stalls();
    }
    let server = fetch.lookup.server.and_then(|server| node.shared.distance(&server));
    let mut holders = placement.segment_holders(node, &fetch.id);
    // On the way to the server there may be a nearer one, and the server knows far ones too.
    let spent = fetch.lookup.rounds > 0 || silent;
    holders.retain(|it| {
        it.hops <= ANNOUNCE_RADIUS
            || server.is_none_or(|far| it.hops < far)
            || spent && placement.pins(&fetch.id, &it.addr)
    });
    holders.retain(|holder| may_use(node, fetch, &holder.addr));
    let known = holders.len();
    holders.retain(|holder| spent || !is_outrun(node, fetch, &holder.addr));
    // Or the routers on the way, and the server itself, would send it back to them.
    fetch.flags |= Flags::NO_INTERCEPT.when(holders.is_empty() && known > 0);
    for holder in holders.into_iter().take(FIRST_HOLDERS) {
        fetch.lookup.plan.push_back(Stage::Holder { addr: holder.addr, by_reverse_path: false });
    }
    fetch.lookup.plan.extend(origin_first.then_some(Stage::Origin));
    follow_scheme(node, fetch);
    // Or every segment of the file would wait for it in turn.
    if silent {
        sort_short(fetch.lookup.plan.make_contiguous(), |stage| matches!(stage, Stage::Server));
    }
}

fn follow_scheme(node: &mut NodeContext, fetch: &mut Fetch) {
    let past_caches =
        fetch.flags.any(Flags::NO_INTERCEPT) && fetch.lookup.rounds == 0 && fetch.pieces.is_none();
    let steps = if fetch.flags.any(Flags::RELOAD) || past_caches {
        vec![LookupStep::Server]
    } else {
        node.scheme.plan(&mut node.shared, &Lookup { id: fetch.id, server: fetch.lookup.server })
    };
    let in_mesh = !node.addresses().primary().is_none();
    for step in steps {
        fetch.lookup.plan.push_back(match step {
            LookupStep::Holder(addr) if may_use(node, fetch, &addr) => {
                Stage::Holder { addr, by_reverse_path: false }
            }
            LookupStep::Flood(flood) if in_mesh => Stage::Flood(flood),
            LookupStep::Server if fetch.scope == Scope::Nearby => continue,
            LookupStep::Server if fetch.lookup.server.is_some() => Stage::Server,
            LookupStep::Server if fetch.begun.is_some() => continue,
            LookupStep::Server if fetch.pieces.is_some() => Stage::Origin,
            LookupStep::Server => return fetch.lookup.plan.push_back(Stage::Origin),
            LookupStep::Holder(_) | LookupStep::Flood(_) => continue,
        });
    }
}

/// The server to ask for `url`, unless that is this node.
pub(crate) fn other_server(node: &mut NodeContext, url: &str) -> Option<Addr> {
    choose_server(node, Key::split_url(url).0, &[]).filter(|_| !serves(node, url))
}

/// Whether this node is the server for `url`.
fn serves(node: &NodeContext, url: &str) -> bool {
    let (serves, folders) = (&node.config().serves, &node.shared.state.folders);
    let (host, path) = Key::split_url(url);
    let has_it = |folder: &String| {
        let rest = folder.strip_prefix(host).and_then(|prefix| path.strip_prefix(prefix));
        rest.is_some_and(|rest| rest.is_empty() || rest.starts_with(['/', '?']))
    };
    let named = || node.shared.state.servers.iter(node.now).any(|it| it.serves.names(host));
    serves.names(host) && (folders.is_empty() || folders.iter().any(has_it))
        || serves.gateway && !named() && !has_better_gateway(node)
}

/// Whether this node's own uplink is down, and another gateway's is not.
fn has_better_gateway(node: &NodeContext) -> bool {
    let state = &*node.shared.state;
    let mut others = state.servers.iter(node.now).filter(|it| !node.addresses().is_local(&it.addr));
    state.origins.uplink_fault().is_some()
        && others.any(|it| it.serves.gateway && !state.is_server_down(&it.addr, node.now))
}

/// Whether the fetch's server would be so much faster than `holder` that it is worth the uplink.
pub(super) fn is_outrun(node: &mut NodeContext, fetch: &Fetch, holder: &Addr) -> bool {
    // Without a validator, the origin would have to send the file from its start.
    let is_seekable = |it: &RunFetch| it.run.file.has_validator();
    let server = fetch.lookup.server.filter(|it| !node.shared.state.is_server_down(it, node.now));
    let Some((server, hops)) = server.and_then(|it| Some((it, node.shared.distance(&it)?))) else {
        return false;
    };
    fetch.scope == Scope::Anywhere
        && fetch.pieces.as_deref().is_some_and(is_seekable)
        && *holder != server
        && !node.is_contended()
        && node.shared.state.peers.is_outrun(holder, (&server, hops), node.now)
}

/// The best server that has not refused, and of those one that has a route.
fn choose_server(node: &mut NodeContext, host: &str, refused: &[Addr]) -> Option<Addr> {
    let (state, routes) = (&*node.shared.state, &mut *node.shared.host);
    let addresses = &state.config.addresses;
    let mut servers = state.servers.ranked(host, node.now);
    // One whose uplink is down may still have a copy.
    sort_short(&mut servers, |it| {
        (
            state.peers.fault(&state.servers.known_by(&it.addr)).is_some(),
            it.serves.gateway && state.is_server_down(&it.addr, node.now),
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
pub(super) fn may_use(node: &NodeContext, fetch: &Fetch, holder: &Addr) -> bool {
    node.addresses().allows(holder)
        && !fetch.lookup.excluded.contains(holder)
        && !node.is_blocked(holder)
}

pub(super) fn give_up(node: &mut NodeContext, fetch: &Fetch) -> Next {
    if fetch.scope == Scope::Anywhere && fetch.lookup.refusal.is_none() {
        fetch
            .lookup
            .server
            .iter()
            .for_each(|&server| node.shared.state.peers.set_lost(server, true));
    }
    Next::Fail(fetch.lookup.refusal.map_or(Failure::Unreachable, Failure::Refused))
}
