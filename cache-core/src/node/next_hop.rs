//! Whom a request is addressed to, where some routers run the socket datapath.

use cache_common::Addr;
use cache_common::wire::{Flags, Request};

use super::env::Env;
use crate::Endpoint;

/// Whom to address a request to: its target, unless the next hop runs on sockets and would
/// not see it pass.
pub(crate) fn for_request(env: &mut Env, request: &Request) -> Endpoint {
    let target = request.target();
    let detours = !request.header.flags.any(Flags::NO_DETOURS);
    let hop = on_sockets(env, target).filter(|_| detours);
    env.peer(hop.unwrap_or(*target))
}

/// The next hop towards `target`, if it sees only what is addressed to it.
pub(crate) fn on_sockets(env: &mut Env, target: &Addr) -> Option<Addr> {
    let neighbours = &env.cx.state.neighbours;
    if !neighbours.any_on_sockets() {
        return None;
    }
    neighbours.socket_hop(&env.cx.host.route(target)?.next_hop, target, env.now)
}
