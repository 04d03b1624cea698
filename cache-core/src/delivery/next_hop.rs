//! Whom a request is addressed to, where some routers run the socket datapath.

use cache_common::Addr;
use cache_common::wire::{Flags, Request};

use crate::context::NodeContext;
use crate::host::Endpoint;

/// Whom to address a request to: its target, unless the next hop runs on sockets and would
/// not see it pass.
pub(crate) fn for_request(node: &mut NodeContext, request: &Request) -> Endpoint {
    let target = request.target();
    let detours = !request.header.flags.any(Flags::NO_DETOURS);
    let hop = on_sockets(node, target).filter(|_| detours);
    node.peer(hop.unwrap_or(*target))
}

/// The next hop towards `target`, if it sees only what is addressed to it.
pub(super) fn on_sockets(node: &mut NodeContext, target: &Addr) -> Option<Addr> {
    let neighbours = &node.shared.state.neighbours;
    if !neighbours.any_on_sockets() {
        return None;
    }
    neighbours.socket_hop(&node.shared.host.route(target)?.next_hop, target, node.now)
}
