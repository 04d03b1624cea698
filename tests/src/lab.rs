//! A built [`Topology`]: its routers, links and routes.

use std::net::UdpSocket;
use std::sync::Arc;

use nix::sys::signal::Signal;

use crate::link::device_to;
use crate::sandbox::Sandbox;
use crate::{Air, Family, Link, Node, Process, Routing, Topology, babel, wait_until};

pub struct Lab {
    topology: Topology,
    nodes: Vec<Node>,
    air: Option<Air>,
    routing_daemons: Vec<Process>,
}

impl Lab {
    pub(crate) fn new(topology: Topology) -> Self {
        let sandbox = Arc::new(Sandbox::new());
        let Topology { routers, family, routing, .. } = topology;
        let link_local = family != Family::V4 || routing == Routing::Babel;
        let node = |number| Node::new(&sandbox, number, family, link_local);
        let nodes: Vec<_> = (1..=routers).map(node).collect();
        let air = topology.field.as_ref().map(|field| Air::start(field, &nodes));
        let mut lab = Self { topology, nodes, air, routing_daemons: Vec::new() };
        for &(a, b) in lab.topology.edges.iter().filter(|_| lab.air.is_none()) {
            lab.connect(a, b);
        }
        if routing == Routing::Babel {
            lab.routing_daemons = lab.nodes.iter().map(babel::start).collect();
            lab.wait_for_routes();
        }
        lab.nodes.iter().for_each(|node| lab.lay_routes(node));
        lab
    }

    pub fn node(&self, number: usize) -> &Node {
        &self.nodes[number - 1]
    }

    pub fn nodes(&self) -> &[Node] {
        &self.nodes
    }

    #[track_caller]
    pub fn air(&self) -> &Air {
        self.air.as_ref().expect("this lab's links are veths")
    }

    pub fn link(&self, a: usize, b: usize) -> Link<'_> {
        Link { lab: self, ends: [self.node(a), self.node(b)] }
    }

    /// The topology's links.
    pub fn links(&self) -> impl Iterator<Item = Link<'_>> {
        self.topology.edges.iter().map(|&(a, b)| self.link(a, b))
    }

    /// Each router that `from` can reach, with the first hop of a shortest path to it.
    pub fn first_hops(&self, from: usize) -> Vec<(usize, usize)> {
        self.topology.first_hops(from)
    }

    /// Makes a link. Router `a` calls its end `to-nB`.
    pub fn connect(&self, a: usize, b: usize) -> Link<'_> {
        let link = self.link(a, b);
        let index = |node: &Node, peer: &Node| {
            let (own, other) = (node.number() as u8, peer.number() as u8);
            let index = u32::from_be_bytes([own, other, other, own]);
            if self.topology.symmetric_indexes { format!("index {index}") } else { String::new() }
        };
        let [(node, device), (peer, peer_device)] = link.devices();
        let (netns, near, far) = (peer.netns(), index(node, peer), index(peer, node));
        node.ip(&format!(
            "link add name {device} {near} type veth peer name {peer_device} {far} netns {netns}"
        ));
        link.adopt();
        link
    }

    /// Whether router `from` has a route to each address of router `to`.
    pub fn has_route(&self, from: usize, to: usize) -> bool {
        self.node(from).enter(|| is_routed(self.node(to)))
    }

    /// Waits until two neighbours route to each other over the link between them.
    pub fn wait_for_link(&self, a: usize, b: usize) {
        for (from, to) in [(a, b), (b, a)] {
            let ask = format!("ip route get {} || true", self.node(to).addr());
            wait_until(&format!("N{from} to route over its link to N{to}"), || {
                self.rouse(&[a, b]);
                self.node(from).sh(&ask).contains(&format!(" {} ", device_to(to)))
            });
        }
    }

    /// Has babeld look at its interfaces. Left alone, it can take 30 s to see that one is back.
    fn rouse(&self, routers: &[usize]) {
        let daemons = routers.iter().filter_map(|router| self.routing_daemons.get(router - 1));
        daemons.for_each(|babeld| babeld.signal(Signal::SIGUSR2));
    }

    /// Waits until every router has a route to every other that the topology connects it to.
    pub fn wait_for_routes(&self) {
        for node in &self.nodes {
            let others = self.topology.first_hops(node.number());
            wait_until(&format!("N{}'s routes", node.number()), || {
                node.enter(|| others.iter().all(|&(to, _)| is_routed(self.node(to))))
            });
        }
    }

    /// Lays a router's static routes, which the kernel forgets when a link goes down.
    pub(crate) fn lay_routes(&self, node: &Node) {
        if self.topology.routing != Routing::Static {
            return;
        }
        let up = node.ip("link show up");
        let routes = self.topology.first_hops(node.number()).into_iter();
        let routes = routes.map(|(to, via)| (self.node(to), self.node(via), device_to(via)));
        node.route(routes.filter(|(_, _, device)| up.contains(&format!(" {device}@"))));
    }
}

/// Connecting a UDP socket looks the route up and sends nothing.
fn is_routed(to: &Node) -> bool {
    to.addrs().into_iter().all(|addr| {
        let any = if addr.is_ipv4() { "0.0.0.0:0" } else { "[::]:0" };
        UdpSocket::bind(any).and_then(|socket| socket.connect((addr, 9))).is_ok()
    })
}
