//! A gateway's link to the web, which is one more namespace with nothing beyond it.

use std::net::SocketAddr;

use crate::link::device_to;
use crate::{Lab, Node, Origin};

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

    pub fn start_origin(&self) -> Origin {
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

    /// Loses every packet, both ways, and looks as if it were up.
    pub fn silence(&self) {
        self.lose(100);
    }

    /// Loses this share of the packets in each direction. Neither sender learns of that.
    pub fn lose(&self, percent: u8) {
        for node in [&self.gateway, &self.web] {
            node.ip("link set dev uplink gso_max_segs 1");
            filter(node, &format!("numgen random mod 100 <= {} drop", percent - 1));
        }
    }

    /// Answers every packet with an ICMP error, as a modem with no line does.
    pub fn refuse(&self) {
        filter(&self.web, "reject with icmp type net-unreachable");
    }

    /// Limits each direction to `rate`, with a queue that takes so many `seconds` to drain.
    pub fn shape(&self, rate: &str, seconds: f32) {
        for node in [&self.gateway, &self.web] {
            node.ip("link set dev uplink gso_max_segs 1");
            node.sh(&format!(
                "tc qdisc replace dev uplink root tbf rate {rate} burst 3000 latency {seconds}s"
            ));
        }
    }

    /// Undoes [`Self::down`], any loss and refusal.
    pub fn restore(&self) {
        self.gateway.ip("link set dev uplink up");
        [&self.gateway, &self.web].into_iter().for_each(|node| filter(node, "accept"));
    }

    /// Another host beyond it, at 10.255.0.`number`.
    pub fn start_host(&self, number: u8) -> Origin {
        self.web.ip(&format!("address replace 10.255.0.{number}/24 dev uplink"));
        Origin::start_at(&self.web, SocketAddr::from(([10, 255, 0, number], 80)))
    }

    /// Has the host at 10.255.0.`number` fall silent, and no other.
    pub fn silence_host(&self, number: u8) {
        filter(&self.web, &format!("ip daddr 10.255.0.{number} drop"));
    }

    /// Routes the web through the gateway for the routers of a chain, which has it first.
    pub fn route_chain(&self, lab: &Lab) {
        self.web.ip("route replace default via 10.255.0.2");
        for pair in lab.nodes().windows(2) {
            let (via, device) = (pair[0].v4(), device_to(pair[0].number()));
            pair[1].ip(&format!("route replace default via {via} dev {device} onlink"));
        }
    }
}

/// Applies `rule` to what arrives over `node`'s end, in place of any earlier one.
fn filter(node: &Node, rule: &str) {
    node.nft(&format!(
        "table ip uplink
         delete table ip uplink
         table ip uplink {{
             chain arriving {{
                 type filter hook prerouting priority -300
                 iifname uplink {rule}
             }}
         }}"
    ));
}
