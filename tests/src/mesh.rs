//! The usual cast of a test: a lab whose first router is the gateway to an origin, with daemons on
//! the others.

use crate::{Answerer, Daemon, Item, Lab, Node, Origin, Program, Uplink};

pub struct Mesh {
    daemons: Vec<Option<Daemon>>,
    /// Only router 1 can reach it, so whatever arrives elsewhere came through the cache.
    pub origin: Origin,
    pub(crate) uplink: Option<Uplink>,
    pub lab: Lab,
}

impl Mesh {
    /// A daemon with `args` on every router.
    #[track_caller]
    pub fn start(lab: Lab, args: &str) -> Self {
        Self::start_with(lab, |_| Some(args.to_owned()))
    }

    /// A daemon on each router for whose number there are `args`. Router 1 also gets
    /// [`Mesh::GATEWAY`], and the others `--server`.
    #[track_caller]
    pub fn start_with(lab: Lab, args: impl Fn(usize) -> Option<String>) -> Self {
        let role = Self::roles(&lab);
        Self::start_each(lab, |node| {
            args(node.number()).map(|args| node.daemon(&format!("{} {args}", role(node))))
        })
    }

    /// As [`Mesh::start`], with the origin across an [`Uplink`] from router 1.
    #[track_caller]
    pub fn start_with_uplink(lab: Lab, args: &str) -> Self {
        let role = Self::roles(&lab);
        Self::start_each_with_uplink(lab, |node| {
            Some(node.daemon(&format!("{} {args}", role(node))))
        })
    }

    /// As [`Mesh::start_each`], with the origin across an [`Uplink`] from router 1.
    pub fn start_each_with_uplink(lab: Lab, start: impl FnMut(&Node) -> Option<Daemon>) -> Self {
        Self::start_behind(Uplink::new(lab.node(1)), lab, start)
    }

    /// Whatever daemon `start` gives each router, with the origin across `uplink`.
    pub fn start_behind(
        uplink: Uplink,
        lab: Lab,
        start: impl FnMut(&Node) -> Option<Daemon>,
    ) -> Self {
        let daemons = lab.nodes().iter().map(start).collect();
        Self { daemons, origin: uplink.start_origin(), uplink: Some(uplink), lab }
    }

    /// The flags that make router 1 the gateway, and the others its clients.
    pub fn roles(lab: &Lab) -> impl Fn(&Node) -> String + use<> {
        let server = format!("--server {}", lab.node(1).addr());
        move |node| if node.number() == 1 { Self::GATEWAY.to_owned() } else { server.clone() }
    }

    /// Daemons that are told no interface and no server, once all have heard of one of `gateways`.
    pub fn start_bare(lab: Lab, gateways: &[usize], args: &str) -> Self {
        let mesh = Self::start_each(lab, |node| {
            let role = if gateways.contains(&node.number()) { Self::GATEWAY } else { "" };
            Some(Daemon::start(node, Program::under_test(), &format!("{role} {args}")))
        });
        mesh.wait_for_servers(gateways);
        mesh
    }

    /// Whatever daemon `start` gives each router.
    pub fn start_each(lab: Lab, start: impl FnMut(&Node) -> Option<Daemon>) -> Self {
        let origin = Self::origin_behind(lab.node(1));
        Self { daemons: lab.nodes().iter().map(start).collect(), origin, uplink: None, lab }
    }

    /// The flags of a gateway to the origin.
    pub const GATEWAY: &str = "--gateway --allow-origin 10.255.0.1/32";

    /// An origin on an address that `node` keeps to itself.
    pub fn origin_behind(node: &Node) -> Origin {
        node.ip("address add 10.255.0.1/32 dev lo scope host");
        Origin::start_at(node, ([10, 255, 0, 1], 80).into())
    }

    #[track_caller]
    pub fn uplink(&self) -> &Uplink {
        self.uplink.as_ref().expect("the origin is on router 1 itself")
    }

    pub fn node(&self, number: usize) -> &Node {
        self.lab.node(number)
    }

    #[track_caller]
    pub fn daemon(&self, number: usize) -> &Daemon {
        self.daemons[number - 1].as_ref().expect("that router runs no daemon")
    }

    #[track_caller]
    pub fn daemon_mut(&mut self, number: usize) -> &mut Daemon {
        self.daemons[number - 1].as_mut().expect("that router runs no daemon")
    }

    pub fn daemons(&self) -> impl Iterator<Item = &Daemon> {
        self.daemons.iter().flatten()
    }

    /// Waits until every router but the `servers` themselves has heard of one.
    pub fn wait_for_servers(&self, servers: &[usize]) {
        for daemon in self.daemons().filter(|daemon| !servers.contains(&daemon.node().number())) {
            daemon.wait_for_status("a server", |status| !status.list("servers").is_empty());
        }
    }

    /// Waits until each daemon has heard from as many neighbours as it has links.
    pub fn wait_for_neighbours(&self) {
        for daemon in self.daemons() {
            let links = daemon.node().interfaces().len();
            daemon.wait_for_status("hellos", |status| status.list("neighbours").len() >= links);
        }
    }

    /// Has the origin serve `len` bytes at `path`, fresh for `seconds`.
    pub fn publish(&self, path: &str, len: usize, seconds: u32) -> Item {
        self.origin.publish(path, len, seconds)
    }

    /// Gets `item` through a router's proxy, checks every byte, and says who answered.
    #[track_caller]
    pub fn fetch(&self, number: usize, item: &Item) -> Answerer {
        self.daemon(number).fetch(item)
    }
}
