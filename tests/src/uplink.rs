//! A gateway's link to the web, which is one more namespace with nothing beyond it.

use std::net::SocketAddr;

use crate::{Node, Origin};

pub struct Uplink {
    gateway: Node,
    web: Node,
}

impl Uplink {
    /// No mesh interface, and no other router has a route over it.
    pub fn new(gateway: &Node) -> Self {
        let web = gateway.outsider();
        gateway.ip(&format!(
            "link add name uplink up type veth peer name uplink netns {}
             address add 10.255.0.2/24 dev uplink",
            web.netns()
        ));
        web.ip("address add 10.255.0.1/24 dev uplink\nlink set dev uplink up");
        Self { gateway: gateway.clone(), web }
    }

    pub(crate) fn start_origin(&self) -> Origin {
        Origin::start_at(&self.web, SocketAddr::from(([10, 255, 0, 1], 80)))
    }

    /// The origin's host.
    pub fn web(&self) -> &Node {
        &self.web
    }

    /// The bytes that have crossed it, both ways together.
    pub fn bytes(&self) -> u64 {
        self.gateway.interface_bytes("uplink")
    }

    pub fn down(&self) {
        self.gateway.ip("link set dev uplink down");
    }
}
