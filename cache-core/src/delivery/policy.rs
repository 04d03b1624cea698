//! The scheme's rules for all items, in the form that the kernel's decision takes.

use cache_common::maps::{Features, HEARTBEAT_LIFE, Policy, RateLimit, ServerDistance};
use cache_common::{Addr, Hops, Score, Time};

use super::next_hop;
use crate::config::Delivery;
use crate::context::NodeContext;

/// The policy, but for what it says of servers.
pub(crate) fn base(node: &NodeContext) -> Policy {
    let (config, profile) = (node.config(), node.profile());
    let symmetric = config.delivery == Delivery::Symmetric;
    Policy {
        alive_until: Time(node.now.0 + HEARTBEAT_LIFE),
        rate: rate_limit(node),
        v4: config.addresses.v4,
        v6: config.addresses.v6,
        servers: Default::default(),
        trim: profile.trim,
        port: config.port,
        duties: profile.duties | Features::PUNT_MISSES.when(symmetric),
        score: profile.score.max(Score(config.settings.list_always.into())),
    }
}

pub(crate) fn add_server(node: &mut NodeContext, policy: &mut Policy, slot: usize, addr: Addr) {
    let hops = node.shared.distance(&addr).unwrap_or(Hops::UNKNOWN);
    policy.servers[slot] = ServerDistance { addr, hops, reserved: [0; 3] };
    policy.duties |= Features::PUNT_MISSES.when(next_hop::on_sockets(node, &addr).is_some());
}

pub(super) fn rate_limit(node: &NodeContext) -> RateLimit {
    let settings = node.settings();
    let byte_cost = 1_000_000_000_u64.checked_div(settings.limit_rate.0).unwrap_or(0);
    RateLimit { byte_cost, burst: byte_cost * settings.limit_burst.0 }
}
